"""The [opcua] adapter with 48,000 channels, beside open62541 with every node stored.

Costs are in processor time, so that they hold on a busy machine too."""
import concurrent.futures
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
import types
from pathlib import Path

import modbus_client
import opcua_client
from harness import BUILD, RELEASE, Gateway
from rig import Verdicts, memory_mb, processor_seconds
from sites import device, driver, instrument, section

CHANNELS, CHANGING, SECONDS = 48000, 100, 4
METHODS = 4  # a mask of node classes
NAMES = [f"f{n}" for n in range(CHANNELS)]
# A hundred formulas follow a voltmeter ten times a second. The others have one reading.
SITE = (driver(timing="instant") + device("inputs", "A2057", 2, values="3+sine(1 0.37)")
        + instrument("fast", "voltmeter", 2, elements=1, period="100ms")
        + device("other", "A2057", 3, values=1)
        + instrument("slow", "voltmeter", 3, elements=1, period="1h")
        + "".join(section("computed", name, formula="{fast.1}" if n < CHANGING else "{slow.1}")
                  for n, name in enumerate(NAMES)))


@contextlib.contextmanager
def running(text):
    with tempfile.TemporaryDirectory() as folder:
        gateway = Gateway(text, Path(folder), program=RELEASE)
        try:
            yield gateway
        finally:
            gateway.stop()


def cost(run):
    return processor_seconds(run.process.pid), memory_mb(run)


def cost_of_starting(text):
    with running(text) as gateway:
        return cost(gateway)


def cost_of_stored_nodes():
    with subprocess.Popen([BUILD / "bench/opcua_stored", str(CHANNELS)], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"Good\n"
        return cost(types.SimpleNamespace(process=process))


def longest_hold_ms(gateway, plc, work):
    """The most processor time that the gateway spends during one Modbus read, while `work` runs."""
    longest = 0
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        result = pool.submit(work)
        while not result.done():
            before, began = processor_seconds(gateway.process.pid), time.monotonic()
            plc.read(0, 1)
            took = time.monotonic() - began
            longest = max(longest, min(took, processor_seconds(gateway.process.pid) - before))
            time.sleep(0.001)
        result.result()
    return 1000 * longest


def judge_monitoring(verdicts, gateway, plc, client, sampling_ms):
    def monitor():
        assert set(client.monitor(*NAMES, sampling_ms=sampling_ms)) == {"Good"}
        first = set()
        while len(first) < CHANNELS:
            first.update(name for name, _ in client.updates(0.2))

    title = f"OPC UA, all monitored at {sampling_ms} ms"
    client.subscribe(1000)
    at_first = longest_hold_ms(gateway, plc, monitor)
    before = processor_seconds(gateway.process.pid)
    updates = len(client.updates(SECONDS))
    verdicts.add(f"{title}, % of a core", most=3, detail=f"{memory_mb(gateway):.0f} MB",
                 figure=100 * (processor_seconds(gateway.process.pid) - before) / SECONDS)
    verdicts.add(f"{title}, updates a second", updates / SECONDS, least=700)
    verdicts.add(f"{title}, longest hold of the loop in ms",
                 longest_hold_ms(gateway, plc, lambda: client.updates(2)), most=50,
                 detail=f"{at_first:.0f} while it subscribed")


def judge_requests(verdicts, gateway, plc, client):
    """The largest requests that are advised, from a client that monitors every channel."""
    def delete_oldest(first, count):
        assert client.ask("unmonitor", first, count) == "Good"

    def delete_all():
        for first in range(51, CHANNELS, 50):
            delete_oldest(first, 50)

    def read_together():
        with concurrent.futures.ThreadPoolExecutor(len(others)) as pool:
            list(pool.map(lambda other: other.read_all(NAMES[:20_000]), others * 5))

    def judge(what, work, repeats=1):
        """The median, since the figure also counts whatever else falls into that moment."""
        holds = [longest_hold_ms(gateway, plc, work) for _ in range(repeats)]
        verdicts.add(f"OPC UA, ms that {what} holds the loop", statistics.median(holds), most=50)

    others = [opcua_client.Client(client.port).connect() for _ in range(4)]
    judge("a read of 20,000", lambda: client.read_all(NAMES[:20_000]), 3)
    judge("such reads by four clients at once", read_together)
    judge("a browse of 1,000 channels", lambda: client.browse_all(NAMES[:1000]), 3)
    judge("a browse of the large folder 1,000 times",
          lambda: [client.browse_all([":computed"] * 1000) for _ in range(3)], 3)
    judge("a search of that folder", lambda: client.browse_all([":computed"], METHODS), 3)
    judge("following 500 paths through it",
          lambda: client.ask("paths", opcua_client.node_id(":computed"), *NAMES[-500:]), 3)
    for other in others:
        other.close()
    judge("deleting the oldest 50 of all", lambda: delete_oldest(1, 50))
    judge("deleting all items, 50 at a time", delete_all)
    client.subscribe().monitor(*NAMES)
    for what, work in [("one read of all", lambda: client.read_all(NAMES)),
                       ("deleting the oldest 1,000 at once", lambda: delete_oldest(1, 1000)),
                       ("deleting a subscription of all", client.subscribe)]:
        print(f"OPC UA, ms that {what} holds the loop: "
              f"{longest_hold_ms(gateway, plc, work):.0f} (no target)")


def main():
    verdicts = Verdicts()
    own, port = opcua_client.section()
    modbus, modbus_port = modbus_client.Operator.section("read-only")
    rounds = [[with_it - without for with_it, without in
               zip(cost_of_starting(SITE + own), cost_of_starting(SITE))] for _ in range(5)]
    seconds, megabytes = map(statistics.median, zip(*rounds))
    stored = cost_of_stored_nodes()
    verdicts.add("OPC UA, seconds that the section adds to the start", seconds, most=0.1,
                 detail=f"stored nodes take {stored[0]:.2f}")
    verdicts.add("OPC UA, MB that the section adds", megabytes, most=10,
                 detail=f"stored nodes take {stored[1]:.0f}")
    with running(SITE + own + modbus) as gateway, \
            contextlib.closing(opcua_client.Client(port).connect()) as client:
        plc = modbus_client.Operator(modbus_port)
        client.wait_for_status(NAMES[-1])
        for sampling_ms in 0, 50, 1000:
            judge_monitoring(verdicts, gateway, plc, client, sampling_ms)
        judge_requests(verdicts, gateway, plc, client)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
