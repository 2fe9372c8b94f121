"""Modbus TCP beside a textbook libmodbus server: reads of ten registers, on loopback.

The two take short turns, so that both meet the same load, and each figure is a median of those.
"""
import collections
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import BUILD, RELEASE, Gateway, bench, free_port
from modbus_client import Operator, request, tcp_frame
from register_client import TcpLine
from rig import Verdicts, processor_seconds

ROUNDS, MILLISECONDS = 15, 150

Server = collections.namedtuple("Server", "port pid")


def load(port, clients=1, outstanding=1, function=4, milliseconds=MILLISECONDS):
    """(requests a second, median in us, p99 in us)"""
    arguments = map(str, (port, clients, outstanding, milliseconds, function))
    output = subprocess.check_output([BUILD / "bench/modbus_load", *arguments])
    return [float(figure) for figure in output.split()]


def in_turns(ours, baseline):
    """The medians of the two figures and of their ratio."""
    rounds = [(ours(), baseline()) for _ in range(ROUNDS)]
    return [statistics.median(column) for column in zip(*((a, b, a / b) for a, b in rounds))]


def rate(server, **shape):
    return load(server.port, **shape)[0]


def rate_per_processor_second(server, **shape):
    before = processor_seconds(server.pid)
    requests = rate(server, **shape) * MILLISECONDS / 1000
    return requests / (processor_seconds(server.pid) - before)


def compare(verdicts, title, servers, least=None, measure=rate, **shape):
    ours, theirs, ratio = in_turns(*(lambda each=each: measure(each, **shape) for each in servers))
    title, detail = f"modbus, {title}, times the textbook", f"{ours:.0f}/s beside {theirs:.0f}/s"
    if least:
        verdicts.add(title, ratio, least=least, detail=detail)
    else:
        print(f"{title}: {ratio:.4g} (no target); {detail}")


def compare_stall(verdicts, port):
    def beside_half_a_request():
        line = TcpLine(port)
        line.send(tcp_frame(request(4, 0, 1))[:9])
        p99 = load(port)[2]
        line.close()
        return p99

    held, usual, ratio = in_turns(beside_half_a_request, lambda: load(port)[2])
    verdicts.add("modbus, p99 with half a request held open, times the usual", ratio, most=2,
                 detail=f"{held:.0f} us beside {usual:.0f} us")


def map_section(folder):
    """The standard map's first three channels, among 10,000 other fields."""
    rows = [f"{1000 + 4 * n + offset},rtd.{n + 1}{part},{kind}\n" for n in range(3)
            for offset, part, kind in [(0, "", "float32"), (2, ":status", "uint16"),
                                       (3, ":age", "uint16")]]
    rows += [f"{address},gateway:heartbeat,uint16\n" for address in range(2000, 12000)]
    (folder / "map.csv").write_text("address,name,type\n" + "".join(rows))
    return Operator.section("read-only", "map_file = map.csv", "mapped")


def compare_map(verdicts, mapped_port, port):
    """With requests outstanding, so that the gateway's own work weighs most."""
    mapped, standard, ratio = in_turns(*(lambda each=each: load(each, outstanding=8)[0]
                                         for each in (mapped_port, port)))
    verdicts.add("modbus, a map_file, times the standard map", ratio, least=0.9,
                 detail=f"{mapped:.0f}/s beside {standard:.0f}/s")


def place(servers, theirs, clients):
    for server in servers:
        os.sched_setaffinity(server.pid, {theirs})
    os.sched_setaffinity(0, {clients})


def compare_all(verdicts, servers):
    def unpipelined(placement):
        compare(verdicts, f"{placement}, 1 client", servers, 1)
        compare(verdicts, f"{placement}, 16 clients", servers, 1, clients=16)

    cores = sorted(os.sched_getaffinity(0))
    unpipelined("any core")
    compare_stall(verdicts, servers[0].port)
    compare(verdicts, "1 client, bits, through libmodbus", servers, function=2)
    compare(verdicts, "8 outstanding, for the same processor time", servers, 2,
            rate_per_processor_second, outstanding=8)
    place(servers, cores[0], cores[-1])
    compare(verdicts, "across cores, 8 outstanding", servers, 1, outstanding=8)
    place(servers, cores[0], cores[0])
    unpipelined("one core")
    compare(verdicts, "one core, 8 outstanding", servers, 2, outstanding=8)


def main():
    section, port = Operator.section("read-only")
    other, verdicts = free_port(), Verdicts()
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(
            [BUILD / "bench/modbus_textbook", str(other)], stdout=subprocess.PIPE) as textbook:
        gateway = None
        try:
            assert textbook.stdout.readline() == b"ready\n"
            mapped, mapped_port = map_section(Path(folder))
            gateway = Gateway(bench("1s") + section + mapped, Path(folder), program=RELEASE)
            compare_all(verdicts, [Server(port, gateway.process.pid), Server(other, textbook.pid)])
            compare_map(verdicts, mapped_port, port)
        finally:
            textbook.terminate()
            if gateway:
                gateway.stop()
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
