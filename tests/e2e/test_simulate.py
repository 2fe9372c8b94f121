"""`run --simulate` and `acquire --simulate`, on configurations that were written for hardware."""
import re
import socket

import pytest
from PIL import Image

from can_client import READ, Host, can_section
from harness import ROOT, free_port, lwgate, segment_name, wait_for
from http_client import Client
from modbus_client import RtuMaster
from register_client import SerialLine

# Each is an instrument's type, socket and further keys. Those on one socket share a head.
METERS = [
    ("thermometer", 1, "elements = 1 2 11"),
    ("thermometer", 1, "elements = 3\ntable = 40 0, 41 100"),
    ("gauge", 1, "elements = 4\nbottom = 1000\ntop = 1100\ntable = 900 1, 910 2"),
    ("flowmeter", 1, "element = 5\ntable = 0.3 0, 0.4 10"),
    ("adc", 1, "commands = 0x2000"),
    ("thermometer", 2, "head = A2082\nelements = 8 1\nalarm_low = 30\nsequence = makers"),
    ("voltmeter", 3, "gain = 11\nelements = 2\nanalog_outputs = 1 2"),
    ("waveform", 3, "element = 1\ntable = -3 0, -2 1"),
    ("voltmeter", 4, "head = A2081\noutputs = 9"),
    ("adc", 5, "commands = 1 2 0x4000"),
    ("adc", 5, "commands = 7\ntable = -8 0, -7.9 1"),
    ("inclinometer", 6, "table = 0.7 0, 0.8 10"),
    ("thermometer", 7, "head = A2044"),
    ("thermometer", 8, "head = A3022"),
]
FAR = "source_driver = far\nsource_socket = "
CAMERAS = [
    ("bcam", 1, ""),
    ("bcam", 1, FAR + "1\nflash = 2ms\nsubtract_background = yes"),
    ("bcam", 1, FAR + "2\nelement = 1\norder = source\nsource_elements = 1 2*3 3\ntrack = yes"),
    ("bcam", 1, "source_socket = 2\nspots = 1\nbounds = 30 10 120 60"),
    ("bcam", 1, "source_socket = 2\nspots = 1\nbounds = 200 100 340 240"),
    ("camera", 1, ""),
    ("bcam", 2, FAR + "1\nadjust_flash = yes\naim_peak = 60 80\norder = brightness"),
    ("bcam", 2, "source_elements = 1 2 3 4\norder = size\nsaturation = 120\nsequence = makers"),
    ("bcam", 2, 'source_elements = 1 2\nthreshold = "30 * 60 >"\nmin_peak = 200\norder = -y'),
    ("bcam", 2, 'source_elements = 1\nthreshold = "50 # 12 <"\n'
     f"calibration = {ROOT}/examples/alignment/bcam_calibration.txt\nserial = SERIAL0000001"),
    ("bcam", 2, FAR + "3\nsource_type = multisource\nsource_elements = "
     + " ".join(f"B{n}" for n in range(16))),
    ("bcam", 3, "sensor = ICX424\norder = peak\nsource_elements = 4 5 6"),
    ("bcam", 3, "sensor = ICX424Q\nsubtract_background = yes"),
    ("bcam", 4, "sensor = KAF0400\nflash = 0"),
    ("bcam", 5, "sensor = TC237\npixel = 5"),
    ("camera", 6, "sensor = KAF0261\nsaturation = 30"),
    ("rasnik", 7, FAR + "4\nsquare = 120"),
    ("rasnik", 7, "source_socket = 6\nsquare = 340\norientation = 3\nrotation = 1000\n"
     "bounds = 100 40 240 200\nadjust_flash = yes\nelement = 1"),
    ("thermometer", 7, "head = A2044"),
    ("wps", 8, "adjust_flash = yes"),
    ("thermometer", 8, "head = A3022"),
    ("wps", 8, "branch = 2\nhead = WPS1\nbounds = 200 10 330 480"),
]
# Channels that count, or repeat a setting.
ALIKE = re.compile(r"\.(peak|orientation|out|dac.|max|min|stdev|residual|error|mag_y|rms)$")


