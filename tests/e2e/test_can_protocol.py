"""The hub, driver and socket nodes, as python-can sees them on the built-in bus."""
import math
import socket
import struct

import pytest

from can_client import BROADCAST, HUB, READ, WRITE, Host, as_hex, can_section, frame_id
from harness import bench, free_port, lwgate, wait_for

DRIVER, SOCKET_4 = 0x20, 0x13
CONTROL = "access = control\ndriver_node = 0x20"
ONE_SECOND_JOB = struct.pack("<6H2I2H", 2, 0, 0x41, 13, 0, 0, 8_000_000, 0, 0, 0)


def serve(start, keys="", installation=None):
    section, port = can_section(keys)
    start((installation or bench()) + section)
    return Host(port)


def test_a_channel_reads_its_value_and_a_missing_one_is_not_good(start):
    host = serve(start)
    host.wait_for_status(1)
    assert host.channel(1)[0] == pytest.approx(21.5, abs=0.002)
    for number in (3, 0xFFFF):
        value, status = host.channel(number)
        assert math.isnan(value) and status == 0x30


def test_a_driver_that_refuses_gives_nan_and_link_down(start):
    dead = bench().replace("address = sim", f"address = 127.0.0.1:{free_port()}")
    host = serve(start, CONTROL, dead)
    host.wait_for_status(0, 0x34)
    assert math.isnan(host.channel(0)[0])
    assert host.read("B4", DRIVER) == "B4 02"
    assert host.read("B1", DRIVER) == "B1"
    assert host.read("63 00", DRIVER) == "63"
    assert host.outcome() == (5, 0)


def test_acquire_needs_measure(start):
    reader, reader_port = can_section("driver_node = 0x20", "reader")
    measurer, measurer_port = can_section("driver_node = 0x20\naccess = measure", "measurer")
    start(bench("manual") + reader + measurer)
    assert Host(reader_port).write("60 00 00") == "60 14"

    host = Host(measurer_port)
    assert host.channel(1)[1] == 0x32
    assert host.write("60 00 00") in ("60 00", "60 12")
    assert host.outcome() == (1, 0)
    assert host.channel(1) == (pytest.approx(21.5, abs=0.002), 0x01)
    assert host.write("60 01 00") == "60 13"
    assert host.write("63 1F 01", DRIVER) == "63 14"
    assert host.read("63 00", DRIVER) == "63"
    assert host.write("64 01 01 00 00 00 00", SOCKET_4, DRIVER) == "64 14"
    assert host.read("65 01", SOCKET_4, DRIVER) == "65"


def test_malformed_requests_are_refused_and_do_nothing(start):
    host = serve(start, CONTROL, bench("manual"))
    for request in ("60", "60 01", "60 01 00 00", "61 00", "62 00", "66", "09", "63 00", "B4 00"):
        assert host.read(request) == request[:2]
    for request in ("60", "60 00 00 00 00 00 00 00", "00 00 00 00 00 00 00 00", "4F", "4D", "50",
                    "61", "66 00", "63 1F 01", "8F 69 96 A5 5A"):
        assert host.write(request) == request[:2] + " 01"
    assert host.write("60 00 00", DRIVER) == "60 01"
    assert host.outcome() == (0, 0)
    assert host.channel(0)[1] == 0x32


def test_only_requests_to_our_nodes_get_a_reply(start):
    host = serve(start, CONTROL, bench("manual"))
    for identifier in (0x412, 0x212, 0x132, 0x002, 0x400, 0x401, 0x403, 0x405, 0x406, 0x407, 0x408,
                       0x7F5, frame_id(SOCKET_4, READ, 0x21), frame_id(0x18, READ, DRIVER),
                       frame_id(HUB, WRITE, DRIVER), 0x402 << 18):
        host.send(identifier, "60 00 00")
    host.send(0x404, "")
    assert host.outcome() == (0, 0)


def test_drivers_are_not_nodes_unless_asked(start):
    host = serve(start, "node = 0x41")
    host.send(frame_id(BROADCAST, READ), "B4")
    assert host.next() == (0x415, b"\xB4\x01")
    assert host.read("B3", 0x41) == "B3 41"


