"""The command line, the demo, the examples, and the project's own checks."""
import os
import re
import signal
import socket
import subprocess
import sys

import pytest

import opcua_client
from harness import BUILD, LWGATE, RELEASE, ROOT, bench, free_port, lwgate, on_own_ports, wait_for
from sites import driver, instrument, section

COMMANDS = re.findall(r"^  (\w+)  ", lwgate("--help").stdout.split("Examples")[0], re.M)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_and_the_man_page_has_the_command(command):
    result = lwgate(command, "--help")
    assert result.returncode == 0 and f"lwgate {command}" in result.stdout.split("Examples:")[1]
    assert re.search(rf'^\.BI? "?{command}\b', (ROOT / "packaging/lwgate.1").read_text(), re.M)
    assert lwgate(command, "--no-such-option").returncode == 2


def test_bad_usage():
    assert re.fullmatch(r"lwgate \d+\.\d+\.\d+\n", lwgate("--version").stdout)
    for arguments in ([], ["frobnicate"], ["run"], ["check", "/no/such/file"], ["check", "/"],
                      ["demo", "--seconds", "x"], ["acquire", "examples/demo.conf", "nothing"],
                      ["acquire", "examples/demo.conf", "rtd", "--image", "a.png"],
                      ["acquire", "examples/demo.conf", "--image", "a.gif"]):
        result = lwgate(*arguments, cwd=ROOT)
        assert (result.returncode, result.stdout) == (2, "") and result.stderr, arguments


EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.conf"))
            if path.stem != "opcua" or opcua_client.IS_BUILT]


@pytest.mark.parametrize("path", [*EXAMPLES, ROOT / "packaging/lwgate.conf"],
                         ids=lambda path: path.name)
def test_examples_pass_the_check(path):
    result = lwgate("check", path)
    assert (result.returncode, result.stderr) == (0, "")


def test_check_shows_channels_load_and_plans_that_cannot_fit(tmp_path):
    (tmp_path / "a.conf").write_text(bench("20ms") + driver("fast", link_rate=160000)
                                     + instrument("w", "waveform", 1, "fast")
                                     + instrument("t", "thermometer", 2, "fast"))
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 0
    assert re.search(r"^ +1  rtd\.2 +degC", result.stdout, re.M)
    assert "load 312.5%" in result.stdout and "coverage 90.6%" in result.stdout
    assert "periods cannot fit" in result.stderr and "will cost waveform blocks" in result.stderr


@pytest.mark.parametrize("text", ["[modbus]\nlisten = {}\n", "[can]\nsocketcand = {}\n",
                                  "[http]\nlisten = {}\n",
                                  "[driver b]\naddress = sim\nlisten = {}\n"])
def test_a_port_in_use(tmp_path, text):
    with socket.create_server(("127.0.0.1", free_port())) as taken:
        port = taken.getsockname()[1]
        (tmp_path / "a.conf").write_text(bench() + text.format(port))
        result = lwgate("run", tmp_path / "a.conf")
        assert (result.returncode, result.stdout) == (1, "")
        assert re.search(rf"a\.conf:\d+: cannot listen on 127.0.0.1:{port}: .*in use",
                         result.stderr)
        assert lwgate("acquire", tmp_path / "a.conf").returncode == 0, "it opens no listener"


def test_the_commands_that_the_demo_prints_work(tmp_path):
    (tmp_path / "demo.conf").write_text(on_own_ports(lwgate("demo", "--config").stdout))
    output = tmp_path / "output"
    with output.open("w") as file, subprocess.Popen([LWGATE, "demo", tmp_path / "demo.conf"],
                                                    stdout=file) as demo:
        try:
            wait_for(lambda: re.search(r"rtd.2 21.[45]\d* degC good", output.read_text()))
            commands = re.findall(r"^ +([^# ].*)", output.read_text(), re.M)
            assert len(commands) == 5
            for command in commands:
                assert re.search(r"21\.(5|499)", subprocess.check_output(
                    command, shell=True, text=True, timeout=30,
                    env={**os.environ, "EPICS_CA_REPEATER_PORT": str(free_port())}))
            second = lwgate("demo", "--seconds", 1, tmp_path / "demo.conf")
            assert second.returncode == 1 and "in use" in second.stderr
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0


