"""The [epics] adapter on the wire: searches, beacons, and clients that misbehave."""
import concurrent.futures
import io
import socket
import struct
import time
from pathlib import Path

import pytest

import epics_client
from epics_wire import (BEACON, CANCEL, CHAR, CLEAR, CREATE, CREATE_FAILED, DISCONNECT, DOUBLE,
                        ECHO, EPOCH, ERROR, EVENTS_OFF, EVENTS_ON, NOT_FOUND, OLD_READ, PUT_ACKS,
                        PUT_ACKT, READ, SEARCH, STRING, STSACK_STRING, SUBSCRIBE, TIME_DOUBLE,
                        VERSION, WRITE, WRITE_NOTIFY, Circuit, message, read_message, search,
                        subscription, udp_socket)
from harness import HEAD, RELEASE, RTD, free_port, wait_for
from machine_faults import MachineFaults
from sites import BCAM_PAIR, device, driver, instrument, serve

SITE = (driver(timing="instant") + HEAD + RTD + "period = 1h\n"
        + device("inputs", "A2057", 2, values="3+sine(1 1)")
        + instrument("io", "voltmeter", 2, elements=1, period="manual"))
ONE = struct.pack(">d", 1)


def run(start, keys="", site=SITE, **options):
    """Returns the gateway's HTTP client, and its EPICS port."""
    own, port = epics_client.section("control", keys)
    http = serve(start, site + own, **options)
    http.reload = lambda text, own=own: http.gateway.reload(text + own + http.section)
    http.own = own
    return http, port


def messages_in(datagram):
    stream = io.BytesIO(datagram)
    return list(iter(lambda: read_message(stream), None))


def find(port, *names, to="127.0.0.1"):
    """The first datagram that answers a search for these names."""
    with udp_socket() as asker:
        asker.sendto(message(VERSION, 1, 13, 77) + b"".join(
            search(name, number) for number, name in enumerate(names)), (to, port))
        return messages_in(asker.recv(2000))


def time_of(circuit, record):
    reply = circuit.ask(message(READ, TIME_DOUBLE, 1, record))
    seconds, ns = struct.unpack_from(">II", reply.payload, 4)
    return EPOCH + seconds + ns / 1e9


def test_a_change_keeps_its_time_beside_steps_of_the_clock(start, tmp_path):
    faults = MachineFaults(tmp_path)
    http, port = run(start, env=faults.environment())
    circuit = Circuit(port)
    record = circuit.open("rtd:SERVICE")
    faults.set_clock(7200)
    before = faults.now()
    assert http.operate(operation="service", target="rtd", value="off").status == 200
    http.wait_for_quality("rtd.2", "stopped")
    after = faults.now()
    changed = time_of(circuit, record)
    assert before <= changed <= after
    for small_step in (1.5, 3):
        faults.set_clock(7200 + small_step)
        assert time_of(circuit, record) == changed
    circuit.close()


def test_open_records_follow_steps_of_the_clock_both_ways(start, tmp_path):
    faults = MachineFaults(tmp_path)
    http, port = run(start, env=faults.environment())
    http.wait_for_quality("rtd.2", "good")
    circuit = Circuit(port)
    records = [circuit.open(name, number) for number, name in enumerate(["rtd:2", "bench:STATE"])]
    for offset in (7200, -7200, 0):
        faults.set_clock(offset)
        wait_for(lambda: all(-600 < time_of(circuit, each) - faults.now() <= 0 for each in records))
    circuit.close()


def test_only_our_names_are_answered(start):
    http, port = run(start)
    strangers = ["rtd:2", "lwgate:", "lwgate:rtd", "lwgate:rtd.2", "lwgate:RTD:2", "lwgate:rtd:4",
                 "lwgate:rtd:2.FOO", "lwgate:rtd:2.VAL$", "lwgate:rtd:2.[0:1]", "lwgate:rtd:IMAGE",
                 "lwgate::QUALITY", "lwgate:rtd:2.EG", "lwgate:" + "x" * 200]
    version, found = find(port, *strangers, "lwgate:rtd:2")
    assert version[:4] == (VERSION, 1, 13, 77)
    assert found == (SEARCH, port, 0, 0xFFFFFFFF, len(strangers), b"\0\x0d" + bytes(6))
    replies = Circuit(port).until_echo(
        search("other") + search("other", kind=10) + search("lwgate:HEALTH"))
    assert [reply.command for reply in replies] == [NOT_FOUND, SEARCH]


