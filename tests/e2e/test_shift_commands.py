"""lwgate status, journal, history and ctl, get --wrong, and completion in bash."""
import contextlib
import csv
import datetime
import json
import os
import pty
import socket
import subprocess
import threading

import pytest

from harness import LWGATE, ROOT, bench, free_port, lwgate, wait_for
from http_sites import AWKWARD, AWKWARD_UNIT, MIXED_CAUSES, dead_driver, thermometer
from http_sites import serve_fixture  # noqa: F401
from lwdaq_client import Client
from sites import device, driver, instrument, real

ALARM = "[channel rtd.3]\nalarm_high = 22\n"
IO = """
[device io]
driver = bench
socket = 3
model = A2057

[instrument io]
type = voltmeter
driver = bench
socket = 3
analog_outputs = 0 0
period = 200ms
"""
TOKEN = "0123456789abcdef"


def ask(client, *arguments, status=0, **environment):
    result = lwgate(*arguments, env={**os.environ, "LWGATE_URL": client.url, **environment})
    assert result.returncode == status, result.stdout + result.stderr
    return (result.stdout + result.stderr).splitlines()


def test_status_counts_instruments_that_wait_for_a_silent_relay(serve):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = serve(real(silent.getsockname()[1]) + thermometer("held")
                       + thermometer("asked", socket=2, period="manual"))
        totals = lwgate("status", "--url", client.url).stdout.splitlines()[-1]
        assert totals.endswith("; idle instruments, cycles and formulas: 1")


def test_each_command_says_once_that_it_asks_a_rehearsal(serve, start, tmp_path):
    client = serve(bench())
    assert lwgate("get", "--url", client.url).stderr == ""
    client.gateway.kill()
    start(bench() + client.section, flags=["--simulate"], env={"TMPDIR": str(tmp_path)})
    for command in ["get"], ["history", "rtd"], ["status"], ["journal"]:
        assert lwgate(*command, "--url", client.url).stderr.count("is a rehearsal") == 1


def test_status_names_each_fault_where_it_arises(serve):
    client = serve(bench() + ALARM + thermometer("lost", socket=2) + dead_driver()
                   + "[computed a]\nformula = {far.1} + {rtd.1}\n", "control")
    for name, quality in {"rtd.3": "good", "lost.1": "no-device", "far.1": "link-down"}.items():
        client.wait_for_quality(name, quality)
    ask(client, "ctl", "power", "bench", 7, "off")
    client.wait_for_quality("rtd.3")
    down, head, alarm, socket, totals = ask(client, "status", status=1)
    assert down.startswith("fault   driver dead: down: ") and "refused" in down
    assert head.startswith("fault   lost: no-device: lost.1: ")
    assert alarm.startswith("alarm   rtd: alarm-high: rtd.3 at 23.2")
    assert socket == "off     driver bench: socket 7 is switched off"
    assert "3 wrong, 1 off" in totals
    assert [(line.split()[0], line.split()[3:]) for line in ask(client, "get", "--wrong")] == [
        ("rtd.3", ["good", "alarm-high"]), ("lost.1", ["no-device"]), ("far.1", ["link-down"]),
        ("a", ["link-down"])]

    assert client.gateway.reload(bench() + client.section)
    assert "0 wrong, 1 off" in ask(client, "status")[-1]
    assert not client.gateway.reload("nonsense")
    assert "the last reload was refused" in ask(client, "status", status=1)[0]


def test_status_gives_each_channel_its_own_cause(serve):
    client = serve(bench("manual") + MIXED_CAUSES)
    client.wait_for_quality("cam.2.x", "out-of-range")
    client.wait_for_quality("mixed.2", "out-of-range")
    dead, bright, open_sensors, beyond, _ = ask(client, "status", status=1)
    assert "cam: no-signal: cam.1.x, cam.1.y, cam.1.peak: the picture has fewer spots" in dead
    assert "cam: out-of-range: cam.2.x, cam.2.y, cam.2.peak: a spot is saturated" in bright
    assert "mixed: out-of-range: mixed.1, mixed.3: an input is at the end" in open_sensors
    assert beyond.endswith("out-of-range: mixed.2: the raw value is outside the calibration table")


