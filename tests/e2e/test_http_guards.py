"""Who may do what, and what a careless client can cost."""
import json
import random
import resource
import socket

import pytest

from harness import bench, free_port, lwgate, wait_for
from http_client import Client, section
from http_sites import CAMERA, large_site
from http_sites import serve_fixture  # noqa: F401

TOKEN = "c0rrect-horse-battery"
STOP = {"operation": "run", "value": "off"}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def connect(client, request=b"", receive_buffer=None):
    host, port = client.address.split(":")
    peer = socket.socket()
    peer.settimeout(30)
    if receive_buffer:
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    peer.connect((host, int(port)))
    peer.sendall(request)
    return peer


def read_to_end(peer):
    parts = []
    with peer:
        try:
            while part := peer.recv(1 << 16):
                parts.append(part)
        except ConnectionResetError:
            pass
    return b"".join(parts)


def test_access_limits_operations_and_follows_a_reload(serve):
    client = serve(bench("manual"))
    refused = client.acquire("rtd")
    assert (refused.status, refused.json()["code"]) == (403, 4)
    assert client.channel("rtd.1")["readings"] == 0
    assert client.gateway.reload(bench("manual") + client.section.replace("read-only", "measure"))
    assert client.acquire("rtd").status == 200
    assert client.operate(**STOP).status == 403
    assert client.get("/api/health")["running"]
    assert client.counter("http_accepted") == 1


