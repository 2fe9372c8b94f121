"""Expiry, warnings, curves, computed channels and scattered numbers, on every bus and export."""
import csv
import importlib
import io
import math
import signal
import time

import pytest
from pytest import approx

import modbus_client
import shm_client
from harness import HEAD, RTD, lwgate, wait_for
from shm_client import name_fixture  # noqa: F401
from sites import driver, section, serve, words

BUSES = ["modbus", "can", "shm", "http", "sedac", "trx"]
GOOD, WARN_LOW, WARN_HIGH, HIGH, STALE, OUT_OF_RANGE, UNUSED = 1, 0x41, 0x51, 0x21, 0x33, 0x36, 0x30
BENCH = driver(timing="instant") + HEAD + RTD + "period = 50ms\nmax_age = 1min\n"


def site(table="0 0, 100 200", formula="{rtd.2} - {rtd.1}", limit=3):
    """The raw values are 20, 21.5 and 23.25."""
    return (BENCH + section("channel", "rtd.1", polynomial="1 0.5 0.01", scale=2, warn_low=31)
            + section("channel", "rtd.2", table=table, number=900)
            + section("channel", "rtd.3", table="0 0, 23 1")
            + section("computed", "ratio", formula="{delta} / 4", warn_high=2, alarm_high=limit)
            + section("computed", "delta", formula=formula, unit="K", warn_high=1, alarm_high=50)
            + section("computed", "doubtful", formula="{delta} + {rtd.3}"))


def expect(operator, channels):
    for number, (value, status) in channels.items():
        wanted = approx(value, abs=0.01, nan_ok=True), status
        wait_for(lambda: operator.channel(number) == wanted, what=f"{wanted} on channel {number}")


@pytest.mark.parametrize("bus", BUSES)
def test_each_bus_serves_them_across_a_reload(start, bus):
    kind = importlib.import_module(f"{bus}_client").Operator
    text, address = kind.section("read-only")
    gateway = start(site() + text)
    operator = kind(address)
    expect(operator, {0: (30, WARN_LOW), 900: (43, GOOD), 1: (math.nan, OUT_OF_RANGE),
                      2: (3.25, HIGH), 3: (13, WARN_HIGH), 4: (math.nan, OUT_OF_RANGE),
                      5: (math.nan, UNUSED)})
    assert gateway.reload(site("100 100, 0 0", "{rtd.1} - {rtd.2}", 9) + text)
    expect(operator, {900: (21.5, GOOD), 2: (2.125, WARN_HIGH), 3: (8.5, WARN_HIGH)})
    operator.close()


def test_the_causes_are_told(start):
    client = serve(start, site())
    client.wait_for_quality("doubtful", "out-of-range")
    for line in ("channel rtd.3: out-of-range: the raw value is outside the calibration table",
                 "channel doubtful: out-of-range: its input rtd.3 is out-of-range",
                 "channel delta: high warning at 1"):
        client.gateway.wait_for_log(line)
    assert client.channel("delta")["instrument"] is None
    assert client.metrics()['lwgate_channel_alarm{channel="delta"}'] == 5


def test_a_table_file_is_read_again_at_a_reload(start, tmp_path):
    table = tmp_path / "probe.csv"
    table.write_text("\ufeffProbe 17\r\nraw;degC\r\n30,0;3,5\r\n10,0;1,5\r\n")
    text = BENCH + f"table_file = {table}\n"
    client = serve(start, text)
    assert client.wait_for_quality("rtd.1")["value"] == approx(2.5, abs=0.001)
    table.write_text("10,0\n3O,4\n")
    assert not client.gateway.reload(text + client.section)
    assert "probe.csv, line 2: '3O' is not a number" in client.gateway.log()
    table.write_text("10,0\n30,8\n")
    assert client.gateway.reload(text + client.section)
    assert client.wait_for_quality("rtd.1")["value"] == approx(4, abs=0.001)


def test_acquire_measures_what_a_formula_needs(tmp_path):
    path = tmp_path / "a.conf"
    path.write_text(BENCH + section("computed", "twice", formula="2 * {copy}")
                    + section("computed", "copy", formula="{rtd.2}")
                    + section("computed", "broken", formula="sqrt(-{rtd.2})"))
    result = lwgate("acquire", path, "twice")
    values = {line.split()[0]: float(line.split()[1]) for line in result.stdout.splitlines()}
    assert result.returncode == 0 and list(values)[3:] == ["twice", "copy"]
    assert values["twice"] == approx(43, abs=0.004)
    result = lwgate("acquire", path)
    assert result.returncode == 1 and "broken: the result is not a finite number" in result.stderr


def test_the_exports_have_them(tmp_path):
    path = tmp_path / "a.conf"
    path.write_text(site() + "[modbus]\nlisten = 5020\n[can]\nsocketcand = 29536\n")
    rows = csv.DictReader(io.StringIO(lwgate("export", "modbus-csv", path).stdout))
    rows = {row["name"]: row for row in rows}
    assert int(rows["rtd.2"]["address"]) - int(rows["rtd.1"]["address"]) == 4 * 900
    assert [rows["delta"][key] for key in ("unit", "warn_low", "warn_high")] == ["K", "", "1"]

    dbc = lwgate("export", "dbc", path).stdout
    assert all(part in dbc for part in ("SG_ rtd_2 m900 ", "SG_ delta m3 ", '81 "warn-high"'))

    assert lwgate("export", "epics", path, "-o", tmp_path).returncode == 0
    record = (tmp_path / "lwgate.db").read_text().split(')delta") {')[1].split("}")[0]
    for field in 'HIGH, "1"', 'HSV, "MINOR"', 'HIHI, "50"', 'HHSV, "MAJOR"':
        assert f"field({field})" in record


def test_a_computed_channel_has_no_instrument_or_driver_in_the_segment(start, name):
    start(site() + shm_client.section(name))
    channel = shm_client.attach(name).find("delta")
    assert (channel.number, channel.instrument, channel.driver) == (3, 0xFFFFFFFF, 0xFFFFFFFF)


def first_reading(gateway, channel):
    """What the library gives, also if a slow machine has let the heartbeat run out."""
    try:
        return gateway.read(channel)
    except shm_client.daqnet.Error:
        return shm_client.daqnet.Reading(status=STALE, value=math.nan)


def test_nothing_expired_is_served_by_a_gateway_that_was_held_up(start, name):
    """Shorter than the heartbeat's life, and with requests that wait in the kernel meanwhile."""
    modbus, port = modbus_client.Operator.section("measure")
    gateway = start(driver(timing="instant") + HEAD + RTD + "period = manual\nmax_age = 600ms\n"
                    + section("channel", "rtd.2", hold_last="yes")
                    + section("computed", "copy", formula="{rtd.1}")
                    + modbus + shm_client.section(name))
    plc, reader = modbus_client.Operator(port), shm_client.Operator(name)
    channels = reader.gateway.find("rtd.1"), reader.gateway.find("copy")
    wait_for(lambda: plc.run(words(1, 0)) and reader.channel(3)[1] == GOOD)
    gateway.process.send_signal(signal.SIGSTOP)
    try:
        plc.line.send(modbus_client.tcp_frame(modbus_client.request(4, 1000, 16)))
        time.sleep(0.65)
        expired = [first_reading(reader.gateway, channel) for channel in channels]
    finally:
        gateway.process.send_signal(signal.SIGCONT)
    assert all(math.isnan(reading.value) and reading.status == STALE for reading in expired)
    assert list(plc.next_reply()[2][7::8]) == [STALE] * 4
    expect(reader, {1: (21.5, STALE)})
