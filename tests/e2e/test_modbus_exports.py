"""Every exported address is read from the running gateway."""
import csv
import io
import re

import pytest

from harness import RTD, bench, free_port, lwgate
from modbus_client import Operator, request
from register_client import ORDERS, as_float, as_integer

LONG = "20MABNDB000077_20MABNDM000168_first_step_of_many"
TEXT = '=1+1, \\ $(A) "b" ' + "é" * 30


def thermometer(name, offset, keys=""):
    return RTD.replace("rtd", name) + f"period = manual\noffset = {offset}\n{keys}\n"


# More channels than one port holds, a gap, a page's border, and names that must be shortened.
OFFSETS = {"rtd": 0, **{f"t{i}": 10 * i for i in range(1, 12)}, LONG + "1": 200, LONG + "2": 300}
PLANT = (bench("manual") + "".join(thermometer(f"t{i}", 10 * i) for i in range(1, 12)) +
         thermometer(LONG + "1", 200, "first_channel = 15999") +
         thermometer(LONG + "2", 300, "number = 2500") +
         f"[channel rtd.2]\nalarm_low = -0.5\nalarm_high = 30.25\nhysteresis = 0.1\n"
         f"description = {TEXT}\n")
VALUES = {f"{name}.{element}": value + offset for name, offset in OFFSETS.items()
          for element, value in enumerate([20, 21.5, 23.25], 1)}


@pytest.fixture(params=ORDERS)
def live(request, start):
    section, port = Operator.section("measure", f"word_order = {request.param}\nunit = 3")
    gateway = start(PLANT.replace("= sim", "= sim\ntiming = instant") + section)
    master = Operator(port)
    master.unit, master.order, master.port, master.path = 3, request.param, port, gateway.path
    return master


def acquire_all(master, coils):
    for coil in coils:
        master.ask(request(5, coil, 0xFF00))
    for number in [*range(0, 36, 3), 15999, 16002]:
        master.wait_until_good(number)


def read_row(master, row):
    master.unit, address = int(row["unit_id"]), int(row["address"])
    table = row["reference"][0]
    assert row["reference"] == f"{table}{address + 1:05}"
    if table != "3":
        return master.bits({"0": 1, "1": 2}[table], address, 1)[0]
    assert row["holding_reference"] == f"4{address + 1:05}"
    words = master.read(address, 2)
    decode = {"float32": as_float, "uint32": as_integer}.get(row["type"])
    return decode(words, row["word_order"]) if decode else words[0]


def test_csv(live):
    listed = list(csv.DictReader(io.StringIO(lwgate("export", "modbus-csv", live.path).stdout)))
    rows = {row["name"]: row for row in listed}
    assert len(rows) == len(listed) == 4 * len(VALUES) + len(OFFSETS) + 1 + 7 + 4 * 16
    acquire_all(live, [int(rows[f"{name}:acquire"]["address"]) for name in OFFSETS])
    got = {name: read_row(live, row) for name, row in rows.items()}
    for name, value in VALUES.items():
        assert got[name] == pytest.approx(value, abs=0.002)
        assert (got[f"{name}:status"], got[f"{name}:ok"]) == (0x0101, 1)
        assert got[f"{name}:age"] < 600
    assert (got["gateway:channels"], got["bench:state"]) == (16005, 1)
    assert got["gateway:order"] == pytest.approx(123.456)
    assert [rows["rtd.2"][key] for key in ("unit", "alarm_low", "alarm_high", "description")] == [
        "degC", "-0.5", "30.25", "'" + TEXT]
    assert rows["rtd.1"]["alarm_high"] == ""

    live.write(int(rows["mailbox2:tag"]["address"]), [9])
    assert [read_row(live, rows[f"mailbox2:{part}"]) for part in ("code", "code_tag")] == [3, 9]


def records_in(db):
    found = re.findall(r'record\(\w+, "\$\(P=lwgate:\)([\w:<>-]{1,48})"\) {\n(.*?)\n}', db, re.S)
    assert len(dict(found)) == db.count("\nrecord(")
    return {name: dict(re.findall(r'field\((\w+), "((?:\\.|[^"\\])*)"\)', body))
            for name, body in found}


def export_epics(path, folder):
    """(st.cmd, its ports, the records)"""
    assert lwgate("export", "epics", path, "-o", folder).returncode == 0
    startup, db = (folder / "st.cmd").read_text(), (folder / "lwgate.db").read_text()
    ports = {name: [int(number) for number in numbers] for name, *numbers in re.findall(
        r'drvModbusAsynConfigure\("(\w+)", "LWGATE", (\d+), (\d+), (\d+), (\d+),', startup)}
    return startup, ports, records_in(db)


def read_link(master, ports, link):
    """Reads the whole port, as the EPICS module does."""
    port, offset, mask, kind = re.fullmatch(r"@\w+\((\w+),(\d+),(?:(0x\w+),)?1\)(\w*)",
                                            link).groups()
    master.unit, function, first, length = ports[port]
    data = master.bits(1, first, length) if function == 1 else master.read(first, length, function)
    data = data[int(offset):]
    if "32" not in kind:
        return data[0] & int(mask or "0xFFFF", 16)
    order = {"BE": "ABCD", "LE": "CDAB", "BE_BS": "BADC", "LE_BS": "DCBA"}[kind.split("_", 1)[1]]
    assert len(data) >= 2, f"{link} straddles its port"
    return (as_float if "FLOAT" in kind else as_integer)(data, order)


