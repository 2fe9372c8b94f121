"""A wrong wall clock and bad disks for a program under test, through machine_faults.c.

    faults = MachineFaults(tmp_path)
    gateway = start(text, env=faults.environment())
    faults.set_clock(3600)
    with faults.disk(tmp_path / "images", HANGS):
        wait_for(lambda: faults.hits(tmp_path / "images"))
"""
import contextlib
import ctypes
import mmap
import os
import time

from harness import BUILD, ROOT

LIBRARY = BUILD / "test/machine_faults.so"
TSAN_SUPPRESSIONS = ROOT / "tests/whole/tsan-suppressions"
# FULL fails every write, and READ_ERRORS every read. HANGS holds up every call, and SYNC_HANGS
# only fsync and fdatasync, until the fault ends.
FAULTS = SOUND, FULL, HANGS, SYNC_HANGS, READ_ERRORS = (
    "sound", "full", "hangs", "sync hangs", "read errors")


class Disk(ctypes.Structure):
    _fields_ = [("fault", ctypes.c_uint32), ("hits", ctypes.c_uint32),
                ("prefix", ctypes.c_char * 504)]


class Control(ctypes.Structure):
    _fields_ = [("clock_offset_ns", ctypes.c_int64), ("disks", Disk * 16)]


class MachineFaults:
    """A change takes effect at once, in every program that was started with `environment()`."""

    def __init__(self, folder):
        assert LIBRARY.exists(), f"run make {LIBRARY.relative_to(BUILD.parent)}"
        self.path = folder / "machine-faults"
        self.path.write_bytes(bytes(Control()))
        with self.path.open("r+b") as file:
            self.control = Control.from_buffer(mmap.mmap(file.fileno(), 0))

    def environment(self):
        # ASan wants to be the first library, but this one passes every call on to it.
        # TSan would sleep for a second at the exit while a thread hangs, which is not our time.
        return {"LD_PRELOAD": str(LIBRARY), "MACHINE_FAULTS": str(self.path),
                "TSAN_OPTIONS": os.environ.get("TSAN_OPTIONS", "")
                + f":atexit_sleep_ms=0:suppressions={TSAN_SUPPRESSIONS}",
                "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"}

    def set_clock(self, seconds_ahead):
        self.control.clock_offset_ns = round(seconds_ahead * 1e9)

    def clock_offset(self):
        return self.control.clock_offset_ns / 1e9

    def now(self):
        """What the program's wall clock reads."""
        return time.time() + self.clock_offset()

    def set_disk(self, path, fault):
        """The fault befalls every path that begins with `path`, such as a database's journal."""
        self._disk(path).fault = FAULTS.index(fault)

    @contextlib.contextmanager
    def disk(self, path, fault):
        self.set_disk(path, fault)
        try:
            yield
        finally:
            self.set_disk(path, SOUND)

    def hits(self, path):
        """How many calls there have failed or hung so far."""
        return self._disk(path).hits

    def _disk(self, path):
        prefix = os.fsencode(os.path.realpath(path))
        disk = next(disk for disk in self.control.disks if disk.prefix in (prefix, b""))
        disk.prefix = prefix
        return disk
