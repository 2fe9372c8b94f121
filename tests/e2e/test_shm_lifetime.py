"""Readers and the gateway through kills, reloads, rivals and damage."""
import os
import random
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx

from harness import bench, lwgate, segment_name, wait_for
from shm_client import name_fixture  # noqa: F401
from shm_client import (Classic, Segment, attach, daqnet, good_reading, path_of, result_of,
                        section, waveform)
from sites import device, instrument

STALE = ["rtd.2", str(0x33), "nan"]
MORE = "[instrument more]\ntype = thermometer\ndriver = bench\nsocket = 4\nelements = 1\n"


def test_a_classic_reader_outlasts_a_kill(start, name):
    text = bench() + section(name)
    with Classic(name) as reader:
        assert reader("find rtd.2") == ["-1"]
        first = start(text)
        wait_for(lambda: reader("find rtd.2")[:3] == ["0", "rtd.2", "1"])
        first.kill()
        assert reader("slow")[:4] == ["-1", *STALE]
        assert reader("fast")[0] == "-1"
        assert reader("find rtd.2")[0] == "-1"
        start(text)
        assert reader("slow")[:4] == ["-2", *STALE]
        assert reader("slow")[:4] == ["0", *STALE]
        wait_for(lambda: reader("find rtd.2")[:3] == ["0", "rtd.2", "1"])


def test_a_frozen_gateway_is_not_live_two_seconds_on(start, name):
    daemon = start(bench() + section(name))
    gateway = attach(name)
    good_reading(gateway)
    channel = gateway.find("rtd.2")
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, daemon.process.pid, os.WSTOPPED)
        deadline = time.monotonic() + 2
        wait_for(lambda: time.monotonic() > deadline)
        assert result_of(gateway.read, channel) == daqnet.FAULT
        assert result_of(gateway.wait_block, 0) == daqnet.FAULT
    finally:
        daemon.process.send_signal(signal.SIGCONT)
    good_reading(gateway)
    assert gateway.state().run == channel.run


def test_a_stop_ends_the_run_and_removes_the_segments(start, name):
    daemon = start(bench() + section(name))
    gateway, segment = attach(name), Segment(name)
    assert daemon.stop() == 0
    assert result_of(gateway.wait_second) == daqnet.FAULT
    assert segment.states() == (0, 0) and segment.ipc(0)["errMsg"] == 2
    assert list(path_of(name).parent.glob(name[1:] + "*")) == []


def test_a_reload_with_other_channels_is_a_new_run_with_no_fault(start, name):
    daemon = start(bench("manual") + section(name, "access = measure"))
    gateway, old = attach(name), Segment(name)
    assert gateway.operate([1, 0])[0] == 1
    channel = gateway.find("rtd.2")
    with Classic(name) as reader:
        assert reader("find rtd.2")[:3] == ["0", "rtd.2", "1"]
        assert daemon.reload(bench("manual") + MORE + section(name, "access = measure"))
        assert reader("slow")[:4] == ["-2", *STALE]
        assert reader("find more.1")[0] == "0"
        assert reader("fast")[0] == "0"
    assert old.states() == (0xA, 0xF) and old.ipc(1)["command"] & 1
    assert Segment(name).map()["run"] != old.map()["run"]
    assert result_of(gateway.operate, [1, 0]) == daqnet.NEW_RUN
    assert result_of(gateway.read, channel) == daqnet.NEW_RUN
    assert gateway.read(gateway.find("rtd.2")).value == approx(21.5, abs=0.002)
    assert gateway.operate([1, 1])[0] == 1

    assert daemon.reload(bench("manual") + MORE + section(name, "mode = 0600"))
    assert path_of(name).stat().st_mode & 0o777 == 0o600
    assert result_of(gateway.wait_second) == daqnet.NEW_RUN


def test_a_sleeping_reader_hears_of_each_new_run_once(start, name):
    daemon = start(bench() + section(name))

    def next_event(reader):
        return wait_for(lambda: (result := reader("fast")[0]) != "0" and result)

    with Classic(name) as reader, ThreadPoolExecutor(1) as pool:
        for unit in "ABCDEFGH":
            assert reader("find rtd.2")[0] == "0" and reader("fast")[0] == "0"
            event = pool.submit(next_event, reader)
            assert daemon.reload(bench() + f"[channel rtd.2]\nunit = {unit}\n" + section(name))
            assert event.result() == "-2"


def test_a_reload_with_the_same_definitions_keeps_the_run(start, name):
    def site(keys=""):
        return bench("1h") + f"[channel rtd.2]\n{keys}\n" + waveform() + section(name)

    daemon = start(site())
    gateway, segment, follower = attach(name), Segment(name), attach(name)
    good_reading(gateway)
    channel, wave = gateway.find("rtd.2"), follower.find("wave")

    def first_slot_less_block():
        """It stays the same while no block is lost or counted twice."""
        follower.wait_block()
        try:
            return follower.read_block(wave).slot - segment.ipc(1)["cycle"]
        except daqnet.Error as error:
            assert error.result == daqnet.OVERTAKEN

    before = max(first_slot_less_block() or 0 for _ in range(4))
    with ThreadPoolExecutor(1) as pool:
        reloads = pool.submit(lambda: [daemon.reload(site(f"alarm_high = {limit}"))
                                       for limit in (30, 25, 21)])
        while not reloads.done():
            assert gateway.read(channel).value == approx(21.5, abs=0.002)
            assert segment.states()[0] == 0xB
            time.sleep(0.001)
    assert all(reloads.result())
    wait_for(lambda: first_slot_less_block() == before)
    assert gateway.read(channel).status == 0x21
    assert daemon.reload(site("offset = 10"))
    wait_for(lambda: gateway.read(channel).value == approx(31.5, abs=0.002))


