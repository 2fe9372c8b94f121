"""The [epics] adapter under libca, the real client library."""
import ctypes
import math
import re
import struct
import time

import pytest
from epics import ca

import epics_client
import modbus_client
from epics_client import (ALARM, ARCHIVE, COMM, DISABLE, DONE, HIGH, HIHI, INVALID, LOLO, LOW,
                          MAJOR, MINOR, NO_ALARM, NO_WRITE_ACCESS, PROPERTY, READ, READ_FAILED,
                          STATE, TIMEOUT, UDF, VALUE, WRITE_FAILED)
from epics_wire import EPOCH
from harness import HEAD, ROOT, RTD, free_port, lwgate, wait_for
from sites import BCAM_PAIR, device, driver, instrument, operate, real, section, serve

SITE = driver(timing="instant") + HEAD + RTD + "period = 1h\n"
VOLTS = (device("inputs", "A2057", 2, values="3+sine(1 1)")
         + instrument("io", "voltmeter", 2, elements=1, period="manual"))
LONG = "20MABNDB000077_20MABNDM000168_first_step_of_many"


@pytest.fixture
def connect(start):
    """connect(text) gives a libca client. Its `http` is the gateway's other bus."""
    clients = []

    def start_and_connect(text, access="control", keys="", **options):
        own, port = epics_client.section(access, keys)
        http = serve(start, text + own)
        client = epics_client.Client(port, **options)
        client.http, client.section = http, own
        client.reload = lambda text, own=own: http.gateway.reload(text + own + http.section)
        clients.append(client)
        return client

    yield start_and_connect
    for client in clients:
        client.close()


def near(value):
    return pytest.approx(value, abs=0.002)


def alarm_of(reading):
    return reading["severity"], reading["status"]


def limits_of(properties, *kinds):
    return [properties[f"{side}_{kind}_limit"] for kind in kinds for side in ("lower", "upper")]


def rises(updates):
    times = [update["timestamp"] for update in updates]
    return times == sorted(set(times))


def test_every_type(connect):
    client = connect(SITE + "alarm_low = 10\nalarm_high = 21\n")
    measured = client.http.wait_for_quality("rtd.2")["time"]
    client.open("rtd:2")
    offsets = (ctypes.c_ushort * 39).in_dll(ca.libca, "dbr_value_offset")
    for kind in range(35):
        data = client.get_bytes("rtd:2", kind).data
        family, form = kind // 7, ["7s", "h", "f", "H", "B", "i", "d"][kind % 7]
        value, = struct.unpack_from(form, data, offsets[kind])
        assert value == {"7s": b"21.500\0", "f": near(21.5), "d": near(21.5)}.get(form, 21), kind
        assert family == 0 or struct.unpack_from("hh", data) == (HIGH, MAJOR)
        if family == 2:
            seconds, nanos = struct.unpack_from("II", data, 4)
            assert seconds + EPOCH + nanos / 1e9 == near(measured)
        if family >= 3 and form in "hfBid":
            unit, *limits = struct.unpack_from(f"={8 if form in 'fd' else 4}x8s6{form}", data)
            assert (unit, limits[3:5]) == (b"degC\0\0\0\0", [21, 10]), kind
    assert client.get_bytes("rtd:2", 37).data[8:15] == b"21.500\0"
    assert client.get_bytes("rtd:2", 38).data[:3] == b"ai\0"
    assert client.get_bytes("rtd:2.DESC", 6).status == READ_FAILED


def test_the_example_that_opens_the_manual_page(start):
    page, port = (ROOT / "docs/epics.md").read_text(), free_port()
    start(re.search(r"```ini\n(.*?)```", page, re.S)[1].replace("5064", f"{port}\nbeacons = none"))
    name, value = re.search(r"caget lwgate:(\S+) +# (\S+)", page).groups()
    client = epics_client.Client(port)
    assert client.wait_for_quality(name)["value"] == near(float(value))
    client.close()


