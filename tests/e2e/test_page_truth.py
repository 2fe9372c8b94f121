"""The status page must not mislead."""
import time

import pytest

from browser import NAMES
from harness import HEAD, RTD, bench, free_port, wait_for
from http_sites import dead_driver
from http_sites import serve_fixture  # noqa: F401
from sites import device, driver, instrument, real, section


def heads(values="open open open open 45 20"):
    return (driver() + device("a", "A2053", 1, values=values)
            + instrument("broken", "thermometer", 1, elements="1 2 3 4 5 6", alarm_high=30)
            + device("b", "A2053", 2, values="20 " * 10 + "open")
            + instrument("long", "thermometer", 2, elements="1 2 3 4 5 6 7 8 9 10 11")
            + section("channel", "long.9", description="Kühlung Süd", warn_high=10)
            + section("computed", "twice", formula="2 * {long.1}", unit="K")
            + section("modbus", listen=free_port()))


def test_a_fault_hides_no_alarm_and_each_channel_can_be_found(browser, serve):
    browser.visit(serve(heads()).url)
    browser.wait_for_text("#verdict", "2 instruments with a fault, 1 instrument in alarm, "
                                      "1 instrument with a warning")
    browser.wait_for_list("#tiles b", ["3", "2", "1", "1", "0", "1"])
    assert browser.texts("#instruments .pill") == [
        "Out of range", "Too high", "Out of range", "High", "Good"]
    assert browser.texts("#instruments .cause b") == ["broken.1, 2, 3, 4: ", "long.11: "]
    assert [round(float(value)) for value in browser.texts("#instruments .value")] == [
        45, 20, 20, 20, 20, 20, 40]
    assert "never" not in browser.texts("#instruments .age")

    browser.click("#instruments tr:nth-child(2) a")
    browser.wait_for_text("#detail .note", "Check the sensor")
    assert browser.texts("#channels [aria-current] a") == ["long.11"]
    assert browser.is_in_view("#channels [aria-current]")

    browser.click(".tile.alarm")
    browser.wait_for_list(NAMES, ["broken"])
    browser.click(".tile.alarm")
    browser.type("#search", "SÜD l*g")
    browser.wait_for_list("#instruments :is(td.name a, .reading q)", ["long", "Kühlung Süd"])
    browser.click(NAMES)
    browser.wait_for_text("#channel h3", "long.9")
    browser.wait_for_list(".limit.warning.beyond text", ["↓ 10"])

    browser.execute_script("location.hash = 'channel=twice'")
    browser.wait_for_list("#detail .facts a", ["long.1"])
    browser.execute_script("location.hash = 'instrument=long&channel=long.12'")
    browser.wait_for_list("#no-channel", ["long has no channel long.12."])
    assert not browser.texts("#channel h3")
    browser.execute_script("location.hash = 'channel=nothing'")
    browser.wait_for_text("#detail .note", "no channel of this name")


def test_an_alarm_moves_nothing_in_the_panel(browser, serve):
    text = bench() + section("modbus", listen=free_port())
    client = serve(text)
    client.wait_for_quality("rtd.1")
    browser.visit(client.url + "#instrument=rtd")
    browser.wait_for_text("#addresses code", "register 1000")
    browser.click("[data-copy=modbus]")
    browser.wait_for_text("[data-copy=modbus]", "Copied")
    places = [browser.rect(part) for part in ("#channels", "#addresses")]
    assert client.gateway.reload(text + "[channel rtd.3]\nalarm_high = 23\n" + client.section)
    browser.wait_for_text("#detail .note", "rtd.3")
    assert browser.execute_script("return String(getSelection())") == "unit 1, register 1000"
    assert [browser.rect(part) for part in ("#channels", "#addresses")] == places


def test_a_manual_instrument_tells_its_own_story(browser, serve, start):
    port = free_port()
    hardware = driver(listen=port) + HEAD
    relay = start(hardware)
    browser.visit(serve(real(port) + RTD + "period = manual\n", "measure").url + "#instrument=rtd")
    browser.wait_for_text("#detail .note", "Not measured yet")
    browser.wait_for_text("#verdict", "All is well")
    browser.click("#measure")
    browser.wait_for_list(".plot .dot", [""])
    relay.kill()
    browser.wait_for_text("#detail .note", "Driver bench: ")
    browser.click("#measure")
    browser.wait_for_text("#outcome.fault", "Failed at")
    start(hardware)
    browser.wait_for_text("#detail .note", "Last measured at")
    browser.wait_for_list("#outcome", [""])


