"""Modbus TCP beside a textbook libmodbus server: reads of ten registers, on loopback.

The two take short turns, so that both meet the same load, and each figure is a median of those.
"""
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import BUILD, RELEASE, Gateway, bench, free_port
from modbus_client import Operator, request, tcp_frame
from register_client import TcpLine

ROUNDS, MILLISECONDS = 15, 150


def load(port, clients=1, outstanding=1, function=4, milliseconds=MILLISECONDS):
    """(requests a second, median in us, p99 in us)"""
    arguments = map(str, (port, clients, outstanding, milliseconds, function))
    output = subprocess.check_output([BUILD / "bench/modbus_load", *arguments])
    return [float(figure) for figure in output.split()]


def in_turns(ours, baseline):
    """The medians of the two figures and of their ratio."""
    rounds = [(ours(), baseline()) for _ in range(ROUNDS)]
    return [statistics.median(column) for column in zip(*((a, b, a / b) for a, b in rounds))]


def compare_rates(title, port, textbook, least, **shape):
    ours, theirs, ratio = in_turns(lambda: load(port, **shape)[0],
                                   lambda: load(textbook, **shape)[0])
    met = least is None or ratio >= least
    target = "no target" if least is None else f"target {least}" + ("" if met else ": MISSED")
    print(f"modbus, {title}: {ours:.0f} requests/s, textbook {theirs:.0f}, "
          f"ratio {ratio:.2f} ({target})")
    return met


def compare_stall(port):
    def beside_half_a_request():
        line = TcpLine(port)
        line.send(tcp_frame(request(4, 0, 1))[:9])
        p99 = load(port)[2]
        line.close()
        return p99

    held, usual, ratio = in_turns(beside_half_a_request, lambda: load(port)[2])
    print(f"modbus, half a request held open: p99 {held:.0f} us, usually {usual:.0f} us, "
          f"ratio {ratio:.2f} (target at most 2{'' if ratio <= 2 else ': MISSED'})")
    return ratio <= 2


def compare_all(port, other, placement, least_pipelined):
    return [compare_rates(f"{placement}, 1 client", port, other, 1.0),
            compare_rates(f"{placement}, 16 clients", port, other, 1.0, clients=16),
            compare_rates(f"{placement}, 8 outstanding", port, other, least_pipelined,
                          outstanding=8)]


def main():
    section, port = Operator.section("read-only")
    other = free_port()
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(
            [BUILD / "bench/modbus_textbook", str(other)], stdout=subprocess.PIPE) as textbook:
        gateway = None
        try:
            assert textbook.stdout.readline() == b"ready\n"
            gateway = Gateway(bench("1s") + section, Path(folder), program=RELEASE)
            # Across cores, the time to wake an idle one caps any server at eight times the rate of
            # one request outstanding. docs/performance.md reports that figure as a miss.
            met = [*compare_all(port, other, "any core", None), compare_stall(port)]
            compare_rates("1 client, bits, through libmodbus", port, other, None, function=2)
            core = {min(os.sched_getaffinity(0))}
            for pid in (0, textbook.pid, gateway.process.pid):
                os.sched_setaffinity(pid, core)
            met += compare_all(port, other, "one core", 2.0)
        finally:
            textbook.terminate()
            if gateway:
                gateway.stop()
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
