"""Modbus RTU over pseudo-terminals, which have neither parity nor line timing."""
import random
import re
import subprocess

import pytest
from pymodbus.client import ModbusSerialClient

from harness import bench, wait_for
from modbus_client import RtuMaster, request, rtu_frame, write_request
from register_client import SerialLine, as_float, flipped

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
            wait_for(lambda: client.read_discrete_inputs(1, 1, slave=1).bits[0])
            words = client.read_holding_registers(1004, 2, slave=1).registers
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