def test_beside_another_server(start):
    own, port = epics_client.section()
    with udp_socket(port=port) as other, socket.create_server(("127.0.0.1", port)):
        gateway = start(SITE + own)
        own_port = find(port, "lwgate:rtd:2")[1].type
        assert own_port != port and Circuit(own_port).open("rtd:2") is not None
        assert find(port, "lwgate:rtd:2", to="127.255.255.255")[1].type == own_port
        assert other.getsockname()[1] == port and f"sent to port {own_port}" in gateway.log()


def test_a_search_that_reaches_only_one_server_finds_both(start):
    own, port = epics_client.section()
    start(SITE + own)
    start(SITE + own + "prefix = other:\n")
    for _ in range(8):  # the kernel picks a server by the client's port
        (version, first), (_, second) = find(port, "lwgate:rtd:2"), find(port, "other:rtd:2")
        assert version.p1 == 77 and first.type == port != second.type
    assert Circuit(second.type).ask(search("other:rtd:2")).command == SEARCH


def test_beacons_slow_down_and_begin_anew_for_new_names(start):
    with udp_socket(port=free_port()) as repeater:
        def next_beacon():
            return messages_in(repeater.recv(100))[0], time.monotonic()

        http, port = run(start, f"beacons = 127.0.0.1:{repeater.getsockname()[1]}")
        assert [next_beacon()[0] for _ in range(8)] == [
            (BEACON, 13, port, serial, 0x7F000001, b"") for serial in range(8)]
        assert http.reload(SITE + instrument("more", "thermometer", 4, elements=1))
        # At the old pace, these would take more than half a minute.
        began = time.monotonic()
        assert [next_beacon() for _ in range(5)][-1][1] - began < 15


def test_allow_and_max_clients(start):
    http, port = run(start, "allow = 127.0.0.1/32 127.0.0.3/32\nmax_clients = 2")
    with udp_socket("127.0.0.2") as stranger:
        stranger.sendto(search("lwgate:rtd:2"), ("127.0.0.1", port))
        find(port, "lwgate:rtd:2")
        assert http.counter("epics_searches_answered") == 1
    mute, first = Circuit(port), Circuit(port)
    first.open("rtd:1")
    second = Circuit(port, "127.0.0.3")
    second.open("rtd:1")
    assert mute.next() is None and socket.create_connection(("127.0.0.1", port)).recv(16) == b""
    assert http.reload(SITE, http.own.replace(" 127.0.0.3/32", ""))
    assert second.next() is None and first.until_echo() == []


def test_requests_that_are_refused(start):
    circuit = Circuit(run(start)[1])
    value, output = circuit.open("rtd:2"), circuit.open("io:out")
    for request, status in [(message(READ, 35, 1, value), 114), (message(READ, 6, 2, value), 176),
                            (message(READ, 6, 1, 99), 410), (subscription(value, 1, mask=0), 330),
                            (message(CANCEL, 6, 1, value, 5), 242),
                            (message(WRITE, 6, 1, value, 0, ONE), 376),
                            (message(WRITE, 6, 1, output), 176),
                            (message(WRITE, STRING, 1, output, 0, b"16"), 160)]:
        error = circuit.ask(request)
        assert (error.command, error.p2, error.payload[:16]) == (ERROR, status, request[:16])
    assert circuit.ask(message(CREATE, 0, 0, 7, 13, b"lwgate:x"))[:4] == (CREATE_FAILED, 0, 0, 7)
    for byte in message(OLD_READ, DOUBLE, 1, value, 8):
        circuit.send(bytes([byte]))
    assert circuit.next()[:5] == (OLD_READ, DOUBLE, 1, 1, 8)


@pytest.mark.parametrize("nonsense", [b"GET / HTTP/1.1\r\n\r\n",
                                      struct.pack(">4H4I", WRITE, 0xFFFF, 6, 0, 0, 0, 2**31, 1)])
def test_nonsense_ends_the_connection(start, nonsense):
    circuit = Circuit(run(start)[1])
    assert circuit.ask(nonsense).command == ERROR and circuit.next() is None


