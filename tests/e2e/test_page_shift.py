"""The status page through a shift: problems, the journal, switching, comparing and aiming."""
from selenium.webdriver.common.keys import Keys

from browser import NAMES, NARROW
from harness import HEAD, RTD, bench, free_port, wait_for
from http_sites import CAMERA, MIXED_CAUSES, thermometer
from http_sites import serve_fixture  # noqa: F401
from sites import device, driver, instrument, real, section

TOKEN = "0123456789abcdef"


def test_three_broken_heads_are_three_faults_on_the_first_screen(browser, serve):
    text = "".join(driver(f"d{i}") for i in range(6))
    text += "".join(thermometer(f"row{i}", f"d{i}") for i in range(4))
    text += (device("head", "A2053", 1, "d3", values=45)
             + section("channel", "row3.1", alarm_high=30)
             + section("computed", "sum", formula="{row0.1} + {row1.1}")
             + section("cycle", "survey", steps="row0 row1 row2", period="200ms")
             + section("cycle", "hot", steps="row3", period="200ms"))
    client = serve(text)
    browser.visit(client.url, NARROW)
    browser.wait_for_list("#verdict", ["3 instruments with a fault, 1 instrument in alarm"])
    browser.wait_for_list(NAMES, ["row0", "row1", "row2", "row3", "survey", "sum", "hot"])
    assert browser.is_in_view(NAMES)
    browser.wait_for_list("[data-key='instrument survey'] .cause",
                          [f"row{i} on d{i}: no device" for i in range(3)])
    assert min(browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map((node) => node.offsetHeight)",
        "#views a, .tile.fault, #list select")) >= 44

    browser.execute_script("location.hash = 'driver=d2'")
    browser.wait_for_list(NAMES, ["row2", "survey"])
    assert browser.texts("#in-force a") == ["Driver: d2 ✕"]
    browser.execute_script("location.hash = 'instrument=hot'")
    browser.wait_for_list("#detail .note.alarm p", ["Too high row3 on d3, socket\xa01"])


def test_a_row_gives_each_channel_its_own_cause(browser, serve):
    client = serve(bench("manual") + MIXED_CAUSES)
    browser.visit(client.url)
    browser.wait_for_list("#instruments .cause b", [
        "cam.1.x, 1.y, 1.peak: ", "cam.2.x, 2.y, 2.peak: ", "mixed.1, 3: ", "mixed.2: "])
    for line in ["1.peak: The picture has fewer spots", "2.peak: A spot is saturated",
                 "3: An input is at the end", "mixed.2: The raw value is outside"]:
        browser.wait_for_text("#instruments .cause", line)


def test_a_cycle_lists_its_worst_steps_first(serve):
    names = [f"t{i}" for i in range(1, 14)]
    client = serve(bench() + section("channel", "rtd.1", warn_high=0)
                   + "".join(thermometer(name, branch=i + 1) for i, name in enumerate(names))
                   + section("cycle", "few", steps="rtd t2 t1", period="200ms")
                   + section("cycle", "all", steps="*", period="200ms"))
    client.wait_for_quality("t13.1", "no-device")
    for name, steps, count in [("few", ["t2", "t1", "rtd"], 3), ("all", names[:12], 14)]:
        cycle = client.get(f"/api/instruments/{name}")
        assert [step["name"] for step in cycle["troubled_steps"]] == steps
        assert cycle["troubled_step_count"] == count


def test_each_alarm_is_shown_and_a_refused_reload_too(browser, serve):
    text = (driver() + device("a", "A2053", 1, values="45 45 45 45 45 1 25")
            + instrument("rtd", "thermometer", 1, elements="1 2 3 4 5 6 7", period="200ms",
                         alarm_high=30, alarm_low=5, warn_high=24)
            + section("channel", "rtd.6", description="cold <b>inlet")
            + device("b", "A2057", 2) + instrument("io", "voltmeter", 2, outputs=5))
    client = serve(text)
    browser.visit(client.url)
    browser.wait_for_list("#instruments .pill", ["Too high", "Too low", "High", "Good"])
    browser.wait_for_text(".reading", "(alarm below 5 °C)cold <b>inlet")
    browser.wait_for_text(".reading", "binary 0101: bits 0, 2 on")
    browser.click(".tile.warning")
    browser.wait_for_list(".reading i", ["7"])
    assert client.get("/api/overview?search=rtd%E3%80%80cold")["matched"] == 1

    assert not client.gateway.reload(text + "<i>mistake\n" + client.section)
    browser.wait_for_text("#verdict", "A reload was refused")
    browser.wait_for_text("#notices", "earlier configuration still runs")
    assert client.gateway.reload(text + client.section)
    browser.wait_for_list("#notices p", [])


