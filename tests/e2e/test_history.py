"""The history file, through the running gateway."""
import contextlib
import csv
import io
import re
import resource
import sqlite3
import time

import pytest

from harness import bench, lwgate, wait_for
from http_client import Client, section as http_section
from http_sites import AWKWARD, AWKWARD_UNIT
from http_sites import serve_fixture  # noqa: F401
from machine_faults import FULL, HANGS, READ_ERRORS, MachineFaults
from sites import section


@pytest.fixture
def file(tmp_path):
    return tmp_path / "history.db"


@pytest.fixture
def faults(tmp_path):
    return MachineFaults(tmp_path)


@pytest.fixture
def serve_with_faults(start, faults):
    with contextlib.ExitStack() as clients:
        def serve(text):
            http, address = http_section("control", "")
            client = clients.enter_context(contextlib.closing(Client(address)))
            client.section, client.gateway = http, start(text + http, env=faults.environment())
            return client

        yield serve


READER, WRITER = "BEGIN; SELECT * FROM series", "BEGIN EXCLUSIVE"


@contextlib.contextmanager
def locked(file, sql):
    with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as other:
        other.executescript(sql)
        yield


def site(file, batch="100ms", limit="500M"):
    return bench() + section("history", file=file, batch=batch, limit=limit)


def points(client, name="rtd.2", query=""):
    return client.get(f"/api/channels/{name}/history?from=0{query}")


def good(client, name="rtd.2", query=""):
    return [point for point in points(client, name, query) if point[1] is not None]


def gaps(client):
    return [moment for moment, value in points(client) if value is None]


def refusal(client):
    reply = client.request("GET", "/api/channels/rtd.2/history?from=0")
    assert reply.status == 503
    return reply.json()["error"]


def wait_for_readings(client, count, name="rtd.2"):
    return wait_for(lambda: len(found := good(client, name)) >= count and found)


def wait_for_a_write(client):
    """Until everything that has been read so far is in the file."""
    batches = client.counter("history_batches")
    wait_for(lambda: client.counter("history_batches") >= batches + 2)


def health(client):
    return next(bus for bus in client.get("/api/health")["buses"] if bus["name"] == "history")


@pytest.mark.parametrize("end, batch", [("kill", "100ms"), ("stop", "1h")])
def test_readings_outlast_the_gateway_and_its_absence_is_a_gap(serve, file, end, batch):
    client = serve(site(file, batch))
    before = wait_for_readings(client, 3)
    if end == "kill":
        wait_for_a_write(client)
    getattr(client.gateway, end)()
    ended = time.time()

    client = serve(site(file, batch))
    after = wait_for(lambda: (found := points(client))[-1][0] > ended and found[-1][1] and found)
    assert after[:len(before)] == before
    assert [moment <= ended + 0.002 for moment, value in after if value is None] == [True]
    assert sorted({moment for moment, _ in after}) == [moment for moment, _ in after]


def test_history_follows_a_name_and_keeps_units_apart(serve, file):
    client = serve(site(file))
    before = wait_for_readings(client, 2)
    client.gateway.stop()
    moved = site(file).replace("elements = 1 2 3", "elements = 2 3")
    client = serve(moved)
    assert client.channel("rtd.2")["number"] == 0
    assert client.gateway.reload(moved + "[channel rtd.3]\nunit = K\noffset = 273.15\n"
                                 + client.section)
    after = wait_for_readings(client, len(good(client)) + 2)
    assert after[:len(before)] == before
    assert [value for _, value in after] == pytest.approx([21.5] * len(after), abs=0.05)
    kelvin = wait_for_readings(client, 1, "rtd.3")
    assert [value for _, value in kelvin] == pytest.approx([296.4] * len(kelvin), abs=0.05)
    *celsius, last = points(client, "rtd.3", "&unit=degC")
    assert celsius[0][1] == pytest.approx(23.25, abs=0.05) and last[1] is None
    client.gateway.wait_for_log('rtd.3 starts a new line in the unit "K"')