def test_a_request_outlasts_a_reload_with_the_same_definitions(start, name):
    slow = (device("slow", "A2053", 1, values=5)
            + instrument("g", "gauge", 1, elements="1 2 3 4 5 6", period="manual"))
    text = bench("manual") + slow + section(name, "access = measure")
    daemon = start(text)
    gateway, commands = attach(name), Segment(name + ".cmd")
    with ThreadPoolExecutor(1) as pool:
        request = pool.submit(gateway.operate, [1, 1], 30000)
        wait_for(lambda: any(commands.unpack("I", 64 + 8192 * box)[0] for box in range(16)))
        while not request.done():
            assert daemon.reload(text)
    assert request.result()[0] in (1, 8) and gateway.read(gateway.find("g.1")).readings == 1


@pytest.mark.parametrize("other", [waveform(rate=1024), waveform() + "number = 7\n"],
                         ids=["rate", "number"])
def test_another_fast_definition_is_a_new_run(start, name, other):
    daemon = start(waveform() + section(name))
    gateway = attach(name)
    assert daemon.reload(other + section(name))
    assert result_of(gateway.wait_second) == daqnet.NEW_RUN


def test_a_second_gateway_cannot_take_a_live_segment(start, name):
    first = start(bench() + section(name))
    files = [path_of(name + suffix).stat().st_ino for suffix in ("", ".cmd")]
    second = lwgate("run", first.path)
    assert second.returncode == 1 and f"{name} is in use by another gateway" in second.stderr
    assert [path_of(name + suffix).stat().st_ino for suffix in ("", ".cmd")] == files
    good_reading(attach(name))


def overwrite(path, fill):
    with path.open("r+b") as file:
        file.write(fill(path.stat().st_size))


DAMAGE = {
    "garbage": (lambda path: overwrite(path, random.Random(5).randbytes), "overwritten"),
    "zeros": (lambda path: overwrite(path, bytes), "overwritten"),
    "truncation": (lambda path: os.truncate(path, 0), "truncated"),
    "removal": (lambda path: path.unlink(), "removed"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_to_both_segments_is_repaired_and_harms_no_other_bus(start, name, kind):
    other = segment_name()
    daemon = start(bench("20ms") + section(name, "access = control") +
                   f"[shm other]\nname = {other}\n")
    gateway, bystander = attach(name), attach(other)
    good_reading(gateway)
    channel, run = gateway.find("rtd.2"), bystander.state().run
    damage, word = DAMAGE[kind]

    damage(path_of(name + ".cmd"))
    daemon.wait_for_log(f"{name}.cmd was {word}")
    wait_for(lambda: result_of(gateway.operate, [1, 0], 5000) == daqnet.OK)
    assert gateway.state().run == channel.run

    def reads_right_until_the_new_run():
        try:
            assert gateway.read(channel).value == approx(21.5, abs=0.002)
        except daqnet.Error as error:
            return error.result == daqnet.NEW_RUN

    damage(path_of(name))
    wait_for(reads_right_until_the_new_run)
    good_reading(gateway)
    assert gateway.operate([1, 0])[0] == 1
    assert (bystander.state().run, bystander.state().health & 1) == (run, 1)
    good_reading(bystander)


def test_one_damaged_record_is_never_read_and_is_repaired(start, name):
    daemon = start(bench("manual") + section(name, "access = measure"))
    gateway, segment = attach(name), Segment(name, "r+b")
    assert gateway.operate([1, 0])[0] == 1
    channel = gateway.find("rtd.2")
    segment.write(segment.definitions()["rtd.2"]["dataOffset"] + 36, b"\0\0\x28\x42")
    assert result_of(gateway.read, channel) != daqnet.OK
    daemon.wait_for_log(f"{name} was overwritten")
    assert good_reading(gateway).value == approx(21.5, abs=0.002)
    assert segment.ipc(0)["errMsg"] == 3


def test_a_segment_that_cannot_be_made_is_reported_once_and_tried_again(start, name):
    daemon = start(bench() + section(name))
    gateway = attach(name)
    obstacle = path_of(name + ".new")
    obstacle.mkdir()
    try:
        path_of(name).unlink()
        daemon.wait_for_log(f"cannot create the segment {name}")
        assert result_of(gateway.wait_second) == daqnet.FAULT
        assert result_of(gateway.wait_second) == daqnet.FAULT
    finally:
        obstacle.rmdir()
    daemon.wait_for_log("is back")
    good_reading(gateway)
    assert daemon.log().count("cannot create") == 1


def test_no_room_at_start_is_a_clear_error(name, tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))

    path = tmp_path / "gateway.conf"
    path.write_text(bench() + section(name))
    result = lwgate("run", path, preexec_fn=limit_files)
    assert result.returncode == 1 and "cannot reserve memory for the segment" in result.stderr
    assert list(path_of(name).parent.glob(name[1:] + "*")) == []
