"""Values as integers, and with a number in place of NaN."""
import csv
import io
import re
import subprocess

import pytest

from harness import RTD, bench, free_port, lwgate
from modbus_client import Operator
from register_client import as_float, as_integer

GOOD, OUT_OF_RANGE = 0x01, 0x36
SCALED = "[channel rtd.2]\ninteger_scale = 100\n"
# name: (value, int16, int32), where None does not fit.
EDGES = {"a": (-2.5, -3, -3), "b": (32767.4, 32767, 32767), "c": (32767.6, None, 32768),
         "d": (-32767.6, None, -32768), "e": (3e9, None, None), "f": (-0.4, 0, 0)}


def constant(name, value):
    """One channel, with a value that the thermometer's noise cannot move."""
    return (RTD.replace("rtd", name).replace("1 2 3", "1") +
            f"[channel {name}.1]\nscale = 1e-300\noffset = {value}\n")


def serve(start, site, *sections):
    ports = [free_port() for _ in sections]
    gateway = start(site + "".join(f"[modbus m{port}]\nlisten = {port}\n{keys}\n"
                                   for port, keys in zip(ports, sections)))
    return gateway, ports


def test_integers_are_rounded_and_never_wrap(start):
    site = bench() + SCALED + "".join(constant(name, edge[0]) for name, edge in EDGES.items())
    _, ports = serve(start, site, "", "values = int16\nword_order = DCBA", "values = int32")
    floats, short, long = map(Operator, ports)
    for number in range(3 + len(EDGES)):
        floats.wait_until_good(number)
    assert short.read(1004, 2) == [2150, 0] and long.read(1004, 2) == [0, 2150]
    shown = subprocess.check_output(f"mbpoll -1 -0 -r1004 -t3 -p{ports[1]} 127.0.0.1".split())
    assert re.search(rb"\[1004\]:\s+2150", shown)

    for number, (_, as_short, as_long) in enumerate(EDGES.values(), 3):
        value, second, status = short.read(1000 + 4 * number, 3)
        assert (value, second) == (0x8000 if as_short is None else as_short % 2**16, 0)
        assert status & 0xFF == (OUT_OF_RANGE if as_short is None else GOOD)
        assert short.bits(2, number, 1) == [as_short is not None]
        assert as_integer(long.read(1000 + 4 * number, 2)) == (
            2**31 if as_long is None else as_long % 2**32)
    assert short.read(1000 + 4 * 99, 3) == [0x8000, 0, 0x30]


def test_bad_value_after_a_start_during_an_outage(start):
    site = (f"[driver bench]\naddress = 127.0.0.1:{free_port()}\n{RTD}"
            "[channel rtd.1]\nhold_last = yes\ninteger_scale = 100\n")
    _, ports = serve(start, site, "bad_value = -999.5", "values = int16\nbad_value = -1")
    floats, short = map(Operator, ports)
    for address in [1000, 1004, 1400]:
        assert as_float(floats.read(address, 2)) == -999.5
        assert short.read(address, 2) == [0xFFFF, 0]
        assert floats.read(address + 2, 1)[0] & 0xFF != GOOD


@pytest.mark.parametrize("keys, message", [
    ("values = int16\nbad_value = 32768", "is no int16"),
    ("values = int32\nbad_value = 0.5", "is no int32"),
    ("bad_value = 1e39", "is no float32"),
    ("[channel rtd.1]\ninteger_scale = 0", "integer_scale"),
])
def test_what_cannot_be_served_is_refused(tmp_path, keys, message):
    (tmp_path / "a.conf").write_text(f"{bench()}[modbus]\nlisten = 5020\n{keys}\n")
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and message in result.stderr


@pytest.mark.parametrize("keys, columns, link, interpose", [
    ("values = int16\nframing = rtu", ["int16", "", "100", "-32768", "rtu"], "INT16", 1),
    ("values = int32\nbad_value = 7", ["int32", "ABCD", "100", "7", "tcp"], "INT32_BE", 0),
    ("bad_value = -1.5", ["float32", "ABCD", "", "-1.5", "tcp"], "FLOAT32_BE", 0),
])
def test_the_exports_describe_each_form(tmp_path, keys, columns, link, interpose):
    path = tmp_path / "a.conf"
    path.write_text(f"{bench()}{SCALED}[modbus]\nlisten = 5020\n{keys}\n")
    rows = csv.DictReader(io.StringIO(lwgate("export", "modbus-csv", path).stdout))
    row = next(row for row in rows if row["name"] == "rtd.2")
    names = ["type", "word_order", "integer_scale", "bad_value", "framing"]
    assert [row[name] for name in names] == columns

    assert lwgate("export", "epics", path, "-o", tmp_path).returncode == 0
    assert f'InterposeConfig("LWGATE", {interpose},' in (tmp_path / "st.cmd").read_text()
    record = re.search(r'rtd:2"\) {(.*?)}', (tmp_path / "lwgate.db").read_text(), re.S)[1]
    assert f',4,1){link}"' in record
    assert ('field(ASLO, "0.01")' in record) == ("INT" in link)
