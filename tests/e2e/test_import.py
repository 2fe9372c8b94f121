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
        sections = {}
        for name in parser.sections():
            keys = dict(parser[name])
            inherited = parser[f"template {keys.pop('template')}"] if "template" in keys else {}
            if not name.startswith("template "):
                sections[name.split()[1]] = {**inherited, **keys}
        return sections, reports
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
    assert sections["script"] == {
        "steps": "20HEAD000417_20HEAD000562 20HEAD000417_PRISM 20HEAD000417_PRISM_2 Mask",
        "period": "30s", "power": "cycle"}
    assert again["result_name"] == "20HEAD000417_PRISM" and "result_name" not in near
    assert sections[far["driver"]] == {"address": "192.0.2.9:1090", "base": "0xE00000"}
    assert sections[far["source_driver"]]["base"] == "0x700000"
    assert [far[key] for key in ("socket", "branch", "source_socket", "source_elements", "flash",
                                 "threshold", "period")] == ["3", "4", "5", "1 2", "4us", '"20 #"',
                                                             "30s"]
    assert (near["source_driver"], near["bounds"], near["branch"]) == (far["driver"],
                                                                       "20 1 170 243", "4")
    assert (near["flash"], again["flash"], again["bounds"]) == ("0us", "4us", near["bounds"])
    assert "runs no Tcl" in reports[line_of("default_post")]
    assert "never switched off 192.0.2.9_1090_700000" in reports[line_of("acquire:\nname: Cycle")]
    assert "makers' default is used" in reports[line_of("acquire:\nname: Mask")]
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
    assert sections["t"]["result_elements"] == "B 1 T 4"
    assert sections["script"] == {"steps": "t v g f i d c", "period": "120s"}, "a flowmeter cools"
    assert (sections["v"]["gain"], sections["v"]["outputs"], sections["g"]["top"]) == ("11", "6",
                                                                                       "120")
    assert (sections["c"]["sensor"], sections["c"]["exposure"]) == ("ICX424", "100ms")


def test_settings_persist_unless_restored(convert):
    steps = step("Thermometer", "a", daq_mux_socket=7) + step("Thermometer", "b")
    assert convert(steps)[0]["b"]["branch"] == "7"
    restoring = "acquisifier:\nconfig:\nrestore_instruments 1\nend.\n"
    assert convert(restoring + steps)[0]["b"]["branch"] == "1"


def test_long_odd_and_repeated_names(convert):
    names = ["9" * 70 + "a", "9" * 70 + "b", "9" * 70 + "b", "{hall [west]; 2}", "x", "x_2", "x",
             "..."]
    sections, _ = convert("".join(step("BCAM", name) for name in names))
    assert len(sections) == len(names) + 2 and "x_3" in sections
    assert sections["hall__west___2"]["result_name"] == '"hall [west]; 2"'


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


def keys_of(convert, instrument, **parameters):
    sections, reports = convert(step(instrument, **parameters))
    return sections["s"], " ".join(reports.values())


def test_a_rasnik(convert):
    keys, said = keys_of(convert, "Rasnik", analysis_square_size_um=170, analysis_enable=21,
                         analysis_orientation_code=3, analysis_reference_code=3,
                         analysis_reference_x_um=100, analysis_rotation_mrad=-785,
                         analysis_pixel_size_um=10.1, daq_adjust_flash=1, daq_source_device_type=2)
    assert said == "" and keys == {
        "type": "rasnik", "driver": "192.0.2.1", "socket": "6", "branch": "1", "sensor": "TC255",
        "element": "2", "pixel": "10.1", "source_driver": "192.0.2.1", "source_socket": "7",
        "source_branch": "1", "source_elements": "1", "source_type": "head", "flash": "10ms",
        "adjust_flash": "yes", "flash_max": "1000ms", "aim_peak": "150 180", "square": "170",
        "orientation": "3", "reference": "100 0", "rotation": "-785"}
    for code, reference in enumerate(["corner", "bounds", None]):
        keys, said = keys_of(convert, "Rasnik", analysis_reference_code=code)
        assert keys.get("reference") == reference and "120 um is used" in said


def test_a_wire_position_sensor(convert):
    keys, said = keys_of(convert, "WPS", daq_simultaneous=0, daq_source_device_element=2,
                         daq_flash_seconds=0.05, analysis_enable=2, analysis_reference_um=1000)
    assert said == "" and keys == {
        "type": "wps", "driver": "192.0.2.1", "socket": "1", "branch": "7", "head": "WPS1",
        "source_element": "2", "flash": "50ms", "threshold": '"30 # 10 >"', "reference": "1000",
        "merge": "no"}


@pytest.mark.parametrize("instrument, parameter, value, key, expected", [
    ("BCAM", "analysis_threshold", '"10 # 5"', "threshold", '"10 # 5 >"'),
    ("BCAM", "analysis_threshold", '"45 5 2"', "threshold", "45 * 5 > 2"),
    ("BCAM", "analysis_threshold", '"20 $ 40 < 2"', "threshold", "20 $ 40 < 2"),
    ("BCAM", "daq_source_device_element", '"3*1.00 4*2.50"', "source_elements", "3*1.00 4*2.50"),
    ("BCAM", "analysis_num_spots", "2", "order", "brightness"),
    ("BCAM", "analysis_num_spots", '"2 3"', "order", "y"),
    ("BCAM", "analysis_num_spots", "2,4", "order", "-x"),
    ("BCAM", "daq_adjust_flash", '"0 10"', "adjust_flash", None),
    ("Thermometer", "daq_device_name", "A2082", "head", "A2082"),
    ("Voltmeter", "voltmeter_device", "A2081", "head", "A2081"),
])
def test_a_setting_as_the_makers_write_it(convert, instrument, parameter, value, key, expected):
    assert keys_of(convert, instrument, **{parameter: value})[0].get(key) == expected


