"""A site like ATLAS: 8,000 cameras on five crates, and what a backlog of their pictures costs.

The simulated crates take no time and have no limit on their links. So pictures come far faster than
from real ones, which keeps the analysis pool behind and is the worst case for memory."""
import resource
import sys
import time

from bench_scale import CRATES, SOCKETS, drivers
from harness import free_port, segment_name, wait_for
from rig import Verdicts, memory_mb, processes
from sites import device, driver, instrument, operate, real, section

ADDRESS_SPACE = 512 * 10**6


def hardware(ports, model):
    return "".join(driver(name, f"sim:{port}", base=base, listen=port, timing="instant")
                   + "".join(device(f"{name}_{socket}", model, socket, name,
                                    spots="1200 900 2100 1500") for socket in range(1, SOCKETS + 1))
                   for name, port, base in drivers(ports))


def site(ports, branches, **keys):
    return "".join(real(port, name, base=base) + "".join(
        instrument(f"{name}_{socket}_{branch}", "bcam", socket, name, branch=branch, period=0,
                   **keys)
        for socket in range(1, SOCKETS + 1) for branch in range(1, branches + 1))
        for name, port, base in drivers(ports)) + section("modbus", listen=free_port()) + section(
            "shm", name=segment_name())


def await_every_camera(client):
    while client.get("/api/health")["not_good"]:
        assert client.get("/api/health")["heartbeat"] < 300, "not every camera has a good reading"
        time.sleep(0.2)


def seconds_for(action):
    began = time.perf_counter()
    assert action()
    return time.perf_counter() - began


def answers_under_load(verdicts, client, text):
    stop = seconds_for(lambda: operate(client, 7, value=2)[0] == 1)
    start = seconds_for(lambda: operate(client, 7, value=1)[0] == 1)
    measured = client.counter("engine_acquisitions")
    wait_for(lambda: client.counter("engine_acquisitions") > measured + 300)
    reload = seconds_for(lambda: client.gateway.reload(text + client.section))
    peak = memory_mb(client.gateway, "VmHWM")
    end = seconds_for(lambda: client.gateway.stop() == 0)
    for title, seconds in (("a run operation", max(stop, start)), ("a reload", reload),
                           ("SIGTERM", end)):
        verdicts.add(f"8,000 cameras, seconds for {title}", seconds, most=1)
    print(f"8,000 cameras, peak MB resident during the reload: {peak:.4g}")


def small_sensors(verdicts):
    ports = [free_port() for _ in range(CRATES)]
    with processes() as run:
        run(hardware(ports, "A2048"))
        text = site(ports, 10)
        client = run(text)
        await_every_camera(client)
        behind = client.counter("analysis_times_behind")
        verdicts.add("8,000 cameras, each measured, peak MB resident",
                     memory_mb(client.gateway, "VmHWM"), most=100,
                     detail=f"the pool fell behind {behind:.0f} times")
        answers_under_load(verdicts, client, text)


def large_sensors(verdicts):
    ports = [free_port() for _ in range(CRATES)]
    with processes() as run:
        run(hardware(ports, "A3025"))
        client = run(site(ports, 3, sensor="ICX424"))
        resource.prlimit(client.gateway.process.pid, resource.RLIMIT_AS, (ADDRESS_SPACE,) * 2)
        await_every_camera(client)
        verdicts.add("2,400 ICX424s, each measured, peak MB of address space",
                     memory_mb(client.gateway, "VmPeak"), most=ADDRESS_SPACE // 10**6,
                     detail=f"{memory_mb(client.gateway, 'VmHWM'):.0f} MB resident")


def main():
    verdicts = Verdicts()
    small_sensors(verdicts)
    large_sensors(verdicts)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
