"""What SEDAC adds to the register space."""
import subprocess
import sys

import pytest

from harness import ROOT, RTD, bench, wait_for
from register_client import DONE, as_float, flipped, operation, pairs_and_singles
from sedac_client import COLLECT, READ, SWITCH, WRITE, Operator, telegram

MONITOR, ARM, DISARM = 16, 24, 25
OTHER = RTD.replace("rtd", "other") + "period = manual\nfirst_channel = 1795\n"


@pytest.fixture
def connect(start):
    def start_and_connect(access="measure", keys="", text=bench("manual") + OTHER):
        section, port = Operator.section(access, keys)
        start(text + section)
        master = Operator(port)
        master.port = port
        return master
    return start_and_connect


def acquire(master, instrument=0):
    assert master.run(operation(1, instrument))[0] == DONE


def test_the_example_master_prints_a_temperature(connect):
    master = connect()

    def example():
        return subprocess.run([sys.executable, ROOT / "examples/sedac_master.py",
                               f"127.0.0.1:{master.port}", "1796"], capture_output=True, text=True)
    result = example()
    assert (result.returncode, result.stdout) == (1, "nan status 0x32\n")
    acquire(master, 1)
    result = example()
    assert result.returncode == 0
    assert float(result.stdout.split()[0]) == pytest.approx(21.5, abs=0.002)


def test_only_the_listed_crates_answer(connect):
    master = connect(keys="crates = 0 31")
    assert [master.ask(READ, crate * 256) is not None for crate in range(32)] == [
        True] + [False] * 30 + [True]
    assert (master.ask(WRITE, 300, 1), master.ask(SWITCH, 1000)) == (None, None)


def test_the_first_word_latches_the_rest(connect):
    master = connect()
    assert [master.ask(READ, address) for address in (1000, 1004)] == [0x7FC0] * 2
    acquire(Operator(master.port))
    assert [master.ask(READ, address) for address in (1001, 1005, 1001)] == [0] * 3
    assert master.channel(1) == (pytest.approx(21.5, abs=0.002), 1)
    assert Operator(master.port).ask(READ, 1005) == master.ask(READ, 1005) != 0


def test_a_latched_status_is_given_only_once(connect):
    master = connect()
    master.ask(READ, 1000)
    acquire(master)
    master.ask(READ, 1002)
    assert master.ask(READ, 1002) == 0x0101


def test_the_common_pulse_acquires_what_is_armed(connect):
    master = connect()
    assert master.ask(WRITE, ARM, 2) is None
    assert [master.ask(WRITE, ARM, number) for number in (0, 1, 1)] == [0, 1, 1]
    assert master.ask(READ, ARM, pulse=True) == 2
    wait_for(lambda: master.readings(0) == master.readings(1795) == 1)
    assert master.ask(WRITE, DISARM, 0, pulse=True) == 0
    wait_for(lambda: master.readings(1795) == 2)
    assert (master.readings(0), master.ask(READ, ARM)) == (1, 1)
    assert connect("read-only").ask(WRITE, ARM, 0) is None


def test_the_monitor_follows_the_switch(connect):
    master = connect()
    unused = [0x7FC0, 0, 0x30, 65535, 65535]
    assert master.read(MONITOR, 5) == unused
    assert master.ask(SWITCH, 1008) is not None
    assert master.read(MONITOR + 2, 3) == [0x32, 65535, 2]
    acquire(master)
    assert as_float(master.read(MONITOR, 2)) == pytest.approx(23.25, abs=0.002)
    assert master.ask(SWITCH, 1012) is None
    assert master.read(MONITOR + 1, 4) == unused[1:]


def test_requests_come_lowest_first_until_read(connect):
    limits = "alarm_low = 21\nalarm_high = 23\n"
    master = connect(text=bench("manual") + limits + OTHER + limits)
    assert master.ask(COLLECT) is None
    acquire(master, 1)
    assert master.ask(COLLECT) == 8180
    acquire(master, 0)
    for address in (1000, 1008, 8180, 8188):
        assert master.ask(COLLECT) == master.ask(COLLECT) == address
        master.read(address, 4)
    acquire(master, 0)
    assert master.ask(COLLECT) is None


def test_a_channel_that_stops_being_good_requests(connect):
    master = connect(text=bench("manual") + "max_age = 300ms\n")
    acquire(master)
    assert wait_for(lambda: master.ask(COLLECT)) == 1000


def test_no_error_of_one_or_two_bits_acts_or_gets_a_response(connect):
    master = connect(keys="frame_gap = 5s")
    master.write(ARM, [0])
    write, check = telegram(WRITE, 100, 0x1234, pulse=True), telegram(READ, 100)
    for bits in pairs_and_singles(range(48)):
        master.line.send(flipped(write, *bits) + check)
        assert master.replies(2) == [None, 0], bits
    assert master.readings(0) == 0


def test_boundaries_are_found_again_after_a_lost_byte(connect):
    master = connect(keys="frame_gap = 50ms")
    write = telegram(WRITE, 100, 0x1235)
    for lost in range(6):
        short = write[:lost] + write[lost + 1:]
        master.line.send(short + telegram(READ, 0) + telegram(READ, 1) + telegram(READ, 100))
        assert master.replies(4) == [None, 0x4C57, 1, 0]

    # If the next byte equals a lost last one, it is the next telegram that is short.
    master.line.send(telegram(WRITE, 100, 0x1234)[:5] + telegram(READ, 0) + telegram(READ, 100) * 2)
    assert master.replies(4) == [0x1234, None, 0x1234, 0x1234]

    master.line.send(write[1:])
    assert master.line.is_quiet(1)
    assert master.read(0, 2) == [0x4C57, 1]
