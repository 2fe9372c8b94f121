"""guest.py COMMAND...: runs a command under a Linux kernel that has CAN, and exits as it did.

The kernel is Debian's own, emulated by QEMU, so neither root nor KVM is needed. The guest sees this
machine's files read-only, writes only to its memory, and has no network but loopback. It has vcan,
and two emulated SJA1000 cards, can0 and can1, on one bus.
"""
import fcntl
import hashlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

CACHE = Path(__file__).resolve().parents[2] / "build/guest"
TIME_LIMIT = 480

# Each comes after those that it needs.
MODULES = """
    virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci
    netfs fscache 9pnet 9pnet_virtio 9p
    can can-raw can-dev vcan sja1000 kvaser_pci sch_tbf
""".split()

INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module.ko; done
/busybox mkdir -p /root
/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=262144 files /root
/busybox mount -t proc none /root/proc
/busybox mount -t sysfs none /root/sys
/busybox mount -t devtmpfs none /root/dev
/busybox mkdir /root/dev/shm
/busybox mount -t tmpfs none /root/dev/shm
/busybox ip link set lo up
/busybox chroot /root /bin/sh -c {command} </root/dev/null
echo "guest: exit status $?"
/busybox reboot -f
"""


def download(folder):
    """With package lists of its own, since the system's may be old and only root can renew them."""
    (folder / "lists/partial").mkdir(parents=True)
    private = ["-o", f"Dir::State::Lists={folder}/lists", "-o", f"Dir::Cache={folder}",
               "-o", "APT::Sandbox::User=root", "-o", "Acquire::Languages=none"]

    def apt(tool, *arguments):
        return subprocess.run([tool, "-qq", *private, *arguments], cwd=folder, check=True,
                              stdout=subprocess.PIPE, text=True).stdout

    apt("apt-get", "update")
    needs = apt("apt-cache", "show", "--no-all-versions", "linux-image-amd64")
    apt("apt-get", "download", re.search(r"^Depends: (\S+)", needs, re.M)[1], "busybox-static")


def unpack(package, patterns, folder):
    with subprocess.Popen(["dpkg-deb", "--fsys-tarfile", package], stdout=subprocess.PIPE) as tar:
        subprocess.run(["tar", "-x", "--wildcards", "--transform=s,.*/,,;s,^vmlinuz.*,vmlinuz,",
                        *patterns], stdin=tar.stdout, cwd=folder, check=True)


def cached_parts(modules):
    """The folder with the kernel, its modules and busybox. Only the first call downloads."""
    parts = CACHE / hashlib.sha256(" ".join(modules).encode()).hexdigest()[:8]
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock, tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not parts.exists():
            work = Path(scratch)
            download(work)
            (work / "parts").mkdir()
            unpack(next(work.glob("linux-image*.deb")),
                   ["./boot/vmlinuz-*", *(f"*/{name}.ko" for name in modules)], work / "parts")
            unpack(next(work.glob("busybox*.deb")), ["*bin/busybox"], work / "parts")
            (work / "parts").rename(parts)
    return parts


def initramfs(files):
    """A cpio archive in the "newc" format, with every file executable."""
    archive = bytearray()
    for inode, (name, content) in enumerate([*files.items(), ("TRAILER!!!", b"")], 1):
        header = [inode, 0o100755, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0]
        for piece in (b"070701" + b"%08X" * 13 % tuple(header) + name.encode() + b"\0", content):
            archive += piece + bytes(-len(piece) % 4)
    return archive


def qemu_command(parts, image, script, files=None):
    """Writes the initramfs to `image`, and returns the command that boots into the script."""
    own = {path.name: path.read_bytes() for path in parts.iterdir() if path.name != "vmlinuz"}
    image.write(initramfs({**own, **(files or {}), "init": script.encode()}))
    image.flush()
    return ["qemu-system-x86_64", "-nodefaults", "-accel", "tcg", "-m", "768", "-display", "none",
            "-serial", "stdio", "-no-reboot", "-kernel", parts / "vmlinuz", "-initrd", image.name,
            "-append", "console=ttyS0 loglevel=1 panic=-1 mitigations=off cryptomgr.notests",
            "-object", "can-bus,id=wire", *["-device", "kvaser_pci,canbus=wire"] * 2]


def run(command):
    """Returns the command's exit status, or None if the guest gave none, and all its output."""
    line = shlex.join(["env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "TMPDIR=/dev/shm", *command])
    script = INIT.format(modules=" ".join(MODULES),
                         command=shlex.quote(f"cd {shlex.quote(os.getcwd())} && {line}"))
    with tempfile.NamedTemporaryFile() as image:
        qemu = subprocess.run(
            ["timeout", "--foreground", str(TIME_LIMIT),
             *qemu_command(cached_parts(MODULES), image, script),
             "-fsdev", "local,id=files,path=/,readonly=on,security_model=none,multidevs=remap",
             "-device", "virtio-9p-pci,fsdev=files,mount_tag=files"],
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
            errors="replace")
    status = re.search(r"guest: exit status (\d+)", qemu.stdout)
    return int(status[1]) if status else None, qemu.stdout


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    code, output = run(sys.argv[1:])
    print(output, end="")
    sys.exit("the guest did not finish" if code is None else code)