def test_readiness_and_watchdog_messages(start, tmp_path):
    name = f"lwgate-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind("\0" + name)
        supervisor.settimeout(15)
        start(bench(), env={"NOTIFY_SOCKET": "@" + name, "WATCHDOG_USEC": "300000"})
        assert [supervisor.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1",
                                                            b"WATCHDOG=1"]


def test_an_installed_program_needs_nothing_from_the_checkout(tmp_path):
    subprocess.run(["make", "-s", "install", f"DESTDIR={tmp_path}", "PREFIX=/opt/x"], cwd=ROOT,
                   check=True, env={**os.environ, "MAKEFLAGS": ""})
    prefix = tmp_path / "opt/x"
    for name in ("lib/libdaqnet.a", "lib/libtrx.a", "include/lwgate/daqnet.h",
                 "share/bash-completion/completions/lwgate",
                 "share/man/man1/lwgate.1", "share/doc/lwgate/docs/instruments/bcam.md"):
        assert (prefix / name).is_file()
    assert "/opt/x/bin/lwgate run" in (prefix / "lib/systemd/system/lwgate.service").read_text()
    assert "/opt/x/bin/" in (prefix / "lib/systemd/system/lwgate-record.service").read_text()
    program = prefix / "bin/lwgate"
    (tmp_path / "a.conf").write_text(lwgate("demo", "--config", program=program, cwd="/").stdout)
    assert lwgate("acquire", "a.conf", program=program, cwd=tmp_path).returncode == 0


def test_a_log_that_no_one_reads_does_not_block_the_gateway(tmp_path):
    port = free_port()
    (tmp_path / "a.conf").write_text(driver(address=f"127.0.0.1:{free_port()}")
                                     + instrument("t", "thermometer", 1)
                                     + section("http", listen=port))
    unread, full = os.pipe2(os.O_NONBLOCK)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(full, bytes(4096))
    os.set_blocking(full, True)
    with subprocess.Popen([RELEASE, "run", tmp_path / "a.conf"], stderr=full) as gateway:
        try:
            wait_for(lambda: "link-down" in lwgate("get", "--url",
                                                   f"http://127.0.0.1:{port}").stdout)
        finally:
            gateway.kill()
    os.close(unread)
    os.close(full)


def test_the_generated_tables_in_the_docs_are_current():
    result = subprocess.run([sys.executable, ROOT / "scripts/refresh_docs.py", RELEASE, "--check"],
                            capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, f"{page}: {path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("source, header", [
    ("gateway/engine/a.c", '"adapters/can/can.h"'), ("adapters/can/a.c", '"adapters/shm/shm.h"'),
    ("proto/a.c", '"gateway/engine/engine.h"'), ("proto/a.c", "<unistd.h>"),
    ("gateway/lwdaq/simulator/a.c", '"gateway/lwdaq/instruments/instrument.h"'),
    ("gateway/engine/a.c", '"gateway/../cli/command.h"')])
def test_an_include_that_points_the_wrong_way_fails(tmp_path, source, header):
    (tmp_path / source).parent.mkdir(parents=True)
    (tmp_path / source).write_text(f"#include {header}\n")
    result = subprocess.run([sys.executable, ROOT / "scripts/check_includes.py", tmp_path],
                            capture_output=True, text=True)
    assert result.returncode == 1 and f"{source}:1:" in result.stdout


@pytest.mark.parametrize("target",
                         sorted(path.stem[5:] for path in ROOT.glob("tests/fuzz/fuzz_*.c")))
def test_fuzz_inputs(target):
    inputs = sorted((ROOT / "tests/fuzz/inputs" / target).iterdir())
    result = lwgate(*inputs, program=BUILD / "sanitized/replay" / target, errors="replace")
    assert inputs and result.returncode == 0 and f"replayed {len(inputs)}" in result.stdout
