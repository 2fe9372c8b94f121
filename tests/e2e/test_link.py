"""The gateway as a relay's client: loss and return, care for the hardware, logins and crates."""
import math
import socket

import pytest

import can_client
import modbus_client
import shm_client
from harness import HEAD, RTD, free_port, lwgate, wait_for
from lwdaq_client import BASE, DEVICE, JOB, POWER, Client, PlainRelay
from sites import (device, driver, driver_state, instrument, operate, real, section, serve,
                   simulator)

LINK_DOWN = 0x34


@pytest.fixture
def relay():
    relay = PlainRelay(free_port())
    yield relay
    relay.stop()


def writes(relay):
    return [(entry[1][3], entry[1][4]) for entry in list(relay.log) if entry[0] == 2]


def test_every_bus_follows_another_server_down_and_up(start):
    port = free_port()
    relay = PlainRelay(port)
    kinds = modbus_client.Operator, can_client.Operator, shm_client.Operator
    sections = [kind.section("read-only") for kind in kinds]
    gateway = start(real(port) + RTD + "period = 1h\n" + "".join(text for text, _ in sections))
    buses = [kind(address) for kind, (_, address) in zip(kinds, sections)]

    def expect(status):
        for bus in buses:
            wait_for(lambda: bus.channel(1)[1] == status)
        return [bus.channel(1)[0] for bus in buses]

    assert expect(1) == pytest.approx([21.5] * 3, abs=0.002)
    relay.stop()
    assert all(math.isnan(value) for value in expect(LINK_DOWN))
    heartbeat = buses[0].read(3, 1)[0]
    wait_for(lambda: buses[0].read(3, 1)[0] >= heartbeat + 2)
    relay = PlainRelay(port)
    assert expect(1) == pytest.approx([21.5] * 3, abs=0.002)
    assert [line.split(": ")[-1] for line in gateway.log().splitlines()[1:]] == [
        f"driver bench at 127.0.0.1:{port} answers again"]
    assert "link-down" in gateway.log().splitlines()[0]
    relay.stop()


def test_care_for_the_hardware(start, relay):
    client = serve(start, real(relay.server_address[1]) + RTD + "period = 0\n")
    wait_for(lambda: relay.log.count("close") >= 2, what="letting go while busy")
    assert client.gateway.stop() == 0
    sent = writes(relay)
    assert [value for address, value in sent if address == JOB][0] == 7, "sleep comes first"
    assert relay.word == 0
    assert {value for address, value in sent if address == DEVICE} == {0x41}
    assert not {POWER, BASE, 41} & {address for address, _ in sent}
    assert {entry[0] for entry in relay.log if isinstance(entry, tuple)} == {0, 1, 2, 3, 5}


def test_acquire_leaves_other_devices_alone(relay, tmp_path):
    (tmp_path / "a.conf").write_text(real(relay.server_address[1]) + RTD
                                     + instrument("v", "voltmeter", 2, outputs=3))
    assert lwgate("acquire", tmp_path / "a.conf", "rtd").returncode == 0
    assert {value for address, value in writes(relay) if address == DEVICE} == {0x41}


def test_an_idle_relay_is_let_go_and_watched(start, relay):
    serve(start, real(relay.server_address[1]) + RTD + "period = manual\n")
    wait_for(lambda: relay.log.count("close") >= 3)
    assert relay.log[relay.log.index("close") + 2] == (0, b"")


def test_hold_always_keeps_one_connection(start, relay):
    client = serve(start, real(relay.server_address[1], hold="always") + RTD + "period = 500ms\n")
    wait_for(lambda: client.counter("engine_acquisitions") >= 6)
    assert relay.log.count("open") == 1


def test_power_on_at_the_start_and_after_a_loss(start):
    port = free_port()
    client = serve(start, real(port, power="on") + RTD + "period = 100ms\n")
    for _ in range(2):
        client.wait_for_quality("rtd.2", "link-down")
        relay = PlainRelay(port)
        client.wait_for_quality("rtd.2")
        assert writes(relay).count((POWER, 1)) == 1
        relay.stop()


def test_a_silent_relay_is_busy_and_delays_no_other(start):
    with socket.create_server(("127.0.0.1", free_port())) as silent:
        client = serve(start, real(silent.getsockname()[1], "mute") + driver() + HEAD + RTD
                       + instrument("far", "thermometer", 1, "mute"))
        client.wait_for_quality("rtd.2")
        wait_for(lambda: driver_state(client, "mute") == "busy")
        assert client.channel("far.1")["quality"] == "waiting"


def test_readings_turn_stale_while_another_client_has_the_relay(start):
    port = simulator(start, HEAD)
    client = serve(start, real(port) + RTD + "period = 100ms\n[channel rtd.3]\nhold_last = yes\n")
    client.wait_for_quality("rtd.3")
    with Client(port) as other:
        other.ask("version_read")
        assert client.wait_for_quality("rtd.2", "stale")["value"] is None
        assert client.wait_for_quality("rtd.3", "stale")["value"] == pytest.approx(23.25, abs=0.002)
    client.wait_for_quality("rtd.2")


