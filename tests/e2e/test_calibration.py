"""Calibration tables and formulas, as sites have them, through `check` and `acquire`."""
import pytest
from pytest import approx

from harness import lwgate
from sites import device, driver, instrument, section

BENCH = driver(timing="instant") + device("head", "A2057", 2, values="1.1 0.775")
DIODE = "Temperature (K),Voltage (V)\n300,0.55\n100,1.00\n20,1.20\n4,1.58\n0.8,1.70\n"


@pytest.fixture
def run(tmp_path):
    def run(command, text, **files):
        for name, content in files.items():
            (tmp_path / name).write_text(content)
        (tmp_path / "a.conf").write_text(BENCH + text)
        result = lwgate(command, tmp_path / "a.conf")
        assert result.returncode == 0, result.stderr
        return result
    return run


def voltmeter(**keys):
    return instrument("v", "voltmeter", 2, **keys)


def values(result):
    assert "warning" not in result.stderr
    return {line.split()[0]: float(line.split()[1]) for line in result.stdout.splitlines()}


@pytest.mark.parametrize("table", [DIODE, DIODE.split("\n", 1)[1]], ids=["heading", "range"])
def test_the_warning_of_swapped_columns_has_the_line_that_mends_them(run, table):
    site = voltmeter(table_file="diode", unit="K")
    result = run("check", site, diode=table)
    [warning] = result.stderr.splitlines()
    line = (BENCH + site).splitlines().index("table_file = diode") + 1
    assert f"a.conf:{line}: warning: " in warning and "swapped" in warning
    assert "table of v.1 and 1 more: 5 points, raw 0.8 to 300 gives 1.7 to 0.55 K" in result.stdout
    site += warning.split("add the line: ")[1] + "\n"
    assert values(run("acquire", site)) == approx({"v.1": 60, "v.2": 200, "v.out": 0}, abs=0.5)


def test_an_instrument_and_its_channels_share_the_file_or_the_columns(run):
    site = voltmeter(table_columns="Voltage (V) Temperature") + section(
        "channel", "v.1", table_file="diode", unit="K")
    assert values(run("acquire", site, diode=DIODE)) == approx(
        {"v.1": 60, "v.2": 0.775, "v.out": 0}, rel=0.01)
    site = (voltmeter(table_file="both") + section("channel", "v.1", table_columns="Probe A, T")
            + section("channel", "v.2", table_columns="3 1"))
    both = "T;Probe A;Probe B\n0;0,1;0,275\n100;2,1;2,275\n"
    assert values(run("acquire", site, both=both)) == approx(
        {"v.1": 50, "v.2": 25, "v.out": 0}, abs=0.1)


def test_inherited_columns_that_are_wrong_for_one_file_are_seen(run):
    site = voltmeter(table_columns="2 1") + section("channel", "v.2", table_file="right", unit="mm")
    assert "to: table_columns = 1 2" in run("check", site, right="V,mm\n0,1\n5,9\n").stderr


def test_a_hint_from_the_range_can_be_overruled(run):
    site = voltmeter(table_file="wide")
    assert "swapped" in run("check", site, wide="0,0\n24,1\n").stderr
    assert run("check", site + "table_columns = 1 2\n").stderr == ""
    assert "write each raw value first" in run("check", voltmeter(table="300 0.5, 77 1")).stderr


def test_lake_shore_curves_and_breakpoint_tables(run):
    cernox = ("Data Format:    4      (Log Ohms/Kelvin)\nNumber of Breakpoints:   2\n\n"
              "No.   Units      Temperature (K)\n\n  1  2.00000  300.000\n  2  4.00000  4.000\n")
    site = (voltmeter() + section("channel", "v.2", table_file="probes", table_name="b")
            + section("computed", "cold", formula="{v.1} / 1.1e-3", table_file="cernox", unit="K"))
    probes = "breaktable(a) {\n0 0\n1 1\n}\nbreaktable(b) {\n0 0\n1 200\n}\n"
    found = values(run("acquire", site, cernox=cernox, probes=probes))
    assert (found["cold"], found["v.2"]) == approx((152, 155), abs=0.2)
    assert "raw 100 to 10000 gives 300 to 4 K" in run("check", site).stdout
    assert "the instrument gives V" in run("check", voltmeter(table_file="cernox")).stderr


def test_check_bounds_its_list_of_tables(run):
    site = voltmeter() + "".join(
        section("computed", f"c{i}", formula="{v.1}", table=f"0 0, 9 {i // 2 + 1}")
        for i in range(260))
    lines = [line for line in run("check", site).stdout.splitlines() if "table" in line]
    assert len(lines) == 101 and lines[-1] == "and 30 more tables"


def test_a_form_with_another_meaning_elsewhere_is_a_warning_and_keeps_ours(run):
    cases = [("LOG({v.1})", 0.0953, "write ln or log10"), ("-{v.1}^2", -1.21, "(-a)^b"),
             ("{v.1}^2^3", 2.1436, "(a^b)^c"), ("atan2({v.1}, 0)", 1.5708, "atan2_yx"),
             ("{v.1} # 3 ? 10 : 20", 1.1, "write !="), ("{v.1} # 3 heads", 1.1, None),
             ("{v.1} ; 3 ? 10 : 20", 1.1, None)]
    site = voltmeter() + "".join(section("computed", f"c{i}", formula=case[0])
                                 for i, case in enumerate(cases))
    result = run("acquire", site)
    lines, warnings = (BENCH + site).splitlines(), result.stderr.splitlines()
    assert len(warnings) == 5
    for (formula, _, remedy), warning in zip(cases, warnings):
        assert f"a.conf:{lines.index('formula = ' + formula) + 1}: " in warning
        assert remedy in warning
    found = [float(line.split()[1]) for line in result.stdout.splitlines()[3:]]
    assert found == approx([case[1] for case in cases], rel=0.01)
