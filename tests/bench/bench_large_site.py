"""How long 6,000 instruments take to load from a table, beside the same site written out."""
import statistics
import sys
import tempfile
import time
from pathlib import Path

from harness import RELEASE, lwgate
from rig import Verdicts

INSTRUMENTS, PER_DRIVER, RUNS = 6000, 120, 7
SHARED = "type = thermometer\nelements = 1 2 3 4\nperiod = 60s\nalarm_high = 30\n"
PLACES = [(f"t{i}", f"d{i // PER_DRIVER}", i % 8 + 1, i % PER_DRIVER // 8 + 1)
          for i in range(INSTRUMENTS)]


def write_sites(folder):
    drivers = "".join(f"[driver d{i}]\naddress = 192.0.2.{i + 1}\n"
                      for i in range(INSTRUMENTS // PER_DRIVER))
    (folder / "written.conf").write_text(drivers + "".join(
        f"[instrument {name}]\n{SHARED}driver = {driver}\nsocket = {socket}\nbranch = {branch}\n"
        f"[channel {name}.4]\nalarm_high = 40\n" for name, driver, socket, branch in PLACES))
    (folder / "drivers.conf").write_text(drivers)
    (folder / "hall.csv").write_text(
        "name,driver,socket,branch\n" + "".join(",".join(map(str, row)) + "\n" for row in PLACES))
    (folder / "site.conf").write_text(
        "[gateway]\ninclude = drivers.conf\nnumbers_file = numbers.conf\n"
        f"[template air]\n{SHARED}[instruments hall]\ntable = hall.csv\ntemplate = air\n"
        "[channel t*.4]\nalarm_high = 40\n")


def run(*arguments):
    result = lwgate(*arguments, program=RELEASE)
    assert result.returncode == 0, result.stderr
    return result.stdout


def seconds_to_load(path):
    began = time.perf_counter()
    run("check", "--quiet", path)
    return time.perf_counter() - began


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_sites(folder)
        paths = folder / "site.conf", folder / "written.conf"
        run("pin", paths[0])
        assert run("check", paths[0]) == run("check", paths[1])
        times = [[seconds_to_load(path) for path in paths] for _ in range(RUNS)]
    table, written = map(statistics.median, zip(*times))
    verdicts = Verdicts()
    verdicts.add("6,000 instruments from a pinned table: load time over that of one file",
                 table / written, most=2, detail=f"{table:.3f} s and {written:.3f} s")
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