def test_a_rehearsal_and_a_disk_with_a_fault_are_announced(browser, serve, start, tmp_path):
    client = serve(bench() + section("cycle", "c", steps="rtd", results=tmp_path / "gone/r"))
    browser.visit(client.url)
    browser.wait_for_text("#verdict", "a disk has a fault")
    browser.wait_for_text("#notices .fault", "gone/r")
    client.gateway.kill()
    start(real(free_port()) + RTD + client.section, flags=["--simulate"],
          env={"TMPDIR": str(tmp_path)})
    browser.wait_for_list("#verdict", ["Rehearsal: All is well"])
    assert browser.texts("#notices b") == ["This is a rehearsal."]
    browser.visit(client.url + "#channel=rtd.1", NARROW)
    browser.wait_for_list("#detail-state .pill", ["Good", "Rehearsal"])
    assert browser.is_in_view("#detail-state .warning")


def test_switching_asks_first_and_the_journal_tells_of_it(browser, serve):
    client = serve(bench() + thermometer("broken")
                   + section("computed", "twice", formula="2 * {broken.1}"),
                   "control", f"token = {TOKEN}")
    browser.visit(client.url + "#instrument=broken")
    browser.wait_for_text("#verdict", "1 instrument with a fault")
    browser.click("#drivers button", "Power off")
    browser.press(Keys.ESCAPE)
    browser.click("#actions button", "Take out of service")
    browser.press("<b>cable cut", Keys.ENTER)
    browser.wait_for_text("#refusal", "token is missing or wrong")
    browser.type("#switch-token", TOKEN, Keys.ENTER)
    browser.wait_for_list("#verdict", ["All is well"])
    browser.wait_for_list("#instruments :is(.group, td.name a)",
                          ["rtd", "Out of service", "broken", "twice"])
    assert not client.get("/api/drivers/bench")["switched_off"]

    browser.click("#actions button", "Socket 1 off")
    browser.click("#confirm")
    browser.wait_for_text("#drivers", "Switched off: socket 1")
    browser.click("#actions a", "Its journal")
    browser.wait_for_list("#entries .pill", ["Operation", "Fault"])
    browser.type("#words", " CUT")
    browser.wait_for_list("#entries .pill", ["Operation"])
    browser.wait_for_text("#entries td", "<b>cable cut")
    browser.click("#entries a")
    browser.wait_for_text("#detail .note", "until someone puts it back")
    browser.click("#journal a", "Earlier")
    browser.wait_for_text("#journal-pager", "No entries")


def test_channels_share_a_plot_and_the_past_has_a_date(browser, serve):
    browser.visit(serve(bench() + section("channel", "rtd.1", alarm_high=90, warn_high=80)
                        + section("computed", "kelvin", formula="{rtd.1} + 273", unit="K")).url
                  + "#channel=kelvin")
    browser.click(".legend a", "Keep in the plot")
    browser.click(NAMES)
    browser.click(".legend a", "Plot all of rtd")
    wait_for(lambda: len(browser.texts(".plot:first-of-type .trace")) == 3)
    browser.wait_for_list("#channel h3", ["rtd.1 in °C", "kelvin in K"])
    upper, lower, trace = browser.execute_script(
        "return [...document.querySelectorAll('.limit text, .trace')].map(n => n.getBBox())")[:3]
    assert upper["y"] + upper["height"] <= lower["y"] + 1
    assert trace["x"] + trace["width"] < upper["x"]

    for text in ("day", "Earlier", "10 min"):
        browser.click("#channel .ranges a", text)
    browser.wait_for_text(".past", browser.execute_script(
        "return new Date(Date.now() - 86400e3).toLocaleDateString('sv')"))
    browser.click("#channel .ranges a", "Now")
    browser.wait_for_list(".past", [])


def test_a_live_picture_stops_by_itself(browser, serve, start):
    client = serve(bench() + CAMERA, "measure")
    browser.visit(client.url + "#instrument=cam")
    browser.click("#aim", "Live picture")
    wait_for(lambda: client.get("/api/instruments/cam")["channels"][0]["readings"] >= 2)
    browser.wait_for_list(".live #marks text", ["1", "2"])
    assert client.channel("rtd.1")["quality"] == "good"
    browser.execute_script("const now = Date.now; Date.now = () => now() + 300e3")
    browser.wait_for_text("#aim-status", "Stopped: 5 min have passed")

    client.gateway.kill()
    browser.click("[data-save=daq]")
    browser.wait_for_text("#picture-note", "Not saved")
    start(bench() + CAMERA + client.section)
    browser.wait_for_list("#picture-note", ["The camera has given no picture for these readings."])


def test_a_slow_cycle_shows_its_progress_and_waits_for_its_driver(browser, serve, start):
    port = free_port()
    hardware = driver(listen=port) + HEAD
    relay = start(hardware)
    client = serve(real(port) + RTD + section("cycle", "slow", steps="rtd", period="1h")
                   + driver("mute") + section("fault", "f", kind="silent", driver="mute")
                   + thermometer("held", "mute", period="manual")
                   + section("cycle", "long", steps="held", period="manual"), "measure")
    browser.visit(client.url + "#instrument=long")
    browser.click("#measure", "Measure now")
    browser.wait_for_text("#outcome", "Running: 0 of 1 steps done")
    client.wait_for_quality("rtd.1")
    relay.kill()
    client.wait_for_quality("rtd.1", "link-down")
    start(hardware)
    browser.wait_for_list("[data-key='instrument rtd'] .pill", ["Waiting"])
