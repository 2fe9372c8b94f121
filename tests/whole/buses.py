"""A client for each bus, which stays connected and checks every value that it is given.

A new bus is a subclass of `Bus`, and an entry in BUSES."""
import collections
import concurrent.futures
import contextlib
import math
import queue
import socket
import struct
import threading
import time
from pathlib import Path

import can_client
import epics_wire as ca
import http_client
import lwdaq_client
import modbus_client
import opcua_client
import sedac_client
import shm_client
import trx_client
from harness import free_port, segment_name
from installation import LOCAL
from register_client import DONE, Refused, TcpLine, as_float
from sites import driver, section, words

ACQUIRE, GOOD = 1, 1
LOOK_EVERY = 0.1
EPICS_INVALID = 3  # A good reading that is in alarm has a lower severity.

# `key` is the channel's name or number. `is_good` and `time` are None if the bus does not tell.
Sample = collections.namedtuple("Sample", "key value is_good time", defaults=[None])


class Bus:
    """By default a TCP listener, whose client in `self.client` can run every operation."""
    KIND, KEYS = "", {}
    KEY = "number"  # the field of a channel by which the bus knows it
    REACH = 64000  # how many channels it can serve
    OPERATIONS = range(1, 11)
    IS_TCP = True
    new_address = staticmethod(free_port)

    @classmethod
    def section(cls, address, allow):
        return section(cls.KIND, listen=address, access="control", allow=allow, **cls.KEYS)

    @classmethod
    def serves(cls, channel):
        return channel.number < cls.REACH

    def look(self, channels):
        """Samples of what the gateway has served since the last look began, or None if it did not
        answer for a good reason. `channels` may be a reload ahead of the gateway, or behind."""
        raise NotImplementedError

    def operate(self, operation, target_name):
        """Returns the code."""
        return self.client.run(operation)[0]

    def close(self):
        self.client.close()


class RegisterBus(Bus):
    PAGE, MAX_RECORDS = 16000, 30

    def __init__(self, address):
        self.client = self.MASTER(address)

    def look(self, channels):
        samples, numbers = [], sorted(channel.number for channel in channels)
        while numbers:
            first = numbers[0]
            count = min(self.MAX_RECORDS, self.PAGE - first % self.PAGE, self.REACH - first)
            samples += self.read(first, count)
            numbers = [number for number in numbers if number >= first + count]
        return samples

    def read(self, first, count):
        registers = self.client.read(1000 + 4 * (first % self.PAGE), 4 * count)
        return [Sample(first + i, as_float(registers[4 * i:]), registers[4 * i + 2] & 15 == GOOD)
                for i in range(count)]


class Modbus(RegisterBus):
    KIND, MASTER = "modbus", modbus_client.Operator

    def read(self, first, count):
        self.client.unit = 1 + first // self.PAGE
        try:
            return super().read(first, count)
        except Refused:
            assert first >= self.PAGE, "the first unit refused a read"
            return []
        finally:
            self.client.unit = 1


class Sedac(RegisterBus):
    KIND, MASTER, REACH, KEYS = "sedac", sedac_client.Operator, 1798, {"frame_gap": "5s"}

    def read(self, first, count):
        # A status belongs to its value only if it is read within a second.
        return [sample._replace(is_good=None) for sample in super().read(first, count)]


class Trx(RegisterBus):
    KIND, MASTER, REACH = "trx", trx_client.Operator, 16000


class Http(Bus):
    KIND, KEY, KEYS = "http", "name", {"timeout": "1h"}

    def __init__(self, address):
        self.client = http_client.Operator(f"127.0.0.1:{address}")

    def look(self, channels):
        return [Sample(name, math.nan if row["value"] is None else row["value"],
                       row["quality"] == "good", row["time"])
                for name, row in self.client.client.channels().items()]

    def operate(self, operation, target_name):
        """With a note, so that measurements reach the journal too."""
        return self.client.client.operate(words=list(operation), note="trial").json()["code"]


