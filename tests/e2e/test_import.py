import configparser
import re

import pytest

from harness import ROOT, lwgate

SURVEY = (ROOT / "tests/fuzz/inputs/acquisifier/survey").read_text()


@pytest.fixture
def convert(tmp_path):
    def run(script):
        """The sections, and the reports by line."""
        (tmp_path / "script").write_bytes(script.encode())
        result = lwgate("import", "acquisifier", tmp_path / "script")
        assert result.returncode == 0, result.stderr
        (tmp_path / "out.conf").write_text(result.stdout)
        assert lwgate("check", tmp_path / "out.conf").returncode == 0
        parser = configparser.ConfigParser(interpolation=None)
        parser.read_string(result.stdout)
        reports = {}
        for line, text in re.findall(r"script:(\d+): (.*)", result.stderr):
            reports[int(line)] = reports.get(int(line), "") + text
        return {name.split()[1]: dict(parser[name]) for name in parser.sections()}, reports
    return run


def step(instrument, name="s", kind="acquire", fields="", **parameters):
    parameters = {"daq_ip_addr": "192.0.2.1", **parameters}
    return (f"{kind}:\nname: {name}\ninstrument: {instrument}\n{fields}config:\n"
            + "".join(f"\t{key} {value}\n" for key, value in parameters.items()) + "end.\n")


def line_of(text):
    return SURVEY[:SURVEY.index(text)].count("\n") + 1


@pytest.mark.parametrize("script", [SURVEY, "\ufeff" + SURVEY.replace("\n", " \r\n")])
def test_a_survey_script(convert, script):
    sections, reports = convert(script)
    far, near, again = (keys for keys in sections.values() if keys.get("type") == "bcam")
    assert len(sections) == 5, "two drivers and three cameras, and no power cycle"
    assert sections[far["driver"]] == {"address": "192.0.2.9:1090", "base": "0xE00000"}
    assert sections[far["source_driver"]]["base"] == "0x700000"
    assert [far[key] for key in ("socket", "branch", "source_socket", "source_elements", "flash",
                                 "threshold", "period")] == ["3", "4", "5", "1 2", "4us", '"20 #"',
                                                             "30s"]
    assert (near["source_driver"], near["bounds"], near["branch"]) == (far["driver"],
                                                                       "20 1 170 243", "4")
    assert (near["flash"], again["flash"], again["bounds"]) == ("0us", "4us", near["bounds"])
    assert "runs no Tcl" in reports[line_of("default_post")]
    assert "not a measurement" in reports[line_of("acquire:\nname: Cycle")]
    assert "no Rasnik" in reports[line_of("acquire:\nname: Mask")]
    assert "disabled" in reports[line_of("acquire:\nname: Spare")]
    assert "not carried over" in reports[line_of("ambient_exposure")]


def test_each_instrument(convert):
    sections, _ = convert(
        step("Thermometer", "t", daq_device_element='"B 1 T 4"', daq_device_name="A2044")
        + step("Voltmeter", "v", daq_hi_gain=1, daq_logic_outputs="0110")
        + step("Gauge", "g", ref_bottom_y=100, ref_top_y=120) + step("Flowmeter", "f")
        + step("Inclinometer", "i") + step("Diagnostic", "d")
        + step("Camera", "c", daq_exposure_seconds=0.1))
    assert [sections[name]["type"][0] for name in "tvgfidc"] == list("tvgfidc")
    assert (sections["t"]["elements"], sections["t"]["head"]) == ("1 4", "A2044")
    assert (sections["v"]["gain"], sections["v"]["outputs"], sections["g"]["top"]) == ("11", "6",
                                                                                       "120")
    assert (sections["c"]["sensor"], sections["c"]["exposure"]) == ("ICX424", "100ms")


def test_settings_persist_unless_restored(convert):
    steps = step("Thermometer", "a", daq_mux_socket=7) + step("Thermometer", "b")
    assert convert(steps)[0]["b"]["branch"] == "7"
    restoring = "acquisifier:\nconfig:\nrestore_instruments 1\nend.\n"
    assert convert(restoring + steps)[0]["b"]["branch"] == "1"


def test_long_odd_and_repeated_names(convert):
    names = ["9" * 70 + "a", "9" * 70 + "b", "9" * 70 + "b", "{hall [west]; 2}", "x", "x_2", "x"]
    sections, _ = convert("".join(step("BCAM", name) for name in names))
    assert len(sections) == len(names) + 1 and "hall__west___2" in sections and "x_3" in sections


def test_a_bad_step_is_reported_and_the_rest_carried_over(convert):
    bad = [step("Thermometer", daq_driver_socket=9), step("Thermometer", daq_device_element="{1"),
           step("Gauge", daq_mux_socket='"1\\n\\[modbus\\]"'), step("Voltmeter", daq_ip_addr="sim"),
           "acquire:\nname: open\n"]
    sections, reports = convert(step("Inclinometer", "fine", daq_password="hush") + "".join(bad))
    assert list(sections) == ["192.0.2.1", "fine"]
    assert sorted(reports) == [6, 8, 20, 22, 29, 35] and "hush" not in str(reports)


def test_a_file_that_is_no_script(tmp_path):
    result = lwgate("import", "acquisifier", ROOT / "examples/demo.conf")
    assert (result.returncode, result.stdout) == (2, "") and "no step" in result.stderr


def test_what_a_later_step_says_of_the_whole_script(convert):
    sections, reports = convert(
        step("Thermometer", "lost") + step("Diagnostic", "d", daq_driver_socket="00E00000")
        + step("Flowmeter", "f") + "acquisifier:\nconfig:\ncycle_period_seconds 600\nend.\n")
    assert "no base" in reports[1] and "without a base" in reports[14]
    assert sections[sections["d"]["driver"]]["base"] == "0xE00000"
    assert (sections["d"]["period"], sections["f"]["period"]) == ("600s", "600s")


def test_a_missing_end_does_not_merge_two_steps(convert):
    sections, reports = convert(step("Gauge", "a").replace("end.\n", "") + step("Gauge", "b")
                                + step("Gauge", "c"))
    assert list(sections) == ["192.0.2.1", "c"] and "no end." in reports[6]
