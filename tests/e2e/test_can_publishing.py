"""Alerts and DATA frames, and the DBC file that describes them."""
import itertools
import math
import re
import struct
import time

import pytest

from can_client import Host, can_section, export_dbc, signals_of
from harness import bench, free_port, wait_for

DATA_ID, ALERT_ID = 0x401, 0x407
MANY = "".join(f"[instrument t{n}]\ntype = thermometer\ndriver = bench\nsocket = 4\n"
               "elements = 1 2 3 4 5\nperiod = manual\n" for n in range(60))


def readings(host, seconds=15):
    """(channel, status, count, value) of each DATA frame."""
    return (struct.unpack("<HBBf", data) for identifier, data in host.frames(seconds)
            if identifier == DATA_ID)


def first(items, count):
    taken = list(itertools.islice(items, count))
    assert len(taken) == count
    return taken


def test_all_publishes_every_reading(start):
    section, port = can_section("publish = all")
    start(bench() + section)
    good = first((r for r in readings(Host(port)) if r[:2] == (1, 0x01)), 4)
    assert [r[2] - good[0][2] for r in good] == [0, 1, 2, 3]
    assert [r[3] for r in good] == [pytest.approx(21.5, abs=0.002)] * 4


def test_change_is_silent_until_something_changes(start):
    section, port = can_section("publish = change\nrefresh = never\naccess = measure")
    # Without a head, every reading is the same: NaN and no-device.
    start(bench("manual").replace("socket = 4", "socket = 5", 1) + section)
    host = Host(port)
    host.send(0x402, "60 00 00")
    changed = first((r for r in readings(host) if r[1] == 0x35), 3)
    assert [r[0] for r in changed] == [0, 1, 2] and all(math.isnan(r[3]) for r in changed)
    assert host.write("60 00 00") in ("60 18", "60 12")
    assert host.outcome() == (8, 0)
    assert not list(host.frames(0.3))


def test_refresh_repeats_every_channel_within_the_share(start):
    # 10% of 135 kbit/s is 100 frames a second, which is too few for 303 channels.
    section, port = can_section("publish = change\nrefresh = 1s\nbitrate = 135000\nbus_share = 10")
    gateway = start(bench("manual") + MANY + section)
    assert "longer than refresh" in gateway.log()
    began = time.monotonic()
    host = Host(port)
    assert {r[0] for r in first(readings(host), 303)} == set(range(303))
    assert 303 <= 100 * (time.monotonic() - began) + 3
    host.send(0x404, "B3")
    assert host.until(0x405) == b"\xB3\x40"


def test_nothing_unasked_comes_between_a_request_and_its_reply(start):
    section, port = can_section("publish = all\nrefresh = never\nalerts = yes\naccess = measure")
    start(bench("manual", "timing = instant") + section)
    host = Host(port)
    host.send(0x404, "B3")
    host.until(0x405)
    assert host.write("60 00 00") in ("60 00", "60 12")
    assert host.until(ALERT_ID) == b"\x60\0\0\x01"


def test_alerts_follow_a_link_down_and_up(start):
    relay_port = free_port()
    simulator_text = bench("manual", f"listen = 127.0.0.1:{relay_port}")
    simulator = start(simulator_text)
    section, port = can_section("alerts = yes")
    start(bench().replace("address = sim", f"address = 127.0.0.1:{relay_port}") + section)
    host = Host(port)
    wait_for(lambda: host.send(0x404, "60 02 00") or host.until(0x405)[7] == 0x01)

    def expect(link, status):
        wanted = {bytes([0x63, 0, link]), *(bytes([0x60, n, 0, status]) for n in range(3))}
        while wanted:
            wanted.discard(host.until(ALERT_ID))

    simulator.stop()
    expect(2, 0x34)
    start(simulator_text)
    expect(1, 0x01)


def test_a_reload_publishes_new_channels_and_the_end_of_old_ones(start):
    section, port = can_section("publish = change\nalerts = yes")
    gateway = start(bench() + section)
    host = Host(port)
    first((r for r in readings(host) if r[:2] == (2, 0x01)), 1)
    assert gateway.reload(bench() + "first_channel = 100\n" + section)
    wanted = {(2, 0x30), (102, 0x01)}
    for reading in readings(host):
        if not (wanted := wanted - {reading[:2]}):
            break
    assert not wanted


def test_canmatrix_decodes_live_frames(start):
    section, port = can_section("publish = all\nnode = 0x41")
    gateway = start(bench() + "first_channel = 300\n[channel rtd.3]\nalarm_high = 22\n" + section)
    matrix = export_dbc(gateway.path)
    host = Host(port)
    data = signals_of(matrix, 0x411, host.until(0x411, "2D 01 01"))
    assert set(data) == {"Channel", "Status", "Count", "rtd_2"}
    assert float(data["rtd_2"].phys_value) == pytest.approx(21.5, abs=0.002)
    assert (data["rtd_2"].signal.unit, data["Status"].named_value) == ("degC", "good")

    host.send(0x414, "60 2E 01")
    reply = signals_of(matrix, 0x415, host.until(0x415))
    assert set(reply) == {"Address", "Channel", "Status", "rtd_3"}
    assert float(reply["rtd_3"].phys_value) == pytest.approx(23.25, abs=0.002)
    assert (reply["rtd_3"].signal.unit, reply["Status"].named_value) == ("degC", "high")

    host.send(0x414, "67")
    health = signals_of(matrix, 0x415, host.until(0x415))
    assert set(health) == {"Address", "Health", "Checksum", "Heartbeat"}


def test_dbc_tells_channel_numbers_from_addresses(tmp_path):
    path = tmp_path / "gateway.conf"
    path.write_text(bench() + MANY + can_section()[0])
    matrix = export_dbc(path)
    for number, name in ((0, "rtd_1"), (0x60, "t18_4"), (0x61, "t18_5"), (0x67, "t20_1")):
        reply = signals_of(matrix, 0x405, struct.pack("<BHfB", 0x60, number, -2.5, 1))
        assert set(reply) == {"Address", "Channel", "Status", name}
        assert reply[name].phys_value == -2.5


def test_dbc_names_are_unique_identifiers_and_text_stays_text(tmp_path):
    names = ["a-b", "a_b", "20MABNDB000123", "x" * 50 + "1", "x" * 50 + "2"]
    path = tmp_path / "gateway.conf"
    path.write_text(
        "[driver bench]\naddress = sim\n" + can_section()[0]
        + "".join(f"[instrument {name}]\ntype = thermometer\ndriver = bench\nsocket = 1\n"
                  "elements = 1\n" for name in names)
        + '[channel a-b.1]\nunit = °C\ndescription = a 5" pipe\\\n', encoding="utf-8")
    signals = [s for s in export_dbc(path).frame_by_name("Data").signals if s.is_float]
    assert [s.mux_val for s in signals] == list(range(5))
    assert len({s.name for s in signals}) == 5
    assert all(re.fullmatch(r"[A-Za-z]\w{0,31}", s.name) for s in signals)
    assert [s.comment for s in signals] == ["a-b.1: a 5' pipe/"] + [f"{n}.1" for n in names[1:]]
    assert (signals[0].unit, signals[2].name) == ("°C", "ch_20MABNDB000123_1")
