"""What the engine's benchmarks share: processes of the release build, and figures about them."""
import contextlib
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

from harness import RELEASE, Gateway, processor_seconds
from sites import serve


@contextlib.contextmanager
def processes():
    """Gives run(text), which starts a gateway and returns its HTTP client."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        def start(text):
            gateway = Gateway(text, Path(tempfile.mkdtemp(dir=folder)), program=RELEASE)
            stack.callback(gateway.stop)
            return gateway

        yield lambda text: serve(start, text)


def seconds_to_ready(path):
    began = time.perf_counter()
    with subprocess.Popen([RELEASE, "run", path], stdout=subprocess.PIPE) as gateway:
        assert gateway.stdout.readline() == b"lwgate: ready\n"
        took = time.perf_counter() - began
        gateway.kill()
    return took


def next_change(read):
    """(value, time) as `read` next changes, so that a rate counts whole readings."""
    first = read()
    while (value := read()) == first:
        time.sleep(0.002)
    return value, time.monotonic()


def counter_rate(client, name="engine_acquisitions", seconds=8):
    before, began = next_change(lambda: client.counter(name))
    time.sleep(seconds)
    after, ended = next_change(lambda: client.counter(name))
    return (after - before) / (ended - began)


def memory_mb(gateway, field="VmRSS"):
    status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024 / 1e6


def percent_of_a_core(gateway, seconds=10):
    before = processor_seconds(gateway.process.pid)
    time.sleep(seconds)
    return 100 * (processor_seconds(gateway.process.pid) - before) / seconds


def descriptors(gateway):
    return len(os.listdir(f"/proc/{gateway.process.pid}/fd"))


class Verdicts:
    """Prints figures beside their targets."""

    def __init__(self):
        self.missed = 0

    def add(self, title, figure, least=None, most=None, detail=""):
        met = figure >= least if most is None else figure <= most
        self.missed += not met
        target = f"at least {least}" if most is None else f"at most {most}"
        print(f"{title}: {figure:.4g} (target {target}{'' if met else ': MISSED'})"
              + (f"; {detail}" if detail else ""), flush=True)

    def exit_status(self):
        return 1 if self.missed else 0
