"""The [opcua] adapter under open62541's own client."""
import concurrent.futures
import csv
import socket
import struct
import time

import pytest

import opcua_client
from harness import HEAD, RELEASE, ROOT, RTD, free_port, lwgate, processor_seconds, wait_for
from machine_faults import MachineFaults
from opcua_client import (ABSOLUTE, CURRENT_TIME, DATA_TYPE, DESCRIPTION, MAX_ITEMS_PER_CALL,
                          MAX_NODES_PER_BROWSE, MAX_NODES_PER_READ, NAMESPACES, OBJECTS, ON_TIME,
                          PERCENT, SERVER, SERVICE_LEVEL, USER_ACCESS, USER_EXECUTABLE, Client,
                          node_id)
from sites import device, driver, instrument, operate, real, section, serve

SITE = driver(timing="instant") + HEAD + RTD + "period = 1h\n"
VOLTS = (device("inputs", "A2057", 2, values="3+sine(1 1)")
         + instrument("io", "voltmeter", 2, elements=1, period="manual", analog_outputs="0 0"))
SLOW = (driver("slow") + device("still", "A2057", 2, driver="slow", values=1)
        + instrument("slow", "voltmeter", 2, driver="slow", elements=1, period="manual"))
ANALOG_ITEM, VARIABLE, PROPERTY, OBJECT, FOLDER, DOUBLE = 2368, 63, 68, 58, 61, 11
DENIED, UNKNOWN, TOO_MANY = "BadUserAccessDenied", "BadNodeIdUnknown", "BadTooManyOperations"
METHODS = 4  # a mask of node classes
POWER, RUN, ON, OFF = 6, 7, 1, 2


@pytest.fixture
def connect(start):
    """connect(text) gives a client. Its `http` is the gateway's other bus, and `another()` gives
    one more client."""
    clients = []

    def start_and_connect(text, access="control", keys="", **options):
        def another():
            clients.append(Client(port))
            return clients[-1]

        own, port = opcua_client.section(access, keys)
        http = serve(start, text + own, **options)
        client = another().connect()
        client.http, client.section, client.another = http, own, another
        client.reload = lambda text, own=own: http.gateway.reload(text + own + http.section)
        return client

    yield start_and_connect
    for client in clients:
        client.close()


def near(value):
    return pytest.approx(value, abs=0.002)


def statuses(updates):
    return [update.status for update in updates]


def formulas(count):
    return "".join(section("computed", f"f{n}", formula="{rtd.1}") for n in range(count))


def wait_for_clients(client, count):
    """HTTP tells of its own clients there too, but of no messages."""
    wait_for(lambda: f" messages, {count} of " in str(client.http.get("/api/health")))


def spread(count):
    """So many names of the first 5,000 formulas."""
    return [f"f{n % 5000}" for n in range(count)]


def test_a_channel_has_its_value_time_unit_range_and_alarm(connect):
    client = connect(SITE + "alarm_low = 10\nalarm_high = 21\n"
                     + section("channel", "rtd.3", unit="<b>°", description='<i> "Inlet"'))
    measured = client.http.wait_for_quality("rtd.2")["time"]
    assert client.read("rtd.2") == ("Good", near(21.5), near(measured))
    assert [each.value for each in client.read_all(
        ["rtd.2:quality", "rtd.2:alarm", "rtd.2:EURange", "rtd.2:EngineeringUnits",
         "rtd.3:EngineeringUnits", "bench:state", NAMESPACES])] == [
        "good", "high", [8.9, 22.1], [4408652, "degC"], [-1, "<b>°"], "up", "urn:lwgate"]
    assert client.read("rtd.3", DESCRIPTION).value == '<i> "Inlet"'
    assert client.read("rtd.3", DATA_TYPE).value == DOUBLE
    assert statuses(client.read_all(["rtd.4", "rtd.2:busy", "rtd:quality", "RTD.2", ":", "x" * 999])
                    ) == [UNKNOWN] * 6
    assert client.ask("history", node_id("rtd.2")) in ("BadServiceUnsupported", "BadNotSupported")
    assert client.http.channel("rtd.2")["addresses"]["opcua"] == "ns=2;s=rtd.2"


