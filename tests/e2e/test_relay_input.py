"""What a relay gets from the gateway, seen from between the two."""
import select
import socket
import struct
import threading
import time

import pytest

from harness import HEAD, free_port, wait_for
from lwdaq_client import JOB, message
from sites import BCAM_PAIR, device, instrument, real, serve, simulator

HAVE_REPLIES = {0, 1, 3, 6}


def frames(buffer):
    """Takes the whole frames off the front of a bytearray."""
    while len(buffer) >= 9 and len(buffer) >= (size := struct.unpack(">I", buffer[5:9])[0] + 10):
        yield bytes(buffer[:size])
        del buffer[:size]


class Tap(threading.Thread):
    """Passes each connection on to a relay. `before(request)` may hold a request up, and ends the
    passing of requests on that connection by returning True."""

    def __init__(self, relay_port, before=lambda request: False):
        super().__init__(daemon=True)
        self.relay_port, self.before, self.port = relay_port, before, free_port()
        self.listener = socket.create_server(("127.0.0.1", self.port))
        self.most_unanswered, self.endings = 0, []
        self.start()

    def run(self):
        while True:
            with self.listener.accept()[0] as gateway:
                try:
                    self.endings.append(self.pass_on(gateway))
                except ConnectionError:
                    self.endings.append("reset")

    def pass_on(self, gateway):
        requests, replies, asked_at = bytearray(), bytearray(), []
        received = passed = answered = 0
        hung = False
        with socket.create_connection(("127.0.0.1", self.relay_port)) as relay:
            for end in (gateway, relay):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                end = select.select([gateway, relay], [], [])[0][0]
                if not (data := end.recv(65536)):
                    return "close"
                if end is relay:
                    replies += data
                    for _ in frames(replies):
                        answered = asked_at.pop(0)
                    gateway.sendall(data)
                    continue
                requests += data
                received += len(data)
                self.most_unanswered = max(self.most_unanswered, received - answered)
                for request in frames(requests):
                    passed += len(request)
                    asked_at += [passed] * (request[4] in HAVE_REPLIES)
                    if not (hung := hung or self.before(request)):
                        relay.sendall(request)


def test_no_more_is_unanswered_than_a_relay_can_take_in(start):
    tap = Tap(simulator(start, HEAD + BCAM_PAIR + device("io", "A2057", 2, values=1)))
    client = serve(start, real(tap.port) + instrument("t", "thermometer", 4, period=0,
                                                      elements=" ".join(map(str, range(1, 12))))
                   + instrument("v", "voltmeter", 2, period=0, analog_outputs="1 2")
                   + instrument("b", "bcam", 5, source_socket=8, period=0))
    wait_for(lambda: client.counter("engine_acquisitions") > 6 and tap.endings)
    assert 500 < tap.most_unanswered <= 1024
    assert set(tap.endings) == {"close"}


def test_a_relay_that_hangs_in_a_poll_is_given_up_with_a_reset(start):
    polls = iter([False] * 6 + [True])
    tap = Tap(simulator(start, HEAD),
              lambda request: request == message("byte_poll", JOB, 0) and next(polls, False))
    client = serve(start, real(tap.port, hold="always") + instrument("t", "thermometer", 4))
    wait_for(lambda: tap.endings)
    assert tap.endings == ["reset"]
    client.wait_for_quality("t.1")


@pytest.mark.parametrize("stalls, quality", [(1, "good"), (3, "no-device")])
def test_an_exposure_that_the_network_stretched_is_taken_again_or_refused(start, stalls, quality):
    remaining = iter(range(stalls))

    def hold_up_the_transfer(request):
        if request == message("byte_write", JOB, 5) and next(remaining, None) is not None:
            time.sleep(0.4)

    tap = Tap(simulator(start, device("eye", "A2056", 1, ambient=200)), hold_up_the_transfer)
    client = serve(start, real(tap.port) + instrument("c", "camera", 1, period="1h"))
    mean = client.wait_for_quality("c.mean", quality)["value"]
    assert client.counter("relay_late_steps") >= stalls
    assert mean == (pytest.approx(48, abs=8) if quality == "good" else None)
