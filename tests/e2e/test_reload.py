"""SIGHUP, the guard on numbers, and the state folder."""
import concurrent.futures
import glob
import importlib
import socket

import pytest

import epics_client
import http_client
import modbus_client
from harness import HEAD, RELEASE, ROOT, RTD, free_port, lwgate, segment_name, wait_for
from lwdaq_client import POWER, Client
from sites import device, driver, instrument, operate, real, section, serve, simulator

SITE = driver() + HEAD + RTD + "period = 1h\n"
MORE = instrument("more", "thermometer", 4, elements=2)
VOLTS = device("io", "A2057", 2) + instrument("v", "voltmeter", 2, period="manual")


def test_appending_keeps_clients_and_readings(start):
    modbus, port = modbus_client.Operator.section("read-only")
    lwdaq = free_port()
    site = SITE.replace("sim\n", f"sim\nlisten = {lwdaq}\n")
    client = serve(start, site + modbus)
    before = client.wait_for_quality("rtd.2")
    plc = modbus_client.Operator(port)
    with Client(lwdaq) as guest:
        guest.ask("version_read")
        assert client.gateway.reload(site + "alarm_high = 21\n" + MORE + client.section
                                     + modbus.replace("read-only", "measure"))
        assert guest.ask("version_read")
    after = client.channel("rtd.2")
    assert (after["value"], after["time"], after["alarm"]) == (before["value"], before["time"],
                                                               "high")
    wait_for(lambda: plc.channel(3)[1] == 1)
    assert plc.run([1] + [0] * 11) == (1, b"")


def test_epics_clients_stay_unless_their_own_section_changes(start):
    epics, port = epics_client.section("measure")
    client = serve(start, SITE + epics)
    screen = epics_client.Client(port)
    before = screen.wait_for_quality("rtd:2")
    elsewhere = epics.replace(f"= {port}", f"= 192.0.2.1:{port}")  # no address of this machine
    assert not client.gateway.reload(SITE + elsewhere + client.section)
    assert client.gateway.reload(SITE + MORE + epics + client.section)
    assert screen.wait_for_quality("more:2")["value"] == pytest.approx(21.5, abs=0.002)
    assert screen.timed("rtd:2") == before and screen.connections["rtd:2"] == [True]

    assert client.gateway.reload(SITE + epics + "prefix = new:\n" + client.section)
    wait_for(lambda: screen.connections["rtd:2"] == [True, False])
    screen = epics_client.Client(port, "new:")
    assert screen.timed("rtd:2") == before and "another server" not in client.gateway.log()
    screen.close()


def test_a_changed_calibration_never_shows_the_old_value(start):
    client = serve(start, SITE)
    client.wait_for_quality("rtd.2")
    assert client.gateway.reload(SITE + "[channel rtd.2]\noffset = 10\n" + client.section)
    assert client.wait_for_quality("rtd.2")["value"] == pytest.approx(31.5, abs=0.002)


def test_a_bad_file_changes_nothing(start):
    modbus, port = modbus_client.Operator.section("read-only")
    client = serve(start, SITE + modbus)
    before = client.wait_for_quality("rtd.2")
    with socket.create_server(("127.0.0.1", free_port())) as taken:
        busy = str(taken.getsockname()[1])
        for text, cause in ((SITE + "colour = red\n", "unknown key 'colour'"),
                            (SITE + MORE + modbus.replace(str(port), busy), "already in use"),
                            (SITE + driver("two", listen=busy) + modbus, "already in use")):
            assert not client.gateway.reload(text + client.section)
            assert cause in client.gateway.log().splitlines()[-2]
            assert [row["time"] for row in client.channels().values()] == [before["time"]] * 3
            assert modbus_client.Operator(port).channel(1)[1] == 1
    assert operate(client, 1)[0] == 1


@pytest.mark.parametrize("changed", [
    driver() + HEAD + MORE + RTD,
    SITE.replace("elements = 1 2 3", "elements = 1 3"),
    SITE.replace("socket = 4\nelements", "socket = 5\nelements"),
    SITE.replace("instrument rtd", "instrument hall"),
    driver("first") + SITE])
