"""A host of the STAR TOF protocol on python-can, for the tests."""
import io
import struct
import subprocess
import time

import can

from harness import LWGATE, free_port, wait_for

DATA, WRITE, WRITE_REPLY, READ, READ_REPLY, ALERT = 1, 2, 3, 4, 5, 7
HUB, BROADCAST = 0x40, 0x7F
PENDING = 2


def can_section(keys="", name=""):
    """Returns the text of a section with a built-in bus, and its port."""
    port = free_port()
    return f"[can {name}]\nsocketcand = 127.0.0.1:{port}\n{keys}\n".replace(" ]", "]"), port


def frame_id(node, command, via=0):
    standard = node << 4 | command
    return standard << 18 | via if via else standard


def as_bytes(data):
    return bytes.fromhex(data) if isinstance(data, str) else bytes(data)


def as_hex(data):
    return data.hex(" ").upper()


def export_dbc(path):
    import canmatrix.formats  # slow to import, and most users of this file do without it
    text = subprocess.run([LWGATE, "export", "dbc", path], capture_output=True, check=True).stdout
    return canmatrix.formats.load_flat(io.BytesIO(text), "dbc")


def signals_of(matrix, identifier, data, extended=False):
    import canmatrix
    extended = extended or identifier > 0x7FF
    return matrix.decode(canmatrix.ArbitrationId(identifier, extended=extended), data)


class Host:
    """On a socketcand port, given as a number, or on a SocketCAN interface, given by name."""

    def __init__(self, where):
        if isinstance(where, int):
            self.bus = can.Bus("can0", "socketcand", host="127.0.0.1", port=where)
        else:
            self.bus = can.Bus(where, "socketcan")

    def close(self):
        self.bus.shutdown()

    def send(self, identifier, data):
        self.bus.send(can.Message(arbitration_id=identifier, is_extended_id=identifier > 0x7FF,
                                  data=as_bytes(data)))

    def next(self, timeout=15):
        """The very next frame, as (id, bytes)."""
        message = self.bus.recv(timeout)
        assert message is not None, f"no frame came in {timeout} s"
        return message.arbitration_id, bytes(message.data)

    def frames(self, seconds):
        """Whatever comes in that time, unless the caller stops sooner."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            if (message := self.bus.recv(left)) is not None:
                yield message.arbitration_id, bytes(message.data)

    def until(self, identifier, start="", timeout=15):
        """The bytes of the next frame that has this id and begins so."""
        for found, data in self.frames(timeout):
            if found == identifier and data.startswith(as_bytes(start)):
                return data
        raise AssertionError(f"no frame {identifier:X}#{start} came in {timeout} s")

    def ask(self, command, data, node=HUB, via=0):
        """Like the real hosts, takes the next frame for the reply."""
        self.send(frame_id(node, command, via), data)
        identifier, reply = self.next()
        assert identifier == frame_id(node, command + 1, via), f"{identifier:X}#{reply.hex()}"
        return reply

    def read(self, data, node=HUB, via=0):
        return as_hex(self.ask(READ, data, node, via))

    def write(self, data, node=HUB, via=0):
        return as_hex(self.ask(WRITE, data, node, via))

    def channel(self, number):
        reply = self.ask(READ, struct.pack("<BH", 0x60, number))
        address, echo, value, status = struct.unpack("<BHfB", reply)
        assert (address, echo) == (0x60, number)
        return value, status

    def wait_for_status(self, number, status=0x01):
        wait_for(lambda: self.channel(number)[1] == status, what=f"status {status:#x}")

    def send_block(self, block):
        assert self.write(b"\x10") == "10 00"
        for at in range(0, len(block), 7):
            assert self.write(b"\x20" + block[at:at + 7]) == "20 00"
        assert self.ask(WRITE, "30") == struct.pack("<BBHI", 0x30, 0, len(block), sum(block))

    def outcome(self):
        """The last operation's code and length, once it is no longer pending."""
        def ended():
            _, code, length = struct.unpack("<BBI", self.ask(READ, "61"))
            return code != PENDING and (code, length)
        return wait_for(ended, 60, "the operation's end")

    def result(self, length):
        pages = []
        for start in range(0, length, 7 * 128):
            offsets = range(start, min(length, start + 7 * 128), 7)
            for offset in offsets:
                self.send(frame_id(HUB, READ), struct.pack("<I", offset << 8 | 0x62))
            pages += [self.next()[1][1:] for _ in offsets]
        return b"".join(pages)

    def run(self, words):
        """Twelve words, with 32-bit fields high word first. Returns the code and the result."""
        words = list(words)
        words[6:10] = words[7], words[6], words[9], words[8]
        self.send_block(struct.pack("<12H", *words))
        _, status = self.ask(WRITE, "66")
        code, length = self.outcome()
        assert status in (0x10 + PENDING, 0 if code == 1 else 0x10 + code)
        return code, self.result(length)


class Operator(Host):
    @staticmethod
    def section(access):
        return can_section(f"access = {access}")
