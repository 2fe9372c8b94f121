"""What 10,000 computed channels add to a gateway's start."""
import statistics
import sys

from harness import free_port, segment_name, wait_for
from rig import Verdicts, memory_mb, percent_of_a_core, processes, seconds_to_ready
from sites import device, driver, instrument, section

FORMULAS, HEADS, STARTS = 10000, 128, 9


def site():
    return (driver(timing="instant") + device("head", "A2053", 1, values="20 21 22 23")
            + "".join(instrument(f"t{i}", "thermometer", 1, elements="1 2 3 4", period="10s")
                      for i in range(HEADS))
            + section("modbus", listen=free_port()) + section("shm", name=segment_name()))


def formula(i):
    """No two are alike. Half are distances, and half use a formula further down the file."""
    a, b = f"t{i % HEADS}", f"t{i // HEADS}"
    if i % 2:
        return f"sqrt(({{{a}.1}} - {{{b}.2}})^2 + ({{{a}.3}} - {{{b}.4}})^2) * {1 + i / 1e4}"
    return f"max({{f{i + 1}}} - {{{a}.1}}, -{i}.5)"


def measure(run, text):
    """Peak memory and processor share once every channel is good, and the time to `ready`."""
    client = run(text)
    wait_for(lambda: not client.get("/api/health")["not_good"], 60, "every channel being good")
    share, memory = percent_of_a_core(client.gateway, 10), memory_mb(client.gateway, "VmHWM")
    client.gateway.stop()
    ready = statistics.median(seconds_to_ready(client.gateway.path) for _ in range(STARTS))
    run(text).gateway.stop()  # removes the segments that the killed runs left
    return memory, ready, share


def main():
    computed = "".join(section("computed", f"f{i}", formula=formula(i)) for i in range(FORMULAS))
    with processes() as run:
        without, with_them = measure(run, site()), measure(run, site() + computed)
    memory, ready, share = (after - before for before, after in zip(without, with_them))
    verdicts = Verdicts()
    verdicts.add("10,000 formulas: MB added", memory, most=10, detail=f"to {without[0]:.1f} MB")
    verdicts.add("10,000 formulas: seconds added to the start", ready, most=0.1,
                 detail=f"to {without[1]:.3f} s; with each input new every 10 s they add "
                        f"{share:.2f}% of a core")
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
