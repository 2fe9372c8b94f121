"""The status page by keyboard, with the Back button, and on a telephone."""
from selenium.webdriver.common.keys import Keys

from browser import NAMES, NARROW
from harness import bench, free_port, wait_for
from http_sites import dead_driver, large_site, thermometer
from http_sites import serve_fixture  # noqa: F401
from sites import section


def test_a_large_installation_by_keyboard(browser, serve):
    client = serve(large_site(), "measure")
    browser.visit(client.url)
    browser.wait_for_text("#gateway", "48,000 channels")
    assert browser.execute_script("return document.querySelectorAll('*').length") < 2000
    browser.type("#pager .end a:last-child", Keys.ENTER, Keys.ENTER)
    browser.wait_for_list(NAMES, [f"t{i}" for i in range(100, 150)])
    assert browser.focus() == "Next ›"

    row = "#instruments [data-key='instrument t140']"
    browser.type(f"{row} a", Keys.ENTER)
    wait_for(lambda: browser.execute_script("return document.activeElement.id") == "detail-title")
    assert browser.is_in_view(row) and browser.is_in_view("#detail-title")
    browser.press(Keys.TAB, Keys.TAB)
    assert browser.focus() == "Measure now"
    browser.press(Keys.ESCAPE)
    assert not browser.texts("#detail") and browser.focus() == "t140" and browser.is_in_view(row)

    client.acquire("t4000")
    browser.wait_for_list(NAMES, [f"t{i}" for i in range(99, 149)])
    assert browser.focus() == "t140"

    browser.type("#driver-note a", Keys.ENTER)
    browser.type("#drivers [data-key=d39] a", Keys.ENTER)
    browser.wait_for_text(NAMES, "t4680")
    assert browser.is_in_view(NAMES) and browser.focus() == "d39"
    browser.execute_script("location.hash = 'severity=fault&offset=50'")
    browser.wait_for_list(NAMES, ["t4000"])


def test_back_undoes_each_choice(browser, serve):
    browser.visit(serve(bench() + thermometer("fine", socket=4) + dead_driver()).url)
    browser.wait_for_list("#tiles b", ["3", "1", "0", "0", "0", "2"])
    browser.execute_script("""
        document.querySelector('.tile.good').click();
        document.querySelector('#drivers [data-key=bench] a').click();""")
    assert browser.current_url.endswith("#severity=good&driver=bench")
    browser.type("#search", "fin")
    browser.wait_for_list(NAMES, ["fine"])
    browser.click(NAMES)
    browser.wait_for_text("#detail-title", "fine")

    browser.back()
    browser.wait_for_list("#detail", [])
    assert browser.texts(NAMES) == ["fine"]
    browser.back()
    browser.wait_for_list(NAMES, ["rtd", "fine"])
    assert browser.attribute("#search", "value") == ""
    browser.back()
    wait_for(lambda: browser.current_url.endswith("#severity=good"))
    browser.back()
    browser.wait_for_list(NAMES, ["far", "rtd", "fine"])
    browser.forward()
    browser.wait_for_list(".tile[aria-current] b", ["2"])


def squeezed(browser):
    """Texts that are cut off at the side, or that run to a line for every few letters."""
    return browser.execute_script("""
        const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
        const range = new Range(), found = [];
        for (let text; text = walker.nextNode();) {
            if (!text.parentElement.checkVisibility({visibilityProperty: true})) continue;
            range.selectNode(text);
            const lines = [...range.getClientRects()].filter(({width}) => width > 0);
            if (lines.some(({left, right}) => left < 0 || right > innerWidth - 10) ||
                lines.length > 2 + text.data.trim().length / 10) found.push(text.data);
        }
        return found;""")


def test_everything_fits_on_a_telephone(browser, serve):
    name = "barrel_outer_sector_thirteen"
    client = serve(bench() + dead_driver() + section("modbus", listen=free_port())
                   + thermometer(name, socket=4, elements="1 2 3")
                   + section("channel", f"{name}.1", unit="litres per minute", scale=-1e4,
                             alarm_low=-1, warn_low=0), "measure")
    browser.visit(client.url, NARROW)
    browser.wait_for_list("#instruments .pill", ["Link down", "Too low", "Good"])
    browser.wait_for_text("#instruments .reading", "litres per minute")
    assert squeezed(browser) == []
    row = f"#instruments [data-key='instrument {name}'] a"
    browser.click(row)
    place = browser.execute_script("return scrollY")
    browser.wait_for_text("#channel .limits", "below -1")
    assert squeezed(browser) == [] and browser.is_in_view("#channels .unit:not(th)")
    browser.click("#detail-close a")
    assert browser.is_in_view(row) and browser.execute_script("return scrollY") == place


def test_the_plot_reaches_back_a_year_and_saves_its_range(browser, serve, tmp_path):
    client = serve(bench() + section("history", file=tmp_path / "history.db"))
    browser.visit(client.url + "#channel=rtd.2")
    browser.click(".choices [data-key=year]")
    browser.wait_for_list(".choices [aria-current]", ["year"])
    wait_for(lambda: browser.texts(".plot .tick"))
    address = browser.attribute("#channel a[download]", "href")
    begin, end = (float(part.split("=")[1]) for part in address.split("?")[1].split("&"))
    assert round((end - begin) / 86400) == 365
    assert b",rtd.2,degC,21." in client.request("GET", address).body
    browser.click("[data-key='‹ Earlier']")
    browser.wait_for_text(".plot .notice", "No good readings")
