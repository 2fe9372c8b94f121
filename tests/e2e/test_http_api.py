"""What the API and the metrics say."""
import json
import math
import struct
import subprocess
import time
import zlib

import pytest

from harness import BUILD, bench, free_port, segment_name, wait_for
from http_client import Client
from http_sites import AWKWARD, AWKWARD_UNIT, CAMERA, dead_driver, thermometer
from http_sites import serve_fixture  # noqa: F401

ALARM = "[channel rtd.3]\nalarm_high = 23\n"


def test_channels_have_the_fixed_fields(serve):
    client = serve(bench() + ALARM + AWKWARD + thermometer("idle", period="manual"))
    client.wait_for_quality("rtd.1")
    rows = client.get("/api/channels")
    assert rows[0] == {"number": 0, "name": "rtd.1", "value": pytest.approx(20, abs=0.05),
                       "unit": "degC", "quality": "good", "alarm": "none",
                       "time": pytest.approx(time.time(), abs=10)}
    assert rows[1]["unit"] == AWKWARD_UNIT
    assert rows[2]["alarm"] == "high"
    assert rows[3] == {"number": 3, "name": "idle.1", "value": None, "unit": "degC",
                       "quality": "waiting", "alarm": "invalid", "time": None}
    assert list(client.channels("*.3&match=idle")) == ["rtd.3", "idle.1"]
    assert client.channels("nothing") == {}


def test_faults_come_first_with_their_causes(serve):
    client = serve(bench() + thermometer("fine", socket=4) + ALARM + thermometer("unplugged")
                   + dead_driver())
    for name, quality in [("rtd.3", "good"), ("fine.1", "good"), ("unplugged.1", "no-device"),
                          ("far.1", "link-down")]:
        client.wait_for_quality(name, quality)

    def listed(query=""):
        return [(row["name"], row["state"])
                for row in client.get("/api/overview" + query)["instruments"]]

    assert listed() == [("unplugged", "no-device"), ("far", "link-down"), ("rtd", "alarm-high"),
                        ("fine", "good")]
    assert listed("?offset=1&limit=2") == listed()[1:3]
    assert listed("?severity=fault&driver=bench") == [("unplugged", "no-device")]
    assert listed("?search=RTD.2") == [("rtd", "alarm-high")]
    assert listed("?type=bcam") == []
    assert [bool(row["cause"]) for row in client.get("/api/instruments")] == [
        False, False, True, True]
    up, down = client.get("/api/drivers")
    assert (up["state"], up["cause"], up["simulated"]) == ("up", "", True)
    assert (down["state"], down["firmware"]) == ("down", None) and "refused" in down["cause"]
    assert client.get("/api/drivers/dead")["number"] == 1
    health = client.get("/api/health")
    assert health["running"] and health["link_down"] and health["alarm"] and health["not_good"]
    assert any("dead" in event["text"] for event in client.get("/api/events"))


def test_a_channel_has_its_address_on_each_bus(serve):
    client = serve(bench() + f"[modbus plc]\nlisten = {free_port()}\n")
    addresses = client.channel("rtd.2")["addresses"]
    assert "1004" in addresses["modbus plc"]
    assert client.get(addresses["http"])["number"] == 1
    assert {bus["name"]: bus["healthy"] for bus in client.get("/api/health")["buses"]} == {
        "modbus plc": True, "http": True}


def test_history_shows_a_stop_and_outlasts_a_reload(serve):
    client = serve(access="control")

    def history(name):
        return client.get(f"/api/channels/{name}/history")

    wait_for(lambda: len(history("rtd.2")) >= 2)
    assert client.operate(operation="run", value="off").status == 200
    client.wait_for_quality("rtd.2", "stopped")
    *good, last = points = history("rtd.2")
    assert [value for _, value in good] == pytest.approx([21.5] * len(good), abs=0.05)
    assert last == [pytest.approx(time.time(), abs=10), None]
    assert client.gateway.reload(bench() + "[channel rtd.1]\noffset = 100\n" + client.section)
    assert [value for _, value in history("rtd.2")] == [value for _, value in points]
    assert history("rtd.1") == []


def test_acquire_measures_and_tells_the_outcome(serve):
    client = serve(bench("manual") + thermometer("unplugged", period="manual") + dead_driver(),
                   "measure")
    done = client.acquire("rtd")
    assert (done.status, done.json()["result"]) == (200, "done")
    assert [row["value"] for row in done.json()["channels"]] == pytest.approx(
        [20, 21.5, 23.25], abs=0.05)
    assert client.channel("rtd.1")["readings"] == 1
    bad = client.acquire("unplugged")
    assert (bad.status, bad.json()["code"]) == (502, 8)
    assert bad.json()["channels"][0]["quality"] == "no-device"
    down = client.acquire("far")
    assert (down.status, down.json()["result"]) == (502, "link-down")
    assert down.json()["error"] and "channels" not in down.json()
    assert client.acquire("none").status == 404


