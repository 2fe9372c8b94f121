"""Crowds of idle clients, under a low limit on open files."""
import resource
import socket

import pytest

from can_client import can_section
from harness import bench, free_port, wait_for
from http_client import Client, section

LIMIT, CROWD = 256, 255


def crowded_bus(kind):
    """A section that would take the whole crowd, and its port."""
    if kind == "can":
        return can_section("max_clients = 1000")
    port = free_port()
    return f"[{kind} crowded]\nlisten = {port}\nmax_clients = 1000\n", port


@pytest.mark.parametrize("kind", ["modbus", "http", "can"])
def test_idle_clients_leave_room_for_relays_files_and_other_buses(start, kind):
    (crowded, port), (http, address) = crowded_bus(kind), section("measure")
    relay = free_port()
    site = bench("manual") + crowded + http
    gateway = start(site)
    resource.prlimit(gateway.process.pid, resource.RLIMIT_NOFILE, (LIMIT, LIMIT))
    crowd = [socket.create_connection(("127.0.0.1", port)) for _ in range(CROWD)]
    gateway.wait_for_log("the limit on open files leaves room for")

    client = Client(address)
    assert client.acquire("rtd").status == 200
    with socket.create_server(("127.0.0.1", relay)) as server:
        assert gateway.reload(f"{site}[driver far]\naddress = 127.0.0.1:{relay}\n")
        server.settimeout(15)
        server.accept()[0].close()
    wait_for(lambda: Client(address).acquire("rtd").status == 200)
    assert "Too many open files" not in gateway.log()
    for peer in crowd:
        peer.close()
