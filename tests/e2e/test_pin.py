"""`lwgate pin`, and channels with scattered numbers."""
import re

import pytest

from harness import HEAD, RTD, lwgate
from sites import device, driver, instrument, section, serve

VOLTS = device("io", "A2057", 2, values=3.3) + instrument("v", "voltmeter", 2, elements=2)
DELTA = section("computed", "delta", formula="{rtd.2} - {rtd.1}")
SITE = "; the hall\n" + driver(timing="instant") + HEAD + RTD + VOLTS + DELTA
FIRST = {"rtd.1": 0, "rtd.2": 1, "rtd.3": 2, "v.2": 3, "v.out": 4, "delta": 5}


def grown(text):
    return text.replace("elements = 1 2 3", "elements = 1 2 3 4").replace(
        "elements = 2\n", "elements = 1 2\n")


def numbers(path):
    result = lwgate("check", path)
    assert result.returncode == 0, result.stderr
    rows = re.findall(r"^ *(\d+)  (\S+)", result.stdout, re.MULTILINE)
    return {name: int(number) for number, name in rows}


def pin(path):
    result = lwgate("pin", path)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_a_pinned_file_takes_new_elements_and_instruments_anywhere(start):
    client = serve(start, SITE)
    gateway, checksum = client.gateway, client.get("/api/health")["map_checksum"]
    assert not gateway.reload(grown(SITE) + client.section)
    assert f"undo the edit, and before you make it again run: lwgate pin {gateway.path}" \
        in gateway.log()

    gateway.path.write_text(SITE + client.section)
    pin(gateway.path)
    pinned = gateway.path.read_text()
    assert gateway.reload(pinned) and client.get("/api/health")["map_checksum"] == checksum
    between = instrument("more", "thermometer", 4, elements=1) + "[device io]"
    assert gateway.reload(grown(pinned).replace("[device io]", between))
    assert {name: row["number"] for name, row in client.channels().items()} == {
        **FIRST, "rtd.4": 6, "more.1": 7, "v.1": 8}
    assert client.wait_for_quality("v.1")["value"] == pytest.approx(3.3, abs=0.002)


def test_a_removed_channel_leaves_its_number_free(tmp_path):
    path = tmp_path / "a.conf"
    path.write_text(SITE)
    pin(path)
    path.write_text(path.read_text().replace("elements = 1 2 3", "elements = 1 2 4"))
    assert "there is no channel rtd.3" in lwgate("check", path).stderr
    assert numbers(path) == {**{name: FIRST[name] for name in FIRST.keys() - {"rtd.3"}}, "rtd.4": 6}


@pytest.mark.parametrize("keys", ["", "first_channel = 3\n"])
def test_a_file_that_was_edited_first_is_mended_from_the_state_folder(start, keys):
    site = section("gateway", state_dir="state") + SITE.replace(" v]\n", " v]\n" + keys)
    retired = instrument("gone", "thermometer", 4, elements=1)
    client = serve(start, site + retired)
    gateway = client.gateway
    edited = driver("first") + instrument("top", "diagnostic", driver="first") + grown(site)
    assert not gateway.reload(edited + client.section)
    assert "lwgate pin" in gateway.log()

    report = pin(gateway.path)
    assert "new driver 1: first" in report and "new instrument 3: top" in report
    found = numbers(gateway.path)
    assert {name: found[name] for name in FIRST} == FIRST
    assert min(number for name, number in found.items() if name not in FIRST) == 7
    assert gateway.reload(gateway.path.read_text())
    assert client.wait_for_quality("delta")["value"] == pytest.approx(1.5, abs=0.004)


def test_bearings_and_analog_outputs_move_nothing(start, tmp_path):
    constants = tmp_path / "constants.txt"
    constants.write_text("U 20200101000000 0 0 0 0 0 1 76 0\n")
    site = section("gateway", state_dir="state") + instrument("cam", "bcam", 5, period="manual") \
        + SITE
    gateway = start(site)
    before = numbers(gateway.path)
    gateway.path.write_text(site.replace(" v]\n", " v]\nanalog_outputs = 0 128\n").replace(
        " cam]\n", f" cam]\ncalibration = {constants}\nserial = U\n"))
    pin(gateway.path)
    after = numbers(gateway.path)
    assert before.items() < after.items() and {"cam.2.bearing_y", "v.dac1"} < after.keys()
    assert gateway.reload(gateway.path.read_text())


def test_another_sensor_never_gets_a_known_number(start):
    gateway = start(section("gateway", state_dir="state") + SITE)
    pin(gateway.path)
    text = gateway.path.read_text()
    copy = re.search(r"\[instrument v\][^[]*", text)[0].replace(" v]", " copy]")
    gateway.path.write_text(copy + text.replace("socket = 4\nelements", "socket = 5\nelements"))
    report = pin(gateway.path)
    assert "rtd counts as new" in report and "new channel 8: rtd.1 of bench 5/1" in report
    assert numbers(gateway.path) == {"v.2": 3, "v.out": 4, "delta": 5, "copy.2": 6, "copy.out": 7,
                                     "rtd.1": 8, "rtd.2": 9, "rtd.3": 10}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_pin_only_adds_lines_and_keeps_the_file_as_it_was(tmp_path, newline):
    text = "\ufeff" + SITE + "[CHANNEL rtd.2] ; by the door\n  offset = 1 # März\n[channel rtd.3]"
    real, link = tmp_path / "real.conf", tmp_path / "link.conf"
    real.write_bytes(text.replace("\n", newline).encode())
    real.chmod(0o600)
    link.symlink_to(real)
    assert "6 channels are pinned" in pin(link)
    pinned = real.read_bytes()
    lines = iter(pinned.decode().split(newline))
    assert all(line in lines for line in text.split("\n"))
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert numbers(link) == FIRST
    assert "pinned already" in pin(link) and real.read_bytes() == pinned


@pytest.mark.parametrize("mistake, cause", [
    ("[channel rtd.1]\nscale = x\n", "not a number"),
    ("[channel rtd.1]\nnumber = 7\n[channel rtd.2]\nnumber = 7\n", "already has the number 7")])
def test_a_file_that_pin_cannot_mend_is_left_alone(tmp_path, mistake, cause):
    path = tmp_path / "a.conf"
    path.write_text(SITE + mistake)
    result = lwgate("pin", path)
    assert result.returncode == 2 and cause in result.stderr
    assert path.read_text() == SITE + mistake
