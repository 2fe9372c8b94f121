"""The build's switches, tried on the program of `make small`, and the Makefile's promises."""
import os
import re
import shutil
import subprocess

import pytest

from harness import BUILD, ROOT, bench
from modbus_client import Operator
from register_client import as_float

SMALL = BUILD / "small/lwgate"
SWITCHES = ["ADAPTERS=modbus", "CAMERAS=no", "CFLAGS=-Os"]
LEFT_OUT = sorted({path.name for path in ROOT.glob("adapters/*")} - {"common", "modbus"})


def run(*command):
    """Without the settings of a make that is running the tests."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    return subprocess.run(command, cwd=ROOT, env=env, text=True, capture_output=True, timeout=300)


def make(*arguments):
    result = run("make", *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_small_program_is_small_and_needs_only_its_own_libraries(tmp_path):
    assert run("strip", "-o", tmp_path / "lwgate", SMALL).returncode == 0
    assert (tmp_path / "lwgate").stat().st_size <= 500_000
    needed = re.findall(r"NEEDED.*\[(lib[a-z_0-9]+)", run("readelf", "--dynamic", SMALL).stdout)
    assert sorted(needed) == ["libc", "libevent_core", "libm", "libmodbus"]


def test_the_small_build_asks_for_no_other_library_and_reads_no_header_of_one(tmp_path):
    commands = make("--dry-run", f"BUILD={tmp_path}", "PKG_CONFIG=echo asked", *SWITCHES)
    assert set(re.findall(r"asked --\w+ (.*?) -", commands)) == {"libevent_core libmodbus"}
    sources = re.findall(r" -c (\S+)", commands)
    headers = run("cc", "-M", "-MG", "-I.", "-Iinclude", *sources).stdout
    assert "modbus.h" in headers and "event2/event.h" in headers
    assert re.findall(r"(?:png|gif_lib|kiss_\w+|cJSON|sqlite3|event2/http)\.h", headers) == []


def test_a_reading_goes_through_the_small_program(start):
    section, port = Operator.section("read-only", "")
    start(bench() + section, program=SMALL)
    master = Operator(port)
    master.wait_until_good()
    assert as_float(master.read(1004, 2)) == pytest.approx(21.5, abs=0.002)


@pytest.mark.parametrize("name", LEFT_OUT)
def test_a_section_that_was_left_out_is_refused_with_the_way_to_get_it(tmp_path, name):
    (tmp_path / "a.conf").write_text(f"[{name}]\nlisten = 1234\n{bench()}")
    result = run(SMALL, "check", tmp_path / "a.conf")
    assert result.returncode == 2
    first = "make opcua-library && " if name == "opcua" else ""
    assert result.stderr.startswith(f"{tmp_path}/a.conf:1: [{name}] is not in this build of lwgate;"
                                    f' build it with {first}make ADAPTERS="modbus {name}"\n')


@pytest.mark.parametrize("section, key, name", [
    *(("instrument", "type", name) for name in ["camera", "bcam", "rasnik", "wps"]),
    ("device", "model", "A2048")])
def test_so_is_a_camera(tmp_path, section, key, name):
    (tmp_path / "a.conf").write_text(f"[{section} eye]\n{key} = {name}\ndriver = bench\n"
                                     f"socket = 5\n{bench()}")
    result = run(SMALL, "check", tmp_path / "a.conf")
    assert result.returncode == 2
    assert result.stderr.startswith(f"{tmp_path}/a.conf:2: the {key} '{name}' is not in this build "
                                    "of lwgate; build it with make CAMERAS=yes\n")


@pytest.mark.parametrize("command, switch", [
    ("analyse bcam a.png", "CAMERAS=yes"),
    ("get rtd.1", 'ADAPTERS="modbus http"'), ("help watch", 'ADAPTERS="modbus http"'),
    ("record", 'ADAPTERS="modbus shm"'), ("can --help", 'ADAPTERS="modbus can"'),
    ("export dbc examples/modbus.conf", 'ADAPTERS="modbus can"')])
def test_so_is_a_command_or_an_export_format(command, switch):
    result = run(SMALL, *command.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert f"is not in this build of lwgate; build it with make {switch}\n" in result.stderr


def test_a_changed_switch_rebuilds_what_it_must_and_no_more(tmp_path):
    folder = shutil.copytree(SMALL.parent, tmp_path / "build")
    (tmp_path / "a.conf").write_text(bench() + "[sedac]\nlisten = 1234\n")

    def compiled(*switches):
        return set(re.findall(r"CC (\S+)", make(f"BUILD={folder}", *SWITCHES, *switches)))

    def takes_sedac():
        return run(folder / "lwgate", "check", tmp_path / "a.conf").returncode == 0

    assert compiled() == set() and not takes_sedac()
    sedac = {str(path.relative_to(ROOT)) for path in ROOT.glob("adapters/sedac/**/*.c")}
    assert compiled("ADAPTERS=modbus sedac") == {"cli/catalogue.c", *sedac} and takes_sedac()
    assert compiled() == {"cli/catalogue.c"} and not takes_sedac()
    assert compiled("CFLAGS=-O0", f"{folder}/obj/cli/main.o") == {"cli/main.c"}


@pytest.mark.parametrize("switch, remedy", [("ADAPTERS=modbus cna", "no cna; choose from can "),
                                            ("CAMERAS=off", "yes or no")])
def test_a_misspelt_switch_is_refused(switch, remedy):
    result = run("make", "--dry-run", switch)
    assert result.returncode != 0 and remedy in result.stderr


@pytest.mark.parametrize("goal, installs", [("all", False), ("check", False), ("test", True)])
def test_only_make_test_installs(tmp_path, goal, installs):
    commands = make("--dry-run", f"BUILD={tmp_path}", "PKG_CONFIG=true", goal)
    assert ("install-packages" in commands) == installs
    if not shutil.which("promtool"):
        assert ("fetch-promtool" in commands) == installs


def test_the_package_agrees_with_the_makefile():
    version, *packages = make("--eval=show: ; @echo $(VERSION) $(BUILD_PACKAGES)", "show").split()
    assert re.match(rf"lwgate \({re.escape(version)}[+)]", (ROOT / "debian/changelog").read_text())
    named = re.findall(r"^ (\S+),$", (ROOT / "debian/control").read_text(), re.M)
    # `make opcua-library` installs Mbed TLS itself.
    assert set(named) == set(packages) - {"gcc", "libc6-dev"} | {"libmbedtls-dev"}
