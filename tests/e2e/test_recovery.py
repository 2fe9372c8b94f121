"""recover_sockets on a relay that others use too."""
from harness import free_port, wait_for
from lwdaq_client import Client, message
from sites import device, driver, instrument, real, section, serve, simulator

HUNG = (device("head", "A2053", 1, values=20, repeater="yes")
        + section("fault", "upset", kind="hung", device="head"))
THERMOMETER = instrument("t", "thermometer", 1, elements=1, period="200ms")


def uptime(client):
    return client.get("/api/health")["heartbeat"]


def assert_no_try_for_a_while(client):
    """The first one would come within 4 s."""
    until = uptime(client) + 5
    wait_for(lambda: uptime(client) > until)
    assert client.counter("engine_socket_power_cycles") == 0


def test_a_try_waits_for_the_end_of_a_clients_turn(start):
    port = free_port()
    client = serve(start, driver(listen=port, recover_sockets=1) + HUNG + THERMOMETER)
    client.wait_for_quality("t.1", "no-device")
    with Client(port) as visitor:
        visitor.socket.sendall(message("version_read"))
        assert_no_try_for_a_while(client)
    client.wait_for_quality("t.1")
    entries = [entry for entry in client.get("/api/journal?match=t") if entry["kind"] == "recovery"]
    assert "socket 1 of driver bench: power cycled" in entries[-1]["text"]


def test_a_gateway_that_gives_way_tries_nothing(start):
    port = simulator(start, HUNG)
    first = serve(start, real(port) + THERMOMETER)
    first.wait_for_quality("t.1", "no-device")
    later = serve(start, real(port, recover_sockets=1) + THERMOMETER)
    wait_for(lambda: later.get("/api/health")["rival"])
    assert_no_try_for_a_while(later)
    assert later.channel("t.1")["quality"] == "no-device"
