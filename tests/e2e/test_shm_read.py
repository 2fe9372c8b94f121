"""Slow data: the examples, the library's builds, the documented layout and the keys."""
import os
import re
import subprocess
import sys
import time

import pytest
from pytest import approx

from harness import BUILD, ROOT, bench, free_port, lwgate, wait_for
from machine_faults import MachineFaults
from shm_client import name_fixture  # noqa: F401
from shm_client import (Classic, Segment, attach, check_word, daqnet, good_reading, path_of,
                        result_of, section)


def run(*command, **env):
    return subprocess.run(command, cwd=ROOT, env={**os.environ, **env}, check=True, text=True,
                          stdout=subprocess.PIPE, timeout=120).stdout


def test_a_standing_reading_follows_a_correction_of_the_clock(start, name, tmp_path):
    faults = MachineFaults(tmp_path)
    faults.set_clock(7200)
    start(bench("1h") + section(name), env=faults.environment())
    gateway = attach(name)
    before = good_reading(gateway)
    faults.set_clock(0)
    wait_for(lambda: good_reading(gateway).time_ns != before.time_ns)
    after = good_reading(gateway)
    assert before.time_ns - after.time_ns == approx(7200e9, abs=1e8)
    assert after.readings == before.readings


def test_the_example_that_opens_the_manual_page(start, name, tmp_path):
    page = (ROOT / "docs/shared-memory.md").read_text().replace('"/lwgate"', f'"{name}"')
    config, program = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    start(config.replace("/lwgate", name))
    good_reading(attach(name), "rtd.1")
    (tmp_path / "reader.c").write_text(program)
    run("cc", "-Iinclude", tmp_path / "reader.c", "build/libdaqnet.a", "-o", tmp_path / "reader")
    assert run(tmp_path / "reader") == "21.5 degC\n"


def test_the_examples_read_a_temperature(start, name, tmp_path):
    start(bench() + section(name))
    good_reading(attach(name))
    for example in "classic", "follow":
        run("cc", "-Iinclude", f"examples/shm_{example}.c", "build/libdaqnet.a", "-o",
            tmp_path / example)
    with subprocess.Popen([tmp_path / "follow"], env={"LWGATE_SHM": name}, text=True,
                          stdout=subprocess.PIPE) as follow:
        outputs = ["rtd.2 " + follow.stdout.readline()]
        follow.kill()
    outputs.append(run(tmp_path / "classic", LWGATE_SHM=name))
    outputs.append(run(sys.executable, "examples/daqnet.py", LWGATE_SHM=name,
                       LD_LIBRARY_PATH="build"))
    for output in outputs:
        value = re.search(r"rtd\.2 (\S+) degC, status 0x01", output)[1]
        assert float(value) == approx(21.5, abs=0.002)


def test_cpp_builds_against_the_installed_shared_library(start, name, tmp_path):
    run("make", "install-daqnet", f"DESTDIR={tmp_path}", "PREFIX=/opt/x", "LIBDIR=/opt/x/lib64",
        MAKEFLAGS="")
    libraries = tmp_path / "opt/x/lib64"
    flags = run("pkg-config", "--cflags", "--libs", "daqnet", PKG_CONFIG_SYSROOT_DIR=str(tmp_path),
                PKG_CONFIG_PATH=str(libraries / "pkgconfig")).split()
    run("g++", "-Wall", "-Wextra", "-pedantic", "-Werror", "-x", "c++", "tests/e2e/shm_reader.c",
        *flags, "-o", tmp_path / "reader")
    assert re.findall(r"NEEDED\s+(lib\S+)", run("objdump", "-p", libraries / "libdaqnet.so")) == [
        "libc.so.6"]
    symbols = run("nm", "-g", "--defined-only", "-j", libraries / "libdaqnet.a").split()
    assert [symbol for symbol in symbols if not symbol.startswith("daqnet")] == []
    start(bench() + section(name))
    good_reading(attach(name))
    with Classic(name, tmp_path / "reader", {"LD_LIBRARY_PATH": str(libraries)}) as reader:
        assert reader("find rtd.2")[:3] == ["0", "rtd.2", "1"]


@pytest.mark.parametrize("program, elf_class", [("shm_reader", 2), ("shm_reader32", 1)])
def test_the_classic_calls_on_64_and_32_bits(start, name, program, elf_class):
    assert (BUILD / "test" / program).read_bytes()[4] == elf_class
    start(bench() + "[channel rtd.2]\nalarm_high = 21\n" + section(name))
    good_reading(attach(name), "rtd.1")
    with Classic(name, BUILD / "test" / program) as reader:
        assert reader("find rtd.9") == ["-1"]
        assert reader("list") == [
            "0", "0:rtd.1:Float:Slow:1,1:rtd.2:Float:Slow:1,2:rtd.3:Float:Slow:1,"]
        found = reader("find rtd.2")
        assert found[:3] == ["0", "rtd.2", str(0x21)] and found[4] == "degC"
        assert float(found[3]) == approx(21.5, abs=0.002)
        assert int(found[5]) / 1e9 == approx(time.time(), abs=10)
        before = time.time()
        assert reader("slow")[0] == "0"
        assert int(time.time()) > int(before)
        wait_for(lambda: reader("slow")[5] != found[5], what="a refreshed copy")


