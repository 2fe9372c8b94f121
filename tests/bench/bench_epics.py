"""The [epics] adapter beside softIoc, the IOC of EPICS base, each with 48,000 channels."""
import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import types
from pathlib import Path

import epics_client
from bench_scale import BRANCHES, CRATES, SOCKETS, drivers, hardware, site
from epics_wire import VERSION, message, search, udp_socket
from harness import BUILD, RELEASE, free_port
from rig import Verdicts, memory_mb, processes
from sites import device, driver, instrument, section

ROUNDS = 3
COPIES = 2  # subscriptions to each name, so that more updates are on offer than the IOC delivers


def find_soft_ioc():
    """Debian has none. conda-forge's epics-base sets EPICS_BASE, and does not put it on PATH."""
    in_base = sorted(Path(os.environ.get("EPICS_BASE", "/nowhere")).glob("bin/*/softIoc"))
    return shutil.which("softIoc") or next(iter(in_base), None)


class Server:
    """What to run, and the names that it then has."""

    def __init__(self, path, text, names, port):
        path.write_text(text)
        path.chmod(0o644)
        self.path, self.names, self.port = path, names, port
        self.environment = {**os.environ, **epics_client.loopback_only(port),
                            "EPICS_CAS_SERVER_PORT": str(port)}

    def launch(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if self.path.suffix == ".conf":
            return subprocess.Popen([RELEASE, "run", self.path], **quiet)
        # As root, an IOC takes real-time priority.
        return subprocess.Popen([find_soft_ioc(), "-S", "-d", self.path], env=self.environment,
                                user="nobody" if os.geteuid() == 0 else None, **quiet)

    def wait_for_an_answer(self, process):
        with udp_socket() as asker:
            asker.settimeout(0.002)
            deadline = time.monotonic() + 60
            while process.poll() is None and time.monotonic() < deadline:
                asker.sendto(message(VERSION, count=13) + search(self.names[-1]),
                             ("127.0.0.1", self.port))
                with contextlib.suppress(TimeoutError):
                    return asker.recv(100)
        raise RuntimeError(f"{process.args} does not answer")

    @contextlib.contextmanager
    def running(self):
        began = time.perf_counter()
        with self.launch() as process:
            try:
                self.wait_for_an_answer(process)
                yield types.SimpleNamespace(process=process, ready=time.perf_counter() - began)
            finally:
                process.kill()

    def rate(self, *arguments):
        return float(subprocess.run(
            [BUILD / "bench/ca_load", *map(str, arguments)], input="\n".join(self.names), text=True,
            env=self.environment, check=True, capture_output=True, timeout=120).stdout)


def pair(folder, title, config, record, names):
    """A gateway, and an IOC with a record for each of its channels."""
    own, port = epics_client.section()
    return (Server(folder / f"{title}.conf", config + own, names, port),
            Server(folder / f"{title}.db", "".join(record % name for name in names), names,
                   free_port()))


def thermometers(folder, ports):
    names = [f"lwgate:{name}_{socket}_{branch}:{element}" for name, _, _ in drivers(ports)
             for socket in range(1, SOCKETS + 1) for branch in range(1, BRANCHES + 1)
             for element in range(1, 7)]
    return pair(folder, "thermometers", site(ports, BRANCHES),
                'record(ai, "%s") { field(EGU, "degC") field(PREC, "3") }\n', names)


def changing(folder, count):
    """No hardware is this fast. Formulas change every channel ten times a second."""
    config = (driver(timing="instant") + device("inputs", "A2057", 2, values="3+sine(1 0.37)")
              + instrument("v", "voltmeter", 2, elements=1, period="100ms")
              + "".join(section("computed", f"f{n}", formula="{v.1} + 1") for n in range(count)))
    return pair(folder, "changing", config,
                'record(calc, "%s") { field(SCAN, ".1 second") field(CALC, "VAL+1") }\n',
                [f"lwgate:f{n}" for n in range(count)])


def measure(still, busy):
    with still.running() as run:
        time.sleep(1)
        figures = {"ready": run.ready, "idle": memory_mb(run)}
        still.rate("events", 1)
        figures.update(subscribed=memory_mb(run, "VmHWM"), gets=still.rate("gets"),
                       single=still.rate("single-gets"))
    with busy.running():
        return {**figures, "events": busy.rate("events", COPIES)}


def judge(ours, theirs):
    def medians(key):
        return (statistics.median(each[key] for each in rounds) for rounds in (ours, theirs))

    verdicts = Verdicts()
    for key, title, form, target in [
            ("ready", "time to the first answered search", "{:.2f} s", {"most": 0.2}),
            ("idle", "memory with no client", "{:.0f} MB", {"most": 0.333}),
            ("subscribed", "peak memory with all subscribed", "{:.0f} MB", {"most": 0.333}),
            ("gets", "gets a second, all to a flush", "{:,.0f}", {"least": 1}),
            ("single", "gets a second, one at a time", "{:,.0f}", {"least": 1}),
            ("events", "monitor events a second", "{:,.0f}", {"least": 1})]:
        own, other = medians(key)
        verdicts.add(f"EPICS, {title}, beside softIoc", own / other, **target,
                     detail=f"{form.format(own)} and {form.format(other)}")
    return verdicts.exit_status()


def main():
    if not find_soft_ioc():
        print("EPICS beside softIoc: skipped, since softIoc is neither on PATH nor in EPICS_BASE")
        return 0
    ports = [free_port() for _ in range(CRATES)]
    with tempfile.TemporaryDirectory() as name, processes() as run:
        folder = Path(name)
        folder.chmod(0o755)
        run(hardware(ports))
        still = thermometers(folder, ports)
        sides = list(zip(still, changing(folder, len(still[0].names))))
        rounds = [[measure(*side) for side in sides] for _ in range(ROUNDS)]
    return judge(*zip(*rounds))


if __name__ == "__main__":
    sys.exit(main())