@pytest.mark.parametrize("stored", [True, False])
def test_a_range_comes_as_json_and_as_csv(serve, file, stored):
    client = serve((site(file) if stored else bench()) + AWKWARD, "control")
    assert client.get("/api/health")["history_stored"] == stored
    wait_for_readings(client, 2)
    client.operate(operation="run", value="off")
    client.wait_for_quality("rtd.2", "stopped")
    *_, reading, gap = whole = points(client)
    path = "/api/channels/rtd.2/history"
    assert [value for _, value in client.get(path)] == [value for _, value in whole]
    assert len(client.get(f"{path}?from={reading[0] - 0.01}")) == 2
    assert len(client.get(f"{path}?to={whole[0][0] + 0.01}")) == 1
    assert client.get(f"{path}?from={gap[0] + 1}&to=1e300") == [
        [pytest.approx(gap[0], abs=0.002), None]]
    inside = client.request("GET", f"{path}.csv?from={gap[0] + 1}").body.decode().splitlines()
    assert len(inside) == 2 and inside[1].endswith(",stopped")

    for query, separator, point in [("", ",", "."), ("?decimal=comma", ";", ",")]:
        text = client.request("GET", f"{path}.csv{query}").body.decode()
        *_, row, last = rows = list(csv.DictReader(io.StringIO(text), delimiter=separator))
        assert len(rows) == len(whole)
        assert row["value"] == row["min"] == row["max"] == f"{reading[1]:.7g}".replace(".", point)
        assert (row["unit"], row["readings"], row["quality"]) == ("'" + AWKWARD_UNIT, "1", "good")
        assert (last["value"], last["quality"]) == ("", "stopped")

    for query, cause in [("from=today", "Unix seconds"), ("to=nan", "Unix seconds"),
                         ("from=2&to=1", "later than"), ("points=1", "10 to"),
                         ("from=1800000000000", "milliseconds")]:
        reply = client.request("GET", f"{path}?{query}")
        assert reply.status == 400 and cause in reply.json()["error"]


def test_a_damaged_file_is_put_aside(serve, file):
    client = serve(site(file))
    before = wait_for_readings(client, 2)
    client.gateway.stop()
    damaged = b"x" * 4096 + file.read_bytes()[4096:]
    file.write_bytes(damaged)
    client = serve(site(file))
    client.gateway.wait_for_log("was damaged")
    wait_for_a_write(client)
    assert health(client)["healthy"] and points(client)[:len(before)] == before
    assert file.with_name("history.db.damaged").read_bytes() == damaged


def test_read_errors_are_not_taken_for_damage(serve_with_faults, faults, file):
    client = serve_with_faults(site(file))
    before = wait_for_readings(client, 2)
    wait_for_a_write(client)
    with faults.disk(file, READ_ERRORS):
        client.gateway.wait_for_log("history.db: Input/output error")
        assert "Input/output error" in refusal(client)
    wait_for(lambda: health(client)["healthy"])
    assert points(client)[:len(before)] == before and gaps(client) == []
    assert client.counter("history_rebuilds") == 0


def test_a_hung_disk_is_named_and_holds_up_nothing_else(serve_with_faults, faults, file):
    client = serve_with_faults(site(file))
    wait_for_a_write(client)
    with faults.disk(file, HANGS):
        assert client.gateway.reload(site(file, limit="400M") + client.section)
        assert f"{file}: the disk does not answer" in refusal(client)
        client.gateway.wait_for_log(f"{file}: the disk has not answered")
        assert not health(client)["healthy"] and str(file) in health(client)["text"]
        readings = client.channel("rtd.2")["readings"]
    wait_for(lambda: health(client)["healthy"])
    assert len(good(client)) >= readings > 5 and gaps(client) == []


@pytest.mark.parametrize("lock", [READER, WRITER])
def test_a_lock_loses_nothing_at_reloads_or_at_the_stop(serve, file, lock):
    client = serve(site(file, "1h"))
    wait_for(lambda: client.counter("history_batches"))
    with locked(file, lock):
        for turn in range(8):
            text = site(file, f"{3000 + turn // 4}s", f"{100 + turn // 2}M")
            assert client.gateway.reload(
                f"{text}[channel rtd.3]\nunit = u{turn}\n{client.section}")
        if lock == WRITER:
            assert "another program has locked it" in refusal(client)
        readings = client.channel("rtd.2")["readings"]
        assert client.gateway.stop() == 0
    ended = time.time()
    client = serve(site(file))
    wait_for_a_write(client)
    wait_for(lambda: not file.with_name("history.db.pending").exists())
    assert len(good(client, query=f"&to={ended}")) >= readings > 0
    assert len(gaps(client)) == 1


def test_readings_that_cannot_be_kept_at_the_stop_are_counted(serve_with_faults, faults, file):
    client = serve_with_faults(site(file, "1h"))
    wait_for(lambda: client.counter("history_batches"))
    wait_for_readings(client, 1)
    with faults.disk(file, FULL):
        client.gateway.stop()
    lost = re.search(r"lost (\d+) readings.*No space left", client.gateway.log())
    assert int(lost[1]) >= 3