class SharedMemory(Bus):
    KIND, KEY, IS_TCP = "shm", "name", False
    new_address = staticmethod(segment_name)

    @classmethod
    def section(cls, address, allow):
        return section("shm", name=address, access="control")

    def __init__(self, address):
        self.client = shm_client.Operator(address)

    def look(self, channels):
        segment = self.client.gateway
        with self.unless_between_runs():
            segment.state()
            readings = {each.name.decode(): segment.read(each) for each in segment.channels()}
            return [Sample(name, reading.value, reading.status & 15 == GOOD)
                    for name, reading in readings.items()]

    def operate(self, operation, target_name):
        with self.unless_between_runs():
            return super().operate(operation, target_name)

    @staticmethod
    @contextlib.contextmanager
    def unless_between_runs():
        """A reload may begin a new run, and a gateway that gets no processor looks like a fault."""
        daqnet = shm_client.daqnet
        try:
            yield
        except daqnet.Error as error:
            if error.result not in (daqnet.NEW_RUN, daqnet.FAULT, daqnet.TIMEOUT):
                raise


class ListeningHost(can_client.Host):
    """Tells replies from DATA. Debian's python-can loses frames of a busy socketcand stream."""

    def __init__(self, port, mapped=()):
        """`mapped` has the channel of each frame of a map."""
        self.mapped = dict(mapped)
        self.line, self.text, self.samples = TcpLine(port), b"", []
        for answer in b"< open can0 >", b"< rawmode >", b"":
            assert self.next_message(30)[0] in ("hi", "ok")
            self.line.send(answer)

    def next_message(self, timeout):
        while b">" not in self.text:
            if self.line.is_quiet(timeout):
                raise TimeoutError
            if not (more := self.line.file.recv(65536)):
                raise ConnectionResetError
            self.text += more
        message, self.text = self.text.split(b">", 1)
        return message.decode().split()[1:]

    def send(self, identifier, data):
        data = can_client.as_bytes(data)
        self.line.send(f"< send {identifier:X} {len(data)} {data.hex(' ')} >".encode())

    def next(self, timeout=2):
        """The next reply. The gateway drops one that is 250 ms late."""
        deadline = time.monotonic() + timeout
        while True:
            _, identifier, _, *data = self.next_message(max(0, deadline - time.monotonic()))
            identifier, data = int(identifier, 16), bytes.fromhex("".join(data))
            if identifier in self.mapped:
                value, status = struct.unpack("<fB", data)
                self.samples.append(Sample(self.mapped[identifier], value, status & 15 == GOOD))
            elif identifier & 15 == can_client.DATA:
                number, status, _, value = struct.unpack("<HBBf", data)
                self.samples.append(Sample(number, value, status & 15 == GOOD))
            elif identifier & 15 != can_client.ALERT:
                return identifier, data

    def catch_up(self):
        """Reads all that was sent before this call, late replies too."""
        self.send(can_client.frame_id(can_client.HUB, can_client.READ), "67")
        while self.next()[1][0] != 0x67:
            pass

    def close(self):
        self.line.close()


class Can(Bus):
    KIND = "can"

    @classmethod
    def section(cls, address, allow):
        return section("can", socketcand=address, access="control", allow=allow, publish="all",
                       refresh="500ms", alerts="yes")

    def __init__(self, address):
        self.client = ListeningHost(address)

    def look(self, channels):
        with contextlib.suppress(TimeoutError):
            self.client.catch_up()
            samples, self.client.samples = self.client.samples, []
            return samples

    def operate(self, operation, target_name):
        with contextlib.suppress(TimeoutError):
            return super().operate(operation, target_name)


class Mapped:
    """A section with a map_file, which has the same names whatever numbers they get."""
    KEY, OPERATIONS, NAMES = "name", [], ["steady.1", "first-sum", "cam.1.x"]

    @classmethod
    def serves(cls, channel):
        return channel.name in cls.NAMES

    @classmethod
    def map_file(cls):
        return Path(__file__).with_name(cls.KIND.replace(" ", "-") + ".csv")


