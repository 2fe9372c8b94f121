"""Messages to systemd while its socket is full. The socket here is the test's own."""
import contextlib
import os
import socket

import pytest

from harness import bench


@pytest.fixture
def supervisor():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as receiver:
        receiver.bind(f"\0lwgate-test-full-{os.getpid()}")
        receiver.settimeout(15)
        yield receiver


def environment(supervisor, **more):
    return {"NOTIFY_SOCKET": "@" + supervisor.getsockname()[1:].decode(), **more}


def fill(supervisor):
    """Each message has a sender of its own, so that only the receiver's queue can be the limit."""
    with contextlib.suppress(BlockingIOError):
        while True:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(b"filler", socket.MSG_DONTWAIT, supervisor.getsockname())


def receive(supervisor, count):
    messages = filter(lambda text: text != "filler", iter(lambda: supervisor.recv(100).decode(), 0))
    return [next(messages) for _ in range(count)]


def test_states_wait_in_order_while_the_gateway_goes_on(start, supervisor):
    fill(supervisor)
    gateway = start(bench(), env=environment(supervisor))
    gateway.wait_for_log("cannot send READY=1 to systemd")
    assert receive(supervisor, 1) == ["READY=1"]

    fill(supervisor)
    assert gateway.reload(bench("300ms"))
    assert receive(supervisor, 2) == ["RELOADING=1", "READY=1"]
    assert gateway.stop() == 0
    assert receive(supervisor, 1) == ["STOPPING=1"]


def test_a_keep_alive_waits_too(start, supervisor):
    fill(supervisor)
    start(bench(), env=environment(supervisor, WATCHDOG_USEC="3600000000"))
    assert receive(supervisor, 2) == ["READY=1", "WATCHDOG=1"]


def test_a_socket_that_stays_full_holds_up_neither_reloads_nor_the_end(start, supervisor):
    fill(supervisor)
    gateway = start(bench(), env=environment(supervisor))
    for _ in range(6):
        assert gateway.reload(bench())
    assert gateway.stop() == 0
