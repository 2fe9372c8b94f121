"""10,000 channel reads a second for 10 s over socketcand, with none lost or out of order.

The baseline is the same paced traffic to a server that only echoes, in the same run.
"""
import multiprocessing
import select
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

from can_client import can_section
from harness import RELEASE, Gateway, bench

RATE, SECONDS, BASELINE_SECONDS = 10_000, 10, 2


def request(serial):
    """The channel's number tells the replies apart."""
    return b"< send 404 3 60 %02X %02X >" % (serial & 255, serial >> 8 & 255)


def exchange(connection, seconds):
    """Returns the elements that came back, and for each the seconds since its request left."""
    total, sent, replies, delays, rest = RATE * seconds, [], [], [], b""
    began = time.monotonic()
    while len(replies) < total and (now := time.monotonic()) < began + seconds + 2:
        due = range(len(sent), min(total, int((now - began) * RATE)))
        connection.sendall(b"".join(map(request, due)))
        sent += [now] * len(due)
        if select.select([connection], [], [], 0.0002)[0]:
            *whole, rest = (rest + connection.recv(1 << 20)).split(b">")
            now = time.monotonic()
            delays += [now - start for start in sent[len(replies):len(replies) + len(whole)]]
            replies += whole
    return replies, delays, time.monotonic() - began


def connect(port):
    connection = socket.create_connection(("127.0.0.1", port), 10)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def echo(listener):
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while text := connection.recv(1 << 16):
        connection.sendall(text)


def baseline():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        multiprocessing.Process(target=echo, args=[listener], daemon=True).start()
        with connect(listener.getsockname()[1]) as connection:
            return statistics.median(exchange(connection, BASELINE_SECONDS)[1])


def measure(folder):
    section, port = can_section()
    gateway = Gateway(bench() + section, folder, program=RELEASE)
    try:
        with connect(port) as connection:
            for command in (b"", b"< open can0 >", b"< rawmode >"):
                connection.sendall(command)
                connection.recv(256)
            return exchange(connection, SECONDS)
    finally:
        gateway.stop()


def main():
    echo_median = baseline()
    with tempfile.TemporaryDirectory() as folder:
        replies, delays, took = measure(Path(folder))
    lost = RATE * SECONDS - len(replies)
    misplaced = sum(reply.split()[4][:6] != b"60%02X%02X" % (serial & 255, serial >> 8 & 255)
                    for serial, reply in enumerate(replies))
    median = statistics.median(delays)
    print(f"CAN over socketcand: {len(replies)} replies in {took:.2f} s, {lost} lost, "
          f"{misplaced} out of order (target: 0 and 0)")
    print(f"  reply time: median {median * 1e6:.0f} us, {median / echo_median:.2f} times an echo "
          f"server's; p99 {statistics.quantiles(delays, n=100)[98] * 1e3:.2f} ms; "
          f"longest {max(delays) * 1e3:.1f} ms")
    return 1 if lost or misplaced or took > SECONDS + 0.25 else 0


if __name__ == "__main__":
    sys.exit(main())
