"""Cycles as users meet them: on the buses, on the command line, and on a disk that fails."""
import importlib
import re
import resource
import time

import pytest

import epics_client
import modbus_client
from epics_wire import DOUBLE, READ, Circuit, message
from harness import HEAD, ROOT, RTD, lwgate, wait_for
from history_audit import read_history
from lwdaq_client import Client
from machine_faults import FULL, HANGS, SOUND, MachineFaults
from sites import device, driver, instrument, real, section, serve, simulator, words

RTD_LINE = r"rtd (19\.99\d|20\.00\d) 21\.\d{3} 23\.\d{3}\n"
NO_ANSWER = 125  # to the loop test, as from a head without power


def survey(results, **keys):
    return section("cycle", "survey", **{"steps": "rtd", "period": "manual", "results": results,
                                         **keys})


def test_the_example_from_the_command_line(tmp_path):
    example = (ROOT / "examples/cycle.conf").read_text().replace("/tmp/lwgate-", "")
    (tmp_path / "a.conf").write_text(example)
    assert re.search(r"cycle survey \(instrument 3\): 3 steps, takes [01]\.\d+ s, period 600 s",
                     lwgate("check", tmp_path / "a.conf").stdout)
    result = lwgate("acquire", tmp_path / "a.conf", "survey")
    assert result.returncode == 0 and "row2.3" in result.stdout
    lines = [line.split(" ") for line in (tmp_path / "results.txt").read_text().splitlines()]
    assert [(line[0], len(line)) for line in lines] == [("cam", 13), ("row1", 3), ("row2", 4)]
    assert float(lines[0][1]) == pytest.approx(1234.5, abs=0.1)
    assert lines[2][1:3] == ["15.380", "25.690"]


def test_a_formula_that_is_named_with_a_cycle_takes_that_cycles_readings(tmp_path):
    (tmp_path / "a.conf").write_text(driver() + HEAD + RTD + survey("results") +
                                     section("computed", "twice", formula="2 * {rtd.1}"))
    printed = lwgate("acquire", tmp_path / "a.conf", "survey", "twice").stdout.splitlines()
    assert [line.split()[0] for line in printed] == ["rtd.1", "rtd.2", "rtd.3", "twice"]


@pytest.mark.parametrize("bus", ["modbus", "can", "http", "sedac"])
def test_a_bus_starts_it(start, tmp_path, bus):
    operator = importlib.import_module(f"{bus}_client").Operator
    text, address = operator.section("measure")
    start(driver() + HEAD + RTD + survey(tmp_path / "results") + text)
    assert operator(address).run(words(1, 1)) == (1, b"")
    assert re.fullmatch(RTD_LINE, (tmp_path / "results").read_text())


def test_the_coil_and_busy_fall_between_runs_that_have_no_pause(start, tmp_path):
    registers, modbus_port = modbus_client.Operator.section("measure")
    names, epics_port = epics_client.section()
    client = serve(start, driver() + HEAD + RTD + registers + names
                   + survey(tmp_path / "results", period=0, channels="yes"))
    master, circuit = modbus_client.Operator(modbus_port), Circuit(epics_port)
    busy = message(READ, DOUBLE, 1, circuit.open("survey:BUSY"))
    runs = wait_for(lambda: client.channel("survey.runs")["value"])
    master.ask(modbus_client.request(5, 1, 0xFF00))
    wait_for(lambda: master.bits(1, 1, 1) == [0])
    assert client.channel("survey.runs")["value"] > runs
    # However late a program looks, it must still see that its request has ended.
    wait_for(lambda: client.channel("survey.runs")["value"] > runs + 5)
    assert master.bits(1, 1, 1) == [0] and circuit.ask(busy).payload == bytes(8)


