"""Seeded faults between the gateway and its relays. FAULTS=10000 makes it the long run."""
import asyncio
import collections
import os
import random
import struct
import threading

import pytest

import http_client
from harness import free_port, wait_for
from lwdaq_client import (ADDRESS, COMMAND, DEVICE, JOB, PORTAL, REPEAT, RESET, Client, mean_volts,
                          message)
from sites import device, driver, instrument, operate, real, serve

FAULTS = int(os.environ.get("FAULTS", 200))
RELAYS = 24 if FAULTS <= 1000 else 100
KINDS = ["drop", "stall", "truncate", "restart", "late", "wrong id", "wrong length", "wrong end",
         "extra frame", "lost frame"]
SOCKETS = (1, 2)
LEFT_BY_A_RESTART = (message("byte_write", RESET, 1) + message("byte_write", REPEAT + 3, 9)
                     + message("byte_write", ADDRESS + 2, 1)
                     + message("stream_delete", PORTAL, 9000, 17))


def planted(relay, socket):
    return 10 + relay / 4 + socket / 10


async def read_frame(reader):
    start = await reader.readexactly(1)
    if start != b"\xa5":
        raise EOFError
    header = await reader.readexactly(8)
    return start + header + await reader.readexactly(struct.unpack(">II", header)[1] + 1)


class Saboteur:
    """Stands before one relay, and spoils each connection once, until enough have been."""

    def __init__(self, number, relay_port, tally):
        self.random, self.relay_port, self.tally = random.Random(number), relay_port, tally
        self.port, self.turn = free_port(), asyncio.Lock()
        self.awake, self.selected, self.word, self.left_awake = set(), 0, 0, set()
        self.complaints = []

    def follow(self, request):
        """After a broken connection, its devices must be put to sleep before any other job."""
        address, value = request[12:14] if request[4] == 2 else (None, None)
        self.selected = value if address == DEVICE else self.selected
        self.word = value if address == COMMAND + 1 else self.word
        if address == JOB and value == 7:
            self.awake.discard(self.selected)
            self.left_awake.discard(self.selected)
        elif address == JOB and self.left_awake:
            self.complaints.append(f"job {value} while {self.left_awake} were awake")
        elif address == JOB and value == 10 and self.word & 0x80:
            self.awake.add(self.selected)

    def strike(self, kind):
        if sum(self.tally.values()) >= FAULTS:
            return False
        self.tally[kind] += 1
        return True

    async def pass_requests(self, gateway, relay, kind, at):
        for count in range(1 << 30):
            request = await read_frame(gateway)
            if count == at and kind in ("drop", "stall", "restart") and self.strike(kind):
                if kind == "stall":
                    await gateway.read()
                if kind == "restart":
                    relay.write(LEFT_BY_A_RESTART)
                return
            self.follow(request)
            relay.write(request)

    def spoil(self, kind, reply, earlier):
        wrong = self.random.randrange(1, 256)
        place = {"wrong id": 4, "wrong length": self.random.randrange(5, 9), "wrong end": -1}
        if kind in place:
            spoilt = bytearray(reply)
            spoilt[place[kind]] ^= wrong
            return spoilt
        return {"truncate": reply[:self.random.randrange(1, len(reply))], "lost frame": b"",
                "extra frame": self.random.choice(earlier + [reply]) + reply, "late": reply}[kind]

    async def pass_replies(self, relay, gateway, kind, at):
        earlier = []
        while True:
            reply = original = await read_frame(relay)
            if len(earlier) == at and kind not in ("drop", "stall",
                                                   "restart") and self.strike(kind):
                await asyncio.sleep(self.random.uniform(1.5, 3) if kind == "late" else 0)
                reply = self.spoil(kind, reply, earlier)
            earlier.append(original)
            gateway.write(reply)

    async def serve(self, from_gateway, to_gateway):
        async with self.turn:
            kind = self.random.choice(KINDS)
            from_relay, to_relay = await asyncio.open_connection("127.0.0.1", self.relay_port)
            tasks = [asyncio.create_task(self.pass_requests(from_gateway, to_relay, kind,
                                                            self.random.randrange(250))),
                     asyncio.create_task(self.pass_replies(from_relay, to_gateway, kind,
                                                           self.random.randrange(1, 18)))]
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                if isinstance(outcome, Exception) and not isinstance(outcome, (EOFError, OSError)):
                    self.complaints.append(repr(outcome))
            self.left_awake |= self.awake
            to_gateway.close()
            to_relay.close()


@pytest.fixture
def event_loop_thread():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


def ask_for_samples(address, outcomes, stop):
    """Operations with replies of one size but different contents, so a mix-up shows."""
    client, chance = http_client.Client(address), random.Random(0)
    while not stop.wait(0.01):
        word, volts = chance.choice([(0x8080, 2.4), (0x00A0, -0.99)])
        code, data = operate(client, 2, chance.randrange(RELAYS), 0x11, 11, value=word, count=2)
        outcomes["wrong" if code == 1 and abs(mean_volts(data) - volts) > 0.001 else code] += 1


def test_faults(start, event_loop_thread):
    ports, tally = [free_port() for _ in range(RELAYS)], collections.Counter()
    start("".join(driver(f"d{i}", listen=port, timing="instant") + "".join(
        device(f"h{i}_{socket}", "A2053", socket, f"d{i}", values=planted(i, socket),
               drift="no")
        for socket in SOCKETS) for i, port in enumerate(ports)))
    saboteurs = [Saboteur(i, port, tally) for i, port in enumerate(ports)]
    for saboteur in saboteurs:
        asyncio.run_coroutine_threadsafe(
            asyncio.start_server(saboteur.serve, "127.0.0.1", saboteur.port),
            event_loop_thread).result()
    # Any wrong value that is good raises an alarm, and any spoilt block another quality.
    client = serve(start, "".join(real(saboteur.port, f"d{i}") + "".join(
        instrument(f"t{i}_{socket}", "thermometer", socket, f"d{i}", elements=1, period="400ms",
                   max_age="1h", alarm_low=planted(i, socket) - 0.002,
                   alarm_high=planted(i, socket) + 0.002)
        for socket in SOCKETS) for i, saboteur in enumerate(saboteurs)))

    outcomes, stop = collections.Counter(), threading.Event()
    asker = threading.Thread(target=ask_for_samples, args=(client.address, outcomes, stop))
    asker.start()
    try:
        wait_for(lambda: sum(tally.values()) >= FAULTS, 60 + FAULTS / 10)
    finally:
        stop.set()
        asker.join()
    before = client.channels()
    wait_for(lambda: all(row["quality"] == "good" and row["time"] != before[name]["time"]
                         for name, row in client.channels().items()), 45, "recovery")
    print(dict(tally), dict(outcomes), client.counter("engine_acquisitions"), "readings")
    assert set(tally) == set(KINDS) and client.counter("relay_link_failures") > FAULTS / 2
    assert set(outcomes) <= {1, 5, 6}
    assert client.counter("engine_quiet_log_lines") == 0 or "changes of" not in client.gateway.log()
    assert "channel" not in client.gateway.log()
    assert client.gateway.stop() == 0
    assert not [complaint for saboteur in saboteurs for complaint in saboteur.complaints]
    for port in ports:
        with Client(port) as direct:
            assert [direct.volts(socket * 16 + 1) for socket in SOCKETS] == [0, 0]
