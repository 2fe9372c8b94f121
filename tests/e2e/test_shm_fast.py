"""Fast channels, from a planted sine to the reader."""
import time

import numpy
import pytest
from pytest import approx

from harness import BUILD, wait_for
from shm_client import name_fixture  # noqa: F401
from shm_client import Classic, Segment, attach, check_word, daqnet, section, waveform

INVALID, SHORT, NO_SAMPLE = 1, 4, -32768
COUNTS_PER_VOLT = 65536 / 20


def blocks(gateway, channel):
    """Those that we are quick enough to read."""
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        try:
            gateway.wait_block()
            yield gateway.read_block(channel)
        except daqnet.Error as error:
            assert error.result in (daqnet.OVERTAKEN, daqnet.FAULT)
    pytest.fail("the wanted blocks did not come")


def measured(gateway, channel):
    return (block for block in blocks(gateway, channel) if not block.status & INVALID)


def fit_sine(samples, period):
    """The frequency and amplitude of the sine that fits best."""
    def fit(hertz):
        phase = 2 * numpy.pi * hertz * period * numpy.arange(len(samples))
        basis = numpy.stack([numpy.sin(phase), numpy.cos(phase), numpy.ones(len(samples))], 1)
        weights, residue, *_ = numpy.linalg.lstsq(basis, samples, rcond=None)
        return residue[0], hertz, numpy.hypot(*weights[:2])

    return min(map(fit, numpy.arange(90, 110, 0.05)))[1:]


@pytest.mark.parametrize("firmware", [11, 13])
@pytest.mark.parametrize("rate, coverage", [(2048, 0.9), (16384, 0.7)])
def test_a_planted_sine_comes_back(start, name, firmware, rate, coverage):
    start(waveform(rate, f"link_rate = 160000\nfirmware = {firmware}") + section(name))
    gateway = attach(name)
    channel = gateway.find("wave")
    assert (channel.fast, channel.rate) == (1, rate)
    for _, block in zip(range(3), measured(gateway, channel)):
        samples = numpy.array(block.samples[:rate // 16])
        assert block.status == SHORT and block.count >= coverage * rate / 16
        assert all(samples[block.count:] == NO_SAMPLE) and all(samples[:block.count] > NO_SAMPLE)
        assert block.slot / 16 == approx(time.time(), abs=10)
        assert block.start_ns / 62_500_000 == approx(block.slot, abs=0.5)
        hertz, amplitude = fit_sine(samples[:block.count], block.period_ns / 1e9)
        assert hertz == approx(100, abs=0.1)
        assert amplitude == approx(2 * COUNTS_PER_VOLT, rel=0.01)


def test_blocks_that_were_not_measured_are_invalid(start, name):
    start(waveform() + section(name, "access = control"))
    gateway, segment = attach(name), Segment(name)
    channel = gateway.find("wave")
    next(measured(gateway, channel))
    assert gateway.command(False) == 1
    stopped = time.time() * 16 + 2
    later = (block for block in blocks(gateway, channel) if block.slot > stopped)
    for _, block in zip(range(3), later):
        assert (block.status, block.count, set(block.samples[:128])) == (INVALID, 0, {NO_SAMPLE})

    layout = segment.map()
    at = segment.definitions()["wave"]["dataOffset"] - 44 + layout["fastBlockOffset"]

    def documented_record():
        record = segment.bytes(at, 48 + 256)
        return int.from_bytes(record[4:8], "little") == check_word(layout["run"], at, record[8:])

    wait_for(documented_record)
    assert segment.unpack("I", at + 32)[0] % 2 == 1


@pytest.mark.parametrize("program", ["shm_reader", "shm_reader32"])
def test_the_classic_fast_wait(start, name, program):
    daemon = start(waveform() + section(name))
    second_block = Segment(name).map()["fastBlockOffset"]
    with Classic(name, BUILD / "test" / program) as reader:
        assert reader("find wave")[0] == "0"
        seen = []

        def enough():
            offset, slow, missed, _, status, *samples = reader("fast")
            seen.append((int(offset), int(slow), int(missed), int(status), max(map(int, samples))))
            return sum(row[1] for row in seen) >= 2 and any(row[3] == SHORT for row in seen)

        wait_for(enough)
        for before, (offset, _, missed, status, peak) in zip(seen, seen[1:]):
            assert offset in (0, second_block) and (missed or offset != before[0])
            expected = NO_SAMPLE if status & INVALID else approx(2 * COUNTS_PER_VOLT, rel=0.05)
            assert peak == expected

        cycle = Segment(name).ipc(1)["cycle"]
        wait_for(lambda: Segment(name).ipc(1)["cycle"] > cycle + 4)
        assert int(reader("fast")[2]) >= 3
        assert daemon.stop() == 0
        result, _, _, _, status, *samples = reader("fast")
        assert (result, status, set(samples)) == ("-1", str(INVALID), {str(NO_SAMPLE)})