def test_the_documented_layout_is_enough_for_a_reader(start, name):
    start(bench("manual") + "first_channel = 5\n" + section(name, "access = measure"))
    assert attach(name).operate([1, 0]) == (1, b"")
    segment = Segment(name)
    layout = segment.map()
    assert (layout["magic"], layout["version"]) == (b"LWSM", 1)
    assert layout["size"] == path_of(name).stat().st_size
    run_number = layout["run"]
    assert segment.unpack("I", 2300) == (check_word(run_number, 2048, segment.bytes(2048, 252)),)
    assert [(segment.ipc(i)["type"], segment.ipc(i)["run"]) for i in range(3)] == [
        (1, run_number), (3, run_number), (0, 0)]
    assert segment.states() == (0xB, 0xB)
    assert segment.unpack("2I", 3072) == (1, 0)
    assert segment.unpack("I", 2304)[0] == approx(time.monotonic() * 16, abs=24)
    assert segment.unpack("I", layout["slowDataOffset"] + 32) == (0x30,)

    channel = segment.definitions()["rtd.2"]
    at = channel["dataOffset"]
    assert (channel["chNum"], at) == (6, layout["slowDataOffset"] + 6 * 64)
    assert channel["check"] == check_word(run_number, channel["at"],
                                          segment.bytes(channel["at"], 188), segment.bytes(at, 32))
    unit, status, value, when, readings, check, sequence = segment.unpack("32sIfqIII", at)
    assert (unit.rstrip(b"\0"), status, readings, sequence % 2) == (b"degC", 1, 1, 0)
    assert value == approx(21.5, abs=0.002) and when / 1e9 == approx(time.time(), abs=10)
    assert check == check_word(run_number, at, segment.bytes(at + 32, 20))

    cycle = segment.ipc(1)["cycle"]
    wait_for(lambda: segment.ipc(1)["cycle"] > cycle)
    assert segment.ipc(1)["timeSec"] == approx(time.time(), abs=10)
    assert segment.ipc(1)["timeNsec"] % 62_500_000 == 0


def test_a_lost_driver_shows_in_the_records_and_the_states(start, name):
    port = free_port()
    relay = start(bench("manual", f"listen = {port}"))
    start(bench().replace("address = sim", f"address = 127.0.0.1:{port}") + section(name))
    gateway, segment = attach(name), Segment(name)
    good_reading(gateway)
    assert relay.stop() == 0
    channel = gateway.find("rtd.2")
    wait_for(lambda: gateway.read(channel).status == 0x34)
    assert str(gateway.read(channel).value) == "nan"
    wait_for(lambda: segment.states() == (0xB, 0x3) and gateway.state().drivers[0] == 2)
    assert segment.ipc(1)["errMsg"] == 1


def test_mode_and_group_are_exact_whatever_the_umask(start, name):
    group = 4242 if os.geteuid() == 0 else [os.getgid(), *os.getgroups()][-1]
    umask = os.umask(0o077)
    try:
        start(bench() + section(name, f"mode = 0444\ncommand_mode = 662\ngroup = {group}"))
    finally:
        os.umask(umask)
    found = [path_of(name + suffix).stat() for suffix in ("", ".cmd")]
    assert [(file.st_mode & 0o7777, file.st_gid) for file in found] == [
        (0o444, group), (0o662, group)]


def test_a_reader_needs_only_read_permission(start, name):
    start(bench() + section(name, "mode = 0444\ncommand_mode = 0400\naccess = control"))
    script = f"""
import os, shm_client as shm
shm.attach({name!r})  # loads the library while it can be reached
if os.geteuid() == 0:
    os.setuid(65534)
gateway = shm.attach({name!r})
print(shm.good_reading(gateway).status, shm.result_of(gateway.operate, [1, 0]))
"""
    assert run(sys.executable, "-c", script, PYTHONPATH="tests/e2e") == f"1 {daqnet.DENIED}\n"


def test_a_wait_times_out(start, name):
    start(bench("manual") + section(name))
    gateway = attach(name)
    wait_for(lambda: result_of(gateway.wait_second, 20) == daqnet.TIMEOUT)


@pytest.mark.parametrize("keys, message", [
    ("name = /a/b", "cannot name a segment"),
    ("name = /..", "cannot name a segment"),
    ("name = /x.cmd", "kept for a segment's companions"),
    ("mode = 0888", "write it in octal"),
    ("mode = 4755", "write it in octal"),
    ("group = no-such-group", "there is no group"),
    ("[shm again]\nname = lwgate", "already has the segment /lwgate"),
])
def test_bad_keys_are_refused(tmp_path, keys, message):
    path = tmp_path / "bad.conf"
    path.write_text(bench() + "[shm]\n" + keys + "\n")
    result = lwgate("check", path)
    assert result.returncode == 2 and message in result.stderr
