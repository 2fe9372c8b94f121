"""The register space, through each of the buses that serve it."""
import math

import pytest

import http_client
import modbus_client
import sedac_client
import trx_client
from harness import ROOT, bench, free_port, lwgate, wait_for
from register_client import (BAD_REQUEST, CODE, DONE, NOT_ALLOWED, OFFSET, ORDERS, PENDING, WINDOW,
                             Refused, SerialLine, as_float, as_integer, operation)

ACQUIRE = operation(1)
LONG_JOB = operation(2, device=0x41, job=13, delay=12_000_000)  # waits 1.5 s


@pytest.fixture(params=[modbus_client, sedac_client, trx_client], ids=["modbus", "sedac", "trx"])
def bus(request):
    return request.param.Operator


@pytest.fixture
def connect(start, bus):
    def start_and_connect(access="control", keys="", text=bench("manual")):
        section, port = bus.section(access, keys)
        start(text + section)
        return bus(port)
    return start_and_connect


def test_status_block_channels_and_gaps(connect):
    master = connect("read-only", text=bench())
    assert master.wait_until_good(1) == pytest.approx(21.5, abs=0.002)
    status = master.read(0, 100)
    assert status[:3] == [0x4C57, 1, 0b10001]
    assert as_integer(status[4:]) == 3
    assert as_float(status[8:]) == pytest.approx(123.456)
    assert status[10:16] + status[26:] == [0] * 80
    assert master.read(1004, 4)[3] < 100
    assert master.read(1012, 4) == [0x7FC0, 0, 0x30, 65535]
    readings = master.readings(1)
    wait_for(lambda: master.read(3, 1) != status[3:4] and master.readings(1) != readings)


def test_dead_driver_is_nan_and_link_down(connect):
    master = connect(text=bench().replace("= sim", f"= 127.0.0.1:{free_port()}"))
    wait_for(lambda: master.channel(1)[1] == 0x34)
    assert math.isnan(master.channel(1)[0])
    assert master.read(2, 1)[0] & 0b110 == 0b110
    assert master.run(ACQUIRE) == (5, b"")


def test_every_wide_field_follows_the_word_order(start, bus):
    sections = [bus.section("control", f"word_order = {order}", order) for order in ORDERS]
    start(bench() + "".join(text for text, _ in sections))
    checksums = set()
    for order, (_, port) in zip(ORDERS, sections):
        master = bus(port)
        master.order = order
        assert master.wait_until_good(1) == pytest.approx(21.5, abs=0.002)
        status = master.read(0, 10)
        assert (status[0], as_integer(status[4:], order)) == (0x4C57, 3)
        assert as_float(status[8:], order) == pytest.approx(123.456)
        checksums.add(as_integer(status[6:], order))

        # Three bytes into RAM at 0x0102C9, through the driver's own registers.
        for register, value in [(24, 0), (25, 1), (26, 2), (27, 0xC9), (63, 7), (63, 8), (63, 9)]:
            assert master.run(operation(4, job=register, value=value, flags=1))[0] == DONE
        code, data = master.run(operation(5, delay=0x010200, count=301))
        assert (code, len(data), data[0xC9:0xCC]) == (DONE, 301, b"\7\10\11")
    assert len(checksums) == 1


def test_a_tag_runs_its_operation_once(connect):
    master = connect("measure")
    assert master.read(100 + CODE, 4) == [0, 0, 0, 0]
    master.submit(ACQUIRE, 0)
    assert master.read(100 + CODE, 2) == [0, 0]
    for _ in range(5):
        master.submit(ACQUIRE, 7)
        assert master.outcome(7) == (DONE, b"")
    assert master.readings(0) == 1

    master.submit(ACQUIRE, 0)
    assert master.outcome(7) == (DONE, b"")
    master.submit(ACQUIRE, 7)
    assert master.outcome(7) == (DONE, b"")
    assert master.readings(0) == 2


def test_a_new_tag_is_refused_while_one_is_pending(connect, bus):
    master = connect()
    master.submit(LONG_JOB, 1)
    with pytest.raises(Refused) as refusal:
        master.write(111, [0, 2] if bus.KIND == "sedac" else [99, 2])
    assert refusal.value.args[0] == (None if bus.KIND == "sedac" else 6)
    master.submit(LONG_JOB, 1)
    assert master.read(100, 18) == [*LONG_JOB, 1, 0, 0, 0, PENDING, 1]
    assert master.run(operation(0), base=700) == (BAD_REQUEST, b"")
    assert master.outcome(1) == (DONE, b"")


