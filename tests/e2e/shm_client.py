"""Two clients of the shared-memory adapter: libdaqnet through the Python example, and `Segment`,
which knows only docs/shared-memory-layout.md."""
import importlib.util
import os
import struct
import subprocess
from pathlib import Path

import pytest

from harness import BUILD, ROOT, segment_name, wait_for

_spec = importlib.util.spec_from_file_location("daqnet", ROOT / "examples/daqnet.py")
daqnet = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(daqnet)


@pytest.fixture(name="name")
def name_fixture():
    """A segment's name, whose files are removed even if its gateway was killed."""
    name = segment_name()
    yield name
    for suffix in "", ".cmd":
        path_of(name + suffix).unlink(missing_ok=True)


def attach(name):
    return daqnet.Gateway(name, str(BUILD / "libdaqnet.so.0"))


def path_of(name):
    return Path("/dev/shm" + name)


def section(name, keys=""):
    return f"\n[shm]\nname = {name}\n{keys}\n"


def waveform(rate=2048, driver="", name="wave"):
    """A relay of its own whose input sees 2 V at 100 Hz."""
    return (f"[driver {name}-driver]\naddress = sim\n{driver}\n"
            f"[device {name}-head]\ndriver = {name}-driver\nsocket = 1\nmodel = A2057\n"
            "values = sine(2 100)\n"
            f"[instrument {name}]\ntype = waveform\ndriver = {name}-driver\nsocket = 1\n"
            f"element = 1\nrate = {rate}\n")


def result_of(call, *arguments):
    """The library's result for a call."""
    try:
        call(*arguments)
    except daqnet.Error as error:
        return error.result
    return daqnet.OK


def good_reading(gateway, name="rtd.2"):
    """Waits for a good reading, through any fault or new run."""
    def look():
        try:
            reading = gateway.read(gateway.find(name))
        except daqnet.Error:
            return None
        return reading.status == 0x01 and reading

    return wait_for(look, what=f"a good {name}")


def check_word(run, offset, *parts):
    total = (run + offset) * 0x9E3779B1 | 1
    for part in parts:
        total += sum((2 * i + 1) * word for i, (word,) in enumerate(struct.iter_unpack("=I", part)))
    return total & 0xFFFFFFFF


class Segment:
    """Stays with the file that it opened, as a mapping would."""

    def __init__(self, name, mode="rb"):
        self.file = path_of(name).open(mode, buffering=0)

    def bytes(self, offset, length):
        return os.pread(self.file.fileno(), length, offset)

    def unpack(self, layout, offset):
        return struct.unpack("=" + layout, self.bytes(offset, struct.calcsize("=" + layout)))

    def write(self, offset, data):
        os.pwrite(self.file.fileno(), data, offset)

    def ipc(self, slot):
        names = "type command ack status errMsg sequence timeSec timeNsec run cycle".split()
        return dict(zip(names, self.unpack("6Iq3I", 64 * slot)))

    def states(self):
        return self.ipc(0)["status"], self.ipc(1)["status"]

    def map(self):
        names = ("magic version size run dataInfoOffset dataCount fastDataOffset fastBlockOffset "
                 "fastBlockCount slowDataOffset slowDataCount").split()
        return dict(zip(names, self.unpack("4s10I", 2048)))

    def definitions(self):
        names = ("fbID dcuID chNum chName type dataBlock rate dataOffset instrument driver name "
                 "check").split()
        found = {}
        for index in range(self.map()["dataCount"]):
            at = self.map()["dataInfoOffset"] + 192 * index
            fields = [field.rstrip(b"\0").decode() if isinstance(field, bytes) else field
                      for field in self.unpack("3I32s32s32s4I64sI", at)]
            found[fields[-2]] = dict(zip(names, fields), at=at)
        return found


class Classic:
    """shm_reader.c, as a process. A call gives the words of its answer."""

    def __init__(self, name, program=BUILD / "test/shm_reader", env=None):
        self.process = subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                        text=True, bufsize=1,
                                        env={**os.environ, "LWGATE_SHM": name, **(env or {})})

    def __call__(self, line):
        self.process.stdin.write(line + "\n")
        return self.process.stdout.readline().split()

    def __enter__(self):
        return self

    def __exit__(self, failure, *details):
        self.process.communicate(timeout=10)
        assert failure or self.process.returncode == 0


class Operator:
    @staticmethod
    def section(access):
        name = segment_name()
        return section(name, f"access = {access}"), name

    def __init__(self, address):
        self.gateway = attach(address)

    def run(self, words):
        self.gateway.state()  # moves on to a new run, if there is one
        return self.gateway.operate(words, 30000)

    def channel(self, number):
        wanted = daqnet.Channel(number=number, run=self.gateway.state().run)
        try:
            reading = self.gateway.read(wanted)
        except daqnet.Error as error:
            assert error.result == daqnet.NOT_FOUND, error
            return float("nan"), 0x30
        return reading.value, reading.status

    def close(self):
        self.gateway.close()
