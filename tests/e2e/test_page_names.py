"""The status page writes a user's names as they are, and finds the words that it shows."""
from harness import bench
from http_sites import serve_fixture  # noqa: F401
from sites import instrument, section


def test_a_name_that_begins_a_cause_keeps_its_case(browser, serve):
    client = serve(bench() + instrument("row1", "thermometer", 2)
                   + section("cycle", "round", steps="row1", period="manual", channels="yes")
                   + section("channel", "round.runs", max_age="300ms"), "control")
    client.acquire("round")
    for value in "off", "on":  # the step is then waiting, and only the cycle has a fault
        client.operate(operation="service", target="row1", value=value)
    client.wait_for_quality("round.runs", "stale")
    browser.visit(client.url)
    browser.wait_for_text("[data-key='instrument round'] .pill", "Stale")
    assert browser.texts("[data-key='instrument round'] .cause")[0].startswith("row1: ")


def test_the_journal_finds_an_entry_by_its_label(browser, serve):
    client = serve(bench() + section("channel", "rtd.3", alarm_high=22))
    browser.visit(client.url + "/#view=journal&words=Too+high")
    browser.wait_for_list("#entries .pill", ["Too high"])
