"""Talks to the HTTP adapter, for its own tests and for those that read through it."""
import collections
import http.client
import json
import math
import re

from harness import free_port, wait_for

QUALITIES = ["unused", "good", "waiting", "stale", "link-down", "no-device", "out-of-range",
             "no-signal", "stopped"]
ALARMS = ["none", "low", "high", "invalid", "warn-low", "warn-high"]


def section(access="read-only", keys="", name=""):
    """An [http] section on a free port, and its address."""
    address = f"127.0.0.1:{free_port()}"
    return f"\n[http {name}]\nlisten = {address}\naccess = {access}\n{keys}\n", address


def refuse_constant(name):
    raise ValueError(f"{name} is not JSON")


class Reply(collections.namedtuple("Reply", "status headers body")):
    def json(self):
        return json.loads(self.body.decode(), parse_constant=refuse_constant)


class Client:
    """One connection, opened again if the gateway has closed it."""

    def __init__(self, address, timeout=60, source=None):
        self.address = address
        self.url = f"http://{address}"
        self.connection = http.client.HTTPConnection(address, timeout=timeout,
                                                     source_address=source and (source, 0))

    def close(self):
        self.connection.close()

    def request(self, method, path, body=None, headers=None):
        may_repeat = method == "GET" and self.connection.sock is not None
        try:
            self.connection.request(method, path, body, headers or {})
            response = self.connection.getresponse()
        except ConnectionError:
            self.close()
            if not may_repeat:
                raise
            return self.request(method, path, body, headers)
        return Reply(response.status, response.headers, response.read())

    def get(self, path):
        reply = self.request("GET", path)
        assert reply.status == 200, reply.body
        return reply.json()

    def channels(self, match=None):
        """The readings by name."""
        rows = self.get("/api/channels" + (f"?match={match}" if match else ""))
        return {row["name"]: row for row in rows}

    def channel(self, name):
        return self.get(f"/api/channels/{name}")

    def wait_for_quality(self, name, quality="good", timeout=15):
        """Returns the reading."""
        return wait_for(lambda: (row := self.channel(name))["quality"] == quality and row,
                        timeout, f"{name} being {quality}")

    def acquire(self, instrument, headers=None):
        return self.request("POST", f"/api/instruments/{instrument}/acquire", headers=headers)

    def operate(self, headers=None, **fields):
        return self.request("POST", "/api/operations", json.dumps(fields), headers)

    def metrics(self, query=""):
        """The samples by series, such as 'lwgate_driver_state{driver="bench"}'."""
        lines = self.request("GET", "/metrics" + query).body.decode().splitlines()
        samples = [line.rsplit(" ", 1) for line in lines if not line.startswith("#")]
        series = {name: float(value) for name, value in samples}
        assert len(series) == len(samples), "a series is there twice"
        return series

    def counter(self, name):
        """The sum of a counter, such as "http_requests", over all its sets."""
        values = [value for series, value in self.metrics("?match=").items()
                  if re.match(rf"lwgate_{name}_total\b", series)]
        assert values, f"there is no counter {name}"
        return sum(values)


class Operator:
    section = staticmethod(section)

    def __init__(self, address):
        self.client = Client(address)

    def run(self, words):
        answer = self.client.operate(words=list(words)).json()
        return answer["code"], bytes.fromhex(answer["data"])

    def channel(self, number):
        for row in self.client.get("/api/channels"):
            if row["number"] == number:
                status = ALARMS.index(row["alarm"]) * 16 + QUALITIES.index(row["quality"])
                return math.nan if row["value"] is None else row["value"], status
        return math.nan, 0x30

    def close(self):
        self.client.close()
