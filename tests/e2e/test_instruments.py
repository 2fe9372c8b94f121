"""Each instrument, through `lwgate acquire`."""
import math
import struct
import zlib

import pytest

from harness import HEAD, RTD, lwgate, wait_for
from sites import BCAM_PAIR, device, driver, instrument, operate, section, serve
from test_traces import COLUMNS, ROWS, command_words, write_png

SENSORS = {"TC255": 10, "KAF0400": 9, "TC237": 7.4, "ICX424": 7.4, "ICX424Q": 14.8, "KAF0261": 20}
SPOTS = {"b.1.x": 1234.5, "b.1.y": 987.6, "b.2.x": 2100, "b.2.y": 1500}


@pytest.fixture
def acquire(tmp_path):
    def run(text, *arguments, **driver_keys):
        """The value of each good channel, and the quality of each other."""
        (tmp_path / "a.conf").write_text(driver(**{"timing": "instant", **driver_keys}) + text)
        result = lwgate("acquire", tmp_path / "a.conf", *arguments)
        rows = [line.split() for line in result.stdout.splitlines()]
        assert rows, result.stderr
        assert all(value == "nan" for _, value, _, quality in rows if quality != "good")
        assert result.returncode == any(row[3] != "good" for row in rows)
        return {name: float(value) if quality == "good" else quality
                for name, value, _, quality in rows}
    return run


def positions(readings):
    return {name: value for name, value in readings.items() if not name.endswith("peak")}


def test_thermometer(acquire):
    planted = [-5, 0, 20, 21.5, 23.25, 18.125, 30, 35, 40, 45, 50]
    readings = acquire(device("h", "A2053", 4, values=" ".join(map(str, planted)))
                       + instrument("t", "thermometer", 4, elements="11 10 9 8 7 6 5 4 3 2 1"))
    assert list(readings.values()) == pytest.approx(planted[::-1], abs=0.02)


def test_bar_head_and_calibration(acquire):
    readings = acquire(device("h", "A2044", 4, branch=9, values="20 21.5")
                       + instrument("t", "thermometer", 4, branch=9, head="A2044", elements="1,2",
                                    scale=1.8, offset=32) + section("channel", "t.2", offset=0))
    assert readings == pytest.approx({"t.1": 68, "t.2": 38.7}, abs=0.036)


@pytest.mark.parametrize("head, words", [
    ("A3022", "8090 00B0 0890 1090"),
    ("A2082", "2081 2082 2084 2088 2090 2180 2280 2480 2880 3080")])
def test_other_thermometer_heads_get_the_makers_words(acquire, tmp_path, head, words):
    planted = [20 + i for i in range(len(words.split()) - 2)]
    elements = " ".join(str(i + 1) for i in range(len(planted)))
    readings = acquire(device("h", head, 4, values=" ".join(map(str, planted)))
                       + instrument("t", "thermometer", 4, head=head, elements=elements))
    assert list(readings.values()) == pytest.approx(planted, abs=0.02)
    sent = command_words(lwgate("acquire", "--trace", tmp_path / "a.conf").stderr)
    assert set(sent) == {int(word, 16) for word in words.split()}


def test_open_and_shorted_sensors_spoil_only_their_own_channels(acquire):
    readings = acquire(device("h", "A2053", 4, values="open 21.5 short 60")
                       + instrument("t", "thermometer", 4))
    assert list(readings.values()) == ["out-of-range", pytest.approx(21.5, abs=0.02),
                                       "out-of-range", "out-of-range"]


@pytest.mark.parametrize("kind, keys", [
    ("thermometer", {}), ("gauge", {}), ("flowmeter", {}), ("voltmeter", {}), ("inclinometer", {}),
    ("adc", {"commands": "0x90"}), ("waveform", {}), ("camera", {}), ("bcam", {})])
def test_an_empty_socket_is_no_device(acquire, kind, keys):
    assert set(acquire(instrument("x", kind, 3, **keys)).values()) == {"no-device"}


def test_a_dead_link_is_never_an_analysis_error(acquire):
    text = BCAM_PAIR + instrument("b", "bcam", 5, source_socket=8)
    refusing = section("fault", kind="refusing", driver="bench")
    assert set(acquire(text + refusing).values()) == {"link-down"}