def test_block_transfer(start):
    host = serve(start, CONTROL)
    steps = [("20 01", "20 02"), ("30", "30 02"), ("66", "66 02"), ("4E", "4E 02"),
             ("10", "10 00"), ("20 01 02 03 04 05 06 07", "20 00"), ("66", "66 02"),
             ("20 08 09 0A", "20 00"), ("30", "30 00 0A 00 37 00 00 00"), ("30", "30 02"),
             ("20 01", "20 02"), ("66", "66 06"), ("4E", "4E 04"), ("40", "40 04"),
             ("10 FF FF FF FF FF FF FF", "10 00"), *[("20 FF FF FF FF FF FF FF", "20 00")] * 35,
             ("20 FF FF FF FF FF FF FF", "20 03"), ("20 FF", "20 03"),
             ("30", "30 00 00 01 00 FF 00 00")]
    assert [(request, host.write(request)) for request, _ in steps] == steps
    host.send_block(bytes(24))
    assert host.write("66") == "66 13"


def test_discovery_and_identity(start):
    host = serve(start, CONTROL, bench() + "[driver second]\naddress = sim\nnumber = 5\n")
    host.wait_for_status(0)
    wait_for(lambda: host.read("B4", 0x25) == "B4 01")
    host.send(0x7F4, "B4")
    assert [host.next() for _ in range(3)] == [(id, b"\xB4\x01") for id in (0x205, 0x255, 0x405)]
    host.send(frame_id(BROADCAST, READ, 0x25), "B3")
    assert [host.next() for _ in range(8)] == [
        (frame_id(node, READ + 1, 0x25), bytes([0xB3, node])) for node in range(0x10, 0x18)]

    for node, via in ((HUB, 0), (DRIVER, 0), (SOCKET_4, DRIVER)):
        replies = [host.ask(READ, [address], node, via) for address in range(0xB0, 0xB6)]
        assert [len(reply) for reply in replies] == [8, 4, 8, 2, 2, 5]
    assert host.read("B2", SOCKET_4, 0x25) == "B2 4C 57 47 04 05 25 13"
    version = ".".join(map(str, host.ask(READ, "B1")[1:]))
    assert lwgate("--version").stdout == f"lwgate {version}\n"
    _, health, checksum, _ = struct.unpack("<BBIH", host.ask(READ, "67"))
    assert health == 0x11
    assert struct.unpack("<BBBBI", host.ask(READ, "B0")) == (0xB0, 1, health, 0, checksum)


def test_registers_jobs_and_loop_times(start):
    host = serve(start, CONTROL, bench("manual"))
    wait_for(lambda: host.read("B1", DRIVER) != "B1")
    assert host.read("63 00", DRIVER) == "63 00 " + host.read("B1", DRIVER)[3:5]
    assert host.write("63 3F A5", DRIVER) == "63 00"
    assert host.read("63 02", DRIVER) == "63 02 A5"

    def loop_ns(node):
        return struct.unpack("<xH", host.ask(READ, "65 01", node, DRIVER))[0]

    assert 0 < loop_ns(SOCKET_4) < 3125 == loop_ns(0x10)
    assert host.write("64 01 0B 00 00 80 00", SOCKET_4, DRIVER) == "64 00"
    assert host.outcome() == (1, 2)
    assert len(host.ask(READ, "62 01 00 00")) == 2
    assert host.read("62 02 00 00") == host.read("62 FF FF FF") == "62"
    for branch in ("00", "10", "11"):
        assert host.write(f"64 {branch} 0B 00 00 80 00", SOCKET_4, DRIVER) == "64 13"


def test_a_long_job_is_answered_once_and_in_order(start):
    host = serve(start, CONTROL, bench("manual"))
    host.send_block(ONE_SECOND_JOB)
    for identifier, request in ((0x402, "66"), (0x404, "61"), (0x402, "60 00 00")):
        host.send(identifier, request)
    assert [as_hex(host.next()[1]) for _ in range(3)] == ["66 12", "61 02 00 00 00 00", "60 17"]
    assert host.outcome() == (1, 0)
    assert host.read("B3") == "B3 40"


