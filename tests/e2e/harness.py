"""Runs the real program for the end-to-end tests and the benchmarks."""
import os
import random
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
RELEASE = BUILD / "lwgate"
LWGATE = Path(os.environ.get("LWGATE", BUILD / "sanitized/lwgate"))

# A simulated driver with one head: the channels rtd.1 to rtd.3 read 20, 21.5 and 23.25. It
# does not drift, so that the tests of buses can compare values closely.
HEAD = """
[device head]
driver = bench
socket = 4
model = A2053
drift = no
values = 20 21.5 23.25
"""
RTD = """
[instrument rtd]
type = thermometer
driver = bench
socket = 4
elements = 1 2 3
"""

_port_claims = []


def bench(period="200ms", driver=""):
    """The configuration that most tests start from. `driver` adds keys to the driver."""
    return f"[driver bench]\naddress = sim\n{driver}\n{HEAD}{RTD}period = {period}\n"


def free_port():
    """A port that no parallel test will take, below those that the kernel gives to clients."""
    for _ in range(1000):
        port = random.SystemRandom().randrange(10000, 29000)
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0lwgate-test-port-{port}")
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
            continue
        _port_claims.append(claim)
        return port
    raise RuntimeError("no free port")


def on_own_ports(text):
    """A configuration such as the demo's, with free ports and a segment of its own."""
    text = re.sub(r"(127\.0\.0\.1:)\d+", lambda match: f"{match[1]}{free_port()}", text)
    return text.replace("= /lwgate", f"= {segment_name()}")


def segment_name():
    return f"/lwgate-test-{os.getpid()}-{random.SystemRandom().getrandbits(32):x}"


def processor_seconds(pid):
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def wait_for(condition, timeout=15, what=None):
    """Returns the condition's first true result."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{timeout} s passed without {what or condition}"
        time.sleep(0.02)
    return result


def lwgate(*arguments, timeout=60, program=LWGATE, **options):
    """Runs a command to its end."""
    result = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True,
                            timeout=timeout, **options)
    assert "Sanitizer" not in result.stderr and "runtime error" not in result.stderr, result.stderr
    return result


class Gateway:
    """`lwgate run`, ready when the constructor returns."""

    def __init__(self, text, folder, program=LWGATE, flags=(), env=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / "gateway.conf"
        self.path.write_text(text)
        self.output_path, self.log_path = folder / "stdout", folder / "stderr"
        self.ended = False
        with self.output_path.open("w") as output, self.log_path.open("w") as log:
            self.process = subprocess.Popen([program, "run", *flags, self.path], stdout=output,
                                            stderr=log, env={**os.environ, **(env or {})})
        try:
            wait_for(self._is_ready, 30, "lwgate: ready")
        except AssertionError:
            self.kill()
            raise

    def _is_ready(self):
        assert self.process.poll() is None, self.log()
        return "lwgate: ready" in self.output_path.read_text()

    def log(self):
        return self.log_path.read_text()

    def is_asleep(self):
        """Whether its loop waits in the kernel at each of many looks, as one that spins cannot."""
        stat = Path(f"/proc/{self.process.pid}/stat")
        return all(stat.read_text().rsplit(")", 1)[1].split()[0] == "S" for _ in range(200))

    def wait_for_log(self, text, count=1, timeout=15):
        wait_for(lambda: self.log().count(text) >= count, timeout, f"{text!r} in {self.log_path}")

    def reload(self, text):
        """Returns whether the new configuration was taken."""
        def counts():
            return self.log().count("reloaded"), self.log().count("reload refused")

        before = counts()
        self.path.write_text(text)
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: counts() != before, what="the reload")
        return counts()[0] > before[0]

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.ended = True
        self.process.terminate()
        try:
            return self.process.wait(20)
        finally:
            self.kill()

    def kill(self):
        self.ended = True
        self.process.kill()
        self.process.wait()