def test_gauge(acquire):
    readings = acquire(device("h", "A2053", 4, values=20.535)
                       + instrument("g", "gauge", 4, elements=1, bottom=100, top=120))
    assert readings["g.1"] == pytest.approx(110, abs=0.04)


def test_flowmeter(acquire):
    readings = acquire(device("h", "A2053", 4, values=19, cooling=0.4, heating=15)
                       + instrument("f", "flowmeter", 4, element=1))
    assert readings == pytest.approx({"f.rate": 0.4, "f.ambient": 19, "f.rise": 14.82,
                                      "f.residual": 0}, abs=0.02)


def test_a_flowmeter_whose_heater_is_dead_has_no_rate(acquire):
    readings = acquire(device("h", "A2053", 4, values=19, heating=0)
                       + instrument("f", "flowmeter", 4, element=1))
    assert (readings["f.rate"], readings["f.ambient"]) == ("no-signal",
                                                           pytest.approx(19, abs=0.02))


@pytest.mark.parametrize("firmware", [11, 13])
def test_voltmeter_corrects_for_the_head_and_rejects_mains(acquire, firmware):
    readings = acquire(device("h", "A2057", 2, values="-0.25+sine(0.3 50) 2", gain=0.9, offset=0.2)
                       + instrument("v", "voltmeter", 2, gain=11, outputs=5), firmware=firmware)
    assert readings == {"v.1": pytest.approx(-0.25, abs=2e-4), "v.2": "out-of-range", "v.out": 5}


@pytest.mark.parametrize("firmware", [11, 13])
def test_inclinometer(acquire, firmware):
    readings = acquire(device("h", "A2065", 3, values="0.52 0.47")
                       + instrument("i", "inclinometer", 3), firmware=firmware)
    assert readings == pytest.approx({"i.x": 0.52, "i.y": 0.47}, abs=1e-4)


def test_adc(acquire):
    readings = acquire(device("h", "A2057", 2, values="3.3 -1")
                       + instrument("a", "adc", 2, commands="0x10 0x00A0 0x0280 0x1010"))
    assert list(readings.values()) == [pytest.approx(volts, abs=3e-4) for volts in (3.3, -1, 5)] + [
        "out-of-range"]


def test_diagnostic_and_its_limits(start):
    client = serve(start, driver(supplies="13.5 20 5 50 -15 310") + instrument("d", "diagnostic"))
    client.wait_for_quality("d.p15_v")
    rows = client.channels().values()
    assert [row["value"] for row in rows] == pytest.approx([13.5, 20, 5, 50, -15, 310], abs=0.05)
    assert [row["alarm"] for row in rows] == ["low", "none", "none", "none", "none", "high"]


@pytest.mark.parametrize("sensor", SENSORS)
def test_every_sensor(acquire, sensor):
    readings = acquire(device("eye", "camera", 5, sensor=sensor, spots="1234.5 987.6 2100 1500",
                              spot_size=40, ambient=500)
                       + instrument("c", "camera", 5, sensor=sensor, exposure="100ms")
                       + instrument("b", "bcam", 5, sensor=sensor))
    assert [readings.pop(f"c.{part}") for part in ("mean", "stdev", "max", "min")] == [90, 0, 90,
                                                                                       90]
    assert positions(readings) == pytest.approx(SPOTS, abs=0.5)


def test_bcam_gives_the_figures_of_the_makers_program(acquire):
    readings = acquire(BCAM_PAIR + instrument("b", "bcam", 5, source_socket=8))
    assert list(readings.values()) == pytest.approx([1234.48, 987.69, 179, 2100, 1500, 155],
                                                    abs=0.006)


