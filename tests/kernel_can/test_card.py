"""Setting up a real driver: the guest's two emulated SJA1000 cards, which share a bus."""
import json

from harness import LWGATE
from kernel_host import PatientHost, on_interface, sh


def controller(name):
    [link] = json.loads(sh(f"ip -json -details link show {name}"))
    data = link["linkinfo"]["info_data"]
    return data["state"], data["bittiming"]["bitrate"], data["restart_ms"]


def test_it_sets_up_a_card_and_answers_another(start):
    sh("ip link set can1 up type can bitrate 500000")
    host = PatientHost("can1")
    gateway = start(on_interface("can0", "bitrate = 500000\nrestart_ms = 100"))
    assert controller("can0") == ("ERROR-ACTIVE", 500000, 100)
    assert host.next() == (0x407, b"\xFF\0\0\0")
    assert host.exchange(0x404, "60 01 00") == "60 01 00 00 00 C0 7F 32"
    gateway.wait_for_log("can0 is up (500000 bit/s, error-active, error counters tx 0 rx 0)")

    assert gateway.reload(on_interface("can0", "bitrate = 250000"))
    assert controller("can0") == ("ERROR-ACTIVE", 250000, 100)


def test_without_privilege_it_says_so_and_serves(start, tmp_path):
    sh("ip link set can0 down")
    sh("ip link set can0 up type can bitrate 500000")
    unprivileged = tmp_path / "lwgate"
    unprivileged.write_text(f'#!/bin/sh\nexec setpriv --bounding-set=-net_admin "{LWGATE}" "$@"\n')
    unprivileged.chmod(0o755)
    gateway = start(on_interface("can0", "bitrate = 125000"), program=unprivileged)
    gateway.wait_for_log("grant CAP_NET_ADMIN")
    assert controller("can0")[1] == 500000
    assert PatientHost("can0").exchange(0x404, "B3") == "B3 40"
