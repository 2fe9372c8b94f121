"""libdaqnet's handle API from Python. As a program, it prints every slow channel once:

    LD_LIBRARY_PATH=build python3 examples/daqnet.py
"""
import ctypes
import os
import sys
from ctypes import (POINTER, byref, c_char, c_char_p, c_float, c_int, c_int16, c_int32, c_int64,
                    c_uint8, c_uint16, c_uint32, c_void_p)
from typing import Iterator, Optional, Sequence

OK, FAULT, NEW_RUN, TIMEOUT, OVERTAKEN, NOT_FOUND, DAMAGED, DENIED, BUSY = range(0, -9, -1)


class Channel(ctypes.Structure):
    _fields_ = [("name", c_char * 64), ("short_name", c_char * 32), ("unit", c_char * 32),
                ("fast", c_uint32), ("rate", c_uint32), ("number", c_uint32),
                ("instrument", c_uint32), ("driver", c_uint32),
                ("run", c_uint32), ("index", c_uint32), ("offset", c_uint32)]


class Reading(ctypes.Structure):
    _fields_ = [("status", c_int32), ("value", c_float), ("time_ns", c_int64),
                ("readings", c_uint32), ("reserved", c_uint32)]


class Block(ctypes.Structure):
    _fields_ = [("status", c_int32), ("count", c_uint32), ("slot", c_int64), ("start_ns", c_int64),
                ("period_ns", c_int64), ("samples", c_int16 * 1024)]


class State(ctypes.Structure):
    _fields_ = [("run", c_uint32), ("cycle", c_uint32), ("controller_status", c_uint32),
                ("unit_status", c_uint32), ("health", c_uint32), ("map_checksum", c_uint32),
                ("drivers", c_uint8 * 256)]


class Reply(ctypes.Structure):
    _fields_ = [("code", c_uint32), ("length", c_uint32), ("cause", c_char * 200),
                ("bytes", POINTER(c_uint8))]


class Error(Exception):
    def __init__(self, result: int, text: str) -> None:
        super().__init__(text)
        self.result = result


class Gateway:
    """Raises Error wherever the library returns anything but OK. Timeouts are in milliseconds."""

    def __init__(self, name: Optional[str] = None, library: str = "libdaqnet.so.0") -> None:
        self._library = ctypes.CDLL(library, use_errno=True)
        self._library.daqnet_open.restype = c_void_p
        self._library.daqnet_result_text.restype = c_char_p
        self._handle = c_void_p(self._library.daqnet_open(name.encode() if name else None))
        if not self._handle:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), name)

    def close(self) -> None:
        self._library.daqnet_close(self._handle)
        self._handle = c_void_p()

    def _call(self, function: str, *arguments: object) -> None:
        if not self._handle:
            raise ValueError("the handle is closed")
        result = getattr(self._library, "daqnet_" + function)(self._handle, *arguments)
        if result != OK:
            raise Error(result, self._library.daqnet_result_text(result).decode())

    def find(self, name: str) -> Channel:
        channel = Channel()
        self._call("find", name.encode(), byref(channel))
        return channel

    def channels(self) -> Iterator[Channel]:
        for index in range(1 << 31):
            channel = Channel()
            try:
                self._call("channel_at", index, byref(channel))
            except Error as error:
                if error.result == NOT_FOUND:
                    return
                raise
            yield channel

    def read(self, channel: Channel) -> Reading:
        reading = Reading()
        self._call("read", byref(channel), byref(reading))
        return reading

    def read_block(self, channel: Channel) -> Block:
        block = Block()
        self._call("read_block", byref(channel), byref(block))
        return block

    def state(self) -> State:
        state = State()
        self._call("read_state", byref(state))
        return state

    def wait_second(self, timeout: int = -1) -> None:
        self._call("wait_second", timeout)

    def wait_change(self, timeout: int = -1) -> None:
        self._call("wait_change", timeout)

    def wait_block(self, timeout: int = -1) -> int:
        """Returns the number of blocks that were missed."""
        missed = c_uint32()
        self._call("wait_block", timeout, byref(missed))
        return missed.value

    def operate(self, words: Sequence[int], timeout: int = -1) -> tuple[int, bytes]:
        """Returns the code and the result. Words that are left out are 0."""
        reply = Reply()
        self._call("operate", (c_uint16 * 12)(*words), timeout, byref(reply))
        return reply.code, ctypes.string_at(reply.bytes, reply.length)

    def command(self, run: bool, timeout: int = -1) -> int:
        """Runs or stops periodic acquisition. Returns the code."""
        reply = Reply()
        self._call("command", c_int(run), timeout, byref(reply))
        return int(reply.code)


def main() -> None:
    gateway = Gateway()
    for channel in gateway.channels():
        if not channel.fast:
            reading = gateway.read(channel)
            print(f"{channel.name.decode()} {reading.value:.3f} {channel.unit.decode()}, "
                  f"status {reading.status:#04x}")
    gateway.close()


if __name__ == "__main__":
    try:
        main()
    except (OSError, Error) as failure:
        sys.exit(f"cannot read the gateway: {failure}")