def test_status_names_the_driver_of_a_light_source_that_is_held(serve, start):
    eyes, lamps = free_port(), free_port()
    start(driver(listen=eyes) + driver("lamps", listen=lamps, tcp_timeout=0, client_timeout="1h")
          + device("eye", "A2048", 5, source="lamp", spots="1234.5 987.6 2100 1500")
          + device("lamp", "A2048", 8, "lamps"))
    client = serve(real(eyes) + real(lamps, "lamps") + instrument(
        "cam", "bcam", 5, source_driver="lamps", source_socket=8, period="200ms", max_age="2s"))
    client.wait_for_quality("cam.1.x")
    with Client(lamps) as other:
        other.ask("version_read")
        wait_for(lambda: "cam.2.peak: driver lamps: the relay"
                 in lwgate("status", "--url", client.url).stdout, 30)


def test_status_says_that_a_cycles_failure_is_of_its_last_run(serve):
    client = serve(bench("manual") + "[cycle c]\nsteps = rtd\nperiod = manual\n", "control")
    ask(client, "ctl", "power", "bench", "off")
    ask(client, "ctl", "measure", "c", status=1)
    ask(client, "ctl", "power", "bench", "on")
    assert ask(client, "status", status=1)[0] == (
        "fault   c: failed: last run: rtd: device power was switched off")


def test_status_finds_what_is_out_of_service_behind_many_good_rows(serve):
    formulas = "".join(f"[computed f{i}]\nformula = {{rtd.1}}\n" for i in range(150))
    client = serve(bench() + formulas + thermometer("spare", socket=2) + "in_service = no\n"
                   + "[computed unused]\nformula = {spare.1}\n")
    client.wait_for_quality("f149")
    assert ask(client, "status")[:-1] == ["off     spare: out of service"]


def test_get_shows_an_alarm_on_a_terminal_and_keeps_four_fields_for_scripts(serve):
    client = serve(bench() + ALARM)
    client.wait_for_quality("rtd.3")
    assert ask(client, "get", "rtd.3")[0].split()[2:] == ["degC", "good"]
    screen, terminal = pty.openpty()
    subprocess.run([LWGATE, "get", "--url", client.url, "rtd.3"], stdout=terminal, check=True)
    assert os.read(screen, 200).split()[2:] == [b"degC", b"good", b"alarm-high"]
    os.close(screen)
    os.close(terminal)


def test_ctl_does_each_verb_and_the_journal_tells_of_it(serve, tmp_path):
    client = serve(bench() + IO, "control", f"token = {TOKEN}")
    client.wait_for_quality("io.out")
    (tmp_path / "token").write_text(TOKEN + "\r\n")
    assert "--token" in ask(client, "ctl", "stop", status=1)[0]
    assert ask(client, "ctl", "stop", "--token-file", tmp_path / "token") == ["gateway: done"]
    assert not client.get("/api/health")["running"]
    ask(client, "ctl", "start", "--token", TOKEN)

    def ctl(*arguments, status=0):
        return ask(client, "ctl", *arguments, status=status, LWGATE_TOKEN=TOKEN)

    assert ctl("measure", "*") == ["rtd: done", "io: done"]
    ctl("outputs", "io", "0x5")
    wait_for(lambda: client.channel("io.out")["value"] == 5)
    ctl("analog", "io", 2, 128)
    assert "nothing was done" in ctl("disable", "rtd", "rdt", status=1)[0]
    assert client.get("/api/instruments/rtd")["in_service"]
    ctl("disable", "rtd", "--note", '=1+1, "ß"\x1b[2J\nnext')
    assert ask(client, "status")[0] == "off     rtd: out of service"
    ctl("enable", "rtd")
    client.wait_for_quality("rtd.1")
    assert "no driver 'rtd'" in ctl("power", "rtd", "off", status=1)[0]
    for mistake in ["", "jump", "stop rtd", "disable", "power bench", "power bench 0 off",
                    "power bench 1 of", "outputs io 1.5", "analog io 3 0", "analog io 1 256"]:
        ctl(*mistake.split(), status=2)

    lines = ask(client, "journal", "--severity", "idle")
    assert [line.split()[4] for line in lines] == 2 * ["gateway:"] + 2 * ["io:"] + 2 * ["rtd:"]
    assert "output 2, code 128" in lines[3] and lines[4].endswith('note: =1+1, "ß"?[2J?next')
    assert ask(client, "journal", "--limit", 1, "rtd") == lines[-1:]
    served = client.get("/api/journal")[::-1]
    assert json.loads("".join(ask(client, "journal", "--json"))) == served
    rows = csv.DictReader(ask(client, "journal", "--csv"))
    assert [row["text"] for row in rows] == [entry["text"] for entry in served]


