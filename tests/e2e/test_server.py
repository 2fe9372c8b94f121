"""The simulated relay, as a LWDAQ client finds it."""
import contextlib
import socket
import struct
import time

import pytest

from harness import free_port, wait_for
from lwdaq_client import (ADDRESS, BASE, CLAMP, COMMAND, DEVICE, ELEMENT, JOB, PORTAL, POWER,
                          REPEAT,
                          RESET, TYPE, Client, frame, message, samples)
from sites import BCAM_PAIR, device, driver, section, simulator

HEAD = device("head", "A2053", 4, values="20 21.5", drift="no")
BOTTOM_VOLTS = pytest.approx(2.4, abs=0.001)

WAKING_TICKS = 400000  # 50 ms, in which an A2057 loses the offset of its waking


def resident_megabytes(gateway):
    with open(f"/proc/{gateway.process.pid}/statm") as statm:
        return int(statm.read().split()[1]) * 4096 / 1e6


def test_messages(start):
    with Client(simulator(start)) as client:
        assert client.ask("version_read") == bytes([0, 0, 0, 14])
        assert client.ask("echo", data=bytes(range(256)) * 15) == bytes(range(256)) * 15
        assert len(client.ask("mac_read")) == 6
        assert client.ask("stream_read", PORTAL, 0) == b""
        client.send("stream_write", PORTAL, data=b"abc")
        client.send("stream_delete", PORTAL, 20000, 7)
        client.write(PORTAL, 9)
        assert client.read(2) == 9
        assert client.fetch(20005) == b"abc" + bytes([7]) * 20000 + b"\x09\0"
        assert client.ask("stream_read", 0, 3) == bytes([37] * 3)


def test_both_numberings_of_read_and_write(start):
    with Client(simulator(start)) as client:
        client.socket.sendall(frame(1, struct.pack(">IB", PORTAL, 77))
                              + frame(2, bytes([0, 0, 0, 2])))
        assert client.reply() == bytes([77])


def test_bad_frames_close_after_earlier_replies(start):
    port = simulator(start)
    for bad in (b"\x00", frame(4), frame(14), frame(1, b"abc"), frame(0)[:-1] + b"\x00",
                frame(11, bytes(4087)), frame(8, b"x" * 1023)):
        with Client(port) as client:
            client.socket.sendall(message("version_read") + bad)
            assert client.reply() and client.is_closed(), bad


@pytest.mark.parametrize("level, guarded", [(0, []), (1, ["config_read"]),
                                            (2, ["config_read", "version_read"])])
def test_security_levels(start, level, guarded):
    port = simulator(start, security_level=level, relay_password="sesame")
    for request in ("config_read", "version_read"):
        with Client(port) as client:
            assert client.ask("login", data=b"sesame") == b"\x01"
            assert client.ask(request)
            assert client.ask("login", data=b"wrong\0") == b"\x00"
            client.send(request)
            assert client.is_closed() == (request in guarded)


def test_configuration_takes_effect_at_a_reboot(start):
    port = simulator(start)
    with Client(port) as client:
        client.send("config_write", data=b"heading\npassword: new\nsecurity_level: 1\nodd: 1\n\0")
        text = client.ask("config_read").decode()
        assert text.startswith("lwdaq_relay_configuration:\n") and "password: LWDAQ\n" in text
        client.send("reboot")
        assert client.receive(1) == b"\x04" and client.is_closed()
    with Client(port) as client:
        assert client.ask("login", data=b"new\0") == b"\x01"
        assert "security_level: 1\n" in client.ask("config_read").decode()


def test_one_client_at_a_time_and_four_waiting(start):
    port = simulator(start)
    with contextlib.ExitStack() as stack:
        first, *waiting, excess = (stack.enter_context(Client(port)) for _ in range(6))
        assert excess.is_closed()
        first.write(PORTAL, 1)
        first.ask("version_read")
        waiting[0].send("byte_read", 2)
        first.write(PORTAL, 2)
        first.socket.sendall(b"\x04")
        assert waiting[0].reply() == b"\x02"


def test_requests_after_the_last_reply_are_run(start):
    port = simulator(start)
    with Client(port) as client:
        client.job(13, 800000)
        client.write(PORTAL, 42)
    with Client(port) as client:
        assert client.read(2) == 42


def test_idle_timeout(start):
    with Client(simulator(start, tcp_timeout="300ms")) as client:
        client.ask("version_read")
        assert client.is_closed()


def test_a_huge_read_that_is_never_taken_costs_no_memory(start):
    port = free_port()
    gateway = start(driver(listen=port, client_timeout="1s"))
    before = resident_megabytes(gateway)
    with Client(port) as greedy:
        greedy.send("stream_read", PORTAL, 0xFFFFFFFF)
        gateway.wait_for_log("closed the LWDAQ client")
        assert resident_megabytes(gateway) < before + 30
    with Client(port) as client:
        assert client.read(0) == 37


@pytest.mark.parametrize("firmware, clamp, period", [(13, 1, 26.5), (13, 0, 16.875), (11, 0, 26.5)])
def test_sampling_period_follows_clamp_and_firmware(start, firmware, clamp, period):
    port = simulator(start, device("head", "A2057", 2, values="ramp(1000 0.009)"),
                     firmware=firmware)
    with Client(port) as client:
        client.write(DEVICE, 0x21)
        client.command(0x0090)
        client.job(13, WAKING_TICKS)
        client.write(CLAMP, clamp)
        client.job(11, 132, 20)
        counts = samples(client.fetch(42))
    steps = sorted(b - a for a, b in zip(counts, counts[1:]))
    assert steps[10] * 20 / 65536 * 1000 == pytest.approx(period, abs=0.35)


