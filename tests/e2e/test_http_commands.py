"""lwgate get and lwgate watch."""
import contextlib
import csv
import json
import os
import pty
import socket
import subprocess
import threading

import pytest

from harness import LWGATE, bench, free_port, lwgate, wait_for
from http_sites import AWKWARD, AWKWARD_UNIT, thermometer
from http_sites import serve_fixture  # noqa: F401

IDLE = thermometer("idle", period="manual")


@contextlib.contextmanager
def watching(client, *arguments, **options):
    with subprocess.Popen([LWGATE, "watch", "--url", client.url, *arguments], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def test_get_prints_lines_json_and_csv(serve):
    client = serve(bench("manual") + AWKWARD + IDLE, "measure")
    client.acquire("rtd")

    def get(*arguments):
        result = lwgate("get", *arguments, env={**os.environ, "LWGATE_URL": client.url + "/"})
        assert result.returncode == 0, result.stderr
        return result.stdout

    first, last = [line.split() for line in get("*.1").splitlines()]
    assert float(first.pop(1)) == pytest.approx(20, abs=0.05) and first == ["rtd.1", "degC", "good"]
    assert last == ["idle.1", "nan", "degC", "waiting"]
    assert [line.split()[0] for line in get("idle", "rtd.[23]").splitlines()] == [
        "rtd.2", "rtd.3", "idle.1"]
    rows = client.get("/api/channels")
    assert json.loads(get("--json")) == rows
    table = list(csv.DictReader(get("--csv").splitlines()))
    assert list(table[0]) == list(rows[0])
    assert all(float(table[0][key]) == rows[0][key] for key in ["value", "time"])
    assert table[1]["unit"] == "'" + AWKWARD_UNIT
    assert (table[3]["value"], table[3]["time"]) == ("", "")

    partly = lwgate("get", "--url", client.address, "rtd.1", "rdt*")
    assert partly.returncode == 1 and "rtd.1" in partly.stdout and "'rdt*'" in partly.stderr
    assert lwgate("watch", "--url", client.url, "rdt*").returncode == 1
    brief = lwgate("watch", "--url", client.url, "--csv", "--seconds", "0.5")
    assert (brief.returncode, brief.stdout) == (0, get("--csv"))


@pytest.mark.parametrize("command", ["get", "watch"])
def test_mistakes_are_explained(command):
    url = f"http://127.0.0.1:{free_port()}"
    for arguments, status, message in [
            (["--url", url], 1, "Connection refused"),
            (["--url", url.replace("http", "https")], 2, "give http://"),
            (["--url", url, "--json", "--csv"], 2, "give one"),
            (["--url", url, "--interval", "0"], 2, "Usage")]:
        result = lwgate(command, *arguments)
        assert (result.returncode, result.stdout) == (status, "") and message in result.stderr


@pytest.mark.parametrize("reply, message", [
    (b"", "closed the connection"),
    (b"HTTP/1.0 200 OK\r\n\r\n<html>", "not a gateway's"),
    (b'HTTP/1.0 200 OK\r\n\r\n[{"name": 1}]', "not a gateway's"),
    (b'HTTP/1.0 200 OK\r\n\r\n[{"number":0,"name":"a","value":2', "cut short"),
    (b'HTTP/1.0 403 No\r\n\r\n{"error": "add \\u001b it"}', "answers: add ? it"),
])
def test_get_prints_nothing_from_a_bad_reply(reply, message):
    def answer():
        with server.accept()[0] as peer:
            peer.recv(4096)
            peer.sendall(reply)

    with socket.create_server(("127.0.0.1", free_port())) as server:
        threading.Thread(target=answer, daemon=True).start()
        result = lwgate("get", "--url", f"127.0.0.1:{server.getsockname()[1]}")
    assert (result.returncode, result.stdout) == (1, "") and message in result.stderr


def test_watch_follows_changes_and_the_loss_of_the_gateway(serve, start, tmp_path):
    client = serve(bench("manual") + IDLE, "measure")
    output, errors = tmp_path / "output", tmp_path / "errors"

    def lines(count):
        wait_for(lambda: output.read_text().count("\n") >= count)
        rows = map(json.loads, output.read_text().splitlines())
        return [(row["name"], row["quality"], row["value"] is not None) for row in rows]

    with watching(client, "--json", "*.1", stdout=output.open("w"),
                  stderr=errors.open("w")) as process:
        lines(2)
        client.acquire("rtd")
        lines(3)
        client.gateway.kill()
        lines(5)
        start(bench("manual") + client.section)
        assert lines(7) == [
            ("rtd.1", "waiting", False), ("idle.1", "waiting", False), ("rtd.1", "good", True),
            ("rtd.1", "stale", False), ("idle.1", "stale", False), ("rtd.1", "waiting", False),
            ("idle.1", "unused", False)]
        process.terminate()
        assert process.wait(15) == 0
    assert errors.read_text().count("lost the gateway") == 1


def test_watch_ends_when_its_reader_does(serve):
    with watching(serve(bench("manual")), stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"rtd.1 nan degC waiting\n"
        process.stdout.close()
        assert process.wait(15) == 0


def test_watch_draws_a_table_on_a_terminal(serve):
    client = serve(bench() + "[channel rtd.3]\nalarm_high = 23\n")
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    drawn = bytearray()

    def shows(text):
        with contextlib.suppress(BlockingIOError):
            drawn.extend(os.read(screen, 1 << 16))
        return text in drawn.rpartition(b"\x1b[H")[2]

    with watching(client, stdout=terminal, env={**os.environ, "TERM": "xterm"}):
        wait_for(lambda: shows(b"good, alarm high"))
        client.gateway.stop()
        wait_for(lambda: shows(b"Lost the gateway") and shows(b"stale") and not shows(b"good"))
    os.close(screen)
    os.close(terminal)