def test_other_sites_can_neither_operate_nor_read(serve):
    client = serve(bench("manual"), "control", "hosts = gate.example.org")
    port = client.address.split(":")[1]
    rebound = {"Host": f"other.example:{port}", "Origin": f"http://other.example:{port}"}
    for headers in [{"Origin": "http://other.example"}, {"Origin": "null"}, rebound,
                    {"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "same-site"}]:
        assert client.acquire("rtd", headers).status == 403
        assert client.operate(headers, **STOP).status == 403
    for path in ["/", "/api/channels", "/metrics"]:
        reply = client.request("GET", path, headers={"Host": rebound["Host"]})
        assert reply.status == 403 and "`hosts`" in reply.json()["error"]
        assert client.request("GET", path, headers={"Host": "gate.example.org"}).status == 200
    assert client.request("GET", "/api/instruments/rtd/acquire").status == 405
    assert client.channel("rtd.1")["readings"] == 0 and client.get("/api/health")["running"]
    assert client.counter("http_foreign_requests") == 13
    assert client.gateway.log().count("refused") == 1
    own = {"Origin": client.url, "Sec-Fetch-Site": "same-origin"}
    assert client.acquire("rtd", own).status == 200


def test_behind_a_proxy_that_drops_the_port(serve):
    def through(origin):
        return {"Host": "192.0.2.7", "Origin": origin}

    ours = through("https://192.0.2.7:8443")
    client = serve(bench("manual"), "measure")
    assert client.request("GET", "/page/main.js", headers=ours).status == 200
    refused = client.acquire("rtd", ours)
    assert refused.status == 403 and "`hosts`" in refused.json()["error"]
    marked = {"Sec-Fetch-Site": "same-site"}
    for hosts, neighbour in [("192.0.2.7:8443", {}), ("192.0.2.7", marked)]:
        assert client.gateway.reload(f"{bench('manual')}{client.section}hosts = {hosts}\n")
        client.close()
        assert client.acquire("rtd", ours).status == 200
        assert client.acquire("rtd", through("https://192.0.2.7:9443") | neighbour).status == 403
        other = through("https://other.example:8443")
        assert client.acquire("rtd", other).status == 403
        assert client.request("GET", "/api/channels", headers=other).status == 403


def test_a_token_guards_every_operation_and_stays_secret(serve):
    client = serve(bench("manual"), "control", f"token = {TOKEN}")
    for headers in [None, bearer(TOKEN[:-1]), bearer(TOKEN + "x")]:
        assert client.acquire("rtd", headers).status == 401
        assert client.operate(headers, **STOP).status == 401
    assert client.get("/api/health")["running"] and client.counter("http_bad_tokens") == 6
    assert client.operate(bearer(TOKEN), **STOP).status == 200
    served = [client.request("GET", path).body.decode() for path in
              ["/", "/metrics", "/api/health", "/api/events", "/api/instruments/rtd"]]
    assert TOKEN[:-1] not in "".join(served) + client.gateway.log()


def test_a_token_file_is_read_again_at_a_reload(serve, tmp_path):
    file = tmp_path / "token"
    file.write_text(TOKEN + "\r\n", "utf-8-sig")
    client = serve(bench("manual"), "measure", f"token_file = {file}")
    assert client.acquire("rtd", bearer(TOKEN)).status == 200
    for text in ["second-token\n", ""]:
        file.write_text(text)
        assert client.gateway.reload(bench("manual") + client.section)
        assert [client.acquire("rtd", headers).status
                for headers in [None, bearer(TOKEN), bearer("second-token")]] == [401, 401, 200]
    assert "keeps its old token" in client.gateway.log()
    client.gateway.stop()
    again = lwgate("run", client.gateway.path)
    assert again.returncode != 0 and "is no token" in again.stderr


@pytest.mark.parametrize("keys, status, message", [
    ("listen = 0.0.0.0:8090\naccess = control", 2, "needs a token"),
    (f"listen = 0.0.0.0:8090\naccess = control\ntoken = {TOKEN}", 0, ""),
    ("listen = 0.0.0.0:8090\naccess = measure", 0, ""),
    (f"token = {TOKEN} x", 2, "without spaces"),
    (f"token = {TOKEN}\ntoken_file = x", 2, "keep one"),
    ("token = short", 0, "can be guessed"),
    ("hosts = https://box", 2, "give NAME or NAME:PORT"),
])
def test_check_knows_the_rules(tmp_path, keys, status, message):
    path = tmp_path / "gateway.conf"
    path.write_text(f"{bench()}[http]\n{keys}\n")
    result = lwgate("check", path)
    assert result.returncode == status and message in result.stderr
    assert TOKEN not in result.stdout + result.stderr


def test_a_port_in_use_is_named(tmp_path):
    path, port = tmp_path / "gateway.conf", free_port()
    path.write_text(f"{bench()}[http]\nlisten = {port}\n")
    with socket.create_server(("127.0.0.1", port)):
        result = lwgate("run", path)
    assert result.returncode == 1 and f"{port}: Address already in use" in result.stderr


def test_allow_keeps_others_out(serve):
    outsider = serve(keys="allow = 127.0.0.2/32")
    assert read_to_end(connect(outsider, b"GET /api/channels HTTP/1.0\r\n\r\n")) == b""
    assert Client(outsider.address, source="127.0.0.2").counter("http_not_allowed") == 1


def test_bad_requests_get_clear_answers(serve):
    client = serve(access="control")
    for method, path, status, message in [
            ("GET", "/nothing", 404, "no such path"), ("GET", "/page/..%2fx", 404, "no such file"),
            ("GET", "/api/channels/%ff%22", 404, "no channel '?\"'"),
            ("GET", "/api/channels/rtd.1%00", 404, "no such path"),
            ("GET", "/api/channels/" + "x" * 500, 404, "no such path"),
            ("GET", "/api/channels?match", 400, "bad query"),
            ("GET", "/api/overview?limit=-1", 400, "whole numbers"),
            ("DELETE", "/api/channels", 405, "use GET"), ("POST", "/api/operations", 400, "JSON")]:
        reply = client.request(method, path)
        assert reply.status == status and message in reply.json()["error"], path
    assert client.operate(operation="job", target="bench", socket=4, branch=0).status == 400
    for request in [b"\x00\xff\r\n\r\n", b"GET / HTTP/1.1\r\nX: " + b"x" * 20000 + b"\r\n\r\n",
                    b"POST /api/operations HTTP/1.1\r\nContent-Length: 5000\r\n\r\n"]:
        assert not read_to_end(connect(client, request)).startswith(b"HTTP/1.1 2")
    assert client.counter("http_malformed") == 3
    endless = connect(
        client, b"POST /api/operations HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
    with pytest.raises(ConnectionError), endless:
        for _ in range(1000):
            endless.sendall(b"1" * 65536)
    assert client.counter("http_overruns") == 1


def test_pipelined_requests_are_answered_in_order(serve):
    client = serve(bench("manual"), "measure")
    peer = connect(client, b"POST /api/instruments/rtd/acquire HTTP/1.1\r\n\r\n")
    peer.sendall(b"HEAD /api/channels HTTP/1.1\r\n\r\nHEAD / HTTP/1.1\r\n\r\n")
    peer.sendall(b"GET /api/channels HTTP/1.1\r\nConnection: close\r\n\r\n")
    bodies = [reply.split(b"\r\n\r\n")[1] for reply in read_to_end(peer).split(b"HTTP/1.1 200")[1:]]
    assert json.loads(bodies[0])["result"] == "done" and bodies[1:3] == [b"", b""]
    assert json.loads(bodies[3])[0]["quality"] == "good"


def test_idle_connections_make_way(serve):
    client = serve(keys="max_clients = 4")
    idle = [connect(client, b"GET /api/cha") for _ in range(6)]
    assert client.counter("http_evicted") == 3
    assert [read_to_end(peer) for peer in idle[:3]] == [b""] * 3


def test_a_request_that_drips_runs_out_of_time(serve):
    client = serve(keys="timeout = 1s")
    with connect(client, b"GET / HTTP/1.1\r\nX: ") as peer, pytest.raises(ConnectionError):
        wait_for(lambda: peer.sendall(b"x"))
    assert client.counter("http_timeouts") >= 1


def test_it_recovers_from_running_out_of_descriptors(serve):
    client = serve(bench("manual"))
    assert client.counter("http_accept_failures") == 0
    pid = client.gateway.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    waiting = connect(client, b"GET /api/channels HTTP/1.0\r\n\r\n")
    wait_for(lambda: not client.get("/api/health")["buses"][0]["healthy"])
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert b"rtd.3" in read_to_end(waiting)
    assert client.get("/api/health")["buses"][0]["healthy"]


def test_large_replies_wait_for_their_readers(start):
    (narrow, address), (wide, other_address) = section(keys="max_clients = 2"), section(name="b")
    gateway = start(large_site() + narrow + wide)
    client, other = Client(address), Client(other_address)
    stalled = [connect(client, b"GET /metrics HTTP/1.1\r\n\r\n", 4096) for _ in range(2)]
    assert [peer.recv(12) for peer in stalled] == [b"HTTP/1.1 200"] * 2
    assert client.get("/api/health")["running"], "stalled readers lock nobody out"
    assert other.counter("http_evicted") == other.counter("http_replies_abandoned") == 1
    client.close()

    old_style = connect(
        client, b"GET /api/channels HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", 4096)
    start_of_reply = old_style.recv(4096)
    assert gateway.reload(large_site() + "[driver more]\naddress = sim\n" + narrow + wide)
    headers, body = (start_of_reply + read_to_end(old_style)).split(b"\r\n\r\n")
    assert b"Content-Length" not in headers
    assert [row["number"] for row in json.loads(body)] == list(range(48000))
    assert len(client.get("/api/instruments")) == 4800
    assert gateway.stop() == 0, "it must end cleanly with a reply under way"


def test_stalled_readers_go_before_clients_that_are_about_to_ask(start):
    narrow, address = section(keys="max_clients = 3")
    start(large_site() + narrow)
    client = Client(address)
    stalled = [connect(client, b"GET /metrics HTTP/1.1\r\n\r\n", 4096) for _ in range(3)]
    assert [peer.recv(12) for peer in stalled] == [b"HTTP/1.1 200"] * 3

    def two_at_once_are_served():
        pair = [connect(client) for _ in range(2)]
        pair[1].sendall(b"GET /api/health HTTP/1.0\r\n\r\n")
        second = read_to_end(pair[1])
        pair[0].sendall(b"GET /api/health HTTP/1.0\r\n\r\n")
        return b"running" in read_to_end(pair[0]) and b"running" in second

    wait_for(two_at_once_are_served)


def test_clients_that_leave_and_reloads_that_reopen_do_no_harm(serve):
    site = bench("manual", "timing = instant") + CAMERA
    client = serve(site, "control", "max_clients = 8")
    assert client.acquire("cam").status == 200
    body = b'{"operation": "read-ram", "target": 0, "count": 200000}'
    requests = [
        b"POST /api/instruments/cam/acquire HTTP/1.1\r\n\r\n", b"GET /metrics HTTP/1.0\r\n\r\n",
        b"GET /api/instruments/cam/image.png HTTP/1.1\r\n\r\n", b"GET /api/over",
        b"POST /api/operations HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)]
    chance = random.Random(7)
    for turn in range(6):
        peers = [connect(client, chance.choice(requests)) for _ in range(12)]
        for peer in chance.sample(peers, 6):
            peer.close()
        assert client.gateway.reload(f"{site}{client.section}timeout = {20 + turn}s\n")
        for peer in peers:
            peer.close()
    client.close()
    assert client.acquire("rtd").status == 200
