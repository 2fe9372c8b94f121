"""soak.py SECONDS: every adapter under clients that come and go, reloads, and steps of the wall
clock. Memory and descriptors must stay flat, and the readings keep their pace."""
import concurrent.futures
import importlib
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path

import epics_client
import epics_wire
import shm_client
from harness import HEAD, RELEASE, RTD, Gateway, free_port
from lwdaq_client import Client
from machine_faults import MachineFaults
from rig import Verdicts, descriptors, memory_mb
from sites import BCAM_PAIR, driver, instrument, real, serve, words
from test_parity import BUSES

PERIOD, RELOAD_EVERY, DONE, BUSY, TIMED_OUT = 0.5, 5, 1, 7, 6


def read(operator):
    value, status = operator.channel(1)
    assert status == 1 and abs(value - 21.5) < 0.002, (operator, value, status)


def operate(operator):
    code, data = operator.run(words(3, 1))
    assert (code, data) in ((DONE, b"\x25"), (BUSY, b""), (TIMED_OUT, b"")), (operator, code, data)


def visit(kind, address, work):
    """One short connection. On shared memory, a reload that changes the channels begins a new run,
    and that ends a call which is under way."""
    operator = kind(address)
    run = operator.gateway.state().run if kind is shm_client.Operator else None
    try:
        work(operator)
    except shm_client.daqnet.Error:
        assert operator.gateway.state().run != run
    getattr(operator, "client", operator).close()


def subscribe_and_vanish(port):
    """An EPICS client that leaves with subscriptions open, a put pending and a picture unread."""
    circuit = epics_wire.Circuit(port)
    *names, trigger = map(circuit.open, ("rtd:2", "extra:1", "b:IMAGE", "extra:ACQUIRE"))
    circuit.send(b"".join(epics_wire.subscription(name or 0, 1) for name in names)
                 + epics_wire.message(epics_wire.WRITE_NOTIFY, 0, 1, trigger or 0, 1, b"1"))
    circuit.next()
    circuit.close()


def churn(buses, lwdaq, epics, until):
    for count in itertools.count(1):
        for kind, address in buses:
            visit(kind, address, read if count % 10 else operate)
        subscribe_and_vanish(epics)
        if count % 10 == 0:
            with Client(lwdaq) as guest:
                assert guest.read(0) == 0x25
        if time.monotonic() > until:
            return count * (len(buses) + 1)


def disturb(client, site, machine, until):
    """Returns the memory and the descriptors before each reload."""
    samples = []
    for count in itertools.count():
        time.sleep(RELOAD_EVERY)
        samples.append((memory_mb(client.gateway), descriptors(client.gateway)))
        if time.monotonic() > until:
            return samples
        assert client.request("GET", "/api/instruments/b/image.png").status == 200
        extra = instrument("extra", "thermometer", 1, "side") if count % 2 else ""
        assert client.gateway.reload(site + extra + client.section)
        if count % 6 == 3:
            machine.set_clock((count % 12 - 6) * 100 * 86400)


def soak(folder, seconds, verdicts):
    relay, lwdaq, machine = free_port(), free_port(), MachineFaults(folder)
    kinds = [importlib.import_module(f"{bus}_client").Operator for bus in BUSES]
    sections = [kind.section("control") for kind in kinds]
    site = (real(relay) + RTD + f"period = {PERIOD}s\n" + driver("side", listen=lwdaq)
            + driver("eyes") + BCAM_PAIR.replace("bench", "eyes") + shm_client.waveform()
            + instrument("b", "bcam", 5, "eyes", source_socket=8, track="yes")
            + "".join(text.replace("[http ", "[http more") for text, _ in sections))
    started = []

    def start(text, **options):
        started.append(Gateway(text, folder / str(len(started)), program=RELEASE, **options))
        return started[-1]

    try:
        start(driver(listen=relay) + HEAD)
        client = serve(start, site, env=machine.environment())
        client.wait_for_quality("rtd.2")
        by_name = {name: (kind, address)
                   for name, kind, (_, address) in zip(BUSES, kinds, sections)}
        # libca takes too long to start for a visit, so it is the client that stays.
        _, (epics, _) = by_name.pop("epics")
        buses = list(by_name.values())
        archiver = epics_client.Client(epics)
        updates = archiver.monitor("rtd:2")
        began = time.monotonic()
        with concurrent.futures.ThreadPoolExecutor() as pool:
            visits = pool.submit(churn, buses, lwdaq, epics, began + seconds)
            samples = disturb(client, site, machine, began + seconds)
        pace = client.channel("rtd.2")["readings"] * PERIOD / (time.monotonic() - began)
        print(f"{seconds} s, {visits.result()} connections, {len(samples) - 1} reloads")
        judge(samples, verdicts)
        verdicts.add("stale readings", client.counter("engine_stale_readings"), most=0)
        verdicts.add("an EPICS monitor's disconnections and alarms", most=0,
                     figure=archiver.connections["rtd:2"].count(False)
                     + sum(update["severity"] > 0 for update in updates))
        archiver.close()
        verdicts.add("readings' pace, % off the period", abs(100 * pace - 100), most=2)
    finally:
        assert [gateway.stop() for gateway in started] == [0] * len(started)


def judge(samples, verdicts):
    """The second fifth of the run, when it has warmed up, beside the last."""
    fifth = len(samples) // 5
    (early_mb, early_count), (late_mb, late_count) = (
        [statistics.median(column) for column in zip(*part)]
        for part in (samples[fifth:2 * fifth], samples[-fifth:]))
    verdicts.add("memory, % grown", 100 * (late_mb / early_mb - 1), most=5,
                 detail=f"{early_mb:.1f} MB, then {late_mb:.1f} MB")
    verdicts.add("descriptors, more", late_count - early_count, most=2,
                 detail=f"{early_count}, then {late_count}")


def main():
    verdicts = Verdicts()
    with tempfile.TemporaryDirectory() as folder:
        soak(Path(folder), int(sys.argv[1]), verdicts)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