def test_the_window_ends_in_zeros_and_returns_to_the_start(connect):
    master = connect()
    code, version = master.run(operation(3, job=19))
    assert (code, len(version)) == (DONE, 1) and version[0] > 0
    assert master.read(100 + WINDOW, 100) == [version[0] << 8] + [0] * 99
    master.write(100 + OFFSET, [0xFFFF, 0xFFFF])
    assert master.read(100 + WINDOW, 100) == [0] * 100
    master.write(112, [50])
    assert master.read(100 + OFFSET, 2) == [0, 0]


def test_only_mailboxes_are_writable_and_access_shows_in_the_code(connect):
    master = connect("read-only")
    for address in [0, 9, 99, 113, 116, 117, 119, 122, 200, 299, 900, 1000, 8191]:
        with pytest.raises(Refused):
            master.write(address, [1])
    assert master.run(ACQUIRE) == (NOT_ALLOWED, b"")
    assert master.channel(0)[1] == 0x32


def test_a_reload_keeps_the_connection_and_the_mailbox(start, bus):
    section, port = bus.section("measure")
    gateway = start(bench("manual") + section)
    master = bus(port)
    assert master.run(ACQUIRE)[0] == DONE
    before = master.read(4, 4)
    assert gateway.reload(bench("manual").replace("1 2 3", "1 2") +
                          section.replace("measure", "read-only"))
    assert as_integer(master.read(4, 2)) == 2 and master.read(6, 2) != before[2:]
    assert master.outcome(1)[0] == DONE
    assert master.run(ACQUIRE)[0] == NOT_ALLOWED


def test_a_serial_device_may_come_late_and_be_unplugged(start, bus, tmp_path):
    path = tmp_path / "tty"
    gateway = start(bench() + f"[{bus.KIND}]\nserial = {path}\naccess = measure\n")
    for plugged in (1, 2):
        gateway.wait_for_log("is not there", plugged)
        line = SerialLine(path)
        gateway.wait_for_log("is back", plugged)
        master = (modbus_client.RtuMaster if bus.KIND == "modbus" else bus)(line)
        assert master.run(ACQUIRE)[0] == DONE
        assert master.channel(1) == (pytest.approx(21.5, abs=0.002), 1)
        assert gateway.log().count("cannot use") == plugged
        line.close()


def test_each_bus_reports_its_addresses_health_and_counters(start, bus, tmp_path):
    section, port = bus.section("read-only", f"serial = {tmp_path / 'absent'}")
    http_section, address = http_client.section()
    start(bench() + section + http_section)
    master, http = bus(port), http_client.Client(address)
    with pytest.raises(Refused):
        master.write(0, [1])
    master.line.send(b"\xf1" * 5 + b"\xf0")
    wait_for(lambda: http.counter(f"{bus.KIND}_damaged") == 1)
    assert [http.counter(f"{bus.KIND}_{name}") for name in ("refused", "serial_faults")] == [1, 1]
    assert http.get("/api/channels/rtd.2")["addresses"][bus.KIND] == {
        "modbus": "unit 1, register 1004", "sedac": "crate 3, subaddress 236",
        "trx": "register 1004"}[bus.KIND]
    assert b"the device is not there" in http.request("GET", "/api/health").body


@pytest.mark.parametrize("text, status, message", [
    ("[modbus]", 2, "add a line listen = PORT or serial = DEVICE"),
    ("[trx]\nserial = a\nbaud = 12345", 2, "12345 is not a standard rate"),
    ("[trx]\nserial = a\n[sedac]\nserial = a", 2, "has this device already"),
    ("[sedac]\nlisten = 1\ncrates = 32", 2, "use 0 to 31"),
    ("[modbus]\nlisten = 1\nword_order = ABDC", 2, "use one of ABCD, CDAB, BADC, DCBA"),
    ("first_channel = 16000\n[modbus]\nlisten = 1\nunit = 247", 2, "use 1 to 246"),
    ("first_channel = 1796\n[sedac]\nlisten = 1", 0, "only the first 1798 channels"),
    ("first_channel = 15998\n[trx]\nlisten = 1", 0, "only the first 16000 channels"),
])
def test_check_explains(tmp_path, text, status, message):
    path = tmp_path / "a.conf"
    path.write_text(bench() + text)
    result = lwgate("check", path)
    assert result.returncode == status and message in result.stderr


def test_the_example_passes_check(bus):
    result = lwgate("check", ROOT / "examples" / f"{bus.KIND}.conf")
    assert (result.returncode, result.stderr) == (0, "")
