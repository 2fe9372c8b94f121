"""The status page, in a real browser."""
import functools
import http.server
import signal
import threading

from browser import NAMES
from harness import bench, free_port, wait_for
from http_sites import AWKWARD, AWKWARD_UNIT, CAMERA, dead_driver, thermometer
from http_sites import serve_fixture  # noqa: F401


def test_problems_come_first_and_are_explained(browser, serve):
    client = serve(bench() + AWKWARD + "[channel rtd.3]\nalarm_high = 23\n" + dead_driver()
                   + thermometer("fine", socket=4) + thermometer("unplugged")
                   + f"[modbus]\nlisten = {free_port()}\n")
    browser.visit(client.url)
    browser.wait_for_list("#instruments .pill", ["Link down", "No device", "Too high", "Good"])
    assert browser.texts(NAMES) == ["far", "unplugged", "rtd", "fine"]
    browser.wait_for_list("#drivers .name", ["dead", "bench"])
    browser.wait_for_text("#verdict", "1 driver down, 2 instruments with a fault, 1 instrument in")
    assert browser.texts("#buses b") == ["modbus", "http"]
    browser.wait_for_text("#events", "dead")

    browser.click("#instruments tr.fault .cause")
    browser.wait_for_text("#detail .note", "refused")
    assert browser.texts("#channels .value") == ["—"] and not browser.texts("#measure")
    browser.click(".tile.fault")
    browser.wait_for_list(NAMES, ["far", "unplugged"])
    browser.click("#driver option[value=bench]")
    browser.wait_for_list(NAMES, ["unplugged"])
    browser.click("#pager a")
    browser.type("#search", "hall")
    browser.wait_for_list(NAMES, ["rtd"])

    browser.click(NAMES)
    browser.wait_for_text("#addresses", "1004")
    assert browser.texts("#channel h3") == [
        f"rtd.2 in {AWKWARD_UNIT}<img src=x onerror=document.title=1> hall"]
    wait_for(lambda: "L" in browser.attribute(".plot .trace", "d"))
    browser.click("#channels tbody tr:nth-child(3)")
    browser.wait_for_text("#channel .limits", "above 23 °C")
    assert browser.get_log("browser") == []
    assert all(url.startswith(client.url) for url in browser.execute_script(
        "return performance.getEntriesByType('resource').map((entry) => entry.name)"))


def test_measuring_brings_the_image_with_its_spots(browser, serve):
    client = serve(bench("manual") + CAMERA, "measure", "token = 0123456789abcdef")
    browser.visit(client.url + "/#instrument=cam")
    browser.wait_for_text("#detail-head .pill", "Waiting")
    browser.click("#measure")
    browser.wait_for_text("#outcome", "token is missing or wrong")
    assert browser.texts("#outcome.fault")
    browser.type("#token", "0123456789abcdef\n")
    browser.wait_for_text("#outcome.good", "Measured at")
    browser.wait_for_list("#marks text", ["1", "2"])
    corner, *spots = browser.execute_script("""
        const pixels = document.querySelector('#picture canvas').getContext('2d');
        const places = [...document.querySelectorAll('#marks rect:not(.bounds)')]
            .map((mark) => mark.getBBox())
            .map(({x, y, width, height}) => [x + width / 2, y + height / 2]);
        return [[30, 10], ...places].map(([x, y]) => pixels.getImageData(x, y, 1, 1).data[0]);""")
    assert min(spots) > corner + 30


def test_a_lost_gateway_is_plain_to_see(browser, serve, start):
    client = serve(access="measure")
    browser.visit(client.url + "#instrument=rtd")
    browser.wait_for_text("#verdict", "All is well")
    client.gateway.process.send_signal(signal.SIGSTOP)
    try:
        browser.click("#measure")
        browser.wait_for_text("#lost", "Lost the gateway: it does not answer")
        browser.wait_for_text("#outcome.fault", "No answer came")
    finally:
        client.gateway.kill()
    browser.wait_for_text("#lost", "cannot be reached")
    assert browser.title.startswith("No connection")
    assert browser.style("main", "filter") == "grayscale(1)"
    assert browser.style(".value", "text-decoration-line") == "line-through"
    start(bench() + client.section)
    browser.wait_for_text("#verdict", "All is well")
    assert not browser.texts("#lost")
    assert browser.style("main", "filter") == "none"


def test_a_page_from_elsewhere_gets_nowhere(browser, serve, tmp_path):
    client = serve(bench("manual"), "control")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", free_port()), handler) as elsewhere:
        threading.Thread(target=elsewhere.serve_forever, daemon=True).start()
        browser.visit(f"http://127.0.0.1:{elsewhere.server_port}/")
        browser.execute_script("fetch(arguments[0], {method: 'POST', mode: 'no-cors'})",
                               client.url + "/api/instruments/rtd/acquire")
        wait_for(lambda: client.counter("http_foreign_requests") == 1)
        elsewhere.shutdown()
    assert client.channel("rtd.1")["readings"] == 0
    browser.visit(client.url.replace("127.0.0.1", "rebound.test") + "/api/channels")
    assert "`hosts`" in browser.page_source and "rtd.1" not in browser.page_source