def test_more_requests_than_can_wait_are_all_answered_in_order(start):
    host = serve(start, CONTROL, bench("manual"))
    host.send_block(ONE_SECOND_JOB)
    host.send(0x402, "66")
    for number in range(1000):
        host.send(0x404, struct.pack("<BH", 0x60, number))
    assert host.next() == (0x403, b"\x66\x12")
    assert [struct.unpack("<xH5x", host.next()[1])[0] for _ in range(1000)] == list(range(1000))


def test_a_result_is_paged_to_its_last_byte(start):
    host = serve(start, CONTROL, bench("manual"))
    code, samples = host.run([2, 0, 0x41, 11, 0, 0x80, 0, 0, 0, 100, 1, 1])
    assert (code, len(samples)) == (1, 200)
    assert host.run([5, 0, 0, 0, 0, 0, 0, 0, 0, 200, 0, 0]) == (1, samples)


class Wire:
    """socketcand as text."""

    def __init__(self, port, raw=True):
        self.socket = socket.create_connection(("127.0.0.1", port), 15)
        self.text = ""
        self.greeting = self.element()
        if raw:
            assert [self.say("< open can0 >"), self.say("< rawmode >")] == ["< ok >"] * 2

    def element(self):
        while ">" not in self.text:
            if not (more := self.socket.recv(65536)):
                return "closed"
            self.text += more.decode()
        element, _, self.text = self.text.partition(">")
        return element.strip() + " >"

    def say(self, text):
        self.socket.sendall(text.encode())
        return self.element()


def test_socketcand_refuses_what_is_not_a_data_frame(start):
    section, port = can_section("access = measure")
    start(bench("manual") + section)
    wire = Wire(port)
    for bad in ("< send 402 3 60 0 >", "< send 402 9 60 0 0 0 0 0 0 0 0 >", "< send 402 1 6g >",
                "< send 40000402 3 60 0 0 >", "< fdsend 402 0 60 0 0 >", "< >", "< open can0 >"):
        assert wire.say(bad).startswith("< error ")
    wire.socket.sendall(b"< send 402 3  >< send 00000402 3 60 0 0 >\n< se")
    assert wire.say("nd 404 1 61 >").split()[2::2] == ["405", "610000000000"]
    assert wire.say("< send 404 3 60 ffffffffffffff80 0 >").split()[4].startswith("608000")
    assert wire.say("POST / HTTP/1.1\r\n\r\n< send 402 3 60 0 0 >").startswith("< error ")
    assert wire.element() == "closed"

    stranger = Wire(port, raw=False)
    assert stranger.say("< send 402 3 60 0 0 >").startswith("< error no bus is open")
    assert stranger.say("< open can1 >").startswith("< error no such bus")
    assert Host(port).outcome() == (0, 0)


def test_clients_hear_each_other_and_are_limited(start):
    section, port = can_section("max_clients = 2")
    gateway = start(bench() + section)
    listener, talker = Host(port), Wire(port)
    assert Wire(port, raw=False).greeting.startswith("< error too many clients")
    gateway.wait_for_log("as it has 2 clients")
    talker.socket.sendall(b"< send 123 0  >< send 404 1 b3 >")
    talker.socket.shutdown(socket.SHUT_WR)
    assert talker.element().endswith(" B340 >")
    assert [listener.next() for _ in range(3)] == [(0x123, b""), (0x404, b"\xB3"),
                                                   (0x405, b"\xB3\x40")]
    wait_for(lambda: Wire(port, raw=False).greeting == "< hi >")


def test_a_client_that_never_reads_is_dropped_and_others_are_served(start):
    section, port = can_section()
    start(bench("manual") + section)
    deaf = Wire(port)
    with pytest.raises(ConnectionError):
        while True:
            deaf.socket.sendall(b"< send 404 3 60 1 0 >" * 1000)
    assert Host(port).channel(1)[1] == 0x32
