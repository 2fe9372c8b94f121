"""The gateway as a TRX remote instrument, and libtrx as its users get it."""
import os
import subprocess
from subprocess import PIPE

import pytest

from harness import BUILD, ROOT, bench, wait_for
from http_client import Client
from http_client import section as http_section
from register_client import flipped
from trx_client import Operator, frame


@pytest.fixture
def port(start):
    section, port = Operator.section("measure")
    start(bench() + section)
    return port


def test_the_installed_library_builds_the_example(port, tmp_path):
    subprocess.run(["make", "-s", "-o", "build/libtrx.a", "install-trx", f"DESTDIR={tmp_path}",
                    "PREFIX=/p", "LIBDIR=/p/lib64"], cwd=ROOT, check=True)
    subprocess.run(["gcc", ROOT / "examples/trx_master.c", "-Ip/include", "-Lp/lib64", "-ltrx"],
                   cwd=tmp_path, check=True)
    Operator(port).wait_until_good()
    output = subprocess.check_output([tmp_path / "a.out", "1"], text=True,
                                     env={**os.environ, "LWGATE_TRX0": f"127.0.0.1:{port}"})
    assert float(output.split()[0]) == pytest.approx(21.5, abs=0.002)


def test_a_word_at_a_time_sends_only_if_asked(start, tmp_path):
    (section, port), (http, address) = Operator.section("measure"), http_section()
    start(bench() + section + http)
    subprocess.run(["gcc", ROOT / "tests/e2e/trx_ported.c", f"-I{ROOT}/include",
                    BUILD / "libtrx.a"], cwd=tmp_path, check=True)

    def ported(**variables):
        return subprocess.Popen([tmp_path / "a.out"], stdin=PIPE, stdout=PIPE, stderr=PIPE,
                                text=True, env={"LWGATE_TRX0": f"127.0.0.1:{port}", **variables})

    client = Client(address)
    assert ported().communicate("")[0] == "queued\n"
    training = client.counter("trx_requests")
    with ported(LWGATE_TRX_PUTW="send") as program:
        wait_for(lambda: client.counter("trx_requests") == 2 * training + 1)
        assert program.communicate("")[0] == "sending\n1 0 4C57 "
    assert "Invalid argument" in ported(LWGATE_TRX_PUTW="snd").communicate("")[1]


def test_the_library_shows_only_the_nine_calls():
    lines = subprocess.check_output(["nm", "-g", "--defined-only", "-j", BUILD / "libtrx.a"],
                                    text=True).split()
    assert {name for name in lines if name.isidentifier() and not name.startswith("__")} == set(
        "trx_open trx_close putd getd trx_putw trx_getw getstat putstat trx_rdy".split())


def test_the_frame_that_trains_does_nothing(port):
    master = Operator(port, train=False)
    assert master.ask([2, 2, 100, 5]) == [0]
    assert master.ask([0]) == [0]
    assert master.read(100, 1) == [0]


def test_statuses(port):
    master = Operator(port)
    for words, status in [([3, 0, 1], 1), ([0, 0], 1), ([1, 65535, 2], 2), ([2, 0, 1], 2),
                          ([2, 111, 1, 1, 1], 2), ([2, 65535, 1, 1], 2), ([1], 3), ([1, 0], 3),
                          ([1, 0, 0], 3), ([1, 0, 255], 3), ([1, 0, 1, 0], 3), ([2, 100], 3),
                          ([2, 100] + [1] * 255, 3), ([1] * 3000, 3)]:
        assert master.ask(words) == [words[0], status], words
    assert len(master.ask([1, 65282, 254])) == 256
    assert master.read(100, 13) == [0] * 13
    assert master.read(65000, 2)[1] == 0


def test_a_damaged_write_stores_nothing(port):
    master = Operator(port)
    words = [2, 100, 1, 2, 3]
    good = frame(words)
    for damaged in [*(frame(words, {i}) for i in range(1, 5)),
                    *(good[:i] + good[i + 1:] for i in range(5, len(good) - 1)),
                    *(flipped(good, bit) for bit in range(38, 8 * len(good) - 8))]:
        master.line.send(damaged)
        assert master.next_reply() == [2, 4]
    master.line.send(frame(words, {0}))  # with no first word, there is no reply
    assert master.read(100, 3) == [0] * 3


def test_frames_may_be_split_or_come_together(port):
    master, other = Operator(port), Operator(port)
    for byte in frame([1, 0, 1]):
        master.line.send(bytes([byte]))
        assert other.read(1, 1) == [1]
    master.line.send(b"".join(frame([1, 0, count]) for count in range(200, 255)))
    assert [len(master.next_reply()) - 2 for _ in range(56)] == [1, *range(200, 255)]