def test_all_eight_operations_by_name(serve):
    client = serve(bench("manual", "timing = instant") + """
        [device volts]
        driver = bench
        socket = 2
        model = A2057
        [instrument volts]
        type = voltmeter
        driver = bench
        socket = 2
        elements = 1
        period = manual
        """, "control")

    def run(operation, target="bench", **fields):
        reply = client.operate(operation=operation, target=target, **fields)
        assert reply.status == 200, reply.body
        return bytes.fromhex(reply.json()["data"])

    run("acquire", "rtd")
    assert client.channel("rtd.1")["quality"] == "good"
    assert run("job", socket=4, job=9)[0] < 125 <= run("job", socket=8, job=9)[0]
    assert run("read-register", register=0)[0] == client.get("/api/drivers")[0]["hardware_id"]
    run("write-register", register=11, value=1, keep=True)
    run("write-register", register=63, value="0xA5", keep=True)
    memory = run("read-ram", address=0, count=300000)
    assert (len(memory), memory[0]) == (300000, 0xA5)
    run("outputs", "volts", value=5)
    run("acquire", "volts")
    assert client.channel("volts.out")["value"] == 5
    run("power", value="off")
    assert client.get("/api/drivers/bench")["switched_off"]
    run("run", 0, value="off")
    assert not client.get("/api/health")["running"]
    assert "127.0.0.1" in client.gateway.log()


def png_pixels(png):
    """Of an 8-bit grey PNG: (columns, rows, bytes)."""
    assert png[:8] == b"\x89PNG\r\n\x1a\n"
    columns, rows, depth, colour = struct.unpack(">IIBB", png[16:26])
    assert (depth, colour) == (8, 0)
    packed, place = b"", 8
    while place < len(png):
        length, kind = struct.unpack_from(">I4s", png, place)
        packed += png[place + 8:place + 8 + length] if kind == b"IDAT" else b""
        place += length + 12
    return columns, rows, zlib.decompress(packed)


def test_the_image_comes_with_its_spots(serve):
    client = serve(bench("manual") + CAMERA, "measure")
    path = "/api/instruments/cam/image.png"
    assert "acquire it first" in client.request("GET", path).json()["error"]
    assert client.request("GET", "/api/instruments/rtd/image.png").status == 404
    assert client.acquire("cam").status == 200
    others = [Client(client.address) for _ in range(3)]
    for other in others:
        other.connection.request("GET", path)
    others.pop().close()
    reply = client.request("GET", path)
    assert [other.connection.getresponse().read() for other in others] == [reply.body] * 2
    facts = json.loads(reply.headers["Lwgate-Image"])
    assert facts == client.get("/api/instruments/cam")["image"]
    columns, rows, lines = png_pixels(reply.body)
    assert (columns, rows, len(lines)) == (facts["columns"], facts["rows"], rows * (columns + 1))
    daq = client.request("GET", "/api/instruments/cam/image.daq").body
    brightness = [daq[int(spot["row"]) * columns + int(spot["column"])] for spot in facts["spots"]]
    assert len(brightness) == 2 and min(brightness) > 1.5 * sum(daq) / len(daq)


def test_metrics_pass_promtool_with_every_bus(serve):
    client = serve(bench(driver=f"listen = {free_port()}") + ALARM + AWKWARD + dead_driver() + f"""
        [modbus a]
        listen = {free_port()}
        [modbus b]
        listen = {free_port()}
        [can]
        socketcand = {free_port()}
        [shm]
        name = {segment_name()}
        [sedac]
        listen = {free_port()}
        [trx]
        listen = {free_port()}
        """)
    client.wait_for_quality("rtd.1")
    client.wait_for_quality("far.1", "link-down")
    text = client.request("GET", "/metrics").body
    check = subprocess.run([BUILD / "tools/promtool", "check", "metrics"], input=text,
                           capture_output=True)
    assert (check.returncode, check.stderr) == (0, b"")

    metrics = client.metrics()
    assert metrics['lwgate_channel_value{channel="rtd.1",unit="degC"}'] == pytest.approx(20, 0.01)
    assert math.isnan(metrics['lwgate_channel_value{channel="far.1",unit="degC"}'])
    assert 'lwgate_channel_timestamp_seconds{channel="far.1"}' not in metrics
    expected = {
        'lwgate_channel_quality{channel="far.1"}': 4, 'lwgate_channel_alarm{channel="rtd.3"}': 2,
        'lwgate_channels{quality="good"}': 3, 'lwgate_driver_state{driver="dead"}': 2,
        'lwgate_bus_healthy{bus="modbus b"}': 1, "lwgate_health_link_down": 1,
        "lwgate_log_dropped_total": 0, 'lwgate_http_accepted_total{name="http"}': 1,
        'lwgate_http_history_evictions_total{name="http"}': 0}
    assert {name: metrics.get(name) for name in expected} == expected
    groups = {name.split("_")[1] for name in metrics if "_total{" in name}
    assert groups >= {"relay", "listener", "modbus", "can", "shm", "http", "sedac", "trx"}
    assert not any("channel=" in name for name in client.metrics("?match="))