def test_the_tree_leads_to_every_node_and_back(connect):
    client = connect(SITE + section("computed", "hall:a", formula="{rtd.1}") + formulas(2500))
    assert {":instruments": ("Instruments", FOLDER), ":computed": ("Computed", FOLDER),
            ":drivers": ("Drivers", FOLDER)}.items() < client.browse(OBJECTS).items()
    assert list(client.browse(":computed")) == ["hall:a", *(f"f{n}" for n in range(2500))]
    tree = {
        ":drivers": {"bench:state": ("bench", VARIABLE)},
        ":instruments": {"rtd": ("rtd", OBJECT)},
        "rtd": {**{f"rtd.{n}": (f"rtd.{n}", ANALOG_ITEM) for n in (1, 2, 3)},
                "rtd:Acquire": ("Acquire", 0), "rtd:acquire": ("acquire", VARIABLE),
                "rtd:busy": ("busy", VARIABLE)},
        "hall:a": {"hall:a:quality": ("quality", VARIABLE), "hall:a:alarm": ("alarm", VARIABLE),
                   "hall:a:EURange": ("EURange", PROPERTY),
                   "hall:a:EngineeringUnits": ("EngineeringUnits", PROPERTY)}}
    for parent, children in tree.items():
        assert client.browse(parent) == children
        assert all(list(client.browse(child, inverse=True)) == [parent] for child in children)
    assert client.browse("hall:a", inverse=True) == {":computed": ("Computed", FOLDER)}
    assert client.browse(":drivers", inverse=True) == {OBJECTS: ("Objects", FOLDER)}


def test_each_quality_has_its_own_status_and_no_value(connect):
    client = connect(SITE + VOLTS + real(free_port(), "gone")
                     + instrument("far", "thermometer", 1, driver="gone", elements=1)
                     + instrument("empty", "thermometer", 1, elements=1)
                     + section("computed", "huge", formula="{rtd.1} * 1e300")
                     + section("channel", "rtd.3", max_age="100ms")
                     + device("eye", "A2048", 5) + device("lamp", "A2048", 8)
                     + instrument("dark", "bcam", 5, source_socket=8, period="1h"))
    dark = next(name for name in client.browse("dark") if name.startswith("dark."))
    for name, quality, status in [
            ("io.1", "waiting", "BadWaitingForInitialData"), ("rtd.3", "stale", "BadTimeout"),
            ("far.1", "link-down", "BadNoCommunication"), ("huge", "out-of-range", "BadOutOfRange"),
            ("empty.1", "no-device", "BadDeviceFailure"), (dark, "no-signal", "BadSensorFailure")]:
        assert client.wait_for_status(name, status).value is None
        assert client.read(f"{name}:quality")[:2] == ("Good", quality)
    assert client.read("gone:state").value == "down" and client.read(SERVICE_LEVEL).value == 150
    operate(client.http, POWER, value=OFF)
    assert client.wait_for_status("rtd.1", "BadOutOfService").value is None


def test_a_held_value_is_uncertain(connect, start):
    port = free_port()
    hardware = start(driver(listen=port, timing="instant") + HEAD)
    client = connect(real(port) + RTD + "period = 100ms\nmax_age = 1h\nhold_last = yes\n")
    client.wait_for_status("rtd.2")
    operate(client.http, RUN, value=OFF)
    assert client.wait_for_status("rtd.2", "UncertainLastUsableValue").value == near(21.5)
    operate(client.http, RUN, value=ON)
    client.wait_for_status("rtd.2")
    hardware.kill()
    held = client.wait_for_status("rtd.2", "UncertainNoCommunicationLastUsableValue")
    assert held.value == near(21.5)