def test_properties_and_fields(connect):
    description = "A sensor whose description is too long for a string, at 20 °C"
    client = connect(SITE + section("channel", "rtd.2", alarm_low=10, alarm_high=30, hysteresis=0.5,
                                    unit="degrees C", description=description))
    client.wait_for_quality("rtd:2")
    properties = client.properties("rtd:2")
    assert (properties["units"], properties["precision"]) == ("degrees", 3)
    assert limits_of(properties, "warning", "disp") == [10, 30, 8, 32]
    assert all(map(math.isnan, limits_of(properties, "alarm")))
    fields = {"": "21.500", "VAL": "21.500", "NAME": "lwgate:rtd:2", "RTYP": "ai", "PREC": "3",
              "EGU": "degrees C", "DESC": description[:38], "HIGH": "30.000", "LOW": "10.000",
              "HIHI": "nan", "HSV": "MAJOR", "HHSV": "NO_ALARM", "HOPR": "32.000", "HYST": "0.500",
              "SCAN": "I/O Intr", "SEVR": "NO_ALARM", "STAT": "NO_ALARM", "ADEL": "0.000"}
    for field in fields:
        client.search(f"rtd:2.{field}")
    assert {field: client.text(f"rtd:2.{field}") for field in fields} == fields
    assert bytes(client.get("rtd:2.DESC$")) == description.encode() + b"\0"
    assert client.properties("rtd:2:QUALITY")["enum_strs"][:3] == ("unused", "good", "waiting")


def test_both_alarm_levels_and_a_computed_channel(connect):
    limits = {"alarm_low": 0, "warn_low": 21, "warn_high": 22, "alarm_high": 23}
    client = connect(SITE + section("computed", "cold", formula="-{rtd.1}", precision=1,
                                    display_low=-50, display_high=50, **limits)
                     + "".join(section("channel", f"rtd.{n}", **limits) for n in (1, 3))
                     + section("channel", "rtd.2", warn_high=21, number=40))
    assert [alarm_of(client.wait_for_quality(name)) for name in ("rtd:1", "rtd:2", "rtd:3", "cold")
            ] == [(MINOR, LOW), (MINOR, HIGH), (MAJOR, HIHI), (MAJOR, LOLO)]
    assert limits_of(client.properties("cold"), "disp", "alarm", "warning") == [
        -50, 50, 0, 23, 21, 22]
    assert [client.text(f"cold.{field}") for field in ("VAL", "HSV", "HHSV")] == [
        "-20.0", "MINOR", "MAJOR"]
    assert client.timed("cold")["timestamp"] == near(client.timed("rtd:1")["timestamp"])
    assert client.put("cold.PROC", 1) == NO_WRITE_ACCESS


def test_it_has_every_name_of_the_export(connect, tmp_path):
    client = connect(SITE + VOLTS + RTD.replace("rtd", LONG) + RTD.replace("rtd", "a+b:c")
                     + modbus_client.Operator.section("measure")[0], keys="prefix = LAB{1}:",
                     prefix="LAB{1}:")
    assert lwgate("export", "epics", client.http.gateway.path, "-o", tmp_path).returncode == 0
    records = re.findall(r'record\((\w+), "\$\(P=lwgate:\)(.*)"',
                         (tmp_path / "lwgate.db").read_text())
    assert len(records) == 8 + 1 + 2 * 11 + 2 * 4
    for _, name in records:
        client.search(f"{name}.RTYP")
    assert [(client.text(f"{name}.RTYP").replace("ao", "ai"), name)
            for _, name in records] == records
    assert [client.get(name) for name in ("MAGIC", "CHANNELS", "MAP_OK", "ORDER")] == [
        0x4C57, 11, 1, near(123.456)]
    heartbeats = client.monitor("HEARTBEAT")
    wait_for(lambda: len(heartbeats) > 1)


def test_a_fault_is_invalid_and_has_its_own_time(connect):
    client = connect(SITE + VOLTS + section("channel", "rtd.3", hold_last="yes")
                     + instrument("empty", "thermometer", 1, elements=1))
    assert alarm_of(client.timed("io:1")) == (INVALID, UDF)
    assert abs(client.timed("io:1")["timestamp"] - time.time()) < 60
    assert alarm_of(client.wait_for_quality("empty:1", "no-device")) == (INVALID, READ)
    client.wait_for_quality("rtd:2")
    plain, held, severity = (client.monitor(name, ARCHIVE | ALARM)
                             for name in ("rtd:2", "rtd:3", "rtd:2.SEVR"))
    before = time.time()
    assert operate(client.http, 6, value=2)[0] == 1
    wait_for(lambda: len(plain) == len(held) == len(severity) == 2)
    assert math.isnan(plain[1]["value"]) and held[1]["value"] == near(23.25)
    assert alarm_of(plain[1]) == alarm_of(held[1]) == (INVALID, DISABLE)
    assert plain[1]["timestamp"] >= before and severity[1]["value"] == INVALID
    assert client.put("rtd:ACQUIRE", 1) == WRITE_FAILED
    assert operate(client.http, 6, value=1)[0] == 1
    wait_for(lambda: plain[-1]["severity"] == NO_ALARM)
    assert rises(plain) and rises(severity)