def test_another_meaning_needs_approval(start, changed):
    client = serve(start, SITE)
    gateway = client.gateway
    assert not gateway.reload(changed + client.section)
    assert "lwgate check --accept" in gateway.log()
    assert lwgate("check", "--accept", gateway.path).returncode == 0
    assert not gateway.reload(changed.replace("bench", "other") + client.section)
    assert gateway.reload(changed + client.section)
    assert not gateway.reload(SITE + client.section), "an approval serves once"


def test_a_number_cannot_be_reused_in_two_steps(start):
    gateway = start(SITE + MORE)
    assert gateway.reload(SITE)
    assert not gateway.reload(SITE + MORE.replace("more", "other"))
    assert gateway.reload(SITE + MORE)


def test_numbers_and_switches_outlive_a_kill(start, tmp_path):
    state = section("gateway", state_dir=tmp_path / "state")
    site = state + SITE + VOLTS + driver("two")
    client = serve(start, site)
    assert [operate(client, 8, 1, value=5)[0], operate(client, 6, 1, value=2)[0],
            operate(client, 7, value=2)[0]] == [1, 1, 1]
    client.gateway.kill()

    (tmp_path / "swapped.conf").write_text(state + driver() + VOLTS + HEAD + RTD)
    for command in ("run", "check"):
        result = lwgate(command, tmp_path / "swapped.conf")
        assert result.returncode == 2 and "channel 0 was 'rtd.1" in result.stderr

    client = serve(start, site)
    assert client.gateway.reload(site + MORE + client.section)
    assert client.channel("rtd.1")["quality"] == "stopped"
    assert operate(client, 1, 1)[0] == 1 and client.channel("v.out")["value"] == 5
    assert operate(client, 3, 1)[0] == 1 and client.get("/api/drivers")[1]["switched_off"]


def test_the_first_stored_format_opens(start, tmp_path):
    stored = ROOT / "tests/stored/state-1"
    (tmp_path / "state").mkdir()
    for name in ("numbering", "switches"):
        (tmp_path / "state" / name).write_bytes((stored / name).read_bytes())
    text = section("gateway", state_dir=tmp_path / "state") + (stored / "gateway.conf").read_text()
    client = serve(start, text)
    assert client.channel("rtd.1")["quality"] == "stopped"
    assert operate(client, 1, 1)[0] == 1 and client.channel("v.out")["value"] == 5
    assert (tmp_path / "state/numbering").read_text() == (stored / "numbering").read_text()


@pytest.mark.parametrize("name", ["numbering", "switches"])
@pytest.mark.parametrize("content, cause", [("[state]\nversion = 2\n", "version 2"),
                                            ("", "version"), ("\0\0\0", "NUL")])
def test_unreadable_state_is_refused_and_left_alone(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    (tmp_path / "a.conf").write_text(section("gateway", state_dir=".") + SITE)
    result = lwgate("run", tmp_path / "a.conf")
    assert result.returncode == 1 and cause in result.stderr and name in result.stderr
    assert (tmp_path / name).read_text() == content


def test_a_step_of_the_wall_clock_upsets_neither_periods_nor_staleness(start, tmp_path):
    offset = tmp_path / "offset"
    offset.write_text("+0")
    client = serve(start, driver() + HEAD + RTD + "period = 200ms\nmax_age = 5s\n", program=RELEASE,
                   env={"LD_PRELOAD": glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0],
                        "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1",
                        "FAKETIME_DONT_FAKE_MONOTONIC": "1"})
    began = client.wait_for_quality("rtd.1")["time"]
    for days in (400, -100):
        (tmp_path / "next").write_text(f"{days:+}d")
        (tmp_path / "next").rename(offset)
        wait_for(lambda: abs(client.channel("rtd.1")["time"] - began - days * 86400) < 100)
    assert client.counter("engine_stale_readings") == 0
    assert client.counter("engine_acquisitions") < 100, "it must not make up for 400 days"


def test_a_reload_keeps_a_coil_s_request_and_the_periods(start):
    modbus, port = modbus_client.Operator.section("measure")
    site = (SITE + device("slow", "A2053", 1, values=5)
            + instrument("g", "gauge", 1, elements=1, period="manual") + modbus)
    client = serve(start, site)
    before = client.wait_for_quality("rtd.2")
    assert operate(client, 2, device=0x21, job=7, flags=1)[0] == 1
    modbus_client.Operator(port).ask(modbus_client.request(5, 1, 0xFF00))
    assert client.gateway.reload(site + client.section)
    client.wait_for_quality("g.1")
    assert client.channel("rtd.2")["time"] == before["time"]
    assert operate(client, 5, count=8)[0] == 6, "the driver was not kept across the reload"
    assert operate(client, 5, count=8)[0] == 1