@pytest.mark.parametrize("sampling_ms", [0, -1, 100, 3600_000])
def test_a_subscriber_hears_of_expiry_at_any_sampling_interval(connect, sampling_ms):
    client = connect(SITE + VOLTS + "max_age = 300ms\n").subscribe()
    assert client.monitor("io.1", "io.1:quality", sampling_ms=sampling_ms) == ["Good"] * 2
    assert client.acquire("io") == "Good"
    assert statuses(client.hear("io.1", lambda heard: len(heard) >= 3)) == [
        "BadWaitingForInitialData", "Good", "BadTimeout"]
    assert [each.value for each in client.hear("io.1:quality", lambda heard: len(heard) >= 3)] == [
        "waiting", "good", "stale"]
    assert "open62541" not in client.http.gateway.log()


def test_only_a_queue_of_more_than_one_keeps_a_fault_that_has_passed(connect):
    client = connect(SITE)
    client.wait_for_status("rtd.1")
    other = client.another().connect().subscribe(1000)
    assert other.ask("publishing", 0) == "Good"  # so that all falls into one interval
    assert other.monitor("rtd.1:quality", queue=1) + other.monitor("rtd.2:quality") == ["Good"] * 2
    operate(client.http, POWER, value=OFF)
    client.wait_for_status("rtd.2", "BadOutOfService")
    operate(client.http, POWER, value=ON)
    assert client.acquire("rtd") == "Good"
    assert other.ask("publishing", 1) == "Good"
    heard = other.hear("rtd.2:quality", lambda heard: len(heard) > 2 and heard[-1].value == "good")
    assert [each.value for each in heard[:2]] == ["good", "stopped"]
    assert [each.value for each in other.heard["rtd.1:quality"]] == ["good"]


def test_the_servers_own_variables_are_still_sent(connect):
    client = connect(SITE).subscribe()
    client.monitor(CURRENT_TIME, sampling_ms=1000)
    first, *_, last = client.hear(CURRENT_TIME, lambda heard: len(heard) >= 3)
    assert first.value < last.value == pytest.approx(time.time(), abs=10)
    assert client.write(CURRENT_TIME, 1.0) in ("BadNotWritable", DENIED)


def test_filters(connect):
    client = connect(SITE + VOLTS + "display_low = 0\ndisplay_high = 100\n"
                     + section("computed", "five", formula="{io.1} * 0 + 5")
                     + section("computed", "same", formula="{io.1} * 0 + 5")
                     + section("computed", "copy", formula="{io.1}")).subscribe()
    assert (client.monitor("io.1", deadband=(PERCENT, 50))
            + client.monitor("copy", deadband=(ABSOLUTE, 50)) + client.monitor("same")
            + client.monitor("five", trigger=ON_TIME)) == ["Good"] * 4
    assert [client.acquire("io") for _ in range(3)] == ["Good"] * 3
    times = [each.time for each in client.hear("five", lambda heard: len(heard) == 4)]
    assert times == sorted(set(times))
    assert [len(client.heard[name]) for name in ("io.1", "copy", "same")] == [2, 2, 2]


def test_a_channels_deadband_holds_back_values_but_no_status(connect):
    client = connect(SITE + VOLTS + section("computed", "calm", formula="{io.1}", deadband=50)
                     ).subscribe()
    client.monitor("calm", "io.1")
    assert [client.acquire("io") for _ in range(3)] == ["Good"] * 3
    assert client.read("calm").value == client.read("io.1").value
    operate(client.http, POWER, value=OFF)
    assert statuses(client.hear("calm", lambda heard: heard[-1].status == "BadOutOfService")) == [
        "BadWaitingForInitialData", "Good", "BadOutOfService"]
    assert statuses(client.heard["io.1"]).count("Good") == 3


def test_acquire_as_a_variable(connect):
    client = connect(SITE + SLOW, "measure").subscribe()
    assert client.write("slow:acquire", False) == "Good"
    assert client.read_all(["slow:busy", "slow.1"])[0].value == 0
    assert client.read("slow.1").status == "BadWaitingForInitialData"
    client.monitor("slow:busy", "slow.1")
    assert client.write("slow:acquire", True) == "Good"
    assert [each.value for each in client.hear("slow:busy", lambda heard: len(heard) == 3)] == [
        0, 1, 0]
    assert client.heard["slow.1"][-1][:2] == ("Good", near(1))


