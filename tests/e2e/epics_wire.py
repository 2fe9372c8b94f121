"""Channel Access by hand, for what libca never sends or does not show."""
import collections
import socket
import struct

(VERSION, SUBSCRIBE, CANCEL, OLD_READ, WRITE, SEARCH, EVENTS_OFF, EVENTS_ON, ERROR, CLEAR, BEACON,
 NOT_FOUND, READ, CREATE, WRITE_NOTIFY, RIGHTS, ECHO, CREATE_FAILED, DISCONNECT) = (
     0, 1, 2, 3, 4, 6, 8, 9, 11, 12, 13, 14, 15, 18, 19, 22, 23, 26, 27)
STRING, CHAR, DOUBLE, TIME_DOUBLE = 0, 4, 6, 20
PUT_ACKT, PUT_ACKS, STSACK_STRING = 35, 36, 37
EPOCH = 631152000  # 1990 in Unix seconds, from which EPICS counts

Message = collections.namedtuple("Message", "command type count p1 p2 payload")


def message(command, kind=0, count=0, p1=0, p2=0, payload=b""):
    payload += bytes(-len(payload) % 8)
    if count >= 0xFFFF:
        return struct.pack(">4H4I", command, 0xFFFF, kind, 0, p1, p2, len(payload), count) + payload
    return struct.pack(">4H2I", command, len(payload), kind, count, p1, p2) + payload


def subscription(server_id, own_id, mask=5, kind=TIME_DOUBLE):
    return message(SUBSCRIBE, kind, 0, server_id, own_id, struct.pack(">12xH", mask))


def search(name, own_id=1, kind=5):
    return message(SEARCH, kind, 13, own_id, own_id, name.encode() + b"\0")


def read_message(stream):
    """None at the end."""
    header = stream.read(16)
    if not header:
        return None
    command, size, kind, count, p1, p2 = struct.unpack(">4H2I", header)
    if size == 0xFFFF:
        size, count = struct.unpack(">2I", stream.read(8))
    return Message(command, kind, count, p1, p2, stream.read(size))


def udp_socket(address="127.0.0.1", port=0):
    own = socket.socket(type=socket.SOCK_DGRAM)
    for option in (socket.SO_REUSEADDR, socket.SO_BROADCAST):
        own.setsockopt(socket.SOL_SOCKET, option, 1)
    own.bind((address, port))
    own.settimeout(15)
    return own


class Circuit:
    def __init__(self, port, source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), 30, (source, 0))
        self.stream = self.socket.makefile("rb")
        self.send = self.socket.sendall
        assert self.next()[:3] == (VERSION, 0, 13)

    def next(self):
        return read_message(self.stream)

    def ask(self, request):
        self.send(request)
        return self.next()

    def open(self, name, own_id=1):
        """Returns the server's id, or None."""
        reply = self.ask(message(CREATE, 0, 0, own_id, 13, f"lwgate:{name}\0".encode()))
        return self.next().p2 if reply.command == RIGHTS else None

    def until_echo(self, requests=b""):
        """Sends the requests, and returns what comes before an echo that follows them."""
        self.send(requests + message(ECHO))
        return list(iter(self.next, Message(ECHO, 0, 0, 0, 0, b"")))

    def close(self):
        self.stream.close()
        self.socket.close()