@pytest.mark.parametrize("scene, keys, first, second", [
    ({}, {"source_socket": 7}, "no-signal", "no-signal"),
    ({"noise": 3}, {"source_socket": 7}, "no-signal", "no-signal"),
    ({"noise": 3}, {"source_socket": 7, "subtract_background": "yes"}, "no-signal", "no-signal"),
    ({"noise": 3}, {"source_elements": 3, "spots": 2}, "no-signal", "no-signal"),
    ({}, {"min_peak": 170}, "no-signal", "no-signal"),
    ({"brightness": "300 120"}, {}, "out-of-range", "good"),
    ({"brightness": "300 120"}, {"subtract_background": "yes"}, "out-of-range", "good"),
    ({}, {"bounds": "20 1 212 243"}, "good", "out-of-range"),
    ({"seen_by": 1}, {}, "no-signal", "no-signal"),
    ({"seen_by": 1}, {"element": 1}, "good", "good"),
    ({"brightness": "3 2.5"}, {"adjust_flash": "yes"}, "good", "good"),
    ({"brightness": "4000 3000"}, {"adjust_flash": "yes"}, "good", "good"),
    ({"brightness": "0.1"}, {"adjust_flash": "yes", "flash_max": "100us"}, "no-signal",
     "no-signal"),
])
def test_bcam_qualities(acquire, scene, keys, first, second):
    readings = acquire(device("eye", "A2051", 5, spots="1234.5 987.6 2100 1500", **scene)
                       + instrument("b", "bcam", 5, **keys))
    for name, planted in SPOTS.items():
        quality = first if name.startswith("b.1") else second
        assert readings[name] == (pytest.approx(planted, abs=0.5) if quality == "good" else quality)
    if keys.get("adjust_flash") and first == "good":
        assert 100 <= readings["b.1.peak"] <= 180


@pytest.mark.parametrize("model, keys", [
    ("A2052", {"source_type": "led", "source_elements": 1}),
    ("multisource", {"source_type": "multisource", "source_elements": 12, "source_power": 7})])
def test_other_sources(acquire, model, keys):
    readings = acquire(device("lamp", model, 8)
                       + device("eye", "A2056", 5, source="lamp", spots="1505 1005",
                                source_elements=keys["source_elements"])
                       + instrument("b", "bcam", 5, source_socket=8, **keys))
    assert readings == {"b.1.x": 1505, "b.1.y": 1005, "b.1.peak": 180}


def test_images_as_png_and_daq(acquire, tmp_path):
    text = BCAM_PAIR + instrument("b", "bcam", 5, source_socket=8, bounds="30 4 300 200")
    acquire(text, "--image", tmp_path / "b.png")
    acquire(text, "--image", tmp_path / "b.daq")
    daq, png = (tmp_path / "b.daq").read_bytes(), (tmp_path / "b.png").read_bytes()
    assert struct.unpack(">6HB", daq[:13]) == (243, 343, 4, 30, 200, 300, 0)
    assert (len(daq), daq[98 * 344 + 123]) == (83936, 179)
    assert struct.unpack(">IIBB", png[16:26]) == (344, 244, 8, 0)
    assert len(zlib.decompressobj().decompress(png[png.index(b"IDAT") + 4:])) == 244 * 345
    shown = acquire(device("eye", "A2056", 5, image=tmp_path / "b.png")
                    + instrument("b", "bcam", 5))
    assert positions(shown) == pytest.approx(SPOTS, abs=0.1)


@pytest.mark.parametrize("addresses", [("sim", "sim"), ("sim:rack", "sim:rack")])
def test_cameras_that_light_each_other_do_not_deadlock(start, addresses):
    text = ""
    for own, other in ((0, 1), (1, 0)):
        base = {"base": hex(0x80000 << own)} if ":" in addresses[own] else {}
        text += (driver(f"d{own}", addresses[own], **base)
                 + device(f"eye{own}", "A2048", 5, f"d{own}", source=f"eye{other}",
                          spots="1234.5 987.6 2100 1500")
                 + device(f"head{own}", "A2053", 4, f"d{own}", values=20)
                 + instrument(f"b{own}", "bcam", 5, f"d{own}", source_driver=f"d{other}",
                              source_socket=5, period=0, max_age="1h")
                 + instrument(f"t{own}", "thermometer", 4, f"d{own}", elements=1, period=0,
                              max_age="1h"))
    client = serve(start, text)
    for _ in range(8):
        before = client.channels()
        wait_for(lambda: all(row["time"] != before[name]["time"]
                             for name, row in client.channels().items()))
    assert client.channel("b1.2.y")["value"] == pytest.approx(1500, abs=0.1)
    assert client.gateway.log() == ""


