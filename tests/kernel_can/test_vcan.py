"""The gateway on vcan, against python-can and can-utils."""
import os
import re
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

import can
import pytest

from can_client import export_dbc, signals_of
from harness import free_port, wait_for
from kernel_host import PATIENCE, PatientHost, can_command, on_interface, sh


@pytest.fixture
def vcan():
    """vcan(name) makes an interface, and returns a host on it."""
    names, hosts = set(), []

    def make(name="vcan0"):
        sh(f"ip link add {name} up type vcan")
        names.add(name)
        hosts.append(PatientHost(name))
        return hosts[-1]

    yield make
    for host in hosts:
        host.close()
    for name in names:
        sh(f"ip link delete {name}")


def value_of(reply):
    return struct.unpack("<3xfx", bytes.fromhex(reply))[0]


def busy_seconds(gateway):
    fields = Path(f"/proc/{gateway.process.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def counter(port, name):
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        page = connection.makefile().read()
    return int(re.search(rf"^lwgate_{name}_total\S* vcan0\S* (\d+)", page, re.M)[1])


def test_the_protocol_with_python_can_can_utils_and_our_host(start, vcan):
    host = vcan()
    gateway = start(on_interface("vcan0", "access = control\ndriver_node = 0x20\nbitrate = 500000"))
    assert host.next() == (0x407, b"\xFF\0\0\0")
    can_command("job", "-i", "vcan0", "acquire", "instrument=0")
    reply = host.exchange(0x404, "60 01 00")
    assert value_of(reply) == pytest.approx(21.5, abs=0.002) and reply.endswith("01")
    assert host.exchange(0x04D00020, "B2") == "B2 4C 57 47 04 00 20 13"
    assert host.exchange(0x402, "10 01 02") == "10 00"

    with subprocess.Popen("candump -L -n 1 vcan0,405:7FF".split(), stdout=subprocess.PIPE,
                          text=True) as candump:
        try:
            wait_for(lambda: sh("cansend vcan0 404#600100") or candump.poll() is not None, PATIENCE)
        finally:
            candump.kill()
        assert candump.stdout.read().split()[2] == "405#" + reply.replace(" ", "")

    assert can_command("get", "-c", gateway.path, "rtd.2").split()[::3] == ["rtd.2", "good"]
    wait_for(lambda: can_command("scan", "-i", "vcan0")
             == "0x20 lwgate driver 0 up\n0x40 lwgate hub up\n", PATIENCE)
    assert gateway.log().count("CAN") == 1 and "RTNETLINK" not in gateway.log()


def test_remote_error_fd_and_old_frames_never_act(start, vcan):
    host = vcan()
    gateway = start(on_interface("vcan0", "access = measure"))
    for frame in ("402#R3", "404#R", "20000402#6000000000000000", "402##0600000", "404##1B4",
                  "00000402#600000", "412#600000"):
        sh(f"cansend vcan0 {frame}")
    host.exchange(0x404, "B3")
    gateway.process.send_signal(signal.SIGSTOP)
    host.send(0x402, "60 00 00")
    time.sleep(0.5)  # longer than a reply may take
    gateway.process.send_signal(signal.SIGCONT)
    assert host.exchange(0x404, "61") == "61 00 00 00 00 00"


def test_it_routes_between_hosts_and_a_tray(start, vcan):
    host, board = vcan("vcan0"), vcan("vcan1")
    port = free_port()
    start(on_interface("vcan0", f"tray_interface = vcan1\ntray_node = 0x25\nsocketcand = {port}"))
    remote = PatientHost(port)
    assert board.cause(host, 0x04C80025, "0A 01 02", 0x132) == "0A 01 02"
    assert host.cause(board, 0x133, "0A 00", 0x04CC0025) == "0A 00"
    assert host.cause(board, 0x137, "09 03", 0x04DC0025) == "09 03"
    assert remote.next() == (0x04DC0025, b"\x09\x03")
    assert board.cause(remote, 0x1FD00025, "B4", 0x7F4) == "B4"
    assert remote.cause(board, 0x105, "B4 55", 0x04140025) == "B4 55"

    for identifier in (0x132, 0x134, 0x138, 0x404, 0x04CC0025):
        board.send(identifier, "EE")
    for identifier in (0x132, 0x04C80026, 0x7F4):
        host.send(identifier, "EE")
    assert {identifier for identifier, data in host.frames(1) if data == b"\xEE"} <= {0x255, 0x405}
    assert not [data for _, data in board.frames(0.2) if data == b"\xEE"]
    assert host.exchange(0x254, "B4") == "B4 01"
    sh("ip link set vcan1 down")
    wait_for(lambda: host.exchange(0x254, "B4") == "B4 02", PATIENCE)


def test_it_survives_whatever_befalls_the_interface(start, vcan):
    gateway = start(on_interface("vcan0"))
    gateway.wait_for_log("vcan0 does not exist")
    assert vcan().exchange(0x404, "B3") == "B3 40"

    sh("ip link set vcan0 down")
    gateway.wait_for_log("vcan0 is down")
    sh("ip link set vcan0 up")
    gateway.wait_for_log("vcan0 is up", 2)
    assert PatientHost("vcan0").exchange(0x404, "B3") == "B3 40"

    sh("ip link delete vcan0")
    host = vcan()
    assert host.exchange(0x404, "B3") == "B3 40"

    for error_frame in ("20000040#0000000000000000", "20000100#0000000000000000"):
        sh(f"cansend vcan0 {error_frame}")
        gateway.wait_for_log("vcan0 is bus-off")
    gateway.wait_for_log("vcan0 is up", 4)
    assert host.exchange(0x404, "B3") == "B3 40"
    assert gateway.log().count("vcan0 is up") == 4


def test_a_choked_bus_gets_nothing_stale_and_causes_no_spinning(start, vcan):
    host = vcan()
    port = free_port()
    gateway = start(on_interface("vcan0", "publish = change\nrefresh = 100ms")
                    + f"[http]\nlisten = {port}\n")
    host.until(0x401, timeout=PATIENCE)
    sh("tc qdisc add dev vcan0 root pfifo limit 0")
    gateway.wait_for_log("vcan0 takes no frames")
    began, before = time.monotonic(), busy_seconds(gateway)
    list(host.frames(1))
    assert busy_seconds(gateway) - before < 0.5 * (time.monotonic() - began)
    sh("tc qdisc delete dev vcan0 root")
    host.until(0x401, timeout=PATIENCE)
    gateway.wait_for_log("vcan0 is up", 2)

    # vcan hands a frame to its listeners once it is queued, so these requests pass and fill the
    # queue, which then has no room for their replies.
    sh("tc qdisc add dev vcan0 root tbf rate 8bit burst 32 limit 160")
    gateway.process.send_signal(signal.SIGSTOP)
    with pytest.raises(can.CanError):
        for _ in range(100):
            host.send(0x404, "B5")
    gateway.process.send_signal(signal.SIGCONT)
    wait_for(lambda: counter(port, "socketcan_dropped_late"), PATIENCE)
    list(host.frames(0.5))
    sh("tc qdisc delete dev vcan0 root")
    assert 0x405 not in dict(host.frames(1))
    assert host.exchange(0x404, "B3") == "B3 40"


def test_canmatrix_decodes_mapped_frames(start, vcan, tmp_path):
    (tmp_path / "map.csv").write_text(
        "id,byte,name,type,scale\n0x181,0,rtd.2:status,uint8\n0x181,1,rtd.2,int16,100\n"
        "0x00000181,0,rtd.3:status,uint8\n0x00000181,4,rtd.3,float32\n")
    host = vcan()
    gateway = start(on_interface("vcan0", f"access = measure\nmap_file = {tmp_path}/map.csv"))
    matrix = export_dbc(gateway.path)
    can_command("job", "-i", "vcan0", "acquire", "instrument=0")
    values = {}
    while len(values) < 4:
        frame = host.bus.recv(PATIENCE)
        if frame.arbitration_id == 0x181 and frame.data[0] == 1:
            signals = signals_of(matrix, 0x181, frame.data, frame.is_extended_id)
            values.update((name, float(signal.phys_value)) for name, signal in signals.items())
    assert values == pytest.approx(
        {"rtd_2": 21.5, "rtd_2_status": 1, "rtd_3": 23.25, "rtd_3_status": 1}, abs=0.011)