def test_masks(connect):
    site = SITE + VOLTS + "[channel io.1]\nmax_age = 1s\n"
    client = connect(site)
    values, archive, alarms, properties = (client.monitor("io:1", mask)
                                           for mask in (VALUE, ARCHIVE, ALARM, PROPERTY))
    outputs = client.monitor("io:out", VALUE)
    for _ in range(3):
        assert client.put("io:ACQUIRE", 1) == DONE
    wait_for(lambda: alarms[-1]["status"] == TIMEOUT and values[-1]["status"] == TIMEOUT)
    assert len(values) == len(archive) >= 5 and rises(values)
    assert [update["severity"] for update in alarms[:3]] == [INVALID, NO_ALARM, INVALID]
    assert (len(properties), len(outputs)) == (1, 2), "the same value again is no change"


def test_a_put_with_completion_ends_when_the_reading_is_there(connect):
    client = connect(driver() + VOLTS + instrument("empty", "thermometer", 1, period="manual"),
                     "measure")
    updates, busy = client.monitor("io:1"), client.monitor("io:BUSY")
    assert alarm_of(client.timed("io:ACQUIRE")) == (NO_ALARM, 0)
    assert client.put("io:ACQUIRE", 0) == DONE and client.text("io:1:QUALITY") == "waiting"
    for name, value in ("io:ACQUIRE", 1), ("io:ACQUIRE", "acquire"), ("io:ACQUIRE.PROC", 1), (
            "io:1.PROC", 1):
        before = time.time()
        assert client.put(name, value) == DONE
        assert updates[-1]["timestamp"] >= before and busy[-1]["value"] == 0
        assert client.timed("io:1")["timestamp"] == updates[-1]["timestamp"]
    assert client.put("io:ACQUIRE", "now") == WRITE_FAILED
    assert client.put("empty:ACQUIRE", 1) == DONE, "it was measured, and found missing"
    count = len(updates)
    client.put_and_go("io:ACQUIRE", 1)
    wait_for(lambda: client.get("io:BUSY") == 0)
    assert client.http.channel("io.1")["readings"] == 5
    wait_for(lambda: len(updates) > count)


def test_a_cycle_is_acquired_like_an_instrument(connect):
    client = connect(driver() + HEAD + RTD + instrument("empty", "thermometer", 1)
                     + section("cycle", "survey", steps="rtd empty", period="manual"))
    busy = client.monitor("survey:BUSY")
    assert client.put("survey:ACQUIRE", 1) == DONE
    assert client.get("rtd:2") == near(21.5) and [update["value"] for update in busy] == [0, 1, 0]
    assert operate(client.http, 6, value=2)[0] == 1
    assert client.put("survey:ACQUIRE", 1) == WRITE_FAILED


def test_a_driver_that_is_down(connect):
    client = connect(real(free_port()) + RTD)
    assert alarm_of(client.wait_for_quality("rtd:1", "link-down")) == (INVALID, COMM)
    assert client.text("bench:STATE") == "down"
    assert alarm_of(client.timed("bench:STATE")) == (MAJOR, STATE)
    assert client.put("rtd:ACQUIRE", 1) == WRITE_FAILED


def test_outputs(connect):
    client = connect(SITE + VOLTS)
    assert client.put("io:ACQUIRE", 1) == DONE
    assert limits_of(client.properties("io:out"), "ctrl") == [0, 15]
    assert client.put("io:out", 5) == DONE and client.get("io:out") == 5
    for wrong in (16, -1, 2.5, math.nan, "on"):
        assert client.put("io:out", wrong) == WRITE_FAILED
    assert client.put("io:1", 1) == NO_WRITE_ACCESS and client.http.channel("io.out")["value"] == 5
    for value in range(16):
        client.put_and_go("io:out", value)
    assert client.get("io:out") == 15, "a get waits for the client's own put"
    assert client.put("io:out", "9") == DONE and client.http.channel("io.out")["value"] == 9


def test_a_put_to_the_output_of_a_missing_head_fails(connect):
    client = connect(SITE + instrument("gone", "voltmeter", 7, period="manual"))
    assert client.put("gone:out", 5) == WRITE_FAILED
    assert client.text("gone:out:QUALITY") == "no-device"