def test_times_may_be_ages_unix_seconds_or_iso(serve):
    client = serve(bench("manual"))
    began = client.get("/api/journal")[0]["began"]
    zone = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
    for shift, count in [(-60, 1), (60, 0)]:
        time = datetime.datetime.fromtimestamp(began + shift, zone)
        utc = time.astimezone(datetime.timezone.utc)
        for text in [began + shift, time.isoformat(), f"{time:%F %T}", f"{utc:%FT%TZ}"]:
            assert len(ask(client, "journal", "--from", text, TZ="IST-5:30")) == count, text
    assert len(ask(client, "journal", "--from", "1h")) == 1
    assert ask(client, "journal", "--to", "1h") == []
    assert "no entry fits" in ask(client, "journal", "rdt")[0]
    day = datetime.datetime.fromtimestamp(began, datetime.timezone.utc).date()
    for date, count in [(day, 1), (day + datetime.timedelta(days=1), 0)]:
        for text in [f"{date:%F}", f"{date:%Y%m%d}"]:
            assert len(ask(client, "journal", "--from", text, TZ="UTC")) == count, text
    for text in ["", "yesterday", "-1h", "1x", "2027-02-30", "2027-01-31T25:00", "1800000000000"]:
        assert "is no time" in ask(client, "journal", "--from", text, status=2)[0]


def test_history_is_one_csv(serve):
    client = serve(bench("manual") + AWKWARD, "measure")
    ask(client, "ctl", "measure", "rtd")
    rows = [row for row in csv.DictReader(ask(client, "history", "--from", "1h", "rtd.[12]"))
            if row["quality"] == "good"]
    assert [(row["channel"], row["unit"], float(row["value"])) for row in rows] == [
        ("rtd.1", "degC", pytest.approx(20, abs=0.05)),
        ("rtd.2", "'" + AWKWARD_UNIT, pytest.approx(21.5, abs=0.05))]
    assert ask(client, "history", "--to", "1h", "--decimal-comma", "rtd") == [
        "time;utc;channel;unit;value;min;max;readings;quality"]
    assert "'rdt'" in ask(client, "history", "rtd", "rdt", status=1)[0]
    ask(client, "history", status=2)


@contextlib.contextmanager
def relayed(client, path, change):
    """The URL of a relay to the gateway. `change` is applied to the reply for `path`."""
    def relay():
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as peer, socket.create_connection(
                        (client.connection.host, client.connection.port)) as gateway:
                    request = peer.recv(65536)
                    gateway.sendall(request)
                    reply = b"".join(iter(lambda: gateway.recv(65536), b""))
                    peer.sendall(change(reply) if path.encode() in request else reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=relay, daemon=True).start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


def without_last_line(reply):
    return reply[:reply.rindex(b"\n", 0, -1) + 1]


@pytest.mark.parametrize("command, path", [
    ("history rtd.1", "history.csv"), ("history rtd.1", "/api/channels?"), ("get", "/api/channels"),
    ("watch --seconds 0.01", "/api/channels"), ("journal", "/api/journal"),
    ("status", "in_service=no"), ("ctl measure rtd", "/api/operations")])
def test_a_reply_that_breaks_off_is_an_error(serve, command, path):
    client = serve(bench("manual"), "measure")
    client.acquire("rtd")
    for change, status in [(bytes, 0), (without_last_line, 1), (lambda reply: reply[:-1], 1)]:
        with relayed(client, path, change) as url:
            result = lwgate(*command.split(), "--url", url)
        assert result.returncode == status, result.stderr
        assert not status or ("cut short" in result.stderr and not result.stdout)