def test_a_source_on_a_dead_relay_stops_only_its_bcam(start):
    client = serve(start, driver() + driver("far") + section("fault", kind="refusing", driver="far")
                   + HEAD + RTD + "period = 0\n" + BCAM_PAIR
                   + instrument("b", "bcam", 5, source_driver="far", source_socket=8))
    client.wait_for_quality("b.1.x", "link-down")
    client.wait_for_quality("rtd.1")
    assert operate(client, 1, 1)[0] == 5


def test_alarms_with_hysteresis_are_logged_once_each(start):
    client = serve(start, driver() + device("h", "A2053", 4, values="20+sine(2 0.5)+noise(0.5)")
                   + instrument("t", "thermometer", 4, elements=1, period=0, alarm_high=21,
                                alarm_low=19, hysteresis=0.3, max_age="1h"))
    for alarm in ("high", "none", "low", "none"):
        row = wait_for(lambda: (row := client.channel("t.1"))["alarm"] == alarm and row)
        assert math.isfinite(row["value"])
    lines = client.gateway.log().splitlines()
    assert all(("good again" in a) != ("good again" in b) for a, b in zip(lines, lines[1:]))


def test_a_fast_flow_is_fitted_above_the_noise(acquire):
    readings = acquire(device("h", "A2053", 4, values="19+noise(0.01)", cooling=1.2, heating=15)
                       + instrument("f", "flowmeter", 4, element=1))
    assert readings["f.rate"] == pytest.approx(1.2, rel=0.02)


@pytest.mark.parametrize("slope, cooling", [(0.5, 0.4), (-0.03, 0.05)])
def test_a_flowmeter_needs_a_steady_temperature_to_begin_with(acquire, slope, cooling):
    readings = acquire(device("h", "A2053", 4, values=f"19+ramp({slope} 1000)", cooling=cooling)
                       + instrument("f", "flowmeter", 4, element=1))
    assert set(readings.values()) == {"no-signal"}


def test_a_further_spot_that_is_as_bright_leaves_all_unnamed(acquire):
    for third, good in ((110, False), (40, True)):
        readings = acquire(device("eye", "A2051", 5, spots="1234.5 987.6 2100 1500 500 500",
                                  source_elements="3 4 3", brightness=f"140 120 {third}")
                           + instrument("b", "bcam", 5))
        assert readings["b.1.x"] == (pytest.approx(1234.5, abs=0.5) if good else "no-signal")


def test_the_brighter_of_two_spots_must_be_clearly_so(acquire):
    for second, expected in ((120, pytest.approx(1234.5, abs=0.1)), (138, "no-signal")):
        eye = device("eye", "A2051", 5, spots="1234.5 987.6 2100 1500", brightness=f"140 {second}")
        assert acquire(eye + instrument("b", "bcam", 5, spots=1))["b.1.x"] == expected


def test_hot_pixels_do_not_stand_in_for_a_dead_source(acquire, tmp_path):
    pixels = bytearray([40]) * (COLUMNS * ROWS)
    pixels[50 * COLUMNS + 50:50 * COLUMNS + 52] = [70, 70]
    write_png(tmp_path / "hot.png", pixels)
    eye = device("eye", "A2051", 5, spots="1234.5 987.6", source_elements=3,
                 image=tmp_path / "hot.png")
    assert acquire(eye + instrument("b", "bcam", 5))["b.1.x"] == "no-signal"
    assert acquire(eye + instrument("b", "bcam", 5, spots=1))["b.1.x"] == pytest.approx(1234.5,
                                                                                        abs=0.1)


def test_acquire_prints_a_reading_however_long_the_next_takes(acquire):
    readings = acquire(HEAD + RTD + "max_age = 100ms\n"
                       + instrument("g", "gauge", 4, elements="1 2 3"), timing="real")
    assert readings["rtd.2"] == pytest.approx(21.5, abs=0.002)
