"""The state folder of a box that runs for years."""
import contextlib
import os
import subprocess
from pathlib import Path

import pytest

from harness import HEAD, RTD, free_port, lwgate, wait_for
from sites import driver, instrument, operate, real, section, serve

SITE = driver(timing="instant") + HEAD + RTD


class Disk:
    """A small file system, in a mount namespace that a process of ours keeps alive."""

    def __init__(self, folder):
        self.shell = subprocess.Popen(
            ["unshare", *(["--map-root-user"] if os.geteuid() else []), "--mount", "sh", "-e"],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.folder, self.path = folder, Path(f"/proc/{self.shell.pid}/root{folder}")
        self.site = section("gateway", state_dir=self.path) + SITE
        self.mount("-t tmpfs -o size=64k none")

    def mount(self, options):
        print(f"mount {options} '{self.folder}'; echo done", file=self.shell.stdin, flush=True)
        assert self.shell.stdout.readline() == "done\n"

    def fill(self):
        with contextlib.suppress(OSError):
            (self.path / "ballast").write_bytes(bytes(65536))

    def make_read_only(self):
        self.mount("-o remount,bind,ro")

    def make_room(self):
        (self.path / "ballast").unlink()


@pytest.fixture(name="disk")
def disk_fixture(tmp_path):
    (tmp_path / "disk").mkdir()
    disk = Disk(tmp_path / "disk")
    yield disk
    disk.shell.communicate(timeout=20)


@pytest.mark.parametrize("spoil", [Disk.fill, Disk.make_read_only])
def test_a_bad_disk_stops_only_a_change_of_numbers(start, disk, spoil):
    start(disk.site).stop()
    (disk.path / "addresses").unlink()  # as the first release left the folder
    spoil(disk)
    client = serve(start, disk.site)
    client.wait_for_quality("rtd.1")
    gateway = client.gateway
    assert gateway.reload(disk.site + "alarm_high = 30\n" + client.section)
    more = instrument("more", "thermometer", 4, elements=1)
    assert not gateway.reload(disk.site + more + client.section)
    assert "cannot write" in gateway.log() and "more.1" not in client.channels()
    assert gateway.reload(disk.site + client.section)
    assert not client.get("/api/health")["not_saved"]


def test_a_full_disk_stops_only_a_change_of_a_map(start, disk, tmp_path):
    rows = tmp_path / "map.csv"
    rows.write_text("address,name,type\n0,rtd.1,float32\n")
    site = disk.site + section("modbus", listen=f"127.0.0.1:{free_port()}", map_file=rows)
    start(site).stop()
    disk.fill()
    gateway = start(site)
    rows.write_text(rows.read_text() + "2,rtd.1:status,uint16\n")
    assert not gateway.reload(site) and f"cannot write {disk.path}/maps" in gateway.log()
    disk.make_room()
    assert gateway.reload(site) and "rtd.1:status" in (disk.path / "maps").read_text()


@pytest.mark.parametrize("spoil", [Disk.fill, Disk.make_read_only])
def test_a_bad_disk_does_not_stop_a_section_with_the_standard_map(start, disk, spoil):
    start(disk.site).stop()
    spoil(disk)
    gateway = start(disk.site + section("modbus", listen=f"127.0.0.1:{free_port()}"))
    assert f"cannot write {disk.path}/maps" in gateway.log()


@pytest.mark.parametrize("at_exit", [False, True])
def test_a_power_off_is_saved_once_there_is_room(start, disk, at_exit):
    client = serve(start, disk.site)
    client.wait_for_quality("rtd.1")
    disk.fill()
    assert operate(client, 6, value=2)[0] == 1
    assert client.get("/api/health")["not_saved"]
    disk.make_room()
    if at_exit:
        assert client.gateway.stop() == 0
    else:
        wait_for(lambda: not client.get("/api/health")["not_saved"])
        client.gateway.kill()
    assert serve(start, disk.site).get("/api/drivers")[0]["switched_off"]


def test_drafts_are_removed_and_copies_are_not(start, tmp_path):
    state = tmp_path / "state"
    state.mkdir()
    copies = {"numbering.backup", "switches.261224", "numbering.old", "notes.aB3xYz"}
    drafts = {f"{file}.lwgate-draft-abcdef" for file in ("numbering", "switches", "addresses")}
    for name in {"numbering.aB3xYz", "switches.Q7kd2m"} | drafts | copies:
        (state / name).write_text("[sta")
    start(section("gateway", state_dir=state) + SITE)
    left = set(os.listdir(state)) - {"journal", "journal.new"}
    assert left == {"numbering", "addresses"} | copies


def test_a_relay_may_move_but_not_to_the_address_of_another(start, tmp_path):
    def site(north, south):
        return (section("gateway", state_dir=tmp_path / "state") + real(north, "north")
                + real(south, "south"))

    first, second, third = free_port(), free_port(), free_port()
    gateway = start(site(first, second))
    assert not gateway.reload(site(second, first))
    assert f"driver south last had 127.0.0.1:{second}" in gateway.log()
    assert not gateway.reload(site(second, third))
    assert gateway.reload(site(first, third))
    gateway.kill()

    assert lwgate("check", "--accept", gateway.path).returncode == 0
    gateway.path.write_text(site(third, first))
    assert lwgate("run", gateway.path).returncode == 2, "that approval was for other addresses"
    assert lwgate("check", "--accept", gateway.path).returncode == 0
    assert not start(site(third, first)).reload(site(first, third))


def test_a_crate_may_move_and_grow(start):
    def crate(name, *slots):
        return "".join(driver(f"slot{slot}", f"sim:{name}", base=slot << 19) for slot in slots)

    gateway = start(crate("a", 1, 2) + crate("b", 3))
    assert gateway.reload(crate("c", 1, 2) + crate("b", 3, 4))
    assert not gateway.reload(crate("b", 1, 2) + crate("c", 3, 4))