def test_epics(live, tmp_path):
    startup, ports, records = export_epics(live.path, tmp_path / "ioc")
    assert f'"127.0.0.1:{live.port}"' in startup
    coils = []
    for port, offset in re.findall(r"\((\w+),(\d+),", " ".join(
            fields["OUT"] for fields in records.values() if "OUT" in fields)):
        unit, function, first, length = ports[port]
        assert (unit, function) == (3, 5) and int(offset) < length <= 1968
        coils.append(first + int(offset))
    assert coils == [*range(13), 2500]
    acquire_all(live, coils)

    got = {name: read_link(live, ports, fields["INP"]) for name, fields in records.items()
           if "INP" in fields}
    channels = [name for name in records if f"{name}:QUALITY" in records]
    assert channels[:2] == ["rtd:1", "rtd:2"]
    assert [got[name] for name in channels] == pytest.approx(list(VALUES.values()), abs=0.002)
    for name in channels:
        assert got[f"{name}:QUALITY"] == 1
        assert records[name]["SDIS"] == f"$(P=lwgate:){name}:QUALITY CP MS"
    assert (got["bench:STATE"], got["rtd:BUSY"], got["CHANNELS"]) == (1, 0, 16005)
    assert got["ORDER"] == pytest.approx(123.456)
    assert int(records["MAP_OK"]["CALC"].removeprefix("A==")) % 2**32 == got["CHECKSUM"]
    assert [records["rtd:2"][key] for key in ("EGU", "LOW", "HIGH", "HYST", "DESC")] == [
        "degC", "-0.5", "30.25", "0.1", r'=1+1, \\ $ (A) \"b\" ' + "é" * 10]
    assert "HIGH" not in records["rtd:1"]


def test_epics_records_take_only_data_that_lies_between_two_checksums(tmp_path):
    """docs/epics-export.md tells how the files were run in a real IOC."""
    path = tmp_path / "a.conf"
    path.write_text(PLANT + "[channel rtd.1]\nwarn_high = 25\nalarm_high = 30\nalarm_low = 5\n"
                    "[instrument io]\ntype = voltmeter\ndriver = bench\nsocket = 2\n"
                    "[modbus]\nlisten = 5020\n")
    startup, ports, records = export_epics(path, tmp_path / "ioc")
    polling = records_in((tmp_path / "ioc/polling.db").read_text())
    everything = {**records, **polling}
    for fields in everything.values():
        for link in re.findall(r"\$\(P=lwgate:\)([^ .]+)", " ".join(fields.values())):
            assert link in everything

    steps, name = [], "CHECKSUM"
    while name := everything[name].get("FLNK", "").removeprefix("$(P=lwgate:)"):
        steps.append(name)
    assert re.findall(r'Configure\("(\w+)".*"UINT16", [1-9]', startup) == ["LWGATE_STATUS0"]

    def step_of(name):
        return steps.index(everything[name]["EVNT"].removeprefix("$(P=lwgate:)"))

    for name, fields in records.items():
        port = re.search(r"LWGATE_(?!STATUS)\w+", fields.get("INP", ""))
        if port:
            assert step_of(name) < step_of(f"<{port[0]}>")
            assert polling[steps[step_of(name)]]["INPA"].endswith("<TRUST>")
    assert step_of("rtd:1:QUALITY") < step_of("rtd:1") < step_of("rtd:BUSY")
    assert step_of("<LWGATE_BUSY0>") < step_of("<LWGATE_CHANNELS0>")
    sizes = re.findall(r"(?:callback|scanOnce)SetQueueSize\((\d+)\)", startup)
    assert len(sizes) == 2 and min(map(int, sizes)) >= 2000 + len(everything)
    assert [name for name in records if "DISP" in records[name]] == ["io:out"]
    limits = [records["rtd:1"].get(key) for key in ("HIHI", "HHSV", "HIGH", "HSV", "LOW", "LOLO")]
    assert limits == ["30", "MAJOR", "25", "MINOR", None, "5"]


def test_epics_over_a_serial_line_and_not_over_ipv6(tmp_path):
    path = tmp_path / "a.conf"
    path.write_text(bench() + "[modbus]\nserial = tty\nbaud = 9600\nparity = odd\n")
    startup = export_epics(path, tmp_path / "ioc")[0]
    for expected in ['"baud", "9600"', '"parity", "odd"', 'InterposeConfig("LWGATE", 1,']:
        assert expected in startup
    path.write_text(bench() + f"[modbus]\nlisten = [::1]:{free_port()}\n")
    result = lwgate("export", "epics", path, "-o", tmp_path / "ioc")
    assert result.returncode != 0 and "use an IPv4 one" in result.stderr
    assert (tmp_path / "ioc/st.cmd").read_text() == startup
