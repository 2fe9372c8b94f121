"""Installations and fixtures that the tests of the HTTP adapter share."""
import pytest

from harness import bench, free_port
from http_client import Client, section

AWKWARD_UNIT = '=a"b\\c,<i>µ'
AWKWARD = f"""
[channel rtd.2]
unit = {AWKWARD_UNIT}
description = <img src=x onerror=document.title=1> hall
"""

CAMERA = """
[device eye]
driver = bench
socket = 5
model = A2048
source = lamp
spots = 1234.5 987.6 2100 1500

[device lamp]
driver = bench
socket = 6
model = A2048

[instrument cam]
type = bcam
driver = bench
socket = 5
source_socket = 6
period = manual
"""

# Four faults in two states: a dead and a saturated spot, an open sensor and one beyond its table.
MIXED_CAUSES = CAMERA.replace("source = lamp", "source = lamp\nbrightness = 0 2000").replace(
    "period = manual", "period = 200ms\norder = source") + """
[device mixed]
driver = bench
socket = 7
model = A2053
values = open 22 open 20

[instrument mixed]
type = thermometer
driver = bench
socket = 7
elements = 1 2 3 4
period = 200ms

[channel mixed.2]
table = 0 0 10 10
"""


def thermometer(name, driver="bench", socket=1, branch=1, elements="1", period="200ms"):
    return (f"[instrument {name}]\ntype = thermometer\ndriver = {driver}\nsocket = {socket}\n"
            f"branch = {branch}\nelements = {elements}\nperiod = {period}\n")


def dead_driver():
    """The driver `dead`, on a port that the tests have reserved, and its instrument `far`."""
    return f"[driver dead]\naddress = 127.0.0.1:{free_port()}\n" + thermometer("far", "dead")


def large_site(period="manual", devices=False):
    """48,000 channels: t0.1 to t4799.10, on 40 drivers."""
    parts = [f"[driver d{d}]\naddress = sim\ntiming = instant\n" for d in range(40)]
    for i in range(4800):
        driver, socket, branch = f"d{i // 120}", i // 15 % 8 + 1, i % 15 + 1
        parts.append(thermometer(f"t{i}", driver, socket, branch, "1 2 3 4 5 6 7 8 9 10", period))
        if devices:
            parts.append(f"[device h{i}]\ndriver = {driver}\nsocket = {socket}\n"
                         f"branch = {branch}\nmodel = A2053\nvalues ={' 20.5' * 10}\n")
    return "".join(parts)


@pytest.fixture(name="serve")
def serve_fixture(start):
    """serve(text, access, keys) gives a client, whose `gateway` is what it talks to."""
    clients = []

    def serve(text=None, access="read-only", keys="", env=None):
        http, address = section(access, keys)
        client = Client(address)
        client.section = http
        client.gateway = start((text or bench()) + http, env=env)
        clients.append(client)
        return client

    yield serve
    for client in clients:
        client.close()