def cameras(spots="1234.5 987.6 2100 1500", plugged=True, **keys):
    eye = device("eye", "A2048", 5, source="lamp", spots=spots) if plugged else ""
    return (driver(timing="instant") + eye + device("lamp", "A2048", 6)
            + instrument("cam", "bcam", 5, source_socket=6, **keys))


def test_a_picture_says_when_it_is_not_that_of_the_readings(browser, serve, tmp_path):
    client = serve(cameras(period="manual"), "measure")
    client.acquire("cam")
    browser.visit(client.url + "#instrument=cam")
    browser.wait_for_list("#picture:not(.outdated) #marks text", ["1", "2"])

    shown = client.request("GET", "/api/instruments/cam/image.daq").body
    taken = client.get("/api/instruments/cam")["image"]["time"]
    browser.execute_cdp_cmd("Network.enable", {})
    browser.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*.png"]})
    assert client.gateway.reload(cameras("2100 1500", period="manual") + client.section)
    client.acquire("cam")
    browser.wait_for_text(".outdated #picture-note", "did not come")
    browser.execute_cdp_cmd("Browser.setDownloadBehavior",
                            {"behavior": "allow", "downloadPath": str(tmp_path)})
    browser.click("[data-save=daq]")
    saved, = wait_for(lambda: list(tmp_path.glob("cam_*Z.daq")))
    assert time.strftime("%Y%m%dT%H%M%S", time.gmtime(taken)) in saved.name
    wait_for(lambda: saved.read_bytes() == shown)
    browser.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})

    browser.wait_for_list("#picture:not(.outdated) #marks .bad", [""])
    browser.wait_for_text("#detail .note", "light source on bench, socket\xa06")
    assert client.gateway.reload(cameras(plugged=False, period="manual") + client.section)
    client.acquire("cam")
    browser.wait_for_text(".outdated #picture-note", "earlier measurement")


def test_the_driver_at_fault_is_the_one_that_is_named(browser, serve):
    client = serve(cameras(period="200ms", track="yes") + dead_driver()
                   + instrument("across", "bcam", 7, source_driver="dead", source_socket=2))
    browser.visit(client.url + "#instrument=cam")
    browser.wait_for_text(".outdated #picture-note", "readings are newer")
    browser.wait_for_list("#drivers .tally", ["2 fault", "1 good"])
    assert [cause.split(":")[0] for cause in browser.texts("#instruments .cause")] == [
        "Driver dead"] * 2
    browser.click("#drivers a")
    browser.wait_for_list("#tiles b", ["2", "2", "0", "0", "0", "0"])


def test_ticks_differ_and_fit(browser, serve):
    browser.visit(serve().url)
    for low, high in [(1.999e-5, 2.001e-5), (-2.001e-5, -1.999e-5), (-123456.7, -123456.7),
                      (0, 0), (-3e12, 1e9), (0.00099, 0.00101)]:
        ticks = browser.execute_async_script("""
            const [low, high, done] = arguments;
            const {plot} = await import('./page/plot.js');
            const view = {from: 0, to: 600, width: 330, limits: []};
            const drawn = document.body.appendChild(plot([{points: [[1, low], [2, high]]}], view));
            done([...drawn.querySelectorAll('.tick')].map((t) => [t.textContent, t.getBBox().x]));
            """, low, high)
        values = [float(text) for text, _ in ticks]
        steps = [after - before for before, after in zip(values, values[1:])]
        assert values[0] <= low + 1e-12 and high <= values[-1] + 1e-12
        assert steps == pytest.approx([steps[0]] * len(steps), rel=1e-3, abs=0) and steps[0] > 0
        assert min(left for _, left in ticks) >= 0


def test_a_cycle_and_a_picture_that_was_dropped(browser, serve, tmp_path):
    large = "".join(instrument(f"large{i}", "camera", 1, sensor="ICX424") for i in range(3))
    client = serve(cameras() + device("big", "camera", 1, sensor="ICX424") + large
                   + section("gateway", image_memory="1M")
                   + section("cycle", "survey", steps="*", period="manual",
                             results=tmp_path / "gone/r"), "measure")
    browser.visit(client.url + "#instrument=survey")
    browser.wait_for_list("#instruments .pill", ["Waiting"] * 5)
    browser.wait_for_text("#verdict", "All is well")
    browser.click("#measure")
    browser.wait_for_list("#instruments .pill", ["Failed"] + ["Good"] * 4)
    browser.wait_for_text("#detail .note", "gone/r")
    browser.click("#detail .facts a")
    browser.wait_for_text("#picture-note", "no longer has")
