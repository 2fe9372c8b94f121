"""Every CSV that the program writes, as a spreadsheet would take it."""
import csv
import io

import pandas
import pytest

from harness import RTD, bench, free_port, lwgate
from http_client import section as http_section
from shm_client import name_fixture  # noqa: F401
from shm_client import attach, good_reading, section

UNITS = """
[channel rtd.1]
unit = " =1"
[channel rtd.2]
unit = "a;=1"
[channel rtd.3]
scale = 1e-12
offset = 23.125
alarm_low = 0.5
""" + RTD.replace("rtd", "-1+1")


@pytest.fixture(name="commands")
def commands_fixture(start, name):
    http, address = http_section()
    gateway = start(f"{bench()}{UNITS}{http}{section(name)}[modbus]\nlisten = {free_port()}\n")
    good_reading(attach(name))
    return {"get": ["get", "--url", address, "--csv"],
            "watch": ["watch", "--url", address, "--csv", "--seconds", 0.05],
            "record": ["record", "--shm", name, "-o", "-", "--seconds", 0.05],
            "export": ["export", "modbus-csv", gateway.path]}


def test_no_text_becomes_a_formula(commands):
    for command in commands.values():
        rows = csv.DictReader(io.StringIO(lwgate(*command).stdout))
        units = {row.get("channel") or row["name"]: row["unit"] for row in rows}
        assert "'-1+1.1" in units, command
        assert units["rtd.1"] == "' =1", command
        assert units["rtd.2"] == ("a_=1" if command[0] == "record" else "a;=1"), command


def test_decimal_commas(commands, tmp_path):
    for command in ["get", "watch", "record"]:
        text = lwgate(*commands[command], "--decimal-comma", "rtd.3").stdout
        assert ";rtd.3;23,125;degC;good;" in text
        row = pandas.read_csv(io.StringIO(text), sep=";", decimal=",").iloc[0]
        assert row.value == 23.125 and 1e9 < row.time < 1e10
    assert ";degC;0,5;;no;" in lwgate(*commands["export"], "--decimal-comma").stdout

    to_file = [*commands["record"], "-o", tmp_path / "data.csv"]
    assert [lwgate(*to_file, "--decimal-comma").returncode for _ in range(2)] == [0, 0]
    mixed = lwgate(*to_file)
    assert mixed.returncode == 1 and "--decimal-comma" in mixed.stderr