def test_a_job_that_another_client_left_running_is_ended(start):
    port = simulator(start, HEAD)
    with Client(port) as other:
        other.write(13, 3)
        other.write(JOB, 3)
        other.write(34, 0x00FF0000, 4)
    client = serve(start, real(port) + RTD)
    assert client.wait_for_quality("rtd.2")["value"] == pytest.approx(21.5, abs=0.002)
    assert client.counter("relay_resets") == 1


def test_a_host_name(start):
    port = simulator(start, HEAD)
    client = serve(start, driver(address=f"LocalHost:{port}") + RTD)
    client.wait_for_quality("rtd.2")


def test_login(start, tmp_path):
    port = simulator(start, HEAD, security_level=2, relay_password="s3same")
    encodings = {"utf-8": "", "utf-8-sig": "", "utf-16-le": "\ufeff", "utf-16-be": "\ufeff"}
    for encoding, mark in encodings.items():
        (tmp_path / encoding).write_text(f"{mark}s3same\r\n", encoding)
    for keys, expected in (*(({"password_file": name}, "good") for name in encodings),
                           ({"password": "s3same"}, "good"),
                           ({"password": "s3cond"}, "refused the password"),
                           ({}, "need a password")):
        (tmp_path / "a.conf").write_text(real(port, **keys) + RTD)
        result = lwgate("acquire", "--trace", tmp_path / "a.conf")
        assert expected in result.stdout + result.stderr
        assert "s3" not in result.stdout + result.stderr


def test_a_missing_card_and_a_long_job_leave_the_crate_working(start):
    port = free_port()
    start(driver("bench", "sim:rack", base="0x80000", listen=port) + HEAD
          + driver("slow", "sim:rack", base="0x100000"))
    client = serve(start, real(port, base="0x80000") + real(port, "slow", base="0x100000")
                   + real(port, "gone", base="0x180000") + RTD + "period = 0\n"
                   + instrument("lost", "thermometer", 1, "gone"))
    client.wait_for_quality("lost.1", "link-down")
    client.wait_for_quality("rtd.2")
    before = client.counter("engine_acquisitions")
    assert operate(client, 2, 1, 0x11, 13, delay=15000000) == (1, b"")
    assert client.counter("engine_acquisitions") >= before + 5
    assert client.gateway.log().count("no driver answers") == 1


def test_cards_of_a_crate_never_mix_their_readings(start):
    text = "".join(driver(f"c{i}", "sim:rack", base=hex(0x80000 * i), link_rate=340000)
                   + device(f"h{i}", "A2053", 1, f"c{i}", values=10 + i, drift="no")
                   + instrument(f"t{i}", "thermometer", 1, f"c{i}", elements=1, period=0,
                                alarm_low=9.99 + i, alarm_high=10.01 + i, max_age="1h")
                   for i in range(1, 21))
    client = serve(start, text)
    wait_for(lambda: client.counter("engine_acquisitions") > 200, 30)
    assert all(row["quality"] == "good" for row in client.channels().values())
    assert client.gateway.log() == ""


@pytest.mark.parametrize("kind, quality", [("silent", "link-down"), ("refusing", "link-down"),
                                           ("unplugged", "no-device"), ("railed", "out-of-range")])
def test_simulated_faults_raise_and_clear_their_quality(start, kind, quality):
    target = {"driver": "bench"} if quality == "link-down" else {"device": "head"}
    client = serve(start, driver(hold="always") + HEAD + RTD + "period = 100ms\nmax_age = 1h\n"
                   + section("fault", kind=kind, start="1500ms", duration="3s", **target))
    assert client.wait_for_quality("rtd.2", quality)["value"] is None
    client.wait_for_quality("rtd.2")
    assert len(client.gateway.log().splitlines()) <= 3, "a change is logged once"
    assert quality in client.gateway.log()


def test_sigterm_unwinds_a_heating_flowmeter(start):
    port = simulator(start, HEAD)
    gateway = start(real(port) + instrument("flow", "flowmeter", 4, element=1), flags=["--trace"])
    gateway.wait_for_log("byte_write 0x20 0x0a")
    assert gateway.stop() == 0
    with Client(port) as client:
        assert (client.read(JOB), client.volts(0x41)) == (0, 0)


def test_an_instrument_that_breaks_the_link_is_logged_once(start, relay):
    def run_job(job, run=relay.run_job):
        if job == 11 and relay.registers[DEVICE] == 0x11:
            raise OSError
        run(job)

    relay.run_job = run_job
    client = serve(start, real(relay.server_address[1]) + RTD + "period = 20ms\n"
                   + instrument("bad", "thermometer", 1, period="20ms"))
    wait_for(lambda: client.counter("relay_link_failures") >= 5)
    assert client.counter("engine_acquisitions") > 10
    assert client.gateway.log().count("link-down") == 1
    assert "answers again" not in client.gateway.log()


def test_a_stop_says_so_if_a_heater_may_be_on(start, relay):
    def run_job(job, run=relay.run_job):
        run(job)
        if relay.word & 0x0200:
            raise OSError

    relay.run_job = run_job
    relay.verify_request = lambda *_: not relay.word & 0x0200
    gateway = start(real(relay.server_address[1]) + instrument("f", "flowmeter", 4, element=1))
    gateway.wait_for_log("link-down")
    assert gateway.stop() == 0
    assert "may still be awake" in gateway.log()
