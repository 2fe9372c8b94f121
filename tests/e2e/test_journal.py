"""The journal of a running gateway, through /api/journal."""
import shutil
from urllib.parse import quote

import pytest

from harness import ROOT, bench, wait_for
from http_sites import dead_driver, thermometer
from http_sites import serve_fixture  # noqa: F401
from machine_faults import FULL, HANGS, MachineFaults
from sites import device, driver, instrument, section

ALARM = "[channel rtd.3]\nalarm_high = 22\n"
MISSING = thermometer("lost", socket=2, elements="1 2")


@pytest.fixture(name="state")
def state_fixture(tmp_path):
    return f"[gateway]\nstate_dir = {tmp_path / 'state'}\n"


def entries(client, query="", **fields):
    return [entry for entry in client.get("/api/journal" + query)
            if fields.items() <= entry.items()]


def wait_for_entry(client, **fields):
    return wait_for(lambda: entries(client, **fields), what=fields)[0]


def test_a_fault_is_recorded_where_it_arises(serve):
    formulas = "[computed a]\nformula = {far.1} + 1\n[computed b]\nformula = {lost.1} + 1\n"
    client = serve(bench() + ALARM + MISSING + dead_driver() + formulas)
    assert "refused" in wait_for_entry(client, subject="dead", kind="driver", ended=None)["text"]
    assert "lost.2" in wait_for_entry(client, subject="lost", severity="fault")["text"]
    alarm = wait_for_entry(client, subject="rtd.3", severity="alarm", count=1)
    assert alarm["text"].endswith("degC; the limit is 22")
    listed = entries(client)
    assert sorted(entry["subject"] for entry in listed) == ["dead", "gateway", "lost", "rtd.3"]

    assert entries(client, "?match=rtd") == entries(client, "?severity=alarm") == [alarm]
    assert len(entries(client, "?match=rtd.3&match=l*")) == 2
    assert entries(client, "?limit=1") == listed[:1]
    assert entries(client, f"?before={listed[0]['id']}") == listed[1:]
    assert entries(client, "?from=4000000000") == listed[:-1]
    assert listed[-1] in entries(client, f"?to={listed[-1]['began']}")
    assert entries(client, "?to=1") == []
    for query in ["from=x", "from=2&to=1", "from=1800000000000", "limit=-1", "severity=bad"]:
        assert client.request("GET", "/api/journal?" + query).status == 400, query


def test_stale_readings_go_under_the_silent_driver_of_their_light_source(serve):
    text = (driver(timing="instant") + device("eye", "A2048", 5, source="lamp", spots="1200 900")
            + driver("far", timing="instant") + device("lamp", "A2048", 6, "far")
            + instrument("lit", "bcam", 5, source_driver="far", source_socket=6, spots=1,
                         period="200ms", max_age="2s"))
    client = serve(text)
    client.wait_for_quality("lit.1.x")
    assert client.gateway.reload(text + section("fault", "f", kind="silent", driver="far")
                                 + client.section)
    entry, = wait_for(lambda: entries(client, kind="stale") or entries(client, kind="driver"), 60)
    assert entry["subject"] == "far"


def test_the_search_finds_every_word_that_the_page_shows(serve):
    limits = "[channel rtd.1]\nalarm_low = 90\n[channel rtd.2]\nwarn_high = 0\n"
    client = serve(bench() + ALARM + limits + MISSING)
    wait_for(lambda: len(entries(client, ended=None)) == 4)
    assert not client.gateway.reload("nonsense")
    assert client.gateway.reload(bench() + ALARM + limits + client.section)
    for words, subjects in {"Too high": ["rtd.3"], "too LOW": ["rtd.1"], "No device": ["lost"],
                            "High": ["rtd.2", "rtd.3"], "reload removed it": ["lost"]}.items():
        found = entries(client, "?search=" + quote(words))
        assert sorted(entry["subject"] for entry in found) == subjects, words
    for entry in entries(client):
        for shown in entry["label"], entry["text"]:
            found = entries(client, "?search=" + quote(shown))
            assert entry["id"] in [each["id"] for each in found], shown
    assert {entry["label"] for entry in entries(client)} == {
        "Start", "Too high", "Too low", "High", "Fault", "Reload refused", "Reload"}


def test_an_alarm_that_clears_during_an_outage_ends(serve):
    client = serve(bench() + ALARM, "control")
    wait_for_entry(client, subject="rtd.3", ended=None)
    client.operate(operation="power", target="bench", value="off")
    assert client.gateway.reload(bench() + ALARM.replace("22", "30") + client.section)
    client.operate(operation="power", target="bench", value="on")
    client.wait_for_quality("rtd.3")
    [alarm] = entries(client, subject="rtd.3")
    assert alarm["ended"] and "readings ceased" in alarm["text"]
    client.gateway.wait_for_log("rtd.3: good again")