def test_analog_outputs_are_written_in_their_own_unit(connect):
    client = connect(SITE + device("dacs", "A2057", 7, volts_per_code=0.02)
                     + instrument("y", "voltmeter", 7, period="manual", analog_outputs="0 128")
                     + section("channel", "y.dac2", scale=0.02, unit="V"))
    assert client.put("y:ACQUIRE", 1) == DONE
    assert limits_of(client.properties("y:dac1"), "ctrl") == [0, 255]
    assert client.put("y:dac1", 200) == DONE and client.get("y:dac1") == 200
    assert client.put("y:dac2", 1.005) == DONE and client.get("y:dac2") == 1
    for wrong in (5.2, -0.1, math.nan):
        assert client.put("y:dac2", wrong) == WRITE_FAILED
    assert client.put("y:ACQUIRE", 1) == DONE
    assert [client.get("y:1"), client.get("y:2")] == pytest.approx([4, 1], abs=0.001)


def test_a_setpoint_reads_back_what_was_written(connect):
    site = (SITE + device("dacs", "A2057", 7)
            + instrument("y", "voltmeter", 7, period="manual", analog_outputs="0 0")
            + section("channel", "y.dac1", scale=0.0523, deadband=1))
    client = connect(site)
    assert client.put("y:ACQUIRE", 1) == DONE
    updates = client.monitor("y:dac1:SP")
    for value in 2.5, 2.52, 3:
        assert client.put("y:dac1:SP", value) == DONE
    assert [update["value"] for update in updates] == [0, 2.5, 2.52, 3] and rises(updates)
    assert client.get("y:dac1") == near(57 * 0.0523)
    assert client.put("y:dac1:SP", 99) == WRITE_FAILED and client.get("y:dac1:SP") == 3
    for value in range(10):
        client.put_and_go(["y:dac1:SP", "y:dac1"][value % 2], value)
    assert client.get("y:dac1:SP") == 9, "both names share one queue"
    assert client.reload(site + "alarm_high = 12\n") and client.get("y:dac1:SP") == 9
    assert operate(client.http, 9, target=1, element=1, value=20)[0] == 1
    assert client.get("y:dac1:SP") == client.get("y:dac1") == near(20 * 0.0523)
    assert client.reload(site + section("computed", "y.dac2.SP", formula="{rtd.2} * 2"))
    assert client.wait_for_quality("y:dac2:SP")["value"] == pytest.approx(43, abs=0.01)


def test_proc_reads_back_what_was_written(connect):
    client = connect(SITE + VOLTS, "measure")
    updates = client.monitor("io:1.PROC")
    assert client.put("io:1.PROC", 1) == DONE
    wait_for(lambda: [update["value"] for update in updates] == [0, 1])
    assert client.reload(SITE + VOLTS)
    assert (client.get("io:1.PROC"), client.get("io:ACQUIRE.PROC")) == (1, 0)


def test_the_deadband_holds_back_small_changes_from_monitors_only(connect):
    client = connect(SITE + VOLTS + section("channel", "io.out", deadband=2, alarm_high=4.5))
    assert client.put("io:out", 0) == DONE and client.get("io:out.MDEL") == 2
    monitors = [client.monitor("io:out", mask) for mask in (VALUE | ALARM, ARCHIVE)]
    for value in 1, 2, 3, 4, 5, 6, 4:
        assert client.put("io:out", value) == DONE and client.get("io:out") == value
    for updates in monitors:
        assert [update["value"] for update in updates] == [0, 3, 5, 4] and rises(updates)


def test_pictures(connect):
    client = connect(driver(timing="instant") + BCAM_PAIR
                     + instrument("cam", "bcam", 5, source_socket=8, period="manual"))
    pictures = client.monitor("cam:IMAGE")
    assert (pictures[0]["count"], *alarm_of(pictures[0])) == (0, INVALID, UDF)
    assert client.put("cam:ACQUIRE", 1) == DONE
    pixels = client.http.request("GET", "/api/instruments/cam/image.daq").body
    assert (client.get("cam:WIDTH"), client.get("cam:HEIGHT")) == (344, 244)
    assert pictures[-1]["severity"] == NO_ALARM and len(pictures[-1]["value"]) == len(pixels)
    assert bytes(pictures[-1]["value"])[344:] == pixels[344:], "a .daq file's first row is a header"
    assert list(client.get("cam:IMAGE", ftype=6)) == list(pictures[-1]["value"])
    assert operate(client.http, 6, value=2)[0] == 1
    wait_for(lambda: pictures[-1]["severity"] == INVALID)
    assert pictures[-1]["count"] == 0 and rises(pictures)