class MappedModbus(Mapped, RegisterBus):
    KIND, MASTER = "modbus mapped", modbus_client.Operator

    @classmethod
    def section(cls, address, allow):
        return section("modbus", "mapped", listen=address, allow=allow, map_file=cls.map_file())

    def look(self, channels):
        registers = self.client.read(0, 3 * len(self.NAMES))
        return [Sample(name, as_float(registers[3 * i:]), registers[3 * i + 2] & 15 == GOOD)
                for i, name in enumerate(self.NAMES)]


class MappedCan(Mapped, Can):
    KIND = "can mapped"

    @classmethod
    def section(cls, address, allow):
        return section("can", "mapped", socketcand=address, allow=allow, refresh="500ms",
                       map_file=cls.map_file())

    def __init__(self, address):
        self.client = ListeningHost(address, enumerate(self.NAMES, 0x181))


class Epics(Bus):
    """Subscribes to every channel, and acknowledges its alarms. A put is not waited for."""
    KIND, KEY, KEYS, OPERATIONS = "epics", "name", {"beacons": "none"}, [ACQUIRE]

    def __init__(self, address):
        self.client = ca.Circuit(address)
        self.names, self.open, self.latest, self.ids = [], set(), {}, {}

    def create(self, name):
        self.names.append(name)
        self.open.add(name)
        return ca.message(ca.CREATE, 0, 0, len(self.names) - 1, 13,
                          f"lwgate:{name.replace('.', ':')}\0".encode())

    def look(self, channels):
        requests = b"".join(self.create(each.name) for each in channels
                            if each.name not in self.open)
        # An unchanged value is not sent again, so it is still being served.
        updates = [self.take(message) for message in self.client.until_echo(requests)]
        return [*filter(None, updates), *self.latest.values()]

    def take(self, message):
        if message.command == ca.CREATE and self.names[message.p1].endswith(".ACQUIRE"):
            self.client.send(ca.message(ca.WRITE_NOTIFY, ca.STRING, 1, message.p2, 0, b"1"))
        elif message.command == ca.CREATE:
            self.ids[message.p1] = message.p2
            self.client.send(ca.subscription(message.p2, message.p1))
        elif message.command in (ca.CREATE_FAILED, ca.DISCONNECT):
            self.open.discard(self.names[message.p1])
            self.latest.pop(self.names[message.p1], None)
        elif message.command == ca.SUBSCRIBE and message.payload:
            _, severity, seconds, ns, value = struct.unpack(">HHII4xd", message.payload)
            name = self.names[message.p2]
            if severity:
                self.client.send(ca.message(ca.WRITE_NOTIFY, ca.PUT_ACKS, 1, self.ids[message.p2],
                                            0, struct.pack(">H", severity)))
            self.latest[name] = Sample(name, value, severity != EPICS_INVALID,
                                       ca.EPOCH + seconds + ns / 1e9)
            return self.latest[name]

    def operate(self, operation, target_name):
        self.client.send(self.create(f"{target_name}.ACQUIRE"))
        return DONE


class Opcua(Bus):
    """Monitors every name that it has ever seen, through all reloads. A call is not waited for."""
    KIND, KEY, OPERATIONS = "opcua", "name", [ACQUIRE]
    TWO_PUBLICATIONS = 0.25

    def __init__(self, address):
        self.client = opcua_client.Client(address).connect().subscribe()
        self.monitored, self.latest = set(), {}

    def look(self, channels):
        new = [each.name for each in channels if each.name not in self.monitored]
        statuses = self.client.monitor(*new, queue=1) if new else []
        self.monitored.update(name for name, status in zip(new, statuses) if status == "Good")
        samples = [Sample(name, math.nan if reading.value is None else reading.value,
                          reading.status == "Good", reading.time)
                   for name, reading in self.client.updates(self.TWO_PUBLICATIONS)]
        self.latest.update((sample.key, sample) for sample in samples)
        # An unchanged value is not sent again, so it is still being served.
        return [*samples, *self.latest.values()]

    def operate(self, operation, target_name):
        instrument = opcua_client.node_id(target_name)
        self.client.ask("begin", instrument, f"{instrument}:Acquire")
        return DONE


