"""Disks that hang, and pipes in the place of files."""
import http.client
import os
import signal
import time

import pytest

from harness import HEAD, RTD, wait_for
from machine_faults import HANGS, MachineFaults
from sites import device, driver, instrument, operate, section, serve

SITE = driver(timing="instant") + HEAD + RTD
DONE, NOT_GOOD = 1, 8


def cycle(name, results, period="50ms"):
    return section("cycle", name, steps="rtd", period=period, results=results)


def seconds_to_stop(gateway, status):
    began = time.monotonic()
    assert gateway.stop() == status
    return time.monotonic() - began


def test_disks_that_hang_are_named_and_stop_nothing_else(start, tmp_path):
    faults = MachineFaults(tmp_path)
    images, state, stuck, sound = (tmp_path / name
                                   for name in ("images", "state", "stuck", "sound"))
    client = serve(start, section("gateway", image_dir=images, state_dir=state) + SITE
                   + device("eye", "A2051", 5)
                   + instrument("eye", "camera", 5, save_images="always", period="1s")
                   + cycle("a", stuck) + cycle("b", sound), env=faults.environment())
    for path in (images, stuck, state / "switches"):
        faults.set_disk(path, HANGS)
    wait_for(lambda: faults.hits(images) and faults.hits(stuck))
    wait_for(sound.exists)
    lines, size = client.metrics()['lwgate_results_lines_total{name="a"}'], sound.stat().st_size
    wait_for(lambda: client.metrics()['lwgate_results_lines_total{name="a"}'] > lines + 3)
    wait_for(lambda: sound.stat().st_size > size + 100)

    assert operate(client, 7, value=2)[0] == DONE
    assert client.get("/api/health")["not_saved"]
    answer = client.operate(operation="acquire", target="a").json()
    assert answer["code"] == NOT_GOOD and f"{stuck}: the disk does not answer" in answer["error"]
    assert client.operate(operation="acquire", target="b").json()["code"] == DONE
    for path in (images, stuck, state / "switches"):
        client.gateway.wait_for_log(f"cannot write {path}: the disk does not answer")
    faulty = {bus["name"]: bus["text"] for bus in client.get("/api/health")["buses"]
              if not bus["healthy"]}
    assert set(faulty) == {"state_dir", "image_dir", "results"} and str(stuck) in faulty["results"]
    assert client.metrics()['lwgate_bus_healthy{bus="image_dir"}'] == 0

    assert seconds_to_stop(client.gateway, status=1) < 6
    for path in (images, stuck, state / "switches"):
        assert f"the disk of {path} does not answer" in client.gateway.log()


def test_a_log_file_that_hangs_stops_nothing_and_catches_up(start, tmp_path):
    faults = MachineFaults(tmp_path)
    client = serve(start, SITE + "period = 50ms\n", env=faults.environment())
    gateway = client.gateway

    def lose_a_line():
        gateway.process.send_signal(signal.SIGHUP)
        return client.metrics()["lwgate_log_dropped_total"]

    with faults.disk(gateway.log_path, HANGS):
        wait_for(lose_a_line, 120)
        readings = client.channel("rtd.1")["readings"]
        wait_for(lambda: client.channel("rtd.1")["readings"] > readings + 1)
        assert "reloaded" not in gateway.log()
    gateway.wait_for_log("reloaded", count=50)

    faults.set_disk(gateway.log_path, HANGS)
    assert gateway.stop() == 0


def test_a_stop_waits_for_a_log_file_that_is_behind(start, tmp_path):
    faults = MachineFaults(tmp_path)
    client = serve(start, SITE, env=faults.environment())
    gateway = client.gateway

    def has_stopped_serving():
        try:
            client.metrics()
        except (ConnectionError, http.client.HTTPException):
            return gateway.process.poll() is not None or gateway.is_asleep()

    with faults.disk(gateway.log_path, HANGS):
        gateway.process.send_signal(signal.SIGHUP)
        wait_for(lambda: client.counter("engine_reloads"))
        gateway.process.terminate()
        wait_for(has_stopped_serving)
    assert gateway.process.wait(20) == 0 and "reloaded" in gateway.log()


