"""What the masters of Modbus, SEDAC and TRX share: the register space, and their two carriers."""
import itertools
import os
import select
import socket
import struct
import tty

from harness import free_port, wait_for

DONE, PENDING, BAD_REQUEST, NOT_ALLOWED, LINK_DOWN = 1, 2, 3, 4, 5
CODE, OFFSET, WINDOW = 16, 20, 100
ORDERS = ["ABCD", "CDAB", "BADC", "DCBA"]


class Refused(Exception):
    """args[0] is the bus's own code, if it has one."""


def to_bytes(words):
    return struct.pack(f">{len(words)}H", *words)


def to_words(data):
    return list(struct.unpack(f">{len(data) // 2}H", data))


def reorder(words, order):
    """Between ABCD and `order`, in either direction."""
    return to_words(bytes(to_bytes(words)["ABCD".index(letter)] for letter in order))


def as_float(words, order="ABCD"):
    return struct.unpack(">f", to_bytes(reorder(words[:2], order)))[0]


def as_integer(words, order="ABCD"):
    return int.from_bytes(to_bytes(reorder(words[:2], order)), "big")


def operation(kind, target=0, device=0, job=0, value=0, delay=0, count=0, flags=0):
    return [kind, target, device, job, 0, value, *divmod(delay, 65536), *divmod(count, 65536),
            flags, 0]


class Line:
    """A byte stream to the gateway."""

    def fileno(self):
        return self.file.fileno()

    def send(self, data):
        while data:
            data = data[os.write(self.fileno(), data):]

    def is_quiet(self, seconds):
        poller = select.poll()
        poller.register(self, select.POLLIN)
        return not poller.poll(seconds * 1000)

    def receive(self, size):
        data = b""
        while len(data) < size:
            assert not self.is_quiet(20), f"only {data} of {size} bytes came"
            if not (more := os.read(self.fileno(), size - len(data))):
                raise ConnectionResetError
            data += more
        return data

    def close(self):
        self.file.close()


class TcpLine(Line):
    def __init__(self, port):
        self.file = socket.create_connection(("127.0.0.1", port))
        self.file.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def is_closed(self, within):
        try:
            return not self.is_quiet(within) and self.file.recv(1) == b""
        except ConnectionResetError:
            return True


class SerialLine(Line):
    """A pseudo-terminal, whose other end is plugged in at `path`."""

    def __init__(self, path):
        ours, self.theirs = os.openpty()
        tty.setraw(self.theirs)
        self.file, self.path = open(ours, "r+b", buffering=0), path
        path.symlink_to(os.ttyname(self.theirs))

    def close(self):
        self.path.unlink()
        os.close(self.theirs)
        super().close()


class RegisterMaster:
    """A bus adds KIND, read(first, count) and write(first, words), which raise Refused."""
    order = "ABCD"

    @classmethod
    def section(cls, access, keys="", name=""):
        port = free_port()
        return f"[{cls.KIND} {name}]\nlisten = {port}\naccess = {access}\n{keys}\n", port

    def __init__(self, address):
        """`address` is a TCP port, or a Line."""
        self.line = address if isinstance(address, Line) else TcpLine(address)

    def close(self):
        self.line.close()

    def channel(self, number):
        record = self.read(1000 + 4 * number, 4)
        return as_float(record, self.order), record[2] & 0xFF

    def readings(self, number):
        return self.read(1000 + 4 * number, 4)[2] >> 8

    def wait_until_good(self, number=1):
        wait_for(lambda: self.channel(number)[1] & 15 == 1, what=f"a good channel {number}")
        return self.channel(number)[0]

    def wide(self, value):
        return reorder(divmod(value, 65536), self.order)

    def submit(self, words, tag, base=100):
        self.write(base, [*words[:6], *reorder(words[6:8], self.order),
                          *reorder(words[8:10], self.order), *words[10:], tag])

    def outcome(self, tag, base=100):
        wait_for(lambda: self.read(base + CODE, 1) != [PENDING], 30, "the operation's end")
        code, code_tag, *length = self.read(base + CODE, 4)
        assert code_tag == tag
        length, result = as_integer(length, self.order), b""
        while len(result) < length:
            self.write(base + OFFSET, self.wide(len(result)))
            result += to_bytes(self.read(base + WINDOW, min(100, (length - len(result) + 1) // 2)))
        return code, result[:length]

    def run(self, words, base=100):
        tag = self.read(base + CODE + 1, 1)[0] % 65535 + 1
        self.submit(words, tag, base)
        return self.outcome(tag, base)


def flipped(data, *bits):
    """Bit 0 is the highest of the first byte."""
    number = int.from_bytes(data, "big")
    for bit in bits:
        number ^= 1 << 8 * len(data) - 1 - bit
    return number.to_bytes(len(data), "big")


def pairs_and_singles(items):
    return [*itertools.combinations(items, 1), *itertools.combinations(items, 2)]
