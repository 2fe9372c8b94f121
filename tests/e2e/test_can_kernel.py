"""Runs tests/kernel_can, which needs kernel CAN: here if this kernel has vcan, else in a guest."""
import os
import re
import subprocess
import sys

from harness import ROOT

SUITE = ROOT / "tests/kernel_can"
# The gateway's tests need none of the plugins, and under emulation each takes seconds to load.
PYTEST = ["env", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", sys.executable, "-B", "-m", "pytest", "-q",
          "--color=no", "--tb=short"]
OWN_NETWORK = ["unshare", *(["--map-root-user"] if os.geteuid() else []), "--net", "sh", "-c",
               'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && exec "$@"', "sh"]
IN_GUEST = [sys.executable, SUITE / "guest.py"]


def host_has_vcan():
    probe = ("ip link add vcan0 up type vcan && cansend vcan0 001# && "
             "tc qdisc add dev vcan0 root tbf rate 1kbit burst 32 limit 160")
    return subprocess.run([*OWN_NETWORK, "sh", "-c", probe], capture_output=True).returncode == 0


def run_suite(wrapper, *files):
    result = subprocess.run([*wrapper, *PYTEST, *files], cwd=ROOT, stdout=subprocess.PIPE,
                            stderr=subprocess.STDOUT, text=True)
    assert result.returncode == 0, result.stdout
    written = sum(len(re.findall("^def test_", file.read_text(), re.M)) for file in files)
    assert f"\n{written} passed, 0 failed\n" in result.stdout, result.stdout


def test_on_a_kernel_can_socket():
    vcan, card = SUITE / "test_vcan.py", SUITE / "test_card.py"
    if host_has_vcan():
        run_suite(OWN_NETWORK, vcan)
        run_suite(IN_GUEST, card)
    else:
        run_suite(IN_GUEST, vcan, card)