def test_requests_that_meet_reloads_all_end(start):
    site = driver() + HEAD + RTD + "period = 0\n"
    client = serve(start, site)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        askers = [pool.submit(lambda own: {operate(own, 1)[0] for _ in range(12)},
                              http_client.Client(client.address, timeout=20)) for _ in range(3)]
        while not all(asker.done() for asker in askers):
            assert client.gateway.reload(site + client.section)
        assert set.union(*(asker.result() for asker in askers)) <= {1, 7}


def test_a_power_off_is_made_true_again_at_a_restart(start, tmp_path):
    port = simulator(start, HEAD)
    site = section("gateway", state_dir=tmp_path / "state") + real(port) + RTD
    client = serve(start, site)
    assert operate(client, 6, value=2)[0] == 1
    client.gateway.kill()
    with Client(port) as direct:
        direct.write(POWER, 1)
        assert direct.loop_count(0x41) == 5
    assert operate(serve(start, site), 2, device=0x41, job=9) == (1, bytes([125]))


def test_a_refused_file_closes_no_client(start, tmp_path):
    modbus, port = modbus_client.Operator.section("read-only")
    holder = section("shm", name=segment_name())
    start(driver() + holder)
    gateway = start(SITE + modbus)
    plc = modbus_client.Operator(port)
    changed = SITE + modbus + "max_clients = 7\n"
    with socket.create_server(("127.0.0.1", free_port())) as taken:
        busy = taken.getsockname()[1]
        for more, cause in (
                (section("http", listen=busy), "already in use"),
                (section("can", socketcand=busy), "already in use"),
                (section("http", listen=free_port(), token_file="missing"), "cannot read"),
                (holder, "in use by another gateway"),
                (section("gateway", state_dir="gateway.conf/state"), "state_dir")):
            assert not gateway.reload(changed + more)
            assert cause in gateway.log().splitlines()[-2]
            wait_for(lambda: plc.channel(1)[1] == 1)
    assert gateway.reload(changed)
    assert modbus_client.Operator(port).channel(1)[1] == 1


def test_a_port_may_move_to_another_address_or_adapter(start):
    port = free_port()
    gateway = start(SITE + section("modbus", listen=f"127.0.0.1:{port}"))
    assert gateway.reload(SITE + section("modbus", listen=f"0.0.0.0:{port}", allow="127.0.0.0/8"))
    wait_for(lambda: modbus_client.Operator(port).channel(1)[1] == 1)
    assert gateway.reload(SITE + section("http", listen=f"127.0.0.1:{port}"))
    assert http_client.Client(f"127.0.0.1:{port}").channel("rtd.1")["quality"] == "good"


@pytest.mark.parametrize("when", ["running", "stopping"])
def test_a_switch_is_saved_once_the_disk_has_room(start, tmp_path, when):
    state = tmp_path / "state"
    client = serve(start, section("gateway", state_dir=state) + SITE)
    (state / "switches").mkdir()
    assert operate(client, 6, value=2)[0] == 1
    assert client.get("/api/health")["not_saved"]
    (state / "switches").rmdir()
    if when == "running":
        wait_for(lambda: not client.get("/api/health")["not_saved"])
    else:
        client.gateway.stop()
    assert "power_off = yes" in (state / "switches").read_text()


@pytest.mark.parametrize("bus", ["modbus", "http", "can", "sedac", "trx"])
def test_a_narrower_allow_closes_the_clients_that_it_leaves_out(start, bus):
    text, address = importlib.import_module(f"{bus}_client").Operator.section("control")
    port = int(str(address).split(":")[-1])
    gateway = start(SITE + text + "allow = 127.0.0.0/8\n")
    with socket.create_connection(("127.0.0.1", port), 15, ("127.0.0.2", 0)) as left_out:
        kept = importlib.import_module(f"{bus}_client").Operator(address)
        wait_for(lambda: kept.channel(1)[1] == 1)
        assert gateway.reload(SITE + text + "allow = 127.0.0.1\n")
        assert "closed 127.0.0.2" in gateway.log()
        while left_out.recv(4096):
            pass
    assert kept.channel(1)[0] == pytest.approx(21.5, abs=0.01)