def test_runs_count_while_every_step_is_out_of_service(start, tmp_path):
    client = serve(start, driver() + HEAD + RTD + "in_service = no\n" + section(
        "cycle", "survey", steps="rtd", period=0, results_dir=tmp_path / "runs", channels="yes"))
    runs = wait_for(lambda: client.channel("survey.runs")["value"])
    files = list((tmp_path / "runs").glob("*.txt"))
    assert len(files) >= runs
    assert re.fullmatch(r"ERROR: .*out of service.* in rtd\.\n", files[0].read_text())


def test_every_page_and_export_copes_with_one(start, tmp_path):
    client = serve(start, driver() + HEAD + RTD + survey(tmp_path / "results"))
    assert client.get("/api/instruments/survey")["type"] == "cycle"
    assert [row["name"] for row in client.get("/api/instruments")] == ["rtd", "survey"]
    assert client.get("/api/overview") and client.metrics()
    assert client.request("GET", "/api/instruments/survey/image.png").status == 404


def test_the_stop_switches_power_off(start, tmp_path):
    port = simulator(start, HEAD)
    client = serve(start, real(port) + RTD + survey(tmp_path / "results", period=0, power="cycle"))
    client.wait_for_quality("rtd.1")
    assert client.gateway.stop() == 0
    with Client(port) as direct:
        assert direct.loop_count(0x41) == NO_ANSWER
    assert re.fullmatch(f"({RTD_LINE})+", (tmp_path / "results").read_text())


def test_a_full_disk_leaves_whole_lines_and_loses_none(start, tmp_path):
    results, limit = tmp_path / "results", 100000
    earlier = "x" * (limit - 41) + "\n"
    results.write_text(earlier + "rtd 19.9")
    client = serve(start, driver() + HEAD + RTD + survey(results, steps="rtd rtd"))
    pid = client.gateway.process.pid
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    answer = client.operate(words=words(1, 1)).json()
    assert answer["code"] == 8 and "cannot write" in answer["error"]
    assert re.fullmatch(RTD_LINE, results.read_text().removeprefix(earlier))
    assert "part of a line, which was removed: rtd 19.9" in client.gateway.log()
    assert client.channel("rtd.1")["quality"] == "good"

    resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for(lambda: re.fullmatch(RTD_LINE * 2, results.read_text().removeprefix(earlier)))


def test_the_steps_of_all_cycles_have_a_limit(tmp_path):
    heads = "".join(RTD.replace("rtd", f"t{i}") for i in range(600))
    cycles = "".join(section("cycle", f"c{i}", steps="* " * 100) for i in range(2500))
    (tmp_path / "a.conf").write_text(driver() + heads + cycles)
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2
    assert result.stderr.count("all cycles together have more than 4000000 steps") == 1


def test_a_run_that_is_killed_stays_partial_and_no_name_is_used_twice(start, tmp_path):
    runs = tmp_path / "runs"
    keys = {"period": "manual", "results_dir": runs, "channels": "yes"}
    client = serve(start, driver() + HEAD + RTD
                   + section("cycle", "survey", **keys | {"steps": "rtd " * 200, "period": "1h"}))
    wait_for(lambda: any(path.stat().st_size for path in runs.glob("*")))
    assert client.channel("survey.runs")["value"] == 0
    assert 0 < client.channel("survey.progress")["value"] < 1
    client.gateway.kill()
    (partial,) = runs.iterdir()
    assert re.fullmatch(r"survey-\d{8}T\d{6}Z\.partial", partial.name)
    assert re.fullmatch(f"({RTD_LINE})+", partial.read_text())

    earlier = [runs / time.strftime("survey-%Y%m%dT%H%M%SZ.txt", time.gmtime(time.time() + ahead))
               for ahead in range(60)]
    for path in earlier:
        path.write_text("earlier\n")
    client = serve(start, driver() + HEAD + RTD + section("cycle", "survey", steps="rtd", **keys))
    assert client.operate(words=words(1, 1)).json()["code"] == 1
    assert client.channel("survey.runs")["value"] == 1
    (new,) = set(runs.iterdir()) - {partial, *earlier}
    assert re.search(r"Z_00\d\.txt$", new.name) and re.fullmatch(RTD_LINE, new.read_text())
    assert all(path.read_text() == "earlier\n" for path in earlier)