def test_a_flash_adjustment_that_differs_is_reported(convert):
    keys, said = keys_of(convert, "BCAM", daq_adjust_flash='"4 10"', peak_max=140)
    assert (keys["adjust_flash"], keys["aim_peak"]) == ("yes", "100 140")
    assert "daq_adjust_flash 4 10 steers the Nth brightest pixel" in said


def test_each_kind_of_warning_comes_once_with_a_count(convert):
    habit = step("Thermometer", "t", fields="metadata: 1\n", daq_wake_ms=5)
    _, reports = convert(habit * 28 + step("Viewer", "a") + step("Viewer", "b"))
    assert sorted(reports) == [4, 7, 9, 225]
    assert reports[4].endswith("metadata is not carried over (28 times; also at lines 12, 20, 28, "
                               "...)")
    assert reports[225].endswith("lwgate has no Viewer instrument (2 times; also at line 231)")


def power(actions, **parameters):
    return step("Diagnostic", "power", daq_actions=f'"{actions}"', **parameters)


def test_power_steps(convert):
    sections, _ = convert(power("on 500") + step("Gauge") + power("sleepall off"))
    assert sections["script"] == {"steps": "s", "period": "0s", "power": "cycle"}
    assert "power" not in sections["192.0.2.1"]

    sections, _ = convert(power("on") + step("Gauge"))
    assert sections["192.0.2.1"]["power"] == "on"

    sections, reports = convert(power("off 500 on") + step("Gauge") + step("Voltmeter", "v"))
    assert "power" not in sections["script"] and sections["192.0.2.1"]["power"] == "on"
    assert "v would lose its logic outputs" in reports[1]

    sections, reports = convert(power("off on", daq_ip_addr="192.0.2.2") + step("Gauge"))
    assert list(sections) == ["192.0.2.1", "s"] and "192.0.2.2 is not switched" in reports[1]


@pytest.mark.parametrize("fields, parameters, results", [
    ("", "", None),
    ("", "run_results /var/lib/survey.txt", "/var/lib/survey.txt"),
    ("", r"run_results {C:\Data\survey.txt}", "survey.txt"),
    ("post_processing: {LWDAQ_print $config(run_results) $result}", "", "Acquisifier_Results.txt"),
    ('post_processing: {set config(run_results) "a b.txt"}', "", "a b.txt"),
])
def test_the_results_file(convert, fields, parameters, results):
    sections, _ = convert(f"acquisifier:\n{fields}\nconfig:\n{parameters}\nend.\n"
                          + step("Gauge", "a") + step("Gauge", "b"))
    assert sections["script"].get("results") == results


def test_a_step_that_clashes_with_another_is_left_out(convert):
    sections, reports = convert(step("Voltmeter", "a") + step("Gauge", "g")
                                + step("Voltmeter", "b", daq_logic_outputs="1000"))
    assert sections["script"]["steps"] == "a g" and "'b' is not carried over" in reports[13]


def test_a_long_script_is_a_range_and_one_too_long_is_refused(convert, tmp_path):
    steps = [step("BCAM", f"cam{n}", analysis_num_spots='"16 2"') for n in range(1400)]
    assert convert("".join(steps[:200]))[0]["script"]["steps"] == "cam0 ... cam199"
    (tmp_path / "script").write_text("".join(steps))
    result = lwgate("import", "acquisifier", tmp_path / "script")
    assert (result.returncode, result.stdout) == (2, "")
    assert f"script:{1333 * 7 + 1}: the script needs 67200 channels" in result.stderr
    assert "split it" in result.stderr


def test_defaults_become_templates_and_change_nothing(convert, tmp_path):
    usual = {"daq_flash_seconds": "0.00002", "analysis_threshold": '"20 #"', "daq_mux_socket": 2}
    own = [{"daq_driver_socket": 1, "daq_flash_seconds": "0.001"}, {"daq_driver_socket": 2},
           {"daq_driver_socket": 3, "daq_subtract_background": 1}]
    restoring = "acquisifier:\nconfig:\n\trestore_instruments 1\nend.\n"
    plain = convert(restoring + "".join(step("BCAM", **{**usual, **keys}) for keys in own * 2))[0]
    assert "template" not in (tmp_path / "out.conf").read_text()
    checked = lwgate("check", tmp_path / "out.conf").stdout

    group = step("BCAM", kind="default", **usual) + "".join(step("BCAM", **keys) for keys in own)
    assert convert(restoring + group * 2)[0] == plain
    assert lwgate("check", tmp_path / "out.conf").stdout == checked
    text = (tmp_path / "out.conf").read_text()
    assert re.findall(r"\[template (\w+)", text) == ["bcam", "bcam_2"]
    assert [text.count(key) for key in ("threshold =", "flash = 20us", "flash = 1ms")] == [2, 2, 2]