@pytest.fixture
def relay():
    """The address of a relay that must never be called."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def instruments(driver, rows):
    return "".join(f"[instrument {driver}{n}]\ntype = {kind}\ndriver = {driver}\nsocket = {at}\n"
                   f"{keys}\n" for n, (kind, at, keys) in enumerate(rows))


def crate(relay, *names):
    return "".join(f"[driver {name}]\naddress = {relay}\nbase = {0x80000 * (n + 1)}\n"
                   "timing = instant\n" for n, name in enumerate(names))


def acquire(tmp_path, text, *more):
    (tmp_path / "site.conf").write_text(text)
    result = lwgate("acquire", "--simulate", tmp_path / "site.conf", *more)
    assert "every value is simulated" in result.stderr
    return result


def test_every_type_reads_good_and_values_differ(tmp_path, relay):
    text = (crate(relay, "meters", "near", "far") + "password_file = missing\n"
            + instruments("meters", METERS) + instruments("near", CAMERAS)
            + "".join(f"[instrument {d}]\ntype = diagnostic\ndriver = {d}\n"
                      for d in ("near", "far")))
    result = acquire(tmp_path, text)
    assert result.returncode == 0, result.stderr
    values = {line.split()[0]: float(line.split()[1]) for line in result.stdout.splitlines()}
    measured = [value for name, value in values.items() if not ALIKE.search(name)]
    assert len(set(measured)) == len(measured) > 130
    assert values["meters5.8"] > 30

    refusal = acquire(tmp_path, crate(relay, "d") + instruments("d", [("?", 1, "")])).stderr
    types = re.search("use one of (.*)", refusal)[1].split(", ")
    assert set(types) == set(re.findall("^type = (.*)", text, re.M)), "add the new type above"


def table(low, high):
    return f"table = {low} {low}, {high} {high}"


def limits(low, high, kind="alarm"):
    return f"{kind}_low = {low}\n{kind}_high = {high}"


# An instrument's type and keys, and for some of its channels the keys and the values they allow.
POSITIONS = [
    ("bcam", "", {"1.x": (table, 2500, 2600), "2.y": (limits, 400, 410)}),
    ("bcam", "", {f"{spot}.{axis}": (table, 1000, 1300) for spot in "12" for axis in "xy"}),
    ("bcam", "order = -y", {"1.y": (table, 500, 600), "1.x": (limits, 3000, 3010)}),
    ("bcam", "order = -x\nsource_elements = 1 2 3", {"2.x": (table, 600, 700)}),
    ("bcam", "order = source", {"1.x": (table, 3000, 3100), "2.x": (table, 500, 600)}),
    ("bcam", "sensor = ICX424Q\norder = brightness", {"1.x": (limits, 4000, 4010)}),
    ("bcam", "sensor = TC237\npixel = 5", {"2.y": (limits, 300, 305)}),
    ("rasnik", "square = 120", {"x": (table, 1000, 1100), "y": (limits, 200000, 200020)}),
    ("rasnik", "square = 120", {"y": (table, 0, 500)}),
    ("rasnik", "square = 170\nreference = corner\nrotation = 300",
     {"x": (limits, 2000, 2020), "y": (limits, 9000, 9020)}),
    ("rasnik", "square = 120\nreference = bounds\nbounds = 100 40 240 200\norientation = 3",
     {"x": (table, 90000, 90020), "y": (table, 70000, 70020)}),
    ("wps", "", {"1.left": (table, 500, 520), "2.right": (limits, 3000, 3020)}),
    ("wps", "", {"1.left": (limits, 1000, 1020), "1.right": (limits, 1300, 1320)}),
]


def test_positions_lie_within_tables_and_limits(tmp_path, relay):
    text, allowed = crate(relay, "d"), {}
    for n, (kind, keys, channels) in enumerate(POSITIONS):
        text += (f"[instrument c{n}]\ntype = {kind}\ndriver = d\nsocket = 1\nbranch = {n + 1}\n"
                 f"{keys}\n")
        for channel, (write, low, high) in channels.items():
            text += f"[channel c{n}.{channel}]\n{write(low, high)}\n"
            allowed[f"c{n}.{channel}"] = low, high
    text += ("[instrument mm]\ntype = bcam\ndriver = d\nsocket = 2\n[channel mm.1.x]\n"
             f"table = 300 9, 900 1\nscale = 2\n{limits(4, 4.2, 'warn')}\n")
    allowed["mm.1.x"] = 4, 4.2
    result = acquire(tmp_path, text)
    assert result.returncode == 0, result.stderr
    values = {line.split()[0]: float(line.split()[1]) for line in result.stdout.splitlines()}
    assert {name: values[name] for name, (low, high) in allowed.items()
            if not low < values[name] < high} == {}
    measured = [value for name, value in values.items() if not ALIKE.search(name)]
    assert len(set(measured)) == len(measured)


def test_a_reload_moves_a_spot_within_its_new_limits(relay, start):
    port = free_port()
    text = (crate(relay, "d") + instruments("d", [("bcam", 1, "period = 100ms")])
            + f"[http]\nlisten = 127.0.0.1:{port}\n")
    gateway = start(text, flags=["--simulate"])
    client = Client(f"127.0.0.1:{port}")
    assert client.wait_for_quality("d0.1.y")["value"] < 2000
    assert gateway.reload(text + "[channel d0.1.y]\nalarm_low = 2000\n")
    wait_for(lambda: client.channel("d0.1.y")["state"] == "good")


def test_devices_and_faults_of_the_file_are_used(tmp_path, relay):
    result = acquire(tmp_path, crate(relay, "d", "e") + instruments("d", [
        ("thermometer", 1, "elements = 1"), ("rasnik", 2, "square = 120\nsource_socket = 3"),
    ]) + instruments("e", [("thermometer", 1, "elements = 1")])
        + "[device a]\ndriver = d\nsocket = 1\nmodel = A2053\nvalues = 31\ndrift = no\n"
        "[device b]\ndriver = d\nsocket = 3\nmodel = A2045\n[fault]\nkind = no-power\ndriver = e\n")
    lines = {line.split()[0]: line.split() for line in result.stdout.splitlines()}
    assert float(lines["d0.1"][1]) == pytest.approx(31, abs=0.01)
    assert (lines["d1.x"][-1], lines["e0.1"][-1]) == ("good", "no-device")


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def site(relay, folder, port):
    return (crate(relay, "d", "far", "e")
            + instruments("d", [("bcam", 1, FAR + "1\nsave_images = always\nadjust_flash = yes"),
                                ("thermometer", 2, "")])
            + instruments("e", [("bcam", 2, "track = yes\nperiod = 100ms")])
            + f"[cycle c]\nsteps = d*\npower = cycle\nperiod = 2s\nresults = {folder}/results.txt\n"
            f"results_dir = {folder}/runs\n"
            f"[gateway]\nstate_dir = {folder}/state\nimage_dir = {folder}/pictures\n"
            f"[history]\nfile = {folder}/history.db\n[http]\nlisten = 127.0.0.1:{port}\n")


def test_run_has_the_real_numbers_and_leaves_the_site_alone(tmp_path, relay, start):
    folder, temporary, port = tmp_path / "site", tmp_path / "temporary", free_port()
    folder.mkdir()
    temporary.mkdir()
    text = site(relay, folder, port)
    (folder / "real.conf").write_text(text)
    (folder / "results.txt").write_text("a real line\n")
    checked = lwgate("check", "--accept", folder / "real.conf").stdout
    before = files_in(folder)
    assert folder / "state/accepted" in before

    gateway = start(text, flags=["--simulate"], env={"TMPDIR": str(temporary)})
    client = Client(f"127.0.0.1:{port}")

    def all_good(count):
        return [row["quality"] for row in client.channels().values()] == ["good"] * count

    wait_for(lambda: all_good(16))
    health = client.get("/api/health")
    assert health["simulated"] and f"0x{health['map_checksum']:08X}" in checked
    assert gateway.reload(text + "[instrument more]\ntype = voltmeter\ndriver = e\nsocket = 5\n")
    wait_for(lambda: all_good(19))
    assert gateway.log().count("every value is simulated") == 2
    assert any(temporary.rglob("*.png"))
    assert gateway.stop() == 0
    assert files_in(folder) == before and not files_in(temporary)


def test_its_journal_is_written_without_a_fault(tmp_path, relay, start):
    text = crate(relay, "d") + "[gateway]\nstate_dir = state\n"
    gateway = start(text, flags=["--simulate", "--keep", str(tmp_path)])
    wait_for((tmp_path / "simulated-state/journal").exists)
    assert gateway.reload(text.replace("= state", "= other"))
    wait_for((tmp_path / "simulated-other/journal").exists)
    assert "cannot write" not in gateway.log()


def test_kept_files_cannot_be_the_sites_own(tmp_path, relay):
    text = site(relay, ".", free_port()).replace("./", "")
    assert acquire(tmp_path, text, "c", "--keep", tmp_path).returncode == 0
    assert (tmp_path / "simulated-results.txt").read_text().startswith("d0 ")
    assert any((tmp_path / "simulated-runs").iterdir())
    assert [path.name for path in tmp_path.iterdir() if "simulated-" not in path.name] == [
        "site.conf"]
    assert "--keep needs --simulate" in lwgate("run", "--keep", tmp_path, "site.conf").stderr


def test_every_path_key_is_known_to_be_read_or_written():
    """A key for a file that is only read belongs in rehearsal.c, or a rehearsal cannot find it."""
    written = {"state_dir", "image_dir", "results", "results_dir", "file"}
    left_alone = set(re.findall(r'"(\w+)"', re.search(
        r"names\[\] = {(.*?)}", (ROOT / "gateway/config/rehearsal.c").read_text(), re.S)[1]))
    keys = {name for folder in ("gateway", "adapters") for path in (ROOT / folder).rglob("*.[ch]")
            for name in re.findall(r'KEY\((?:"|struct \w+, )(\w+).*\bkey_path\)', path.read_text())}
    assert keys - written == left_alone


@pytest.mark.parametrize("bus", ["shm", "modbus", "epics"])
def test_it_does_not_start_beside_the_real_gateway(tmp_path, start, bus):
    keys = f"name = {segment_name()}" if bus == "shm" else f"listen = 127.0.0.1:{free_port()}"
    if bus == "epics":
        keys += "\nbeacons = none"
    real = start(f"[driver d]\naddress = sim\n[{bus}]\n{keys}\n")
    result = lwgate("run", "--simulate", real.path)
    assert result.returncode == 1 and "in use" in result.stderr


def test_the_health_says_simulated_on_can_and_on_a_serial_line(tmp_path, relay, start):
    line, (can, port) = SerialLine(tmp_path / "tty"), can_section()
    gateway = start(crate(relay, "d") + can + f"[modbus]\nserial = {line.path}\n",
                    flags=["--simulate"])
    host, simulated = Host(port), 1 << 4
    assert host.ask(READ, "67")[1] & host.ask(READ, "B0")[2] & simulated
    host.close()
    assert RtuMaster(line).read(2, 1)[0] & simulated
    assert f"sends simulated values on the real {line.path}" in gateway.log()


def test_instruments_on_one_head_differ_unless_they_read_one_input(tmp_path, relay):
    result = acquire(tmp_path, crate(relay, "d") + instruments("d", [
        ("thermometer", 1, "elements = 1"), ("thermometer", 1, "elements = 2"),
        ("thermometer", 1, "elements = 1")]))
    first, other, same = (float(line.split()[1]) for line in result.stdout.splitlines())
    assert same == pytest.approx(first, abs=0.02) and other != pytest.approx(first, abs=0.02)


def test_a_simulated_camera_shows_a_gif(tmp_path):
    Image.new("L", (344, 244), 77).save(tmp_path / "wall.gif")
    result = acquire(tmp_path, "[driver d]\naddress = sim\n" + instruments("d", [("camera", 1, "")])
                     + "[device a]\ndriver = d\nsocket = 1\nmodel = A2056\nimage = wall.gif\n")
    assert "d0.mean 77 counts good" in result.stdout
