"""What the makers' program really sends, against the simulator."""
import struct
import zlib

import pytest

from harness import ROOT
from lwdaq_client import Client, mean_volts
from sites import BCAM_PAIR, device, simulator

TRACES = ROOT / "tests/traces"
COLUMNS, ROWS = 344, 244


def replay(port, name):
    """The contents of the replies, in order."""
    replies = []
    with Client(port) as client:
        for line in (TRACES / f"{name}.txt").read_text().splitlines():
            request, *numbers = line.split()
            if request not in ("#", "open", "close"):
                client.send(request, *(int(number, 0) for number in numbers))
            if request.endswith("_read"):
                replies.append(client.reply())
    return replies


def jobs_in(trace):
    """Each job of a trace, with the registers as they were written before it."""
    registers, jobs = bytearray(64), []
    for line in trace.splitlines():
        if line.startswith("byte_write"):
            address, value = (int(number, 0) for number in line.split()[1:3])
            registers[address] = value
            if address == 3:
                jobs.append((value, bytes(registers)))
                registers[34:38] = bytes(4)
    return jobs


def command_words(trace):
    return [int.from_bytes(registers[32:34], "big") for job, registers in jobs_in(trace)
            if job == 10]


def blocks(data, size=680):
    return [mean_volts(data[at:at + size]) for at in range(0, len(data), size)]


def write_png(path, pixels):
    def chunk(kind, data):
        checksum = struct.pack(">I", zlib.crc32(kind + data))
        return struct.pack(">I", len(data)) + kind + data + checksum

    rows = b"".join(b"\0" + pixels[at:at + COLUMNS] for at in range(0, len(pixels), COLUMNS))
    path.write_bytes(b"\x89PNG\r\n\x1a\n"
                     + chunk(b"IHDR", struct.pack(">IIBBBBB", COLUMNS, ROWS, 8, 0, 0, 0, 0))
                     + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b""))


def centroid(pixels, threshold, columns):
    weights = [(column, row, pixels[row * COLUMNS + column] - threshold)
               for row in range(ROWS) for column in columns
               if pixels[row * COLUMNS + column] > threshold]
    total = sum(weight for *_, weight in weights)
    return [10 * (sum(item[axis] * item[2] for item in weights) / total + 0.5) for axis in (0, 1)]


def test_every_trace_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in TRACES.glob("*.txt"))


def test_thermometer(start):
    port = simulator(start, device("head", "A2053", 4, values="20 21.5 23.25 18.125"))
    volts = blocks(replay(port, "thermometer")[-1])
    degrees = [15.38 + (sensor - bottom) / (top - bottom) * 10.31
               for bottom, sensor, top in zip(volts[::3], volts[1::3], volts[2::3])]
    assert degrees == pytest.approx([15.38, 25.69, 20, 21.5, 23.25, 18.125], abs=0.02)


def test_voltmeter(start):
    data = replay(simulator(start, device("head", "A2057", 2, values=3.3)), "voltmeter")[-1]
    parts = data[600:1800], data[1800:4200], data[4200:]
    assert [mean_volts(part) for part in parts] == pytest.approx([0, 3.299866, 5], abs=1e-6)


def test_diagnostic(start):
    replies = replay(simulator(start, device("head", "A2053", 1)), "diagnostic")
    assert [int.from_bytes(reply, "big") for reply in replies[1:6]] == [14, 37, 2, 13, 5]
    raw = blocks(replies[-1][340:340 + 9 * 680])
    volts, divider = [value - raw[8] for value in raw], 490 / 100490
    gain, common = volts[0] / (5.03 * divider), volts[1] / 5.03
    plus = volts[3] / (gain * divider)
    assert (plus, volts[5] / (gain * divider)) == pytest.approx((15, 5), abs=0.002)
    assert -volts[7] / (gain * divider * 486 / 489) == pytest.approx(-15, abs=0.002)
    assert (volts[2] - common * plus) / (0.47 * gain) == pytest.approx(0.020, abs=2e-5)


def test_camera(start, tmp_path):
    chequer = bytes(60 + 40 * ((row // 8 + column // 8) % 2)
                    for row in range(ROWS) for column in range(COLUMNS))
    write_png(tmp_path / "chequer.png", chequer)
    port = simulator(start, device("eye", "A2056", 1, image=tmp_path / "chequer.png"))
    assert replay(port, "camera")[-1] == chequer


def test_bcam(start):
    pixels = replay(simulator(start, BCAM_PAIR), "bcam")[-1]
    assert centroid(pixels, 54, range(170)) == pytest.approx([1234.48, 987.69], abs=0.006)
    assert centroid(pixels, 54, range(170, 344)) == pytest.approx([2100, 1500], abs=0.006)
    assert max(pixels) == 179


def test_rasnik(start):
    """The mask's 10 ms flash reaches the camera on another socket."""
    port = simulator(start, device("mask", "A2045", 7) + device(
        "eye", "A2056", 6, source="mask", source_elements=1, spots="1725 1225", brightness=0.1))
    pixels = replay(port, "rasnik")[-1]
    assert (pixels[122 * COLUMNS + 172], pixels[5 * COLUMNS + 30]) == (140, 40)
