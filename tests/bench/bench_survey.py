"""One cycle with `overlap` surveys a site like ATLAS, beside what its pictures need on a link.

The whole survey takes minutes, so it runs in simulated time. A tenth of it runs on the real clock,
over TCP, and must meet the same target."""
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from bench_scale import CRATES, DRIVERS, LINK, drivers
from harness import RELEASE, free_port, wait_for
from rig import Verdicts, memory_mb, processes
from sites import device, driver, instrument, real, section

CAMERAS, THERMOMETERS = 50, 10  # on each driver
PERIOD = 60  # of the thermometers, in seconds
PICTURE_BYTES = 344 * 244  # of a TC255
CAMERA_SOCKETS, THERMOMETER_SOCKET = range(1, 6), 8


def devices(name):
    return "".join(device(f"{name}_{socket}", "A2048", socket, name, spots="1200 900 2100 1500")
                   for socket in CAMERA_SOCKETS) + device(
        f"{name}_rtd", "A2053", THERMOMETER_SOCKET, name, values="20 21 22 23")


def hardware(ports, listen=False):
    return "".join(driver(name, f"sim:{port}", base=base, link_rate=LINK,
                          **({"listen": port} if listen else {})) + devices(name)
                   for name, port, base in drivers(ports))


def instruments(ports, cameras, thermometers, **cycle):
    """A driver's steps stay together, as in a real script."""
    sockets = len(CAMERA_SOCKETS)
    return "".join(
        "".join(instrument(f"cam_{name}_{i}", "bcam", CAMERA_SOCKETS[i % sockets], name,
                           branch=1 + i // sockets) for i in range(cameras))
        + "".join(instrument(f"rtd_{name}_{i}", "thermometer", THERMOMETER_SOCKET, name,
                             branch=1 + i, elements="1 2 3 4", period=f"{PERIOD}s")
                  for i in range(thermometers))
        for name, _, _ in drivers(ports)) + section(
            "cycle", "survey", steps="cam_*", period="1h", overlap="yes", channels="yes", **cycle)


def link_seconds(cameras):
    return DRIVERS * cameras * PICTURE_BYTES / LINK


def in_simulated_time(text):
    """The survey's seconds, a thermometer's longest gap, and the seconds that `check` gives."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "site.conf"
        path.write_text(text)
        printed = subprocess.check_output([RELEASE.parent / "bench/survey_trial", path], text=True)
        plan = subprocess.check_output([RELEASE, "check", path], text=True)
    seconds, failed, gap, not_good = map(float, printed.split())
    assert not failed and not not_good, printed
    return seconds, gap, float(re.search(r"cycle survey .* takes ([\d.]+) s", plan)[1])


def whole_site(verdicts, ports):
    limit = link_seconds(CAMERAS)
    seconds, gap, _ = in_simulated_time(hardware(ports) + instruments(ports, CAMERAS, THERMOMETERS))
    print(f"5,000 cameras and 1,000 thermometers, survey in simulated time: {seconds:.1f} s, "
          f"beside {limit:.1f} s for the bytes on a link", flush=True)
    verdicts.add("its thermometers' longest gap, in periods", gap / PERIOD, most=1.1)
    seconds, _, forecast = in_simulated_time(hardware(ports) + instruments(ports, CAMERAS, 0))
    verdicts.add("the cameras alone, survey beside its bytes on a link", seconds / limit, most=1.1,
                 detail=f"{seconds:.1f} s; check says {forecast:.1f} s")


def a_tenth(verdicts, ports):
    cameras, limit = CAMERAS // 10, link_seconds(CAMERAS // 10)
    simulated = in_simulated_time(hardware(ports) + instruments(ports, cameras, 0))[0]
    with processes() as run, tempfile.TemporaryDirectory() as folder:
        run(hardware(ports, listen=True))
        client = run("".join(real(port, name, base=base, link_rate=LINK)
                             for name, port, base in drivers(ports))
                     + instruments(ports, cameras, 0, results_dir=folder))
        wait_for(lambda: client.channel("survey.runs")["value"], 10 * limit, "the survey")
        assert client.channel("survey.failed")["value"] == 0
        (results,) = Path(folder).glob("*.txt")
        assert len(results.read_text().splitlines()) == CRATES * DRIVERS * cameras
        seconds = client.channel("survey.duration")["value"]
        verdicts.add("500 cameras on the real clock, survey beside its bytes on a link",
                     seconds / limit, most=1.1,
                     detail=f"{seconds:.1f} s; {simulated:.1f} s in simulated time; "
                            f"{memory_mb(client.gateway, 'VmHWM'):.0f} MB")


def main():
    verdicts = Verdicts()
    ports = [free_port() for _ in range(CRATES)]
    whole_site(verdicts, ports)
    a_tenth(verdicts, ports)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
