"""`sequence = makers` against what the makers' program really sent."""
import pytest

from harness import HEAD, lwgate
from sites import BCAM_PAIR, device, driver, instrument
from test_traces import TRACES, jobs_in

READ, COMMAND, ADC16 = 3, 10, 11
TIMED_JOBS, SENSOR_JOBS = (6, 8, 11, 13), (2, 3, 5, 6, 8)


def essentials(trace):
    """Of each job, its device and the registers that it uses."""
    return [(job, registers[5],
             registers[32:34] if job == COMMAND else None,
             registers[20:24] if job in TIMED_JOBS else None,
             (registers[13], registers[15]) if job in SENSOR_JOBS else None,
             registers[34:38] if job == ADC16 else None) for job, registers in jobs_in(trace)]


def sent(tmp_path, text):
    (tmp_path / "a.conf").write_text(text)
    return essentials(lwgate("acquire", "--trace", tmp_path / "a.conf").stderr)


def contains_in_order(ours, theirs):
    remaining = iter(ours)
    return all(job in remaining for job in theirs)


# The trace, the part of its jobs that we send too, and our configuration.
CASES = {
    # They read the two references as elements of their own first.
    "thermometer": (slice(19, None), HEAD + instrument("x", "thermometer", 4)),
    # Their sleep job would clear the outputs.
    "voltmeter": (slice(-1), device("h", "A2057", 2) + instrument("x", "voltmeter", 2, elements=1,
                                                                  outputs=3)),
    # This trace also times a loop.
    "diagnostic": (slice(4, None), instrument("x", "diagnostic")),
    "camera": (slice(None), device("h", "A2056", 1) + instrument("x", "camera", 1)),
    "bcam": (slice(None), BCAM_PAIR + instrument("x", "bcam", 5, source_socket=8)),
    "rasnik": (slice(None), device("h", "A2056", 6) + device("m", "A2045", 7)
               + instrument("x", "rasnik", 6, source_socket=7, square=120)),
}


@pytest.mark.parametrize("name", CASES)
def test_all_their_jobs_are_sent_in_their_order(tmp_path, name):
    part, text = CASES[name]
    theirs = essentials((TRACES / f"{name}.txt").read_text())[part]
    ours = sent(tmp_path, driver(timing="instant", sequence="makers") + text)
    assert len(theirs) >= 8 and contains_in_order(ours, theirs), (ours, theirs)


@pytest.mark.parametrize("sequence", ["lwgate", "makers"])
@pytest.mark.parametrize("sensor", ["TC255", "TC237"])
def test_a_camera_is_read_with_the_delay_timer_at_zero(tmp_path, sequence, sensor):
    def delays_at_read(trace):
        return [registers[20:24] for job, registers in jobs_in(trace) if job == READ]

    (tmp_path / "a.conf").write_text(
        driver(timing="instant", sequence=sequence) + instrument("x", "camera", 1, sensor=sensor))
    ours = delays_at_read(lwgate("acquire", "--trace", tmp_path / "a.conf").stderr)
    assert ours == delays_at_read((TRACES / "camera.txt").read_text()) == [bytes(4)]


def test_an_instrument_overrides_its_driver(tmp_path):
    def jobs(on_driver, **keys):
        return sent(tmp_path, driver(timing="instant", sequence=on_driver) + HEAD
                    + instrument("x", "thermometer", 4, **keys))

    assert jobs("makers") == jobs("lwgate", sequence="makers") != jobs("lwgate")
    assert jobs("makers", sequence="lwgate") == jobs("lwgate")