def test_a_call_is_checked_and_answered_at_once(connect):
    client = connect(SITE + VOLTS + real(free_port(), "gone")
                     + instrument("far", "thermometer", 1, driver="gone", elements=1))
    began = time.monotonic()
    assert [client.acquire("io") for _ in range(10)] == ["Good"] * 10
    assert time.monotonic() - began < 5  # the library by itself answers once a second
    assert client.acquire("far") == "BadNoCommunication"
    assert client.ask("call", node_id("rtd"), node_id("io:Acquire")) == "BadMethodInvalid"
    assert client.ask("call", node_id("io"), node_id("io:Acquire"), 1) == "BadTooManyArguments"
    assert client.ask("call", node_id("io"), node_id("io:busy")) == "BadNodeClassInvalid"


def test_a_call_that_measures_nothing_has_the_status_of_its_channels(connect):
    client = connect(SITE + VOLTS + "in_service = no\n")
    assert [client.acquire("io"), client.read("io.1").status] == ["BadOutOfService"] * 2
    operate(client.http, POWER, value=OFF)
    assert [client.acquire("rtd"), client.read("rtd.1").status] == ["BadOutOfService"] * 2


def test_a_client_or_the_section_may_go_while_calls_run(connect):
    client = connect(SITE + SLOW)
    for _ in range(2):
        leaver = client.another().connect()
        for _ in range(20):
            assert leaver.ask("begin", node_id("slow"), node_id("slow:Acquire")) == "Good"
        leaver.read("slow.1")
        leaver.process.kill()
    assert client.acquire("slow") == "Good"
    client.ask("begin", node_id("slow"), node_id("slow:Acquire"))
    assert client.reload(SITE + SLOW, client.section + "max_clients = 5\n")
    assert client.another().connect().acquire("slow") == "Good"


def test_outputs_take_their_writes_in_order(connect):
    client = connect(SITE + SLOW.replace("manual", "1h")).subscribe()
    client.wait_for_status("slow.out")
    client.monitor("slow.out")
    assert [client.write("slow.out", value) for value in (1.0, 0.0, 5.0)] == ["Good"] * 3
    assert [each.value for each in client.hear("slow.out", lambda heard: len(heard) == 4)] == [
        0, 1, 0, 5]
    for value, status in [(16.0, "BadOutOfRange"), (1.5, "BadOutOfRange"),
                          (float("nan"), "BadOutOfRange"), (None, "BadTypeMismatch"),
                          (True, "BadTypeMismatch")]:
        assert client.ask("write", 13, node_id("slow.out"), type(value).__name__, value) == status
    assert client.read("slow.out").value == 5


def test_access_is_checked_and_shown_and_follows_a_reload(connect):
    client = connect(SITE + VOLTS, "read-only")
    for access, may_measure, may_control in [("read-only", False, False), ("measure", True, False),
                                             ("control", True, True)]:
        assert client.reload(SITE + VOLTS, client.section.replace("read-only", access))
        assert (client.acquire("io"), client.write("io:acquire", True), client.write("io.dac1", 9.0)
                ) == tuple("Good" if may else DENIED for may in [may_measure] * 2 + [may_control])
        assert client.read("io:Acquire", USER_EXECUTABLE).value == may_measure
        assert [each.value for each in client.read_all(["io:acquire", "io.dac1"], USER_ACCESS)] == [
            1 + 2 * may_measure, 1 + 2 * may_control]
        assert (client.read("io.1").status == "Good") == may_measure


def test_no_client_can_change_the_nodes(connect):
    client = connect(SITE)
    before = client.browse(OBJECTS)
    for node in OBJECTS, SERVER, "rtd", "rtd.2":
        assert client.ask("edit", node_id(node)) == [DENIED] * 4
        assert client.write(node, "text", DESCRIPTION) == DENIED
    assert [client.write(name, 1.0) for name in ("rtd.2", "rtd:busy", "rtd.2:EURange")] == [
        "BadNotWritable"] * 3
    assert client.browse(OBJECTS) == before and client.wait_for_status("rtd.2").value == near(21.5)


