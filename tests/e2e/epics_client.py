"""Reads the [epics] adapter with libca, the client library of EPICS, through pyepics."""
import collections
import ctypes
import math
import os
import threading

from epics import ca, dbr

import http_client
from epics_wire import udp_socket
from harness import free_port, wait_for

NO_ALARM, MINOR, MAJOR, INVALID = range(4)
READ, HIHI, HIGH, LOLO, LOW, STATE, COMM, TIMEOUT, UDF, DISABLE = 1, 3, 4, 5, 6, 7, 9, 10, 17, 18
VALUE, ARCHIVE, ALARM, PROPERTY = 1, 2, 4, 8
DONE, READ_FAILED, WRITE_FAILED, NO_WRITE_ACCESS = 1, 152, 160, 376

# In place of caRepeater, which libca would otherwise look for or try to start.
repeater = udp_socket(port=free_port())

Reply = collections.namedtuple("Reply", "status count data")


def section(access="read-only", keys="", name=""):
    """An [epics] section on a free port, and that port."""
    port = free_port()
    keys += "" if "beacons" in keys else "\nbeacons = none"
    return f"\n[epics {name}]\nlisten = {port}\naccess = {access}\n{keys}\n", port


def loopback_only(port):
    """The environment for any EPICS program. By default, each would broadcast."""
    return {"EPICS_CA_AUTO_ADDR_LIST": "NO", "EPICS_CA_ADDR_LIST": f"127.0.0.1:{port}",
            "EPICS_CA_NAME_SERVERS": "",
            "EPICS_CA_REPEATER_PORT": str(repeater.getsockname()[1]),
            "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO", "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1"}


class Client:
    """A libca context for the calling thread. Names are given without their prefix."""

    def __init__(self, port, prefix="lwgate:", **environment):
        os.environ.update({**loopback_only(port), **environment})
        ca.AUTO_CLEANUP = False
        if ca.current_context():
            ca.destroy_context()
        ca.create_context()
        self.prefix, self.ids, self.kept = prefix, {}, []
        self.connections = collections.defaultdict(list)  # True and False, as they came

    def close(self):
        ca.destroy_context()

    def search(self, name):
        if name not in self.ids:
            self.ids[name] = ca.create_channel(
                self.prefix + name, callback=lambda conn, **_: self.connections[name].append(conn))
        return self.ids[name]

    def open(self, name):
        channel = self.search(name)
        wait_for(lambda: self.connections[name][-1:] == [True], what=f"{name} connecting")
        return channel

    def get(self, name, **options):
        return ca.get(self.open(name), timeout=15, **options)

    def text(self, name):
        return self.get(name, ftype=dbr.STRING)

    def timed(self, name):
        """The value with its severity, status and timestamp."""
        channel = self.open(name)
        return ca.get_with_metadata(channel, ca.promote_type(channel, use_time=True), timeout=15)

    def properties(self, name):
        channel = self.open(name)
        return ca.get_with_metadata(channel, ca.promote_type(channel, use_ctrl=True), timeout=15)

    def wait_for_quality(self, name, quality="good"):
        wait_for(lambda: self.text(f"{name}:QUALITY") == quality, what=f"{name} being {quality}")
        return self.timed(name)

    def may_write(self, name):
        return bool(ca.write_access(self.open(name)))

    def monitor(self, name, mask=VALUE | ALARM, properties=False):
        """A list that has the first update, and to which the others are added."""
        updates = []
        self.kept.append(ca.create_subscription(
            self.open(name), use_time=not properties, use_ctrl=properties, mask=mask,
            callback=lambda **update: updates.append(update)))
        wait_for(lambda: updates, what=f"the first update of {name}")
        return updates

    def _call(self, function, *arguments, size=0):
        """pyepics hides a callback's status, and knows only some types."""
        replies, came = [], threading.Event()

        def on_reply(event):
            data = ctypes.string_at(event.raw_dbr, size) if event.raw_dbr else b""
            replies.append(Reply(event.status, event.count, data))
            came.set()

        self.kept.append(dbr.make_callback(on_reply, dbr.event_handler_args))
        status = function(*arguments, self.kept[-1], ctypes.py_object(None))
        ca.flush_io()
        if status != DONE:
            return Reply(status, 0, b"")
        assert came.wait(30)
        return replies[0]

    def get_bytes(self, name, kind):
        """One element of any type, in the layout and size that libca has for it."""
        size = (ctypes.c_ushort * 39).in_dll(ca.libca, "dbr_size")[kind]
        return self._call(ca.libca.ca_array_get_callback, kind, 1, self.open(name), size=size)

    def put(self, name, value):
        """A put with completion. Returns its status."""
        kind, data = ((dbr.STRING, ctypes.create_string_buffer(value.encode(), 40))
                      if isinstance(value, str) else (dbr.DOUBLE, ctypes.c_double(value)))
        return self._call(ca.libca.ca_array_put_callback, kind, 1, self.open(name),
                          ctypes.byref(data)).status

    def put_and_go(self, name, value):
        ca.put(self.open(name), value)


class Operator:
    """Channel Access has no numbers, and of the operations only acquire, service and the outputs.
    So HTTP gives the names, and runs the other operations, whose effects are still read here."""

    @staticmethod
    def section(access):
        own, port = section(access)
        http, address = http_client.section(access, name="epics")
        return own + http, (port, address)

    def __init__(self, addresses):
        self.epics, self.http = Client(addresses[0]), http_client.Operator(addresses[1])
        self.channels, self.instruments = (
            {row["number"]: row["name"].replace(".", ":") for row in self.http.client.get(path)}
            for path in ("/api/channels", "/api/instruments"))

    def run(self, words):
        instrument = self.instruments.get(words[1])
        suffix = {1: "ACQUIRE", 8: "out", 9: f"dac{words[4]}", 10: "SERVICE"}.get(words[0])
        name = f"{instrument}:{suffix}"
        if name not in self.channels.values() and not (instrument and words[0] in (1, 10)):
            return self.http.run(words)
        status = self.epics.put(name, 1 if suffix == "ACQUIRE" else words[5])
        if status != DONE:
            return {NO_WRITE_ACCESS: 4, WRITE_FAILED: 3}[status], b""
        if suffix == "SERVICE":
            assert self.epics.get(name) == words[5]
            return 1, b""
        good = all(self.epics.timed(each)["severity"] != INVALID for each in self.channels.values()
                   if each.startswith(instrument + ":"))
        return 1 if good else 8, b""

    def channel(self, number):
        name = self.channels[number]
        quality, reading = self.epics.get(f"{name}:QUALITY"), self.epics.timed(name)
        if (reading["severity"] == INVALID) == (quality == 1):
            return math.nan, 0  # it changed between the two
        alarm = {INVALID: 3, MAJOR: 1, MINOR: 4, NO_ALARM: 0}[reading["severity"]]
        return reading["value"], (alarm + (reading["status"] in (HIGH, HIHI))) * 16 + quality

    def close(self):
        self.epics.close()
        self.http.close()