def test_jobs_take_their_time_and_repeat(start):
    with Client(simulator(start)) as client:
        client.ask("version_read")
        began = time.monotonic()
        client.job(13, 400000, repeats=3)
        client.ask("version_read")
        assert time.monotonic() - began >= 0.2
        client.job(12, 0)
        client.write(PORTAL, 5)
        assert client.fetch(2)[1] == 5, "the repeat counter must be 0 after a job"


def test_what_each_job_stores(start):
    sizes = {2: 83936, 4: 416000, 5: 345000, 6: 364000, 7: 91000, 8: 270400}
    stored = {(11, 0): 2, (12, 0): 1, (15, 0): 5,
              **{(3, type): size for type, size in sizes.items()}}
    cases = {(job, 0) for job in range(16)} | {(job, type) for job in (2, 3, 5, 6, 8)
                                               for type in range(10) if type != 3}
    with Client(simulator(start, timing="instant")) as client:
        for job, type in sorted(cases):
            size = stored.get((job, type), 0)
            client.write(DEVICE, 0x11)
            client.write(TYPE, type)
            client.write(ADDRESS, 0, 4)
            client.job(job, 5)
            client.send("stream_write", PORTAL, data=bytes([0xEE, job, type]))
            assert client.fetch(3, size) == bytes([0xEE, job, type]), (job, type)


def test_a_device_answers_only_awake_selected_and_powered(start):
    port = simulator(start, HEAD + device("far", "A2053", 2, branch=7, cable=100, repeater="yes",
                                          drift="no"))
    with Client(port) as client:
        assert client.volts(0x41) == 0
        assert client.volts(0x4F, 0x8080) == BOTTOM_VOLTS
        assert client.volts(word=0x8000) == 0
        assert [client.loop_count(at) for at in (0x41, 0x27, 0x26, 0x31)] == [5, 42, 125, 125]

        assert client.volts(0x27, 0x8080) == BOTTOM_VOLTS
        client.write(DEVICE, 0x20)
        assert client.volts(0x27) == 0, "the repeater cut its power, so it has lost its word"
        client.write(POWER, 0)
        assert (client.loop_count(0x41), client.volts(0x41, 0x8080)) == (125, 0)
        client.write(POWER, 1)
        assert client.volts(0x41, 0x8080) == BOTTOM_VOLTS


def test_a_data_device_echoes_and_a_reset_ends_the_wait(start):
    with Client(simulator(start, device("port", "A2060", 6))) as client:
        client.write(DEVICE, 0x61)
        client.write(TYPE, 3)
        for character in b"ping":
            client.command(character << 8 | 0xA0)
        client.command(0x00D0)
        client.write(REPEAT, 99, 4)
        client.write(JOB, 3)
        wait_for(lambda: client.read(2) == ord("g"))
        assert client.read(JOB) == 3
        client.write(RESET, 1)
        assert (client.read(JOB), client.fetch(5)) == (0, b"ping\0")


def test_a_camera_sees_only_flashes_between_clear_and_transfer(start):
    def on(address, element, *jobs):
        client.write(DEVICE, address)
        client.write(ELEMENT, element)
        for job in jobs:
            client.job(job, 40)

    with Client(simulator(start, BCAM_PAIR)) as client:
        client.write(TYPE, 2)
        on(0x81, 4, 1, 6)
        on(0x51, 2, 1, 2)
        on(0x81, 3, 6)
        on(0x51, 2, 5)
        on(0x81, 4, 6)
        on(0x51, 2, 3)
        pixels = client.fetch(83936)
    assert (pixels[98 * 344 + 123], pixels[150 * 344 + 210]) == (110, 40)


def test_a_crate(start):
    port = free_port()
    start("".join(driver(f"c{i}", "sim:rack", base=hex(0x80000 * i), firmware=i, listen=port)
                  for i in range(1, 21)))
    with Client(port) as client:
        client.write(BASE, 0, 4)
        assert client.read(0) == 64
        for slot in (1, 20):
            client.write(BASE, 0x80000 * slot, 4)
            client.write(PORTAL, slot)
        client.write(BASE, 0x80000, 4)
        assert (client.read(19), client.fetch(1)) == (1, b"\x01")
        client.write(BASE, 0x80000 * 21, 4)
        assert client.read(0) == 0xFF


def test_faults_come_and_go(start):
    port = simulator(start, HEAD + section("fault", device="head", kind="unplugged", start="0",
                                           duration="300ms", every="600ms"))
    with Client(port) as client:
        for count in (125, 5, 125):
            wait_for(lambda: client.loop_count(0x41) == count)


def test_allow(start):
    port = simulator(start, allow="127.0.0.2/32")
    with Client(port) as stranger:
        assert stranger.is_closed()
    with socket.create_connection(("127.0.0.1", port), 10, ("127.0.0.2", 0)) as friend:
        friend.sendall(message("version_read"))
        assert friend.recv(1) == b"\xa5"


def test_seeded_noise_repeats(start):
    def first_samples(seed):
        with Client(simulator(start,
                              device("head", "A2057", 2, values=f"1+noise(0.1 {seed})"))) as c:
            c.write(DEVICE, 0x21)
            c.write(COMMAND, 0x0090, 2)
            c.job(10)
            c.job(13, WAKING_TICKS)
            c.job(11, 0, 1999)
            return [count * 20 / 65536 for count in samples(c.fetch(4000))]

    volts = first_samples(7)
    assert volts == first_samples(7) != first_samples(8)
    assert (sum((value - 1) ** 2 for value in volts) / 2000) ** 0.5 == pytest.approx(0.1, rel=0.1)