def test_subscriptions_follow_names_through_reloads(connect):
    def site(*names):
        return SITE + "".join(section("computed", name, formula=f"{{rtd.1}} * 0 + {len(name)}",
                                      unit=f"of{len(names)}")
                              + section("channel", name, number=10 + len(name)) for name in names)

    client = connect(site("a", "bb", "ccc")).subscribe()
    client.wait_for_status("ccc")
    client.monitor("a", "a:quality", "ccc", "ccc:EngineeringUnits")
    assert client.reload(site("ccc", "dddd"))
    assert statuses(client.hear("a", lambda heard: len(heard) == 2)) == ["Good", UNKNOWN]
    client.hear("a:quality", lambda heard: heard[-1].status == UNKNOWN)
    client.hear("ccc:EngineeringUnits", lambda heard: heard[-1].value == [-1, "of2"])
    assert client.read("a").status == UNKNOWN and client.monitor("a") == [UNKNOWN]
    assert client.reload(site("bb", "a", "ccc"))
    client.hear("a", lambda heard: heard[-1].status == "Good")
    assert {each.value for each in client.heard["a"]} == {1, None}
    assert {each.value for each in client.heard["ccc"]} - {None} == {3}

    assert client.reload(site())
    client.hear("a", lambda heard: heard[-1].status == UNKNOWN)
    client.subscribe()  # which deletes the items of nodes that are gone
    assert client.reload(site("a"))
    assert client.monitor("a") == ["Good"]
    client.hear("a", lambda heard: heard[-1].value == 1)


def test_a_channel_turns_bad_when_its_name_passes_to_an_instrument(connect):
    formula = section("computed", "io", formula="{rtd.2}") + section("channel", "io", number=50)
    client = connect(SITE + formula).subscribe()
    client.monitor("io")
    client.hear("io", lambda heard: heard[-1].status == "Good")
    assert client.reload(SITE + VOLTS)
    client.hear("io", lambda heard: heard[-1][:2] == (UNKNOWN, None))
    assert client.acquire("io") == "Good" and "io.1" in client.browse("io")
    assert client.reload(SITE + formula)
    client.hear("io", lambda heard: heard[-1][:2] == ("Good", near(21.5)))


def test_many_paths_through_a_large_folder_cost_little_more_than_one(connect):
    client = connect(SITE + formulas(5000))

    def cost(names):
        before = processor_seconds(client.http.gateway.process.pid)
        assert client.ask("paths", node_id(":computed"), *names) == names
        return processor_seconds(client.http.gateway.process.pid) - before

    names = [f"f{n}" for n in range(4500, 5000)]
    assert cost(names) < 10 * sum(cost([name]) for name in names[:10])
    assert client.reload(SITE + formulas(2))
    assert client.ask("paths", node_id(":computed"), "f1", "f2") == ["f1", "BadNoMatch"]


def test_subscriptions_have_a_limit_and_those_of_a_crashed_client_make_room(connect):
    client = connect(SITE, program=RELEASE)
    crasher = client.another().connect()
    assert {crasher.ask("subscribe", 3600_000, "also") for _ in range(4096)} == {"Good"}
    assert client.ask("subscribe", 3600_000) == "BadTooManySubscriptions"
    crasher.process.kill()
    wait_for_clients(client, 1)
    assert client.ask("subscribe", 3600_000) == "Good"
    assert client.http.counter("opcua_dropped_sessions") == 1


