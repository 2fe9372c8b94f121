"""A small Debian 12 that boots into systemd, emulated by QEMU, with no network but loopback.

It has nothing but systemd, udev, a few clients and what the packages depend on, so a dependency
that they fail to name shows. Its serial ports end in sockets here.
"""
import hashlib
import re
import shlex
import socket
import subprocess

from guest import CACHE, cached_parts, qemu_command
from harness import wait_for

PATIENCE = 300
PACKAGES = ["systemd", "udev", "iproute2", "curl", "mbpoll", "can-utils"]

# Each comes after those that it needs. The tests load USB_SERIAL, as plugging in an adapter would.
MODULES = """
    can can-raw can-dev sja1000 kvaser_pci usb-common usbcore uhci-hcd
    virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci virtio_console
""".split()
USB_SERIAL = ["usbserial", "ftdi_sio"]

# The guest's name for each port, and the device that QEMU makes for it. The first has the shell.
PORTS = {"ttyS1": "isa-serial", "ttyS2": "isa-serial", "ttyUSB0": "usb-serial",
         "hvc0": "virtconsole"}

INIT = f"""#!/busybox sh
for module in {" ".join(MODULES)}; do /busybox insmod /$module.ko; done
/busybox mkdir /new
/busybox mount -t tmpfs -o mode=755,size=90% none /new
/busybox tar -x -f /root.tar -C /new
/busybox cp /busybox /*.ko /*.deb /new/root
/busybox cat /shell.service >/new/etc/systemd/system/shell.service
/busybox ln -s ../shell.service /new/etc/systemd/system/multi-user.target.wants
/busybox ln -s /dev/null /new/etc/systemd/system/getty.target
exec /busybox switch_root /new /lib/systemd/systemd
"""

SHELL_SERVICE = b"""[Service]
ExecStart=/bin/sh -c 'stty raw -echo; echo @@0; cat | sh'
WorkingDirectory=/root
StandardInput=tty
TTYPath=/dev/ttyS1
"""


def cached_root(packages):
    """A tar archive of the root file system. Only the first call for these packages downloads."""
    depends = ",".join(subprocess.check_output(["dpkg-deb", "--field", package, "Depends"],
                                               text=True) for package in packages)
    wanted = ",".join(PACKAGES + sorted({each.split()[0] for each in depends.split(",")}))
    archive = CACHE / f"root-{hashlib.sha256(wanted.encode()).hexdigest()[:8]}.tar"
    if not archive.exists():
        draft = CACHE / "draft.tar"
        subprocess.run(["mmdebstrap", "--quiet", "--variant=essential", f"--include={wanted}",
                        '--customize-hook=rm -r "$1"/usr/share/doc/* "$1"/usr/share/locale/*',
                        "bookworm", draft], check=True)
        draft.rename(archive)
    return archive


class Machine:
    """Booted when the constructor returns. `packages` are in the folder where commands run."""

    def __init__(self, folder, packages):
        parts = cached_parts(MODULES + USB_SERIAL)
        files = {"root.tar": cached_root(packages).read_bytes(), "shell.service": SHELL_SERVICE,
                 **{package.name: package.read_bytes() for package in packages}}
        with (folder / "initramfs").open("wb") as image:
            command = qemu_command(parts, image, INIT, files)
        command += ["-m", "1024", "-device", "piix3-usb-uhci", "-device", "virtio-serial-pci"]
        self.ports, far_ends = {}, []
        for name, device in PORTS.items():
            self.ports[name], far_end = socket.socketpair()
            self.ports[name].settimeout(PATIENCE)
            far_ends.append(far_end)
            command += ["-chardev", f"socket,id={name},fd={far_end.fileno()}",
                        "-device", f"{device},chardev={name}"]
        with (folder / "console").open("w") as console:
            self.qemu = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=console,
                                         pass_fds=[end.fileno() for end in far_ends])
        for end in far_ends:
            end.close()
        try:
            self._outcome()
        except BaseException:
            self.stop()
            raise

    def stop(self):
        self.qemu.kill()
        self.qemu.wait()

    def _outcome(self):
        text = b""
        while not (status := re.search(rb"@@(\d+)\n", text)):
            part = self.ports["ttyS1"].recv(4096)
            assert part, "the guest has stopped"
            text += part
        return int(status[1]), text[:status.start()].decode(errors="replace")

    def attempt(self, script):
        """Runs a shell script as root. Returns its exit status and all its output."""
        self.ports["ttyS1"].sendall(
            f"sh -ec {shlex.quote(script)} </dev/null 2>&1; echo @@$?\n".encode())
        return self._outcome()

    def run(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{script}: {output}{self.attempt('journalctl -q -n 30')[1]}"
        return output.strip()

    def until(self, script):
        """Runs the script until it succeeds."""
        wait_for(lambda: self.attempt(f"({script}) || {{ sleep 0.5; false; }}")[0] == 0, 90, script)

    def write(self, path, text):
        self.run(f"mkdir -p $(dirname {path}); printf %s {shlex.quote(text)} >{path}")