def test_fast_blocks(connect):
    client = connect(driver() + device("inputs", "A2057", 2, values=3)
                     + instrument("wave", "waveform", 2, rate=1024))
    blocks = client.monitor("wave:BLOCK")
    wait_for(lambda: sum(block["severity"] == NO_ALARM for block in blocks) >= 3)
    block = [block for block in blocks if block["severity"] == NO_ALARM][-1]
    assert 48 <= len(block["value"]) <= client.get("wave:BLOCK.NELM") == 64
    volts = client.wait_for_quality("wave:mean")["value"]
    assert block["value"].mean() * 20 / 65536 == pytest.approx(volts, abs=0.01) and volts > 1
    assert client.get("wave:DT") == pytest.approx(1 / 1024, rel=0.001) and rises(blocks)


def test_searches_over_tcp(start):
    own, port = epics_client.section()
    start(SITE + own)
    client = epics_client.Client(port, EPICS_CA_ADDR_LIST="",
                                 EPICS_CA_NAME_SERVERS=f"127.0.0.1:{port}")
    assert client.wait_for_quality("rtd:2")["value"] == near(21.5)
    client.close()


def test_a_reload_changes_properties_rights_and_names(connect):
    gone = instrument("gone", "thermometer", 4, elements=1)
    client = connect(SITE + VOLTS + gone, "read-only")
    before = client.wait_for_quality("rtd:2")
    properties, others = (client.monitor(name, PROPERTY, True) for name in ("rtd:2", "rtd:1"))
    values, unit = client.monitor("rtd:2"), client.monitor("rtd:2.EGU")
    client.monitor("gone:1")
    assert not client.may_write("rtd:ACQUIRE") and not client.may_write("io:out")

    assert client.reload(
        SITE + VOLTS + instrument("new", "thermometer", 4, elements=2, number=9, first_channel=90)
        + section("channel", "rtd.2", alarm_high=21, unit="C"),
        client.section.replace("read-only", "measure"))
    assert client.wait_for_quality("new:2")["value"] == near(21.5)
    wait_for(lambda: len(properties) == len(values) == len(unit) == 2)
    assert (properties[1]["units"], properties[1]["upper_warning_limit"]) == ("C", 21)
    assert (unit[1]["value"], len(others)) == ("C", 1)
    assert values[1]["value"] == before["value"] and alarm_of(values[1]) == (MAJOR, HIGH)
    assert rises(values)
    assert client.may_write("rtd:ACQUIRE") and not client.may_write("io:out")
    assert client.connections.pop("gone:1") == [True, False]
    assert all(changes == [True] for changes in client.connections.values())


def test_a_subscription_follows_its_name_through_a_renumbering(connect):
    client = connect(SITE + VOLTS)
    client.wait_for_quality("rtd:2")
    updates = client.monitor("rtd:2")
    swapped = driver(timing="instant") + HEAD + VOLTS + RTD + "period = 1h\n"
    assert not client.reload(swapped)
    assert lwgate("check", "--accept", client.http.gateway.path).returncode == 0
    assert client.reload(swapped)
    assert client.put("io:ACQUIRE", 1) == client.put("rtd:ACQUIRE", 1) == DONE
    assert client.get("rtd:2") == near(21.5) and client.connections["rtd:2"] == [True]
    assert all(update["value"] == near(21.5) or update["severity"] == INVALID for update in updates)


@pytest.mark.parametrize("keys, cause", [
    ("listen = [::1]:5064", "use an IPv4 address"),
    ("prefix = a.b", "a character that EPICS does not take"),
    ("beacons = ioc.example.org", "write numeric IPv4 addresses"),
    ("[computed HEALTH]\nformula = {rtd.1}", "would hide the record HEALTH"),
    ("[channel rtd.1]\ndisplay_high = 5", "a scale needs both ends"),
    ("[modbus]\nlisten = 5064", "port 5064 is already in use")])
def test_bad_settings(tmp_path, keys, cause):
    (tmp_path / "a.conf").write_text(f"{SITE}[epics]\n{keys}\n")
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and cause in result.stderr