def test_monitored_items_have_limits_and_those_of_a_crashed_client_make_room(connect):
    client = connect(SITE + formulas(5000), program=RELEASE)  # the sanitizers would take too long
    other = client.another().connect().subscribe(3600_000)
    assert set(other.monitor(*spread(64_000))) == {"Good"}
    assert other.monitor("rtd.1") == ["BadTooManyMonitoredItems"]
    for _ in range(17):
        assert client.ask("subscribe", 3600_000, "also") == "Good"
        assert set(client.monitor(*spread(8000), per_call=1000)) == {"Good"}
    assert client.ask("subscribe", 3600_000, "also") == "Good"
    assert client.monitor("rtd.1") == ["BadTooManyMonitoredItems"]
    assert other.ask("unmonitor", 64_000, 1) == "Good" and client.monitor("rtd.1") == ["Good"]
    other.process.kill()
    wait_for_clients(client, 1)
    assert set(client.monitor(*spread(2500))) == {"Good"}
    assert client.http.counter("opcua_dropped_sessions") == 1


def test_the_items_of_one_node_have_a_limit(connect):
    client = connect(SITE, keys="max_clients = 2").subscribe()
    for _ in range(2):
        assert client.monitor(*["rtd.1"] * 66, "rtd.2") == ["Good"] * 64 + [UNKNOWN] * 2 + ["Good"]
        assert client.ask("unmonitor", 1, 1) == "Good"
        assert client.monitor("rtd.1", "rtd.1") == ["Good", UNKNOWN]
        client.hear("rtd.1", lambda heard: heard[-1].status == "Good")
        client.subscribe()
    client.http.gateway.wait_for_log("rtd.1 has too many monitored items")
    assert client.http.counter("opcua_repeated_items") == 6


def test_a_disabled_item_beyond_that_limit_costs_no_other_node_its_item(connect):
    client = connect(SITE, keys="max_clients = 2").subscribe()
    assert set(client.monitor(*["rtd.1"] * 64)) == {"Good"}
    client.ask("disable-next")
    assert client.monitor("rtd.1", "rtd.2") == ["Good", "Good"]
    assert client.http.counter("opcua_repeated_items") == 1


def test_limits_are_advertised_and_a_client_that_ignores_them_is_still_served(connect):
    client = connect(SITE + formulas(5000)).subscribe(3600_000)
    assert [each.value for each in client.read_all(
        [MAX_NODES_PER_READ, MAX_NODES_PER_BROWSE, MAX_ITEMS_PER_CALL])] == [20_000, 1000, 50]
    for request, most in (client.read_all, 64_000), (client.browse_all, 1000):
        assert len(request(["rtd.1"] * most)) == most
        with pytest.raises(ConnectionError, match=TOO_MANY):
            request(["rtd.1"] * (most + 1))
    assert set(client.monitor(*spread(12_000), per_call=4000)) == {"Good"}
    assert client.ask("unmonitor", 1, 1000) == "Good"


def test_a_long_browse_is_cut_short_in_the_standards_way(connect):
    client = connect(SITE + formulas(1500))
    whole = ["Good", 1501, False]
    assert client.browse_all([":computed"] * 999 + ["f0"]) == (
        [whole] * 7 + [["Good", 10, True]] * 5 + [["BadNoContinuationPoints", 0, False]] * 987
        + [["Good", 5, False]])
    assert client.browse_all([":computed"]) == [whole]


def test_a_request_that_searches_too_many_nodes_gets_no_reply(connect):
    client = connect(SITE + formulas(2500))
    assert client.browse_all([":computed"] * 20, METHODS) == [["Good", 0, False]] * 20
    with pytest.raises(ConnectionError):
        client.another().connect().browse_all([":computed"] * 1000, METHODS)
    client.http.gateway.wait_for_log("let it browse fewer at a time")
    assert client.http.counter("opcua_overlong_browses") == 1
    assert len(client.browse(":computed")) == 2500


def test_busy_clients_rest_and_take_turns(connect):
    client = connect(SITE)
    clients = [client.another().connect() for _ in range(3)]
    is_done = False

    def keep_busy(each):
        while not is_done:
            each.read_all(["rtd.1"] * 20_000)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        runs = [pool.submit(keep_busy, each) for each in clients]
        try:
            wait_for(lambda: client.http.counter("opcua_rests") > 10)
            client.another().connect().wait_for_status("rtd.2")
        finally:
            is_done = True
    assert [run.result() for run in runs] == [None] * 3


