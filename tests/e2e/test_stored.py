"""What the first release wrote, or was given, opens whole. Its state folder is in test_reload."""
import shutil

import pandas
from pytest import approx

from harness import ROOT, bench, lwgate, on_own_ports
from http_client import Client
from shm_client import name_fixture  # noqa: F401
from shm_client import attach, good_reading, section

STORED = ROOT / "tests/stored"


def test_a_configuration_keeps_its_numbers_and_its_values(start):
    def numbering(listing):
        """Without the forecast's figures, which are no promise."""
        lines = listing.splitlines()
        return [line.split()[:5] for line in lines[:lines.index("")]], lines[-7:]

    path = STORED / "configuration-1/gateway.conf"
    result = lwgate("check", path)
    assert (result.returncode, result.stderr) == (0, "")
    assert numbering(result.stdout) == numbering(path.with_name("check.txt").read_text())

    text = on_own_ports(path.read_text())
    start(text)
    client = Client(text.split()[-1])
    for name, value in {"rtd.3": 73.85, "volts.2": -1.5, "volts.out": 5, "cam.2.x": 2100}.items():
        assert client.wait_for_quality(name)["value"] == approx(value, abs=0.05)


def test_an_approval_still_serves(start, tmp_path):
    state = shutil.copytree(STORED / "state-1", tmp_path / "state")
    text = f"[gateway]\nstate_dir = {state}\n" + (STORED / "approval-1/gateway.conf").read_text()
    (tmp_path / "a.conf").write_text(text)
    assert lwgate("check", tmp_path / "a.conf").returncode == 2
    shutil.copy(STORED / "approval-1/accepted", state)
    start(text)
    assert "0 = rtd.3 of bench 4/1" in (state / "numbering").read_text()


def test_a_recording_is_continued(start, name, tmp_path):
    old = STORED / "recording-1/data.csv"
    path = shutil.copy(old, tmp_path)
    start(bench() + section(name))
    good_reading(attach(name))
    assert lwgate("record", "--shm", name, "-o", path, "--seconds", 0.1, "rtd.2").returncode == 0
    before, after = pandas.read_csv(old), pandas.read_csv(path)
    assert after[:len(before)].equals(before)
    assert after[len(before):]["value"].mean() == approx(21.5, abs=0.002)


def test_a_picture_gives_the_readings_that_it_gave():
    result = lwgate("analyse", "bcam", STORED / "daq-1/cam.daq")
    found = ["cam." + line.split(" ", 1)[1] for line in result.stdout.splitlines()]
    assert found == (STORED / "daq-1/acquire.txt").read_text().splitlines()