def test_a_reload_moves_history_and_pictures_off_a_disk_that_hangs(start, tmp_path):
    def site(disk):
        disk.mkdir()
        return (section("gateway", image_dir=disk / "images") + SITE + "period = 50ms\n"
                + device("eye", "A2051", 5)
                + instrument("eye", "camera", 5, save_images="always", period="1s")
                + section("history", file=disk / "history.db", batch="100ms"))

    faults = MachineFaults(tmp_path)
    old, new = tmp_path / "old", tmp_path / "new"
    client = serve(start, site(old), env=faults.environment())
    with faults.disk(old / "images", HANGS), faults.disk(old / "history.db", HANGS):
        wait_for(lambda: faults.hits(old / "images") and faults.hits(old / "history.db"))
        assert client.gateway.reload(site(new) + client.section)
        wait_for(lambda: client.counter("history_readings"))
        wait_for(lambda: list(new.glob("images/*.png")))
    assert client.gateway.stop() == 0
    assert list(old.glob("images/*.png"))


def test_lines_that_wait_for_a_disk_outlive_a_reload(start, tmp_path):
    results = tmp_path / "later/results"
    client = serve(start, SITE + cycle("a", results, "manual"))
    assert client.operate(operation="acquire", target="a").json()["code"] == NOT_GOOD
    changed = (SITE + cycle("a", results, "manual")).replace("steps = rtd", "steps = rtd rtd")
    assert client.gateway.reload(changed + client.section)
    results.parent.mkdir()
    assert client.operate(operation="acquire", target="a").json()["code"] == DONE
    assert len(results.read_text().splitlines()) == 3


@pytest.mark.parametrize("hanging", ["state/accepted", "state/numbering"])
def test_sigterm_ends_a_reload_that_waits_for_a_disk(start, tmp_path, hanging):
    faults = MachineFaults(tmp_path)
    client = serve(start, section("gateway", state_dir=tmp_path / "state") + SITE
                   + "period = 50ms\n", env=faults.environment())
    faults.set_disk(tmp_path / hanging, HANGS)
    client.gateway.process.send_signal(signal.SIGHUP)
    wait_for(lambda: faults.hits(tmp_path / hanging))
    readings = client.channel("rtd.1")["readings"]
    wait_for(lambda: client.channel("rtd.1")["readings"] > readings + 2)
    assert seconds_to_stop(client.gateway, status=1) < 6
    assert "the disk work of a reload did not end in time" in client.gateway.log()


def test_a_reload_that_hangs_does_not_hold_up_one_without_that_file(start, tmp_path):
    """Each gateway waits 20 s for its disk, so they all do that at once."""
    faults, disk = MachineFaults(tmp_path), tmp_path / "hung"
    disk.mkdir()
    (disk / "table").write_text("0 0\n100 200\n")
    state = section("gateway", state_dir=tmp_path / "state")
    sites = [(SITE, SITE + f"table_file = {disk}/table\n"),
             (SITE, section("gateway", state_dir=disk / "state") + SITE), (state + SITE,) * 2]
    clients = [serve(start, first, env=faults.environment()) for first, _ in sites]
    table, new_state, recording = (client.gateway for client in clients)
    with faults.disk(disk, HANGS), faults.disk(tmp_path / "state/numbering", HANGS):
        for client, (_, second) in zip(clients, sites):
            client.gateway.path.write_text(second + client.section)
            client.gateway.process.send_signal(signal.SIGHUP)
        for client in clients:
            client.gateway.wait_for_log("reload refused", timeout=60)
        for client in clients[:2]:
            assert client.gateway.reload(SITE + "offset = 100\n" + client.section)
        # Two threads must never have the record of numbers at once.
        assert not recording.reload(SITE)
        assert "an earlier reload still waits for a disk" in recording.log()
    recording.wait_for_log("answers again; reload once more")
    assert recording.reload(state + SITE)
    assert clients[0].wait_for_quality("rtd.1")["value"] == pytest.approx(120, abs=0.01)
    for gateway in (table, new_state):
        assert gateway.stop() == 0
        assert gateway.log().count("reloaded") == 1 and "once more" not in gateway.log()


def test_a_pipe_in_the_place_of_a_table_refuses_the_reload(start, tmp_path):
    os.mkfifo(tmp_path / "table")
    gateway = start(SITE)
    assert not gateway.reload(SITE + f"table_file = {tmp_path / 'table'}\n")
    assert "table: it is a pipe or a device, and nothing comes from it" in gateway.log()


def test_results_wait_until_a_program_reads_their_pipe(start, tmp_path):
    pipe = tmp_path / "results"
    os.mkfifo(pipe)
    client = serve(start, SITE + cycle("a", pipe, "manual"))
    answer = client.operate(operation="acquire", target="a").json()
    assert answer["code"] == NOT_GOOD and "that no program reads" in answer["error"]
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    assert client.operate(operation="acquire", target="a").json()["code"] == DONE
    assert [line.split()[0] for line in os.read(reader, 1000).splitlines()] == [b"rtd", b"rtd"]
    os.close(reader)
