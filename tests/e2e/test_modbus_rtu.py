"""Modbus RTU over pseudo-terminals, which have neither parity nor line timing."""
import random
import re
import subprocess

import pytest
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from harness import bench, free_port, wait_for
from modbus_client import RTU_FRAMER, RtuMaster, request, rtu_frame, tcp_frame, write_request
from register_client import SerialLine, TcpLine, as_float, flipped

GAP = 0.05


@pytest.fixture
def master(start, tmp_path):
    line = SerialLine(tmp_path / "tty")
    start(bench() + f"[modbus]\nserial = {line.path}\nunit = 17\naccess = control\n")
    master = RtuMaster(line)
    master.unit = 17
    return master


def test_mbpoll_and_pymodbus(start, tmp_path):
    ours, theirs = tmp_path / "a", tmp_path / "b"
    cable = subprocess.Popen(["socat", *(f"pty,raw,echo=0,link={end}" for end in (ours, theirs))])
    try:
        wait_for(lambda: ours.exists() and theirs.exists())
        start(bench("manual") + f"[modbus]\nserial = {theirs}\nbaud = 115200\naccess = measure\n")
        mbpoll = "mbpoll -m rtu -b 115200 -P none -1 -0 -o 10".split()
        subprocess.run([*mbpoll, "-r0", "-t0", ours, "1"], check=True, capture_output=True)
        with ModbusSerialClient(str(ours), baudrate=115200, timeout=10) as client:
            wait_for(lambda: client.read_discrete_inputs(1, count=1, slave=1).bits[0])
            words = client.read_holding_registers(1004, count=2, slave=1).registers
        assert as_float(words) == pytest.approx(21.5, abs=0.002)
        output = subprocess.check_output([*mbpoll, "-r1008", "-t3:float", "-B", ours], text=True)
        assert float(re.search(r"\[1008\]:\s+(\S+)", output)[1]) == pytest.approx(23.25, abs=0.002)
    finally:
        cable.terminate()
        cable.wait()


def test_silence_for_other_units_bad_checksums_and_broadcasts(master):
    write = write_request(100, [5])
    for frame in [rtu_frame(write, 1), rtu_frame(write, 18), rtu_frame(write, 255),
                  flipped(rtu_frame(write, 17), 60), rtu_frame(write, 17)[:-1],
                  rtu_frame(b"\x83\2", 17), rtu_frame(request(3, 0, 1), 0),
                  rtu_frame(write_request(101, [6]), 0)]:
        master.line.send(frame)
        assert master.line.is_quiet(3 * GAP)
        assert master.read(100, 1) == [0]
    assert master.read(101, 1) == [6]


def test_a_request_is_found_right_after_other_traffic_or_noise(master):
    inside = rtu_frame(write_request(100, [5]), 17) + b"\0"
    noise = random.Random(1).randbytes
    for before in [rtu_frame(request(3, 0, 2), 5), rtu_frame(b"\3\4\1\2\3\4", 5),
                   rtu_frame(b"\3" + bytes([len(inside)]) + inside, 5), b"\0", b"\x11\x10",
                   noise(7), noise(300), noise(3000)]:
        master.line.send(before)
        assert master.read(100, 1) == [0]


def test_a_request_is_found_with_noise_on_both_sides(master):
    for before, after in [(b"\0", b"\0"), (b"\xff", b"\xfe"), (b"\0\0\x80", bytes(range(40)))]:
        master.line.send(before + rtu_frame(request(3, 0, 1), 17) + after)
        assert master.line.receive(7) == rtu_frame(b"\3\2\x4C\x57", 17)
    write = rtu_frame(write_request(100, [5]), 17)
    for unwanted in [rtu_frame(b"\3" + bytes([len(write)]) + write, 5),
                     write + rtu_frame(request(3, 0, 1), 5)]:
        master.line.send(b"\0" + unwanted + b"\0")
        assert master.line.is_quiet(3 * GAP)


def replies_on_a_line_that_echoes(line, frame, noise=b""):
    """Sends the frame, and returns each reply that follows until the line is quiet."""
    line.send(frame)
    replies = []
    while not replies or not line.is_quiet(6 * GAP):
        head = line.receive(2)
        replies.append(head + line.receive(3 if head[1] & 0x80 else 5 if head[1] == 3 else 6))
        assert len(replies) < 40, "an endless loop"
        line.send(noise + replies[-1])
    return replies


COIL_WRITE, MAGIC = rtu_frame(request(5, 0, 0xFF00)), rtu_frame(request(3, 0, 1))


def test_a_line_that_echoes(start, tmp_path):
    told, untold = SerialLine(tmp_path / "told"), SerialLine(tmp_path / "untold")
    gateway = start(f"{bench()}[modbus a]\nserial = {told.path}\naccess = measure\necho = yes\n"
                    f"[modbus b]\nserial = {untold.path}\naccess = measure\n")
    for noise in [b"", b"\0"]:
        assert replies_on_a_line_that_echoes(told, COIL_WRITE, noise) == [COIL_WRITE]
    assert len(replies_on_a_line_that_echoes(told, MAGIC)) == 1
    assert "echo" not in gateway.log()

    assert replies_on_a_line_that_echoes(untold, COIL_WRITE)[0] == COIL_WRITE
    gateway.wait_for_log("set `echo = yes`")
    assert replies_on_a_line_that_echoes(untold, COIL_WRITE) == [COIL_WRITE]


def test_a_master_that_repeats_a_write_is_not_taken_for_an_echo(master):
    write = request(5, 0, 0)
    replies = [master.exchange(write) for _ in range(80)]
    assert replies[:8] == [write] * 8 and replies.count(write) >= 79


def test_rtu_over_tcp(start):
    rtu, plain, other = (free_port() for _ in range(3))
    gateway = start(f"{bench()}[modbus a]\nlisten = {rtu}\nframing = rtu\n"
                    f"[modbus b]\nlisten = {plain}\n[modbus c]\nlisten = {other}\n")
    line = TcpLine(rtu)
    line.send(bytes.fromhex("01 03 00 00 00 01 84 0A"))
    assert line.receive(7) == bytes.fromhex("01 03 02 4C 57 CD 7A")
    with ModbusTcpClient("127.0.0.1", port=rtu, framer=RTU_FRAMER, timeout=10) as client:
        assert client.read_input_registers(0, count=1, slave=1).registers == [0x4C57]
    line.send(tcp_frame(request(3, 0, 1)))
    gateway.wait_for_log("speaks Modbus TCP")

    # The second is the start of a possible TCP frame.
    for number, (port, count) in enumerate([(plain, 1), (other, 10)], 1):
        line = TcpLine(port)
        line.send(rtu_frame(request(3, 0, count)))
        gateway.wait_for_log("set `framing = rtu`", number)


def test_exceptions(master):
    for pdu, exception in [(b"\7", 1), (b"\x41\1\2\3", 1), (request(3, 0, 126), 3), (b"\3\0", 3),
                           (request(6, 0, 1), 2)]:
        assert master.exchange(pdu) == bytes([pdu[0] | 0x80, exception])


def test_a_device_that_cannot_be_used_is_explained(start, master, tmp_path):
    (tmp_path / "file").write_text("kept")
    gateway = start(bench() + f"[modbus a]\nserial = {master.line.path}\n"
                              f"[modbus b]\nserial = {tmp_path / 'file'}\n")
    gateway.wait_for_log("another program has the device")
    gateway.wait_for_log("not a serial device")
    assert master.read(0, 1) == [0x4C57] and (tmp_path / "file").read_text() == "kept"