def test_events_off_cancel_and_clear(start):
    http, port = run(start)
    circuit = Circuit(port)
    volts, trigger = circuit.open("io:1"), circuit.open("io:ACQUIRE")
    acquire = message(WRITE_NOTIFY, DOUBLE, 1, trigger, 9, ONE)
    assert len(circuit.until_echo(subscription(volts, 1) + message(EVENTS_OFF)
                                  + subscription(volts, 2))) == 1
    for _ in range(3):
        assert circuit.ask(acquire)[:5] == (WRITE_NOTIFY, DOUBLE, 1, 1, 9)
    updates = [circuit.ask(message(EVENTS_ON)), *circuit.until_echo()]
    assert sorted(update.p2 for update in updates) == [1, 2]
    assert struct.unpack(">16xd", updates[0].payload)[0] == pytest.approx(
        http.channel("io.1")["value"], abs=1e-5)
    assert circuit.ask(message(CANCEL, TIME_DOUBLE, 0, volts, 1)) == (
        SUBSCRIBE, TIME_DOUBLE, 0, volts, 1, b"")
    assert [circuit.ask(acquire)[::4], circuit.next()[::4]] == [(SUBSCRIBE, 2), (WRITE_NOTIFY, 9)]
    assert [reply.command for reply in circuit.until_echo(
        message(CLEAR, 0, 0, volts, 1) + acquire + message(CLEAR, 0, 0, trigger, 1))] == [CLEAR] * 2
    assert http.acquire("io").status == 200 and circuit.until_echo() == []


def test_the_id_of_a_removed_name_never_reads_another(start):
    http, port = run(start, site=SITE + instrument("gone", "thermometer", 4, elements=1))
    circuit = Circuit(port)
    old = circuit.open("gone:1", 44)
    assert http.reload(SITE)
    assert circuit.next()[:4] == (DISCONNECT, 0, 0, 44)
    assert circuit.open("rtd:2") != old and circuit.ask(message(READ, 6, 1, old)).p2 == 410


def test_alarms_are_acknowledged_as_in_an_ioc(start):
    site = SITE + "[channel io.out]\nalarm_high = 10\n"
    http, port = run(start, site=site)
    circuit = Circuit(port)
    output = circuit.open("io:out")

    def put(kind, number, record=output):
        data = struct.pack(">d" if kind == DOUBLE else ">H", number)
        return circuit.ask(message(WRITE_NOTIFY, kind, 1, record, 0, data)).p1

    def state(record=output):
        """The severity, ACKT and ACKS."""
        reply = circuit.ask(message(READ, STSACK_STRING, 1, record))
        return struct.unpack_from(">2x3H", reply.payload)

    assert state() == (3, 1, 0)
    for kind, number, expected in [  # as softIoc 7.0.9 answers
            (DOUBLE, 12, (2, 1, 2)), (PUT_ACKS, 1, (2, 1, 2)), (DOUBLE, 5, (0, 1, 2)),
            (PUT_ACKS, 2, (0, 1, 0)), (DOUBLE, 12, (2, 1, 2)), (PUT_ACKS, 2, (2, 1, 0)),
            (DOUBLE, 5, (0, 1, 0)), (DOUBLE, 12, (2, 1, 2)), (DOUBLE, 5, (0, 1, 2)),
            (PUT_ACKT, 0, (0, 0, 0)), (DOUBLE, 12, (2, 0, 2)), (DOUBLE, 5, (0, 0, 0)),
            (PUT_ACKT, 1, (0, 1, 0)), (DOUBLE, 12, (2, 1, 2))]:
        assert put(kind, number) == 1 and state() == expected

    # An alarm comes and goes while no client has its name open.
    http.wait_for_quality("rtd.2", "good")
    assert http.reload(site + "[channel rtd.2]\nalarm_high = 1\n") and http.reload(site)
    reading, field = circuit.open("rtd:2"), circuit.open("rtd:2.ACKS")
    assert state(reading) == (0, 1, 2) and state() == (2, 1, 2)
    circuit.until_echo(subscription(reading, 1, 4, STSACK_STRING) + subscription(reading, 2)
                       + subscription(field, 3, 1, STRING))
    updates = circuit.until_echo(message(WRITE, PUT_ACKS, 1, reading, 0, b"\0\2"))
    updates += circuit.until_echo()
    assert {update.p2: update.payload[:8] for update in updates} == {
        1: struct.pack(">4H", 0, 0, 1, 0), 3: b"NO_ALARM"}

    assert http.reload(site, http.own.replace("control", "measure"))
    assert [reply.p2 for reply in circuit.until_echo()] == [1, 1], "both lose the right to write"
    assert put(PUT_ACKS, 2) == 376 and state() == (2, 1, 2)


