"""The HTTP adapter with 48,000 channels: how long its replies take, and what they cost the rest.

How long a request holds the loop is measured from outside, as the delay of small requests on
another connection, and is compared with the time that the whole large reply takes.
"""
import multiprocessing
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

from harness import RELEASE, Gateway, wait_for
from http_client import Client, section
from http_sites import large_site
from rig import memory_mb

PATHS = ["/api/channels", "/metrics", "/api/instruments", "/api/overview?limit=50",
         "/api/overview?limit=50&search=nothing"]
MOST_DELAY_SHARE = 0.1  # of the time that /metrics takes, which a reply made at once would cost
MOST_MEMORY_SHARE = 0.02  # of what the stalled clients asked for
STALLED_CLIENTS = 60


def timed(client, path):
    began = time.perf_counter()
    size = len(client.request("GET", path).body)
    return (time.perf_counter() - began) * 1000, size


def keep_asking(address, path):
    client = Client(address)
    while True:
        client.request("GET", path)


def delay_during(client, path):
    """The 90th percentile, in ms: the higher ones tell more about the scheduler."""
    load = multiprocessing.Process(target=keep_asking, args=(client.address, path))
    if path:
        load.start()
    delays = [timed(client, "/api/drivers/d0")[0] for _ in range(1000)]
    if path:
        load.terminate()
        load.join()
    return statistics.quantiles(delays, n=10)[8]


def memory_for_stalled_clients(gateway, client):
    before = memory_mb(gateway)
    host, port = client.address.split(":")
    peers = [socket.create_connection((host, int(port))) for _ in range(STALLED_CLIENTS)]
    for peer in peers:
        peer.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
    for peer in peers:
        peer.recv(1)
    for _ in range(3):
        client.request("GET", "/metrics")
    return (memory_mb(gateway) - before) * 1e6


def measure(gateway, client):
    wait_for(lambda: client.metrics("?match=")['lwgate_channels{quality="good"}'] == 48000, 180)
    print(f"http: a small request alone takes {delay_during(client, None):.2f} ms (p90)")
    times, sizes, delays = {}, {}, {}
    for path in PATHS:
        times[path], sizes[path] = sorted(timed(client, path) for _ in range(5))[2]
        delays[path] = delay_during(client, path)
        print(f"http: {path}: {sizes[path] / 1e6:.2f} MB in {times[path]:.0f} ms; "
              f"a small request meanwhile takes {delays[path]:.2f} ms")
    growth = memory_for_stalled_clients(gateway, client)
    print(f"http: {STALLED_CLIENTS} clients that do not read /metrics cost {growth / 1e6:.1f} MB")
    return (max(delays.values()) <= MOST_DELAY_SHARE * times["/metrics"]
            and growth <= MOST_MEMORY_SHARE * STALLED_CLIENTS * sizes["/metrics"])


def main():
    http, address = section()
    with tempfile.TemporaryDirectory() as folder:
        gateway = Gateway(large_site("30s", devices=True) + http, Path(folder), RELEASE)
        try:
            met = measure(gateway, Client(address))
        finally:
            gateway.stop()
    print("http: targets met" if met else "http: MISSED a target")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