def test_units_have_the_ids_of_the_opc_foundations_table(connect):
    ids = {"degC": 4408652, "K": 4932940, "V": 5655636, "mV": 12890, "A": 4279632, "mA": 13387,
           "ohm": 5195853, "mm": 5066068, "um": 13384, "mrad": 4403765, "Hz": 4740186, "s": 5457219}
    client = connect(SITE + "".join(section("computed", f"in_{unit}", formula="{rtd.1}", unit=unit)
                                    for unit in ids))
    assert {unit: client.read(f"in_{unit}:EngineeringUnits").value[0] for unit in ids} == ids


def test_every_subscriber_hears_when_thousands_change_at_once(connect):
    client = connect(SITE + formulas(5000)).subscribe()
    names = [f"f{n}" for n in range(5000)]
    client.wait_for_status("f0")
    client.monitor(*names)
    operate(client.http, POWER, value=OFF)
    client.hear("f0", lambda _: sum(len(heard) == 2 for heard in client.heard.values()) == 5000)
    assert {client.heard[name][-1].status for name in names} == {"BadOutOfService"}


def test_the_service_level_falls_on_the_gateway_that_gives_way(connect, start):
    port = free_port()
    start(driver(listen=port) + device("io", "A2057", 2, values=1))
    site = real(port) + instrument("v", "voltmeter", 2)
    first = connect(site)
    first.wait_for_status("v.1")
    later = connect(site).subscribe()
    later.monitor(SERVICE_LEVEL)
    later.hear(SERVICE_LEVEL, lambda heard: heard[-1].value == 100)
    assert first.read(SERVICE_LEVEL).value == 255
    assert later.write("v.out", 1.0) == DENIED
    assert later.acquire("v") == "BadOutOfService"


def test_a_step_of_the_clock_moves_the_times_and_ends_no_session(connect, tmp_path):
    faults = MachineFaults(tmp_path)
    faults.set_clock(-50 * 365 * 86400)
    client = connect(SITE + SLOW, env=faults.environment()).subscribe()
    client.wait_for_status("rtd.1")
    client.monitor("slow.1")
    faults.set_clock(0)
    assert client.acquire("slow") == "Good"
    updates = client.hear("slow.1", lambda heard: heard[-1].status == "Good")
    assert [updates[-1].time, client.read("rtd.1").time] == [pytest.approx(time.time(), abs=30)] * 2


def test_a_client_that_stops_reading_delays_no_one_and_is_not_read_from(connect):
    client = connect(SITE + section("channel", "rtd.1", description="long " * 40))
    stalled = client.another().connect()
    before = client.http.counter("opcua_messages")
    # 60 MB of replies. Its sending blocks once the gateway has stopped reading.
    print("ask", 300, DESCRIPTION, *[node_id("rtd.1")] * 1000, file=stalled.process.stdin,
          flush=True)

    def has_paused():
        taken = client.http.counter("opcua_messages")
        time.sleep(0.3)
        return before + 1 < taken == client.http.counter("opcua_messages") and taken - before

    assert wait_for(has_paused) < 100
    assert client.another().connect().wait_for_status("rtd.2").value == near(21.5)
    stalled.process.kill()
    wait_for_clients(client, 2)


def hello(port, size=None, source="127.0.0.1"):
    """Returns the socket, and the reply to the first message of the protocol."""
    body = struct.pack("<5Ii", 0, 65536, 65536, 0, 0, -1)
    peer = socket.create_connection(("127.0.0.1", port), 15, (source, 0))
    peer.sendall(b"HELF" + struct.pack("<I", 8 + len(body) if size is None else size) + body)
    try:
        return peer, peer.recv(100)
    except ConnectionResetError:
        return peer, b""


def test_allow_acts_before_the_library_sees_a_byte(connect):
    client = connect(SITE, keys="allow = 127.0.0.1")
    before = client.http.counter("opcua_messages")
    assert hello(client.port, source="127.0.0.2")[1] == b""
    assert client.http.counter("opcua_messages") == before
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", client.port))


