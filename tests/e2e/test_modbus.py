"""Modbus TCP: its functions and exceptions, other people's clients, and hard clients."""
import re
import socket
import subprocess

import pytest
from pymodbus.client import ModbusTcpClient

from harness import RTD, bench, wait_for
from modbus_client import Operator, read_identity, request, tcp_frame, write_and_read, write_request
from register_client import DONE, PENDING, Refused, TcpLine, as_float, operation

MAGIC_REPLY = bytes.fromhex("04 02 4c57")


@pytest.fixture
def serve(start):
    def start_gateway(access="control", keys="", text=bench()):
        section, port = Operator.section(access, keys)
        start(text + section)
        return port
    return start_gateway


def mbpoll(port, options, *values):
    return subprocess.run(["mbpoll", "-1", "-0", "-o", "10", "-p", str(port), *options.split(),
                           "127.0.0.1", *values], text=True, capture_output=True, timeout=30)


def test_mbpoll_acquires_and_reads(serve):
    port = serve("measure", text=bench("manual"))
    assert re.search(r"\[1004\]:\s+nan", mbpoll(port, "-r 1004 -t 3:float -B").stdout)
    assert mbpoll(port, "-r 0 -t 0", "1").returncode == 0
    Operator(port).wait_until_good()
    for table in "34":
        value = re.search(r"\[1004\]:\s+(\S+)", mbpoll(port, f"-r 1004 -t {table}:float -B").stdout)
        assert float(value[1]) == pytest.approx(21.5, abs=0.002)
    assert "Illegal data address" in mbpoll(port, "-r 1004 -t 4", "1").stderr


def test_pymodbus_uses_every_function(serve):
    port = serve(text=bench("manual") + "[channel rtd.3]\nalarm_high = 23\n")
    with ModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
        assert client.read_discrete_inputs(0, count=4, slave=1).bits[:4] == [False] * 4
        assert not client.write_coils(0, [True], slave=1).isError()
        wait_for(lambda: not client.read_coils(0, count=1, slave=1).bits[0])
        inputs = client.read_discrete_inputs(0, count=4, slave=1).bits
        assert inputs[:4] == [True, True, False, False]
        assert not client.write_coil(0, False, slave=1).isError()
        records = client.read_input_registers(1000, count=125, slave=1).registers
        assert as_float(records[4:]) == pytest.approx(21.5, abs=0.002)
        assert (records[6], records[10]) == (0x0101, 0x0121)
        assert client.read_holding_registers(65000, count=2, slave=1).registers == [1, 0]

        assert not client.write_registers(300, operation(3, job=0), slave=1).isError()
        assert not client.write_register(312, 5, slave=1).isError()
        assert Operator(port).outcome(5, base=300)[0] == DONE
        both = write_and_read(client, [6], read_address=316, read_count=2, write_address=312)
        assert both.registers == [PENDING, 6]

        identity = read_identity(client).information
        assert (identity[0], sorted(identity)) == (b"lwgate", [0, 1, 2])


BAD_REQUESTS = [
    (1, ["00", "07", "08 0000 1234", "11", "16 0064 ffff 0000", "2b 0d 01 00", "7f", "83 02"]),
    (3, ["01 0000 0000", "01 0000 07d1", "02 0000 07d1", "03 0000 0000", "03 0000 007e",
         "04 ffff 007e", "03", "03 0000 00", "03 0000 0001 00", "05 0000 0001", "05 0000 00ff",
         "06 0064", "0f 0000 0000 00", "0f 0000 0009 01 ff", "0f 0000 0001 02 0100",
         "0f 0000 07b1 f7" + "00" * 247, "10 0064 0000 00", "10 0064 0002 04",
         "10 0064 0002 02 0001", "10 0064 0001 02 0001 00", "17 0000 007e 0064 0001 02 0001",
         "17 0000 0001 0064 0000 00", "17 0000 0001 0064 0002 02 0001", "2b", "2b 0e 00 00",
         "2b 0e 05 00", "2b 0e 01"]),
    (2, ["01 ffff 0002", "02 ffff 0002", "03 ffff 0002", "04 ff84 007d", "05 0001 ff00",
         "0f 0000 0002 01 03", "06 0000 0001", "10 ffff 0002 04 00010001",
         "10 0063 0002 04 00010001", "10 006f 0003 06 000100010001",
         "17 ffff 0002 0064 0001 02 0001", "17 0000 0001 0000 0001 02 0001", "2b 0e 04 09"]),
]


def test_each_bad_request_gets_its_exception_and_changes_nothing(serve):
    master = Operator(serve(text=bench("manual")))
    for exception, requests in BAD_REQUESTS:
        for text in requests:
            pdu = bytes.fromhex(text)
            assert master.exchange(pdu) == bytes([pdu[0] | 0x80, exception]), text
    assert master.read(100, 22) == [0] * 22
    assert (master.bits(1, 0, 2000), master.readings(0)) == ([0] * 2000, 0)
    assert master.read(65411, 125) == [0] * 125


def test_a_busy_write_stores_none_of_its_words(serve):
    master = Operator(serve())
    job = operation(2, device=0x41, job=13, delay=12_000_000)
    master.submit(job, 1)
    assert master.exchange(write_request(100, [9] * 13)) == b"\x90\x06"
    assert master.read(100, 13) == [*job, 1]