def test_a_reload_sends_the_properties_before_the_value(start):
    http, port = run(start)
    http.wait_for_quality("rtd.2", "good")
    circuit = Circuit(port)
    reading = circuit.open("rtd:2")
    circuit.until_echo(subscription(reading, 1) + subscription(reading, 2, 8, 34)
                       + subscription(reading, 3, 4))
    assert http.reload(SITE + "[channel rtd.2]\nalarm_high = 1\n")
    assert [circuit.next().p2 == 2 for _ in range(3)] == [True, False, False]


def test_a_monitor_with_a_fixed_count_goes_on_when_its_picture_shrinks(start):
    small = SITE + BCAM_PAIR + instrument("cam", "camera", 5, period="manual")
    large, pixels = small + "sensor = TC237\n", 344 * 244
    http, port = run(start, site=large)

    def monitor(count=None):
        circuit = Circuit(port)
        circuit.ask(message(CREATE, 0, 0, 1, 13, b"lwgate:cam:IMAGE\0"))
        created = circuit.next()
        count = count or created.count
        fixed = message(SUBSCRIBE, CHAR, count, created.p2, 1, struct.pack(">12xH", 5))
        assert circuit.ask(fixed)[:4] == (SUBSCRIBE, CHAR, count, 1)
        assert circuit.ask(message(READ, CHAR, 2**30, created.p2)).p2 == 176
        return circuit, created.count

    early, count = monitor()
    assert http.reload(small)
    assert DISCONNECT not in [reply.command for reply in early.until_echo()]
    late, new_count = monitor(count)  # as a Java client that connects again
    assert count > new_count == pixels
    assert http.acquire("cam").status == 200
    for circuit in early, late:
        update = wait_for(lambda: (each := circuit.next()) and any(each.payload) and each)
        assert update[:3] == (SUBSCRIBE, CHAR, count) and not any(update.payload[pixels:])

    assert http.reload(large)
    assert DISCONNECT in [reply.command for reply in late.until_echo()]


def test_a_block_that_shrinks_disconnects_since_zeros_would_pass_for_samples(start):
    def site(rate):
        return (SITE + device("fast", "A2057", 3)
                + instrument("wave", "waveform", 3, rate=rate))

    http, port = run(start, site=site(2048))
    circuit = Circuit(port)
    assert circuit.open("wave:BLOCK") is not None
    assert http.reload(site(1024)) and circuit.next().command == DISCONNECT


def test_a_client_need_not_wait_for_its_puts(start):
    http, port = run(start)
    http.acquire("io")
    circuit = Circuit(port)
    output = circuit.open("io:out")
    circuit.send(b"".join(message(WRITE, DOUBLE, 1, output, 0, struct.pack(">d", value % 15))
                          for value in range(3000)) + message(WRITE, STRING, 1, output, 0, b"15"))
    circuit.close()
    wait_for(lambda: http.channel("io.out")["value"] == 15)
    assert http.counter("engine_operations") < 100


def resident_kb(gateway):
    return 4 * int(Path(f"/proc/{gateway.process.pid}/statm").read_text().split()[1])


def test_greedy_and_deaf_clients_cost_little(start):
    site = (SITE.replace("manual", "20ms") + BCAM_PAIR
            + instrument("cam", "camera", 5, period="manual"))
    http, port = run(start, site=site, program=RELEASE)
    assert http.acquire("cam").status == 200
    before = resident_kb(http.gateway)
    deaf = [Circuit(port) for _ in range(5)]
    for circuit in deaf:
        circuit.send(message(READ, STRING, 0, circuit.open("cam:IMAGE")) * 500)
    greedy = [Circuit(port) for _ in range(4)]
    for circuit in greedy:
        names = [circuit.open("io:1") for _ in range(40)]
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(circuit.send, message(EVENTS_OFF) + b"".join(
                subscription(name, 1) * 1000 for name in names) + message(ECHO))
            assert {reply.p2 for reply in iter(circuit.next, (ECHO, 0, 0, 0, 0, b""))} == {48}
        circuit.send(message(EVENTS_ON))

    modest = Circuit(port)
    modest.send(subscription(modest.open("io:1"), 1))
    assert len({modest.next().payload for _ in range(5)}) == 5
    assert resident_kb(http.gateway) - before < 12000
    assert "holds too many" in http.gateway.log()
    picture = deaf[0].next()
    assert len(picture.payload) == 40 * picture.count == 40 * 344 * 244
