"""`lwgate can`, and the mistakes that `lwgate check` finds in a [can] section."""
import math
import subprocess

import pytest

from can_client import Host, can_section
from harness import LWGATE, bench, free_port, lwgate, wait_for


@pytest.fixture
def gateway(start):
    section, port = can_section("access = control\ndriver_node = 0x20")
    started = start(bench("manual") + section)
    started.port = port
    started.can = lambda action, *words: lwgate("can", action, "-c", started.path, *words)
    return started


def test_scan_and_get(gateway):
    wait_for(lambda: gateway.can("scan").stdout == "0x20 lwgate driver 0 up\n0x40 lwgate hub up\n")
    assert gateway.can("scan", "--via", "0x20").stdout.splitlines() == [
        f"0x{0x10 + n:02X} lwgate socket {n + 1} up" for n in range(8)]
    waiting = gateway.can("get", "rtd.2")
    assert (waiting.returncode, waiting.stdout) == (1, "rtd.2 nan degC waiting\n")
    assert gateway.can("job", "acquire", "instrument=rtd").returncode == 0
    lines = [line.split() for line in gateway.can("get").stdout.splitlines()]
    assert [(name, round(float(value), 2), *rest) for name, value, *rest in lines] == [
        (f"rtd.{n}", value, "degC", "good") for n, value in enumerate((20, 21.5, 23.25), 1)]
    by_number = lwgate("can", "get", "-s", f"127.0.0.1:{gateway.port}", "1")
    assert (by_number.returncode, by_number.stdout) == (0, f"1 {lines[1][1]} - good\n")


def test_service(gateway):
    assert gateway.can("job", "service", "instrument=rtd", "value=off").returncode == 0
    assert gateway.can("get", "rtd.2").stdout == "rtd.2 nan degC stopped\n"
    assert gateway.can("job", "acquire", "instrument=rtd").returncode == 1
    assert gateway.can("job", "service", "instrument=rtd", "value=on").returncode == 0
    assert gateway.can("job", "acquire", "instrument=rtd").returncode == 0


def test_get_refuses_the_names_of_another_file(gateway):
    gateway.path.write_text(gateway.path.read_text().replace("1 2 3", "3 2 1"))
    result = gateway.can("get", "rtd.1")
    assert (result.returncode, result.stdout) == (1, "")
    assert "give the file that it runs" in result.stderr


def test_read_write_and_job(gateway, tmp_path):
    assert gateway.can("read", "--via", "0x20", "-n", "0x13", "B3").stdout == "B3 13\n"
    assert gateway.can("read", "-n", "0x7F", "b3").stdout == "0x20: B3 20\n0x40: B3 40\n"
    assert gateway.can("write", "10", "0102").stdout == "10 00\n"
    for words, cause in ((("write", "60", "07", "00"), "bad-request"),
                         (("read", "09"), "cannot serve"),
                         (("read", "-n", "0x41", "-t", "0.1", "B4"), "0x41 does not answer"),
                         (("job", "socket=4", "job=14"), "bad-request")):
        result = gateway.can(*words)
        assert result.returncode == 1 and cause in result.stderr

    path = tmp_path / "samples"
    job = gateway.can("job", "socket=4", "job=11", "command=0x80", "count=500", "-o", path)
    assert job.returncode == 0, job.stderr
    host = Host(gateway.port)
    assert host.outcome() == (1, 1000)
    assert path.read_bytes() == host.result(1000)
    ram = gateway.can("job", "read-ram", "driver=bench", "count=20").stdout
    assert bytes.fromhex(ram) == path.read_bytes()[:20]


def test_dump_gives_names_and_values(gateway):
    assert gateway.can("job", "acquire").returncode == 0
    host = Host(gateway.port)
    with subprocess.Popen([LWGATE, "can", "dump", "-c", gateway.path, "--count", "4"],
                          stdout=subprocess.PIPE, text=True) as dump:
        try:
            wait_for(lambda: host.channel(1) and dump.poll() is not None)
        finally:
            dump.kill()
        lines = {line.split(maxsplit=2)[2] for line in dump.stdout.read().splitlines()}
    assert dump.returncode == 0
    value = host.channel(1)[0]
    assert lines == {"node 0x40 read channel 1 rtd.2",
                     f"node 0x40 read-reply channel 1 rtd.2 {value:.7g} degC good"}


def test_bad_usage_is_refused_before_connecting():
    nobody = f"127.0.0.1:{free_port()}"
    for words, cause in ((["sniff"], "begin with scan"), (["get"], "needs a channel"),
                         (["get", "rtd.1"], "-c FILE"), (["read", "600"], "hexadecimal"),
                         (["write", *"123456789"], "1 to 8 bytes"), (["job"], "needs"),
                         (["job", "sokcet=1"], "sokcet"), (["job", "type=256"], "0 to 255"),
                         (["read", "-n", "0x80", "B4"], "--node"),
                         (["scan", "-n", "1"], "no --node"), (["scan", "-i", "vcan0"], "not both")):
        result = lwgate("can", *words, "-s", nobody)
        assert result.returncode == 2 and cause in result.stderr, words
    result = lwgate("can", "scan", "-s", nobody)
    assert result.returncode == 1 and f"cannot connect to {nobody}" in result.stderr


@pytest.mark.parametrize("keys, line, cause", [
    ("alerts = yes", 1, "has no bus"),
    ("interface = vcan0", 2, "'interface' needs 'node'"),
    ("interface = a/b\nnode = 1", 2, "cannot be the name"),
    ("interface = vcan0\nnode = 0x7F", 3, "node"),
    ("interface = vcan0\nnode = 0x20\ndriver_node = 0x20", 3, "also that of driver bench"),
    ("socketcand = 1234\ntray_node = 0x25", 3, "needs 'tray_interface'"),
    ("socketcand = 1234\ntray_interface = can1\ntray_node = 32\ndriver_node = 32", 4, "bench"),
    ("interface = can0\nnode = 1\ntray_interface = can0\ntray_node = 0x25", 4, "of its own"),
    ("interface = can0\nnode = 1\n[can b]\ninterface = can0\nnode = 1", 5, "already has node"),
])
def test_check_names_the_line_and_the_cause(tmp_path, keys, line, cause):
    path = tmp_path / "gateway.conf"
    path.write_text(f"[can]\n{keys}\n{bench()}")
    result = lwgate("check", path)
    assert result.returncode == 2
    [error] = result.stderr.splitlines()
    assert error.startswith(f"{path}:{line}: ") and cause in error


BCAM = """
[device camera]
driver = bench
socket = 5
model = A2048
source = lasers
spots = 1234.5 987.6 2100 1500
[device lasers]
driver = bench
socket = 8
model = A2048
[instrument bcam]
type = bcam
driver = bench
socket = 5
source_socket = 8
period = manual
"""


def test_a_whole_image_is_paged_back(start, tmp_path):
    section, port = can_section("access = measure")
    gateway = start(bench("manual") + BCAM + section)
    path = tmp_path / "image.raw"
    result = lwgate("can", "job", "acquire", "instrument=bcam", "-c", gateway.path, "-o", path)
    assert result.returncode == 0, result.stderr
    pixels = path.read_bytes()
    assert len(pixels) == 244 * 344
    row, column = divmod(pixels.index(max(pixels)), 344)
    assert min(math.dist((column, row), spot) for spot in ((123.45, 98.76), (210, 150))) < 3
    assert Host(port).result(len(pixels)) == pixels
