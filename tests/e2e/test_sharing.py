"""LWDAQ clients on `listen`, in front of a real relay that the gateway measures with too."""
import collections
import socket
import struct

import pytest

from harness import HEAD, RTD, free_port, wait_for
from lwdaq_client import ADDRESS, CLAMP, JOB, PORTAL, REPEAT, Client
from sites import device, driver, driver_state, instrument, real, serve, simulator
from test_traces import TRACES, blocks, replay

TIGHT = "alarm_low = 21.49\nalarm_high = 21.51\n"


def share(start, period="0", options=None, **keys):
    relay, port = simulator(start, HEAD), free_port()
    client = serve(start, real(relay, listen=port, **keys) + RTD + f"period = {period}\n"
                   + "[channel rtd.2]\n" + TIGHT, **(options or {}))
    client.wait_for_quality("rtd.2")
    return client, port, relay


@pytest.mark.parametrize("hold", ["share", "always"])
def test_neither_corrupts_the_other(start, hold):
    client, port, _ = share(start, hold=hold)
    for turn in range(8):
        before = client.counter("engine_acquisitions")
        with Client(port) as guest:
            guest.write(ADDRESS, 0, 4)
            guest.send("stream_delete", PORTAL, 5000, turn)
            guest.job(13, 400000)
            assert guest.fetch(5000) == bytes([turn]) * 5000
            assert driver_state(client) == "busy"
            guest.write(REPEAT, 1234, 4)
            guest.write(CLAMP, 0)
        wait_for(lambda: client.counter("engine_acquisitions") > before + 2)
    assert "alarm" not in client.gateway.log() and "no-device" not in client.gateway.log()


def test_clients_back_to_back_do_not_starve_the_measurements(start):
    client, port, _ = share(start)
    before = client.counter("engine_acquisitions")
    with Client(port) as one, Client(port) as two, Client(port) as three:
        for guest in (one, two, three):
            guest.send("version_read")
            guest.socket.sendall(b"\x04")
        assert all(guest.reply() for guest in (one, two, three))
    assert client.counter("engine_acquisitions") >= before + 2


def test_a_client_that_says_nothing_holds_nothing(start):
    client, port, _ = share(start)
    with Client(port):
        before = client.counter("engine_acquisitions")
        wait_for(lambda: client.counter("engine_acquisitions") > before + 5)
        assert client.counter("sharing_turns") == 0


@pytest.mark.parametrize("poll", [False, True])
def test_a_stalled_client_is_seen_and_then_closed(start, poll):
    client, port, _ = share(start, client_timeout="1500ms")
    with Client(port) as guest:
        guest.ask("version_read")
        if poll:
            guest.send("byte_poll", JOB, 99)
        client.wait_for_quality("rtd.2", "stale")
        assert guest.is_closed()
    client.wait_for_quality("rtd.2")


def test_a_client_that_never_stops_is_closed_after_max_turn(start):
    client, port, _ = share(start, max_turn="500ms")
    with Client(port) as guest, pytest.raises((AssertionError, ConnectionError)):
        wait_for(lambda: not guest.ask("version_read"))
    assert client.counter("sharing_evictions") == 1


@pytest.mark.parametrize("end", ["death", "reload"])
def test_the_devices_of_a_client_that_was_cut_off_are_put_to_sleep(start, end):
    client, port, relay = share(start, "1h")
    guest = Client(port)
    assert guest.volts(0x43, 0x8080) > 2
    if end == "reload":
        text = client.gateway.path.read_text()
        assert client.gateway.reload(text.replace("listen", "max_turn = 9s\nlisten", 1))
    guest.socket.close()
    wait_for(lambda: driver_state(client) == "up")
    assert client.gateway.stop() == 0
    with Client(relay) as direct:
        assert direct.volts(0x43) == 0


def test_administration_needs_admin_and_the_password(start):
    for keys, login, served in (({}, True, False), ({"admin": "yes"}, False, True),
                                ({"admin": "yes", "password": "LWDAQ"}, False, False),
                                ({"admin": "yes", "password": "LWDAQ"}, True, True)):
        with Client(share(start, "1h", **keys)[1]) as guest:
            if login:
                assert guest.ask("login", data=b"LWDAQ\0") == b"\x01"
            guest.send("config_read")
            assert guest.is_closed() != served


def test_the_trace_of_a_client_is_what_it_sent(start):
    client, port, _ = share(start, "1h", {"flags": ["--trace"]})
    assert blocks(replay(port, "thermometer")[-1])[0] == pytest.approx(2.4, abs=0.001)
    sent = (TRACES / "thermometer.txt").read_text()
    client.gateway.wait_for_log(sent[sent.index("\nopen\n"):])


def test_a_waiting_client_that_resets_its_connection_costs_no_processor_time(start):
    client, port, _ = share(start, "1h")
    with Client(port) as first:
        first.ask("version_read")
        second = Client(port)
        second.send("version_read")
        first.ask("version_read")
        second.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        second.socket.close()
        wait_for(lambda: first.ask("version_read") and client.gateway.is_asleep())


def test_outputs_are_set_again_after_a_client(start):
    port = free_port()
    gateway = start(driver(listen=port) + device("io", "A2057", 2)
                    + instrument("v", "voltmeter", 2, outputs=5, period="manual"),
                    flags=["--trace"])
    gateway.wait_for_log("byte_write 0x21 0x05")
    with Client(port) as guest:
        guest.loop_count(0x21)
    gateway.wait_for_log("byte_write 0x21 0x05", 2)


def test_max_turn_holds_on_the_relay_of_a_bcam_s_source(start):
    port = free_port()
    client = serve(start, driver() + driver("far", listen=port, max_turn="300ms")
                   + instrument("b", "bcam", 5, source_driver="far", source_socket=8, period=0))
    with Client(port) as guest, pytest.raises((AssertionError, ConnectionError)):
        wait_for(lambda: not guest.ask("version_read"))
    assert client.counter("sharing_evictions") == 1


def test_clients_back_to_back_do_not_keep_a_link_down(start):
    relay, port = free_port(), free_port()
    client = serve(start, real(relay, listen=port) + RTD)
    client.wait_for_quality("rtd.1", "link-down")
    start(driver(listen=relay) + HEAD)
    guests = collections.deque(Client(port) for _ in range(2))
    guests[0].send("version_read")

    def pass_the_turn_on():
        with guests.popleft() as guest:
            guests[0].send("version_read")
            guest.reply()
        guests.append(Client(port))
        return client.channel("rtd.1")["quality"] == "good"

    wait_for(pass_the_turn_on)