def test_messages_and_clients_have_limits(connect):
    client = connect(SITE, keys="max_clients = 2")
    for size in 0, 1 << 31:
        assert hello(client.port, size)[1][:3] == b"ERR"
    idle, reply = hello(client.port)
    assert struct.unpack("<4s6I", reply)[-2:] == (8 << 20, 1024)
    client.another().connect()
    assert idle.recv(1) == b"" and hello(client.port)[1] == b""
    assert client.http.counter("opcua_refused_full") == 1


@pytest.mark.parametrize("is_activated", [True, False])
def test_a_client_that_keeps_crashing_locks_no_one_out(connect, is_activated):
    client = connect(SITE, keys="max_clients = 2")
    for _ in range(12):
        crasher = client.another()
        if is_activated:
            crasher.connect()
        else:
            assert crasher.ask("connect", crasher.url, "operator") == "BadIdentityTokenInvalid"
        crasher.process.kill()
        wait_for_clients(client, 1)
    assert client.another().connect().wait_for_status("rtd.2").value == near(21.5)
    assert client.read("rtd.2").status == "Good"
    # Of the 14 sessions 7 remain, since the eighth place is kept free.
    assert client.http.counter("opcua_dropped_sessions") == 7


def test_the_session_that_lost_its_connection_first_is_dropped_first(connect):
    client = connect(SITE, keys="max_clients = 3")
    older, newer = (client.another().connect().subscribe() for _ in range(2))
    assert older.monitor("rtd:busy") == ["Good"]
    assert newer.ask("drop") == "Good"
    wait_for_clients(client, 2)
    assert older.ask("drop") == "Good"
    for _ in range(9):
        wait_for_clients(client, 1)
        client.another().connect().process.kill()
    assert client.http.counter("opcua_dropped_sessions") == 1
    assert older.ask("resume", older.url) == "Good"
    assert older.ask("unmonitor", 1, 1) == "Good"  # its subscription is still there


def test_a_subscription_outlasts_a_lost_connection_and_tells_what_was_missed(connect):
    client = connect(SITE + VOLTS)
    other = client.another().connect().subscribe(1000)
    other.monitor("io.1")
    other.hear("io.1", len)
    assert other.ask("drop") == "Good"
    assert client.acquire("io") == "Good"
    assert other.ask("resume", other.url) == "Good"
    other.hear("io.1", lambda heard: heard[-1].status == "Good")
    assert client.http.counter("opcua_dropped_sessions") == 0


def test_a_second_gateway_cannot_take_the_port(connect, tmp_path):
    client = connect(SITE)
    (tmp_path / "b.conf").write_text(SITE + client.section)
    result = lwgate("run", tmp_path / "b.conf")
    assert result.returncode == 1 and f"127.0.0.1:{client.port}" in result.stderr


def test_the_log_says_why_a_session_was_refused(connect):
    client = connect(SITE)
    other = client.another()
    assert other.ask("connect", other.url, "operator") == "BadIdentityTokenInvalid"
    client.http.gateway.wait_for_log("let it connect anonymously")
    assert client.http.counter("opcua_refused_sessions") == 1


@pytest.mark.parametrize("name", ["rtd.1:quality", "rtd:busy", "bench:state", ":drivers"])
def test_a_name_that_would_hide_a_node_is_refused(tmp_path, name):
    (tmp_path / "a.conf").write_text(SITE + section("computed", name, formula="{rtd.1}")
                                     + "[opcua]\n")
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and f"two nodes would have the id {name};" in result.stderr


def test_the_export_lists_every_channel_of_the_example(connect):
    example = ROOT / "examples/opcua.conf"
    rows = list(csv.DictReader(lwgate("export", "opcua-csv", example).stdout.splitlines()))
    client = connect(example.read_text().split("[opcua]")[0])
    assert [row["node_id"] for row in rows] == [node_id(name) for name in client.http.channels()]
    assert [row["access"] == "read-write" for row in rows] == [
        each.value == 3 for each in client.read_all([row["name"] for row in rows], USER_ACCESS)]
    assert [rows[0][key] for key in ("unit", "low", "high")] == ["degC", "8", "32"]
