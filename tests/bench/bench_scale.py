"""The gateway's own cost: with 48,000 channels on five crates, and with the demo's few."""
import re
import statistics
import subprocess
import sys
import time

import modbus_client
from bench_modbus import in_turns, load
from harness import RELEASE, ROOT, bench, free_port, on_own_ports, segment_name, wait_for
from rig import (Verdicts, counter_rate, memory_mb, percent_of_a_core, processes,
                 processor_seconds, seconds_to_ready)
from sites import device, driver, instrument, real, section

CRATES, DRIVERS, SOCKETS, BRANCHES, LINK = 5, 20, 8, 10, 340000


def drivers(ports):
    return [(f"c{crate}_{slot}", port, hex(0x80000 * slot))
            for crate, port in enumerate(ports) for slot in range(1, DRIVERS + 1)]


def hardware(ports):
    return "".join(driver(name, f"sim:{port}", base=base, listen=port, link_rate=LINK)
                   + "".join(device(f"{name}_{socket}", "A2053", socket, name,
                                    values="20 21 22 23 24 25") for socket in range(1, SOCKETS + 1))
                   for name, port, base in drivers(ports))


def site(ports, branches):
    return "".join(real(port, name, base=base, link_rate=LINK) + "".join(
        instrument(f"{name}_{socket}_{branch}", "thermometer", socket, name, branch=branch,
                   elements="1 2 3 4 5 6", period=0)
        for socket in range(1, SOCKETS + 1) for branch in range(1, branches + 1))
        for name, port, base in drivers(ports))


def run_site(run, ports, branches):
    """Its client and Modbus port, once every channel has been read."""
    modbus, port = modbus_client.Operator.section("read-only")
    client = run(site(ports, branches) + modbus + section("can", socketcand=free_port())
                 + section("shm", name=segment_name()))
    plc = modbus_client.Operator(port)
    wait_for(lambda: not plc.read(2, 1)[0] & 4, 180, "a good reading of every channel")
    return client, port


def memory_and_start_time(client):
    peak = memory_mb(client.gateway, "VmHWM")
    client.gateway.stop()
    ready = statistics.median(seconds_to_ready(client.gateway.path) for _ in range(5))
    # A clean stop removes the segments that the killed runs left.
    with subprocess.Popen([RELEASE, "run", client.gateway.path], stdout=subprocess.PIPE) as last:
        last.stdout.readline()
        last.terminate()
    return peak, ready


def large_site(verdicts):
    ports = [free_port() for _ in range(CRATES)]
    with processes() as run:
        run(hardware(ports))
        modbus, idle_port = modbus_client.Operator.section("read-only")
        run(bench("manual") + modbus)
        client, port = run_site(run, ports, BRANCHES)
        began, used = time.monotonic(), processor_seconds(client.gateway.process.pid)
        rate = counter_rate(client, seconds=10)
        share = (processor_seconds(client.gateway.process.pid) - used) / (time.monotonic() - began)
        verdicts.add("48,000 channels, readings a second", rate, least=190)
        verdicts.add("48,000 channels, ms of processor time for a reading", 1000 * share / rate,
                     most=0.7, detail=f"{100 * share:.1f}% of a core")
        busy, idle, ratio = in_turns(lambda: load(port)[2], lambda: load(idle_port)[2])
        verdicts.add("48,000 channels, Modbus p99 as a multiple of an idle gateway's", ratio,
                     most=3,
                     detail=f"{busy:.0f} us beside {idle:.0f} us")
        memory, ready = memory_and_start_time(client)
        verdicts.add("48,000 channels, seconds to ready", ready, most=1)
        verdicts.add("48,000 channels, peak MB resident", memory, most=64)
        less_memory, sooner = memory_and_start_time(run_site(run, ports, BRANCHES // 10)[0])
        verdicts.add("48,000 beside 4,800 channels, start time", ready / sooner, most=12)
        verdicts.add("48,000 beside 4,800 channels, memory", memory / less_memory, most=12)


def demo_without_cameras(verdicts):
    parts = re.split(r"(?m)^(?=\[)", (ROOT / "examples/demo.conf").read_text())
    text = "".join(part for part in parts
                   if not re.search(r"^\[http|= (bcam|rasnik|camera|A20(45|48|56))\b", part, re.M))
    with processes() as run:
        client = run(on_own_ports(text))
        client.wait_for_quality("tilt.x")
        verdicts.add("demo without cameras, % of one core", percent_of_a_core(client.gateway),
                     most=1)
        verdicts.add("demo without cameras, peak MB resident", memory_mb(client.gateway, "VmHWM"),
                     most=10)


def main():
    verdicts = Verdicts()
    large_site(verdicts)
    demo_without_cameras(verdicts)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
