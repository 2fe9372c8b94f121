"""Out of service, and each channel's cause, as an operator meets them."""
import re

from harness import bench, lwgate, wait_for
from http_sites import serve_fixture  # noqa: F401
from sites import device, instrument, section


def test_out_of_service_is_no_fault_and_outlives_a_restart(serve, tmp_path):
    results = tmp_path / "results.txt"
    site = (section("gateway", state_dir=tmp_path / "state") + bench()
            + device("io", "A2057", 2, values=1)
            + instrument("volts", "voltmeter", 2, elements=1)
            + instrument("broken", "thermometer", 1, elements=1)
            + section("computed", "sum", formula="{rtd.1} + {broken.1}")
            + section("cycle", "round", steps="broken volts", period="200ms", results=results))
    client = serve(site, "control")
    client.wait_for_quality("broken.1", "no-device")
    client.operate(operation="outputs", target="volts", value=5)
    for name in "broken", "volts":
        client.operate(operation="service", target=name, value="off")
    assert client.get("/api/instruments/round")["in_service"] is False
    client.gateway.stop()

    client = serve(site, "control")
    assert client.channel("volts.out")["in_service"] is False
    client.operate(operation="service", target="volts", value="on")
    wait_for(lambda: not client.get("/api/health")["not_good"])
    assert client.channel("volts.out")["value"] == 5
    wait_for(lambda: "ERROR: taken out of service by an operator in broken." in results.read_text())
    broken = client.get("/api/instruments/broken")
    assert (broken["in_service"], broken["out_of_service_by"]) == (False, "operator")
    assert client.channel("sum")["cause"] == "its input broken.1 is out of service"
    overview = client.get("/api/overview?in_service=no")
    assert [row["name"] for row in overview["instruments"]] == ["broken", "sum"]
    assert [overview["site"][key] for key in ("fault", "idle", "out_of_service")] == [0, 2, 2]
    metrics = client.metrics()
    assert metrics["lwgate_channels_out_of_service"] == 2
    assert metrics['lwgate_channels{quality="stopped"}'] == 0


def test_a_cycle_is_well_as_soon_as_its_broken_steps_are_out_of_service(serve):
    client = serve(bench() + device("io", "A2057", 2, values=1)
                   + instrument("volts", "voltmeter", 2, elements=1)
                   + instrument("broken", "thermometer", 1, elements=1)
                   + instrument("broken.too", "thermometer", 3, elements=1)
                   + section("cycle", "round", steps="volts broken broken.too", period="1h"),
                   "control")
    wait_for(lambda: client.get("/api/instruments/round")["cause"].startswith("broken: "))

    def after(name, value):
        client.operate(operation="service", target=name, value=value)
        cycle = client.get("/api/instruments/round")
        step = cycle["cause"].partition(": ")[0]
        return cycle["state"], step, client.get("/api/overview")["site"]["fault"]

    assert after("broken", "off") == ("no-device", "broken.too", 1)
    assert after("broken.too", "off") == ("good", "", 0)
    assert lwgate("status", "--url", client.url).returncode == 0
    assert after("volts", "off") == ("stopped", "", 0)
    assert after("broken", "on")[:2] == ("failed", "broken")


def test_a_step_out_of_service_hides_no_other_failure_of_the_run(serve):
    client = serve(bench() + device("io", "A2057", 2, values=1)
                   + instrument("a", "voltmeter", 2, elements=1)
                   + instrument("b", "voltmeter", 2, elements=2)
                   + section("cycle", "round", steps="a b", period="manual"), "control")

    def ctl(words):
        return lwgate("ctl", "--url", client.url, *words.split())

    for words in "power bench off", "measure round", "power bench on", "disable a":
        assert ctl(words).returncode == (words == "measure round"), words
    status = lwgate("status", "--url", client.url)
    assert status.returncode == 1 and "round: failed: last run: b: " in status.stdout
    ctl("disable b")
    assert lwgate("status", "--url", client.url).returncode == 0
    nothing = ctl("measure round")
    assert nothing.returncode == 1 and "every step is out of service" in nothing.stderr


def test_a_cycle_with_no_step_in_service_is_no_fault(serve):
    client = serve(bench() + instrument("broken", "thermometer", 1, elements=1)
                   + section("cycle", "round", steps="broken", period="200ms", channels="yes")
                   + section("channel", "round.runs", max_age="1min"), "control")
    client.wait_for_quality("round.failed")
    client.operate(operation="service", target="broken", value="off")
    runs = client.channel("round.runs")["value"]
    wait_for(lambda: client.channel("round.runs")["value"] > runs + 1)
    wait_for(lambda: client.get("/api/overview")["site"]["fault"] == 0)
    wait_for(lambda: lwgate("status", "--url", client.url).returncode == 0)


def test_a_dead_spot_and_a_saturated_one_have_their_own_causes(serve):
    client = serve(bench() + device("eye", "A2048", 5, spots="1234.5 987.6", source_elements=4)
                   + instrument("cam", "bcam", 5, order="source", saturation=150))
    client.wait_for_quality("cam.2.x", "out-of-range")
    causes = {row["name"]: row["cause"] for row in client.get("/api/channels?match=cam")}
    assert "fewer spots" in causes["cam.1.x"] and "saturat" in causes["cam.2.x"]
    assert client.channel("cam.1.y")["cause"] == causes["cam.1.x"]
    assert client.wait_for_quality("rtd.1") and client.channel("rtd.1")["cause"] == ""


def test_acquire_fails_for_it_only_when_it_is_named(tmp_path):
    path = tmp_path / "site.conf"
    path.write_text(bench() + instrument("broken", "thermometer", 1, elements=1, in_service="no"))
    assert lwgate("acquire", path).returncode == 0
    named = lwgate("acquire", path, "broken")
    assert named.returncode == 1 and "out of service" in named.stderr


def test_check_counts_no_load_for_what_the_file_has_out_of_service(tmp_path):
    def check(**keys):
        (tmp_path / "a.conf").write_text(
            bench() + instrument("hog", "thermometer", 1, period="1ms", **keys))
        result = lwgate("check", tmp_path / "a.conf")
        assert result.returncode == 0, result.stderr
        return re.findall(r"load [\d.]+%", result.stdout), result.stderr

    assert "periods cannot fit" in check(elements=1)[1]
    loads, warnings = check(elements=1, in_service="no")
    assert loads and not warnings
    (tmp_path / "b.conf").write_text(bench())
    assert loads[0] in lwgate("check", tmp_path / "b.conf").stdout
