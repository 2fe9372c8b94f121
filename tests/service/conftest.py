import os
import platform
import shutil
import subprocess

import pytest

from harness import BUILD
from machine import Machine
from service import PACKAGED, Service


def as_later_release(package, folder):
    """The same files under a higher version."""
    tree, later = folder / "tree", folder / "later.deb"
    subprocess.run(["dpkg-deb", "--raw-extract", package, tree], check=True)
    subprocess.run(["sed", "-i", "/^Version:/s/$/+1/", tree / "DEBIAN/control"], check=True)
    subprocess.run(["dpkg-deb", "--root-owner-group", "-Zgzip", "--build", tree, later], check=True)
    return later


@pytest.fixture(scope="session")
def machine(tmp_path_factory):
    """One guest for all the tests, with the package installed."""
    assert platform.machine() == "x86_64", "the guest runs the package that is built here"
    folder = tmp_path_factory.mktemp("guest")
    package = max(BUILD.glob("lwgate_*_amd64.deb"), key=lambda path: path.stat().st_mtime)
    earlier = shutil.copy(os.environ["EARLIER"], folder / "earlier.deb")
    guest = Machine(folder, [package, earlier, as_later_release(package, folder)])
    try:
        guest.run(f"dpkg -i {package.name}")
        yield guest
    finally:
        guest.stop()


@pytest.fixture
def service(machine):
    """The service as the package leaves it: stopped, and with no state."""
    unit = Service(machine)
    yield unit
    machine.run("systemctl stop 'lwgate*'; systemctl reset-failed; "
                "rm -rf /var/lib/lwgate/* /etc/systemd/system/lwgate*.d; systemctl daemon-reload")
    unit.configure(PACKAGED)