def test_a_history_in_chunks_is_printed_only_if_it_is_whole(serve):
    client = serve(bench("manual"))
    head = b"HTTP/1.1 200 OK\r\ntransfer-encoding: Chunked\r\n\r\n"
    chunks = b"7\r\ntime\n1\n\r\nA;x=y\r\n2\n3\n4\n5\n6\n\r\n0\r\n\r\n"
    with relayed(client, "history.csv", lambda _: head + chunks) as url:
        assert ask(client, "history", "--url", url, "rtd.1") == ["time", *"123456"]
    for reply in [head + chunks[:length] for length in (0, 8, 10, 12, 21, 31, 34)] + [
            head + chunks.replace(b"7", size) for size in (b"6", b"-7", b"F" * 20)] + [
            head + chunks.replace(b"3", b"\0"), b"HTTP/1.0 200 OK\r\n\r\ntime\n1\n"]:
        with relayed(client, "history.csv", lambda _: reply) as url:
            [line] = ask(client, "history", "--url", url, "rtd.1", status=1)
        assert "cut short" in line, reply


def test_a_reply_of_many_slices_arrives_whole(serve):
    names = [f"f{i}" for i in range(1000)]
    client = serve(bench() + "".join(f"[computed {name}]\nformula = {{rtd.1}}\n" for name in names))
    assert client.request("GET", "/api/channels").headers["Transfer-Encoding"] == "chunked"
    assert [line.split()[0] for line in ask(client, "get", "f*")] == names


@pytest.mark.parametrize("command", ["status", "journal", "history rtd", "ctl stop"])
def test_a_gateway_that_is_not_there_is_named(command):
    url = f"http://127.0.0.1:{free_port()}"
    result = lwgate(*command.split(), "--url", url)
    assert result.returncode == 1 and f"cannot reach {url}" in result.stderr


def test_bash_completes_commands_options_verbs_and_names(serve):
    client = serve(bench("manual") + "[computed avg.x]\nformula = {rtd.1}\n"
                   + thermometer("step", socket=2)
                   + "[cycle survey]\nsteps = step\nperiod = manual\n")
    script = ('. "$1"; COMP_LINE=$2; COMP_POINT=${#2}; _lwgate; echo "${COMPREPLY[@]}"; '
              "complete -p lwgate >/dev/null")
    nowhere = {**os.environ, "LWGATE_URL": f"http://127.0.0.1:{free_port()}"}
    for line, expected in {
            "jo": "journal", "help sta": "status", "get --w": "--wrong", "journal --f": "--from",
            "ctl s": "start stop", "ctl power bench o": "on off", "journal --severity a": "alarm",
            f"get --url {client.url} r": "rtd.1 rtd.2 rtd.3 rtd", "get r": "", "run ": "",
            f"ctl --url={client.url} measure ": "rtd step survey",
            f"ctl --url {client.url} power ": "bench", f"journal --url {client.url} b": "bench",
            "export m": "modbus-csv", "import ": "acquisifier", "can d": "dump",
            f"ctl --url {client.url} disable ": "rtd step", f"get --url {client.url} su": "",
            f"ctl power --url {client.url} ": "bench", "ctl power bench on ": "",
            "ctl power bench 2 ": "on off", f"ctl --url {client.url} outputs rtd ": "",
            f"ctl --url {client.url} --note list measure s": "step survey",
            f"journal --url {client.url} su": "survey", "journal g": "gateway",
            "ctl --note 'lens cracked' di": "disable", 'ctl --note "lens di': "",
            f"ctl power --url '{client.url}' --note lens\\ cracked ": "bench",
            "ctl list d": "drivers", "ctl list drivers ": ""}.items():
        result = subprocess.run(
            ["bash", "-c", script, "bash", ROOT / "packaging/lwgate.bash", f"{LWGATE} {line}"],
            capture_output=True, text=True, check=True, env=nowhere)
        assert (result.stdout.strip(), result.stderr) == (expected, ""), line


def test_status_never_calls_a_stuck_driver_well(serve):
    client = serve(bench() + "[fault f]\nkind = stuck\ndriver = bench\n")
    client.wait_for_quality("rtd.1", "link-down")
    # Each look asserts the exit status, also while the driver answers between its first tries.
    wait_for(lambda: "driver bench: down: its jobs do not end"
             in ask(client, "status", status=1)[0])
    episodes = [each for each in client.get("/api/journal") if each["kind"] == "driver"]
    assert [each["ended"] for each in episodes] == [None]
