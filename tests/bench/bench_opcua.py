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
                 detail=f"{at_first:.0f} while it subscribed, 1,000 items to a request")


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
        for what, work in [("one read of all", lambda: client.read_all(NAMES)),
                           ("deleting the subscription", client.subscribe)]:
            print(f"OPC UA, ms that {what} holds the loop: "
                  f"{longest_hold_ms(gateway, plc, work):.0f} (no target)")
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