class Lwdaq(Bus):
    """Its client has the relay to itself, so it only pays short visits."""
    KIND, REACH, OPERATIONS = "lwdaq", 0, []
    VISIT_EVERY, DRIVER_ID = 0.3, 0x25

    @classmethod
    def section(cls, address, allow):
        return driver(LOCAL, listen=address, allow=allow)

    def __init__(self, address):
        self.port = address

    def look(self, channels):
        time.sleep(self.VISIT_EVERY)
        # A reload that changes the driver's section closes its clients.
        with contextlib.suppress(ConnectionError), lwdaq_client.Client(self.port, 60) as guest:
            guest.send("byte_read", 0)
            if guest.socket.recv(1, socket.MSG_PEEK):
                assert guest.reply() == bytes([self.DRIVER_ID])
                return []

    def close(self):
        pass


BUSES = [Modbus, Can, MappedModbus, MappedCan, SharedMemory, Http, Epics, Sedac, Trx, Lwdaq]
BUSES += [Opcua] if opcua_client.IS_BUILT else []


def is_planted(value, channel):
    return abs(value - channel.value) <= channel.tolerance


class Watcher(threading.Thread):
    """Keeps one bus's client busy for the life of one gateway.

    `layouts` is the test's list of every configuration that it has offered, and `settled()` the
    index of the one in force. A sample may be old, but must be right by a layout that was in force
    or on offer since the look before it began."""

    def __init__(self, kind, address, layouts, settled):
        super().__init__(daemon=True)
        self.bus, self.layouts, self.settled = kind(address), layouts, settled
        self.operations = queue.SimpleQueue()
        self.is_ending = False
        self.failure = None
        self.looked_at = 0
        self.latest = {}  # by key: the sample, and when its look began
        self.on_sample = lambda sample: None
        self.start()

    def submit(self, operation, target_name=None):
        """Returns a future of the code, which is None if the bus did not tell it."""
        future = concurrent.futures.Future()
        self.operations.put((future, operation, target_name))
        return future

    def acquire(self, layout, name):
        return self.submit(words(ACQUIRE, layout.number_of(name)), name)

    def shows(self, channel, since):
        """Whether the channel has been seen to be good since then; None if it has not been seen."""
        sample, seen = self.latest.get(getattr(channel, self.bus.KEY), (None, 0))
        return is_planted(sample.value, channel) if seen >= since else None

    def run(self):
        try:
            with contextlib.closing(self.bus):
                self.watch()
        except Exception as error:
            if isinstance(error, WrongValue) or not self.is_ending:
                self.failure = error

    def watch(self):
        oldest = self.settled()
        while not self.is_ending:
            began, settled = time.monotonic(), self.settled()
            samples = self.bus.look([channel for channel in self.layouts[settled].channels()
                                     if self.bus.serves(channel)])
            if samples is not None:
                self.check(samples, self.layouts[oldest:])
                self.latest.update((sample.key, (sample, began)) for sample in samples)
                self.looked_at, oldest = began, settled
            with contextlib.suppress(queue.Empty):
                future, *request = self.operations.get(timeout=LOOK_EVERY)
                future.set_result(self.bus.operate(*request))

    def check(self, samples, layouts):
        channels = collections.defaultdict(list)
        for layout in layouts:
            for channel in layout.channels():
                channels[getattr(channel, self.bus.KEY)].append(channel)
        for sample in samples:
            has_value = not math.isnan(sample.value)
            if sample.is_good not in (None, has_value):
                raise WrongValue(f"the value does not go with the quality in {sample}")
            owners = channels[sample.key]
            if has_value and not any(is_planted(sample.value, owner) for owner in owners):
                raise WrongValue(f"{sample} is not that of {owners or 'any channel'}")
            self.on_sample(sample)


class WrongValue(AssertionError):
    pass