def test_a_coil_needs_measure_and_reads_1_until_the_end(serve):
    set_coil = request(5, 0, 0xFF00)
    master = Operator(serve("read-only", text=bench("manual")))
    assert master.exchange(set_coil) == b"\x85\x01"
    assert (master.bits(1, 0, 1), master.readings(0)) == ([0], 0)

    master = Operator(serve("measure", text=bench("manual")))
    master.line.send(tcp_frame(set_coil) + tcp_frame(request(1, 0, 1)))
    assert [master.next_reply()[2] for _ in range(2)] == [set_coil, b"\1\1\1"]
    wait_for(lambda: master.bits(1, 0, 1) == [0])
    assert master.readings(0) == 1


def test_unit_ids_are_pages_and_bits_are_not(serve):
    far = RTD.replace("rtd", "far") + "first_channel = 31999\nnumber = 2\n"
    master = Operator(serve(keys="unit = 7", text=bench() + far))
    master.unit = 7
    assert master.wait_until_good(32000) == pytest.approx(21.5, abs=0.002)
    assert master.channel(31999)[0] == pytest.approx(20, abs=0.002)
    master.wait_until_good(0)
    for master.unit, first in [(0, 20), (255, 20), (7, 20), (9, 21.5)]:
        assert master.channel(0)[0] == pytest.approx(first, abs=0.002)
        assert master.bits(2, 31998, 5) == [0, 1, 1, 1, 0]
    assert master.exchange(request(15, 0, 3) + b"\1\5")[0] == 15
    assert master.exchange(request(15, 0, 3) + b"\1\7") == b"\x8f\2"
    for master.unit in (1, 6, 10, 254):
        with pytest.raises(Refused, match="11"):
            master.read(0, 1)


def test_a_reply_is_one_snapshot(serve):
    master = Operator(serve(text=bench("0", "timing = instant")))
    seen = set()

    def many_readings_seen():
        statuses = master.read(1000, 12)[2::4]
        assert statuses == statuses[:1] * 3
        seen.add(statuses[0])
        return len(seen) > 20
    wait_for(many_readings_seen)


def test_split_and_pipelined_requests(serve):
    port = serve()
    master, other = Operator(port), Operator(port)
    for byte in tcp_frame(request(4, 0, 1), 77):
        assert other.read(0, 1) == [0x4C57]
        master.line.send(bytes([byte]))
    assert master.next_reply() == (77, 1, MAGIC_REPLY)

    counts = [number % 127 for number in range(1000)]
    master.line.send(b"".join(tcp_frame(request(4, 0, count), number)
                              for number, count in enumerate(counts)))
    master.line.file.shutdown(socket.SHUT_WR)
    for number, count in enumerate(counts):
        transaction, _, reply = master.next_reply()
        assert (transaction, reply[1]) == (number, 2 * count if 1 <= count <= 125 else 3)
    assert master.line.is_closed(10)


def test_a_broken_header_ends_only_its_own_connection(serve):
    port = serve()
    other = Operator(port)
    for header in ["0001 0001 0006 01", "0001 0000 0000 01", "0001 0000 0001 01",
                   "0001 0000 00ff 01", b"POST / HTTP/1.1\r\n".hex()]:
        master = Operator(port)
        master.line.send(tcp_frame(request(4, 0, 1)) + bytes.fromhex(header) +
                         tcp_frame(write_request(100, [1])))
        assert master.next_reply()[2] == MAGIC_REPLY
        assert master.line.is_closed(10)
    assert other.read(100, 1) == [0]


def test_a_client_that_never_reads_delays_no_other(serve):
    port = serve()
    deaf, other = Operator(port), Operator(port)
    deaf.line.file.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    deaf.line.file.settimeout(0.5)
    with pytest.raises(TimeoutError):
        for _ in range(10000):
            deaf.line.file.sendall(tcp_frame(request(4, 0, 125)) * 100)
    assert other.read(0, 1) == [0x4C57]
    assert all(len(deaf.next_reply()[2]) == 252 for _ in range(100))


def test_abandoned_connections_make_room_and_spare_a_poller(serve):
    port = serve(keys="max_clients = 3")
    poller = Operator(port)
    poller.read(0, 1)
    mute = [TcpLine(port) for _ in range(20)]
    assert all(line.is_closed(10) for line in mute[:-2])
    assert poller.read(0, 1) == [0x4C57]
    askers = []
    for _ in range(5):
        askers.append(Operator(port))
        assert askers[-1].read(0, 1) == poller.read(0, 1) == [0x4C57]
    assert all(asker.line.is_closed(10) for asker in askers[:-2])


def test_idle_clients_are_closed_even_if_they_dribble(serve):
    port = serve(keys="idle_timeout = 1500ms")
    poller, mute, dribbler = Operator(port), TcpLine(port), TcpLine(port)
    for byte in tcp_frame(write_request(100, [0] * 120))[:-1]:
        poller.read(0, 1)
        if dribbler.is_closed(0.05):
            break
        dribbler.send(bytes([byte]))
    else:
        pytest.fail("half a request kept its connection open")
    assert mute.is_closed(10) and poller.read(0, 1) == [0x4C57]


def test_allow_keeps_others_out(serve):
    assert TcpLine(serve(keys="allow = 192.0.2.0/24")).is_closed(10)
