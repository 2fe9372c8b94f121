"""`export instruments-csv`, read back by [instruments]."""
import csv
import io

import pytest

from harness import lwgate
from test_simulate import CAMERAS, METERS, crate, instruments

DRIVERS = crate("192.0.2.1", "meters", "near", "far")
TABLE = "[instruments all]\ntable = all.csv\n"
TEXTS = """[template odd]
type = thermometer
driver = far
socket = 8
[instrument -odd]
template = odd
description = "=1+1; \\"so\\", 1,5 °C"
unit = @home
scale = 1.125
offset = -2
period = 1.125 s
table = -5 0.5, 50 1.25
"""
FORMULA = "[computed twice]\nformula = 2 * {meters0.1}\n"


def export(tmp_path, text, *options):
    (tmp_path / "site.conf").write_text(DRIVERS + text)
    result = lwgate("export", "instruments-csv", *options, tmp_path / "site.conf")
    assert result.returncode == 0, result.stderr
    (tmp_path / "all.csv").write_text(result.stdout)
    return result.stdout, lwgate("check", tmp_path / "site.conf").stdout, result.stderr


@pytest.mark.parametrize("options, pins",
                         [([], ""), (["--decimal-comma"], "first_channel = 900\n")])
def test_it_loads_back_to_the_same(tmp_path, options, pins):
    rest = "[channel near0.1.y]\nnumber = 2000\n[cycle c]\nsteps = near*\nperiod = 60s\n"
    text = instruments("meters", METERS) + TEXTS + pins + instruments("near", CAMERAS)
    table, checked, _ = export(tmp_path, text + rest, *options)
    assert "checksum" in checked
    assert export(tmp_path, TABLE + rest, *options)[:2] == (table, checked)
    rows = csv.DictReader(io.StringIO(table), delimiter=";" if options else ",")
    odd = list(rows)[len(METERS)]
    assert [odd[key] for key in ("name", "description", "unit", "offset")] == [
        "'-odd", '\'=1+1; "so", 1,5 °C', "'@home", "-2"]
    assert odd["scale"] == ("1,1250" if options else "1.1250")


def test_a_formula_between_instruments_needs_a_pin(tmp_path):
    text = instruments("meters", METERS[:1]) + FORMULA + instruments("near", CAMERAS[:1])
    for more in ("[gateway]\nnumbers_file = none.conf\n", ""):
        (tmp_path / "site.conf").write_text(DRIVERS + text + more)
        refusal = lwgate("export", "instruments-csv", tmp_path / "site.conf")
        assert (refusal.returncode, refusal.stdout) == (1, "")
        assert "first run: lwgate pin" in refusal.stderr
    assert lwgate("pin", tmp_path / "site.conf").returncode == 0
    pinned = (tmp_path / "site.conf").read_text()
    _, checked, messages = export(tmp_path, pinned[pinned.index("[instrument"):])
    assert "lwgate pin" not in messages
    assert export(tmp_path, TABLE + FORMULA + pinned[pinned.index("[channel"):])[1] == checked