def test_reloads_are_recorded_and_end_what_they_remove(serve):
    client = serve(bench() + MISSING + "[computed a]\nformula = {rtd.1}\nalarm_low = 90\n"
                   + dead_driver())
    wait_for(lambda: len(entries(client, ended=None)) == 3)
    assert not client.gateway.reload(bench() + "perido = 1\n" + client.section)
    health = client.get("/api/health")
    assert health["reload_refused"] and "perido" in health["reload_error"]
    assert health["reload_error"] in wait_for_entry(client, kind="refused-reload")["text"]
    assert client.gateway.reload(bench() + client.section)
    health = client.get("/api/health")
    assert (health["reload_refused"], health["reload_error"]) == (False, "")
    assert entries(client, kind="reload") and not entries(client, ended=None)
    assert sum("a reload removed it" in entry["text"] for entry in entries(client)) == 3


def test_a_noted_measurement_that_fails_is_entered_with_its_cause(serve):
    client = serve(bench("manual"), "control")
    assert client.operate(operation="acquire", target="rtd", note="first").status == 200
    assert client.operate(operation="service", target="rtd", value="off").status == 200
    for note in ["", "second"]:
        assert client.operate(operation="acquire", target="rtd", note=note).status != 200
    failed, asked, _, first = [entry["text"] for entry in entries(client, kind="operation")]
    assert first.endswith("note: first") and asked.endswith("note: second")
    cause, _, rest = failed.partition("): ")
    assert cause.startswith("failed (") and "out of service" in cause and rest == asked


def test_switches_and_their_notes_outlive_a_stop_and_a_crash(serve, state, tmp_path):
    text = state + bench() + ALARM + dead_driver()
    client = serve(text, "control")
    wait_for_entry(client, subject="rtd.3")
    wait_for_entry(client, subject="dead")
    off = {"operation": "power", "socket": 2, "value": "off"}
    assert client.operate(**off, target="bench", note="Kabel geprüft\x1b[2J").status == 200
    assert client.operate(**off, target="dead").status == 502
    for note in [7, "x" * 401]:
        assert "bad note" in client.operate(**off, target="bench", note=note).json()["error"]
    failed, done = entries(client, kind="operation")
    assert failed["text"].startswith("failed")
    assert "off; by http, 127.0.0.1" in done["text"] and done["text"].endswith("geprüft?[2J")
    assert client.gateway.stop() == 0

    client = serve(text)
    assert entries(client, kind="operation") == [failed, done]
    assert "socket 2 stays switched off" in client.gateway.log()
    assert client.get("/api/drivers/bench")["sockets_off"] == [2]
    assert client.metrics()['lwgate_driver_sockets_off{driver="bench"}'] == 1
    alarm = wait_for_entry(client, subject="rtd.3", ended=None)
    wait_for(lambda: f"\n{alarm['id']}\t" in (tmp_path / "state/journal").read_text())
    client.gateway.kill()

    client = serve(text)
    assert [entry["kind"] for entry in entries(client, "?match=gateway")] == [
        "start", "crash", "start", "stop", "start"]
    crashed, stopped = entries(client, subject="rtd.3")[-2:]
    assert "gateway stopped" in stopped["text"] and "crash" in crashed["text"]
    assert crashed["ended"] == entries(client, kind="crash")[0]["began"]


@pytest.mark.parametrize("fault", [FULL, HANGS])
def test_it_is_served_while_its_disk_fails_and_saved_afterwards(serve, state, tmp_path, fault):
    faults, path = MachineFaults(tmp_path), tmp_path / "state/journal"
    client = serve(state + bench(), "control", env=faults.environment())
    wait_for(path.exists)
    with faults.disk(path, fault):
        assert client.operate(operation="run", value="off", note="in the dark").status == 200
        assert str(path) in wait_for_entry(client, kind="disk", ended=None)["text"]
    wait_for(lambda: not entries(client, ended=None))
    assert path.read_text().count("in the dark") == 1


def test_it_follows_a_reload_to_another_folder(serve, state, tmp_path):
    client = serve(bench())
    assert client.gateway.reload(state + bench() + client.section)
    assert client.gateway.stop() == 0
    assert [entry["kind"] for entry in entries(serve(state + bench()))] == [
        "start", "stop", "reload", "start"]


def test_a_stored_journal_opens_whole(serve, state, tmp_path):
    shutil.copytree(ROOT / "tests/stored/journal-1", tmp_path / "state")
    lines = (tmp_path / "state/journal").read_text().splitlines()
    stored = {int(row[0]): row for line in lines if len(row := line.split("\t")) == 10}
    client = serve(state + bench())
    served = entries(client)[1:]
    assert len(served) == len(stored) > 10
    for entry in served:
        _, kind, began, ended, _, count, _, subject, text, _ = stored[entry["id"]]
        assert [entry[key] for key in ["kind", "subject", "count", "began", "ended"]] == [
            kind, subject, int(count), int(began) / 1000, int(ended) / 1000]
        assert entry["text"].startswith(text)
