"""The command word and the mailboxes."""
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import ROOT, bench, wait_for
from shm_client import name_fixture  # noqa: F401
from shm_client import (Operator, Segment, attach, check_word, daqnet, good_reading, result_of,
                        section)

DONE, BAD_REQUEST, NOT_ALLOWED = 1, 3, 4
VOLTMETER = """
[device meter]
driver = bench
socket = 5
model = A2057
values = 1.5
[instrument meter]
type = voltmeter
driver = bench
socket = 5
elements = 1
period = manual
"""


def words(kind, target=0, device=0, job=0, value=0, delay=0, count=0, flags=0):
    return [kind, target, device, job, 0, value, delay >> 16, delay & 0xFFFF, count >> 16,
            count & 0xFFFF, flags, 0]


def delay_job(seconds):
    return words(2, device=0x41, job=13, delay=int(seconds / 125e-9))


def test_the_command_word_stops_and_runs(start, name):
    start(bench() + section(name, "access = control"))
    gateway, segment = attach(name), Segment(name)
    good_reading(gateway)
    assert gateway.command(False) == DONE
    assert segment.states() == (0xB, 0xC) and segment.ipc(1)["ack"] == 0
    wait_for(lambda: gateway.read(gateway.find("rtd.2")).status == 0x38)
    assert gateway.command(True) == DONE
    assert segment.states() == (0xB, 0xB) and segment.ipc(1)["ack"] == 2
    good_reading(gateway)


@pytest.mark.parametrize("access, acquire", [("read-only", NOT_ALLOWED), ("measure", DONE)])
def test_access_limits_both_ways_in(start, name, access, acquire):
    start(bench() + section(name, f"access = {access}"))
    gateway = attach(name)
    assert gateway.operate(words(1))[0] == acquire
    assert gateway.operate(words(7, value=2))[0] == NOT_ALLOWED
    assert gateway.command(False) == NOT_ALLOWED
    assert gateway.state().unit_status == 0xB


def test_all_eight_operations(start):
    text, name = Operator.section("control")
    start(bench("manual") + VOLTMETER + text)
    operator = Operator(name)
    assert operator.channel(1)[1] == 0x32
    assert operator.run(words(1)) == (DONE, b"")
    assert operator.channel(1) == (pytest.approx(21.5, abs=0.002), 0x01)
    assert operator.channel(999)[1] == 0x30
    code, loop = operator.run(words(2, device=0x41, job=9))
    assert code == DONE and len(loop) == 1
    assert operator.run(words(3, job=0))[1] != b""
    assert operator.run(words(4, job=11, value=0))[0] == DONE
    assert operator.run(words(5, count=3))[0] == DONE
    assert operator.run(words(6, value=1))[0] == DONE
    assert operator.run(words(7, value=1))[0] == DONE
    assert operator.run(words(8, target=1, value=5))[0] == DONE
    assert operator.run(words(0)) == (BAD_REQUEST, b"")
    operator.close()


def test_a_long_result_comes_whole_and_in_order(start, name):
    start(bench("manual") + section(name, "access = control"))
    gateway = attach(name)
    planted = {0: 1, 7935: 2, 7936: 3, 39_999: 4}
    for address, value in planted.items():
        for register, byte in zip((24, 25, 26, 27, 63), (*address.to_bytes(4, "big"), value)):
            assert gateway.operate(words(4, job=register, value=byte, flags=1))[0] == DONE
    code, result = gateway.operate(words(5, count=40_000))
    assert (code, len(result)) == (DONE, 40_000)
    assert {address: result[address] for address in planted} == planted


def test_more_requesters_than_mailboxes_each_get_their_own_answer(start, name):
    start(bench("manual") + section(name, "access = control"))

    def read_ram(count):
        return [len(attach(name).operate(words(5, count=count), 30000)[1]) for _ in range(3)]

    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(read_ram, range(1, 21))) == [[count] * 3 for count in range(1, 21)]


def test_a_requester_that_dies_blocks_no_mailbox(start, name):
    start(bench("manual") + section(name, "access = control"))
    script = f"""
import shm_client, sys
handles = [shm_client.attach({name!r}) for _ in range(16)]
for handle in handles:
    handle.operate({words(0, flags=1)})
print(flush=True)
sys.stdin.readline()
handles[0].operate({delay_job(1)})
"""
    gateway, commands = attach(name), Segment(name + ".cmd")
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT / "tests/e2e", text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=1) as holder:
        holder.stdout.readline()
        assert result_of(gateway.operate, words(1), 50) == daqnet.BUSY
        holder.stdin.write("go\n")
        wait_for(lambda: commands.unpack("H", 64 + 16) == (2,), what="the job in mailbox 0")
        holder.kill()
    assert gateway.operate(words(1), 10000)[0] == DONE


def test_a_request_that_times_out_leaves_the_handle_usable(start, name):
    start(bench("manual") + section(name, "access = control"))
    gateway = attach(name)
    assert result_of(gateway.operate, delay_job(1), 1) == daqnet.TIMEOUT
    assert len(gateway.operate(words(5, count=7))[1]) == 7


def test_the_documented_mailbox_acts_only_on_a_right_check(start, name):
    daemon = start(bench() + section(name, "access = control"))
    commands = Segment(name + ".cmd", "r+b")
    magic, version, size, run = commands.unpack("4s3I", 0)
    assert (magic, version, size, run) == (b"LWCM", 1, 64 + 16 * 8192, Segment(name).map()["run"])
    at = 64 + 3 * 8192
    request = struct.pack("=4I12H20x", 7, 1, 1, 0, *words(7, value=2))
    commands.write(at, request + struct.pack("=I", check_word(run + 1, at, request)))
    commands.write(16, struct.pack("=2I", 0x100, 0))
    daemon.wait_for_log("check word is wrong")
    gateway = attach(name)
    gateway.wait_second()
    assert gateway.state().unit_status == 0xB

    commands.write(at, request + struct.pack("=I", check_word(run, at, request)))
    wait_for(lambda: commands.unpack("2I", at + 64) == (7, DONE))
    assert commands.unpack("I", at + 8188) == (
        check_word(run, at + 64, commands.bytes(at + 64, 8124)),)
    assert gateway.state().unit_status == 0xC