def test_a_results_folder_that_hangs_holds_back_only_the_count(start, tmp_path):
    faults, runs = MachineFaults(tmp_path), tmp_path / "runs"
    faults.set_disk(runs, HANGS)
    client = serve(start, driver() + HEAD + RTD + section(
        "cycle", "survey", steps="rtd", period=0, results_dir=runs, channels="yes")
        + section("channel", "survey.runs", max_age="none"), env=faults.environment())
    wait_for(lambda: client.channel("rtd.1")["readings"] > 5)
    assert faults.hits(runs) and client.channel("survey.runs")["value"] == 0
    faults.set_disk(runs, SOUND)
    wait_for(lambda: client.channel("survey.runs")["value"] > 5)
    assert len(list(runs.glob("*.txt"))) > 5


def test_the_history_has_the_count_from_the_start(start, tmp_path):
    client = serve(start, driver() + HEAD + RTD + survey(tmp_path / "results", channels="yes")
                   + section("history", file=tmp_path / "history.db", batch="100ms"))
    wait_for(lambda: read_history(client, "survey.runs"))
    first = read_history(client, "survey.runs")[-1]
    assert (first.quality, first.low) == ("good", 0)


def test_a_full_results_folder_is_named_and_loses_no_run(start, tmp_path):
    faults, runs = MachineFaults(tmp_path), tmp_path / "runs"
    client = serve(start, driver() + HEAD + RTD + section(
        "cycle", "survey", steps="rtd rtd", period="manual", results_dir=runs, channels="yes"),
        env=faults.environment())
    with faults.disk(runs, FULL):
        for _ in range(3):
            answer = client.operate(words=words(1, 1)).json()
            assert answer["code"] == 8 and "No space left" in answer["error"]
        assert client.channel("rtd.1")["quality"] == "good"
        assert client.channel("survey.runs")["value"] == 0 and not list(runs.glob("*.txt"))
    wait_for(lambda: client.channel("survey.runs")["value"] == 3)
    assert [path.suffix for path in runs.iterdir()] == [".txt"] * 3
    assert all(re.fullmatch(RTD_LINE * 2, path.read_text()) for path in runs.iterdir())


@pytest.mark.parametrize("flash_max, may_miss", [("10ms", False), ("1s", True)])
def test_check_says_that_long_flashes_may_cost_a_period(tmp_path, flash_max, may_miss):
    (tmp_path / "a.conf").write_text(
        driver(link_rate=160000) + instrument("rtd", "thermometer", 4, period="1s", elements=1)
        + instrument("cam", "bcam", 5, period="60s", adjust_flash="yes", flash_max=flash_max))
    assert ("rtd misses a period" in lwgate("check", tmp_path / "a.conf").stdout) == may_miss


def test_a_cameras_flash_is_served_and_outlives_a_restart(start, tmp_path):
    text = (section("gateway", state_dir=tmp_path / "state") + driver(timing="instant")
            + device("eye", "A2048", 5, spots="1200 900 2100 1500", brightness=1.4)
            + instrument("cam", "bcam", 5, adjust_flash="yes", flash_channel="yes",
                         period="manual")
            + instrument("plain", "camera", 5, period="manual"))
    client = serve(start, text)
    assert client.get("/api/instruments/cam")["flash"] == pytest.approx(10e-6)
    assert client.get("/api/instruments/plain")["flash"] is None
    assert client.operate(words=words(1, 0)).json()["code"] == 1
    flash = client.channel("cam.flash")["value"]
    assert flash == pytest.approx(0.72e-3, abs=0.3e-3)
    assert client.gateway.stop() == 0
    assert serve(start, text).get("/api/instruments/cam")["flash"] == pytest.approx(flash)
