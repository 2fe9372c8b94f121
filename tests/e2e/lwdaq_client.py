"""The LWDAQ protocol, written apart from the gateway's codec: a client, and a small relay."""
import socket
import socketserver
import struct
import threading

IDS = {"version_read": 0, "byte_read": 1, "byte_write": 2, "stream_read": 3, "byte_poll": 5,
       "login": 6, "config_read": 7, "config_write": 8, "mac_read": 9, "stream_delete": 10,
       "echo": 11, "stream_write": 12, "reboot": 13}
LAYOUTS = {"byte_read": ">I", "byte_write": ">IB", "stream_read": ">II", "byte_poll": ">IB",
           "stream_delete": ">IIB", "stream_write": ">I"}
JOB, DEVICE, TYPE, ELEMENT, LOOP, DELAY, ADDRESS, POWER = 3, 5, 13, 15, 17, 20, 24, 29
CLAMP, COMMAND, REPEAT, RESET, BASE, PORTAL = 31, 32, 34, 41, 42, 63


def frame(identifier, content=b""):
    return struct.pack(">BII", 0xA5, identifier, len(content)) + content + b"\x5a"


def message(name, *numbers, data=b""):
    return frame(IDS[name], struct.pack(LAYOUTS.get(name, ""), *numbers) + data)


def samples(data):
    return struct.unpack(f">{len(data) // 2}h", data)


def mean_volts(data):
    return sum(samples(data)) / (len(data) // 2) * 20 / 65536


def is_closed(connection):
    try:
        return connection.recv(1) == b""
    except ConnectionResetError:
        return True


class Client:
    def __init__(self, port, timeout=20):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        try:
            self.socket.sendall(b"\x04")
        except OSError:
            pass  # the relay closed first, as several tests make it
        self.socket.close()

    def send(self, name, *numbers, data=b""):
        self.socket.sendall(message(name, *numbers, data=data))

    def receive(self, count):
        data = bytearray()
        while len(data) < count:
            piece = self.socket.recv(count - len(data))
            assert piece, "the relay closed the connection"
            data += piece
        return bytes(data)

    def reply(self):
        start, identifier, length = struct.unpack(">BII", self.receive(9))
        content = self.receive(length + 1)
        assert (start, identifier, content[-1]) == (0xA5, 4, 0x5A)
        return content[:-1]

    def ask(self, name, *numbers, data=b""):
        self.send(name, *numbers, data=data)
        return self.reply()

    def is_closed(self):
        return is_closed(self.socket)

    def read(self, address):
        return self.ask("byte_read", address)[0]

    def write(self, address, value, width=1):
        for i, byte in enumerate(value.to_bytes(width, "big")):
            self.send("byte_write", address + i, byte)

    def job(self, number, delay=None, repeats=0):
        if delay is not None:
            self.write(DELAY, delay, 4)
        if repeats:
            self.write(REPEAT, repeats, 4)
        self.write(JOB, number)
        self.send("byte_poll", JOB, 0)

    def command(self, word):
        self.write(COMMAND, word, 2)
        self.job(10)

    def fetch(self, count, address=0):
        self.write(ADDRESS, address, 4)
        return self.ask("stream_read", PORTAL, count)

    def volts(self, device=None, word=None):
        """What a device returns. With no word it shows whether the device is awake."""
        if device is not None:
            self.write(DEVICE, device)
        if word is not None:
            self.command(word)
        self.write(ADDRESS, 0, 4)
        self.job(11, 0, 3)
        return mean_volts(self.fetch(8))

    def loop_count(self, device):
        self.write(DEVICE, device)
        self.job(1)
        self.job(9)
        self.job(7)
        return self.read(LOOP)


class PlainRelay(socketserver.TCPServer):
    """Another LWDAQ server: only a thermometer head, with a slope and offset unlike ours."""

    allow_reuse_address = True
    SENSED = {0x8000: 15.38, 0x0020: 25.69, 0x0800: 20, 0x1000: 21.5, 0x2000: 23.25}

    def __init__(self, port):
        super().__init__(("127.0.0.1", port), None)
        self.registers, self.ram, self.word = bytearray(64), bytearray(1 << 19), 0
        self.registers[0], self.registers[19] = 71, 9
        self.log, self.connection = [], None
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.socket.shutdown(socket.SHUT_RDWR)
        if self.connection:
            try:
                self.connection.shutdown(socket.SHUT_RDWR)
            except OSError:
                pass  # it has just ended by itself
        self.shutdown()
        self.server_close()

    def number(self, address, width):
        return int.from_bytes(self.registers[address:address + width], "big")

    def next_bytes(self, count):
        at = self.number(ADDRESS, 4)
        self.registers[ADDRESS:ADDRESS + 4] = (at + count).to_bytes(4, "big")
        return slice(at, at + count)

    def run_job(self, job):
        if job in (7, 10):
            self.word = self.number(COMMAND, 2) if job == 10 else 0
        if job == 11:
            degrees = self.SENSED.get(self.word & ~0x80)
            present = self.registers[DEVICE] == 0x41 and degrees
            data = struct.pack(">h", round(degrees * 900 - 15000) if present else 0)
            data *= self.number(REPEAT, 4) + 1
            self.ram[self.next_bytes(len(data))] = data
        self.registers[REPEAT:REPEAT + 4] = bytes(4)

    def answer(self, identifier, content):
        if identifier == 2 and content[3] == JOB:
            self.run_job(content[4])
        elif identifier == 2 and content[3] == PORTAL:
            self.ram[self.next_bytes(1)] = content[4:]
        elif identifier == 2:
            self.registers[content[3]] = content[4]
        elif identifier == 3:
            return self.ram[self.next_bytes(int.from_bytes(content[4:], "big"))]
        elif identifier in (0, 1):
            return self.registers[content[3]:content[3] + 1] if content else bytes([0, 0, 0, 33])

    def finish_request(self, connection, address):
        self.connection, stream = connection, connection.makefile("rb")
        self.log.append("open")
        try:
            while stream.read(1) == b"\xa5":
                identifier, length = struct.unpack(">II", stream.read(8))
                content = stream.read(length + 1)[:-1]
                self.log.append((identifier, content))
                if (reply := self.answer(identifier, content)) is not None:
                    connection.sendall(frame(4, bytes(reply)))
        except (OSError, struct.error):
            pass  # stop() has cut the connection
        self.log.append("close")