def test_a_corrected_clock_leaves_the_latest_and_the_downtime_right(serve_with_faults, faults,
                                                                    file):
    faults.set_clock(3600)
    client = serve_with_faults(site(file))
    ahead = wait_for_readings(client, 3)
    faults.set_clock(0)
    wait_for(lambda: len(good(client, query=f"&to={time.time()}")) >= 2)
    wait_for_a_write(client)
    client.gateway.kill()
    ended = time.time()

    client = serve_with_faults(site(file))
    latest = wait_for(lambda: (found := client.get("/api/channels/rtd.2/history"))[-1][0] > ended
                      and found)
    assert latest[-1][0] < time.time() + 1
    assert [moment <= ended + 0.002 for moment, value in latest if value is None] == [True]
    assert [point for point in good(client) if point[0] >= ahead[0][0]][:len(ahead)] == ahead


def test_a_gap_is_not_dated_before_the_step_of_the_clock_that_labels_it(serve_with_faults, faults,
                                                                        file):
    client = serve_with_faults(site(file))
    wait_for_readings(client, 1)
    client.operate(operation="run", value="off")
    stopped = wait_for(lambda: gaps(client))[0]
    wait_for(lambda: time.time() > stopped + 0.1)
    stepped = time.time() + 7200
    faults.set_clock(7200)
    described = site(file) + section("channel", "rtd.2", description="new")
    assert client.gateway.reload(described + client.section)
    faults.set_clock(0)
    client.operate(operation="run", value="on")
    wait_for(lambda: good(client)[-1][0] > stopped)
    assert [moment for moment in gaps(client) if stopped + 60 < moment < stepped - 0.002] == []


def test_the_plot_shades_an_earlier_gap_and_omits_the_future(browser, serve_with_faults, faults,
                                                             file):
    faults.set_clock(86400)
    client = serve_with_faults(site(file))
    wait_for_readings(client, 1)
    faults.set_clock(0)
    wait_for(lambda: good(client, query=f"&to={time.time()}"))
    client.operate(operation="run", value="off")
    client.wait_for_quality("rtd.2", "stopped")
    faults.set_clock(3600)
    browser.visit(client.url + "#channel=rtd.2&range=10min")
    browser.wait_for_text(".plot .notice", "No good readings")
    gap, plot = (browser.rect(name)["width"] for name in (".plot .gap", ".plot"))
    assert gap > 0.9 * plot


@pytest.mark.parametrize("limit", ["500M", "400M"])
def test_a_value_that_a_reload_recomputes_is_recorded(serve, file, limit):
    def text(value, limit):
        return (bench("manual") + section("history", file=file, limit=limit)
                + f"[computed sum]\nformula = {{rtd.1}} * 0 + {value}\n")

    client = serve(text(1, "500M"), "measure")
    client.acquire("rtd")
    wait_for_readings(client, 1, "sum")
    assert client.gateway.reload(text(123456.749, limit) + client.section)
    assert [value for _, value in wait_for_readings(client, 2, "sum")] == [1, 123456.7]
    assert len(points(client)) == 1


def test_a_full_disk_is_reported_and_loses_nothing_meanwhile(serve, file):
    client = serve(site(file))
    wait_for_a_write(client)
    process, unlimited = client.gateway.process.pid, resource.RLIM_INFINITY
    resource.prlimit(process, resource.RLIMIT_FSIZE, (4096, unlimited))
    client.gateway.wait_for_log("[history] cannot write")
    assert not health(client)["healthy"]
    held = wait_for_readings(client, len(good(client)) + 2)
    resource.prlimit(process, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    wait_for(lambda: health(client)["healthy"])
    assert points(client)[:len(held)] == held


def test_a_missing_folder_is_named_and_may_come_later(serve, tmp_path):
    client = serve(site(tmp_path / "card/history.db"))
    assert "there is no folder" in lwgate("check", client.gateway.path).stderr
    wait_for(lambda: "No such file or directory" in health(client)["text"])
    (tmp_path / "card").mkdir()
    wait_for(lambda: health(client)["healthy"])
    assert not client.gateway.reload(site(tmp_path / "crad/history.db") + client.section)
    assert "crad/history.db: No such file" in client.gateway.log() and health(client)["healthy"]


@pytest.mark.parametrize("keys, cause", [
    ("", "file"), ("file = h\nlimit = 500", "use 1M to 16G"), ("file = h\nlimit = big", "500M"),
    ("file = h\naccess = control", "unknown key"), ("file = h\n[history b]\nfile = i", "second")])
def test_a_bad_section_is_refused(tmp_path, keys, cause):
    (tmp_path / "a.conf").write_text(f"{bench()}[history]\n{keys}\n")
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and cause in result.stderr
