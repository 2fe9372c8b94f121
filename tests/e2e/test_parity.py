"""Every operation, through every adapter, at each access level, gives the same result."""
import importlib
import math

import pytest

import opcua_client
from harness import HEAD, RTD, wait_for
from sites import device, driver, instrument, words

BUSES = ["modbus", "can", "shm", "http", "sedac", "trx", "epics"]
BUSES += ["opcua"] if opcua_client.IS_BUILT else []
LEVELS = ["read-only", "measure", "control"]
SITE = (driver(timing="instant") + HEAD + RTD + "period = 1h\n"
        + device("io", "A2057", 2, values=1, volts_per_code=0.02)
        + instrument("volts", "voltmeter", 2, elements=1, period="1h", analog_outputs="0 128")
        + instrument("empty", "thermometer", 1, elements=1, period="manual"))
RTD_2, VOLTS_1, VOLTS_OUT, VOLTS_DAC_1, VOLTS_DAC_2, EMPTY = 1, 3, 4, 5, 6, 7
GOOD, NO_DEVICE, STOPPED = 0x01, 0x35, 0x38
BOTTOM = (7864).to_bytes(2, "big")

# The level that it needs, the operation, its result, and then a channel's status and value.
SCRIPT = [
    ("measure", words(1, 0), (1, b""), (RTD_2, GOOD, 21.5)),
    ("measure", words(1, 2), (8, b""), (EMPTY, NO_DEVICE, math.nan)),
    ("measure", words(1, 3), (3, b""), None),
    ("control", words(2, 0, 0x41, 11, value=0x8080, delay=8, count=150, settle=1, flags=1),
     (1, BOTTOM * 150), None),
    ("control", words(5, delay=1, count=3, flags=1), (1, BOTTOM[1:] + BOTTOM), None),
    ("control", words(4, job=63, value=0xAB, flags=1), (1, b""), None),
    ("control", words(3, job=2), (1, b"\xab"), None),
    ("control", words(2, 0, 0x41, 9), (1, b"\x05"), None),
    ("control", words(2, 0, 0x40, 9), (3, b""), None),
    ("control", words(8, 1, value=6), (1, b""), (VOLTS_OUT, GOOD, 6)),
    ("control", words(9, 1, element=1, value=200), (1, b""), (VOLTS_DAC_1, GOOD, 200)),
    ("control", words(9, 1, element=3, value=1), (3, b""), (VOLTS_DAC_2, GOOD, 128)),
    ("measure", words(1, 1), (1, b""), None),
    ("control", words(6, value=2), (1, b""), (RTD_2, STOPPED, math.nan)),
    ("control", words(6, value=1), (1, b""), (RTD_2, GOOD, 21.5)),
    ("control", words(7, value=2), (1, b""), (RTD_2, STOPPED, math.nan)),
    ("control", words(7, value=1), (1, b""), (RTD_2, GOOD, 21.5)),
    ("control", words(10, 0, value=2), (1, b""), (RTD_2, STOPPED, math.nan)),
    ("control", words(10, 0), (3, b""), (RTD_2, STOPPED, math.nan)),
    ("control", words(10, 0, value=1), (1, b""), (RTD_2, GOOD, 21.5)),
    ("read-only", words(0), (3, b""), None),
]


def expect_channel(operator, number, status, value):
    wait_for(lambda: operator.channel(number)[1] == status)
    assert operator.channel(number)[0] == pytest.approx(value, abs=0.002, nan_ok=True)


@pytest.mark.parametrize("access", LEVELS)
@pytest.mark.parametrize("bus", BUSES)
def test_parity(start, bus, access):
    kind = importlib.import_module(f"{bus}_client").Operator
    section, address = kind.section(access)
    start(SITE + section)
    operator = kind(address)
    expect_channel(operator, VOLTS_OUT, GOOD, 0)
    for needs, operation, result, channel in SCRIPT:
        allowed = LEVELS.index(access) >= LEVELS.index(needs)
        assert operator.run(operation) == (result if allowed else (4, b"")), operation
        if allowed and channel:
            expect_channel(operator, *channel)
    if access != "control":
        expect_channel(operator, RTD_2, GOOD, 21.5)
        expect_channel(operator, VOLTS_OUT, GOOD, 0)
    expect_channel(operator, VOLTS_1, GOOD, 5 if access == "control" else 1)
    operator.close()
