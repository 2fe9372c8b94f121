"""lwgate record, judged by what pandas makes of its files."""
import contextlib
import io
import os
import re
import resource
import select
import signal
import subprocess
import time

import pandas
import pytest
from pytest import approx

from harness import LWGATE, bench, lwgate, wait_for
from machine_faults import SYNC_HANGS, MachineFaults
from shm_client import name_fixture  # noqa: F401
from shm_client import Segment, attach, good_reading, section, waveform
from sites import device, driver, instrument

HEADER = "time,channel,value,unit,quality,alarm\n"


@contextlib.contextmanager
def recorder(name, path, *arguments, env=None):
    with subprocess.Popen([LWGATE, "record", "--shm", name, "-o", path, *arguments], text=True,
                          stderr=subprocess.PIPE, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    process.terminate()
    log = process.communicate(timeout=20)[1]
    assert process.returncode == 0, log
    return log


def wait_for_rows(path, pattern, count=1):
    wait_for(lambda: path.exists() and len(re.findall(pattern, path.read_text())) >= count,
             what=f"{count} of {pattern}")


def test_chosen_slow_and_fast_channels_with_missed_blocks(start, name, tmp_path):
    start(bench() + '[channel rtd.2]\nalarm_high = 21\nunit = "=1,5"\n' + waveform() +
          section(name))
    path = tmp_path / "data.csv"
    with recorder(name, path, "rtd.[12]", "wave") as process:
        wait_for_rows(path, ",wave,.*,good,", 300)
        process.send_signal(signal.SIGSTOP)
        cycle = Segment(name).ipc(1)["cycle"]
        wait_for(lambda: Segment(name).ipc(1)["cycle"] > cycle + 8)
        process.send_signal(signal.SIGCONT)
        wait_for_rows(path, ",wave,NaN,counts,missed,")
        wait_for_rows(path, ",rtd.2,.*,good,", 3)
        assert int(re.search(r"missed (\d+) blocks", finish(process))[1]) >= 5
    rows = pandas.read_csv(path)
    assert set(rows.channel) == {"rtd.1", "rtd.2", "wave"}
    assert rows.time.between(time.time() - 60, time.time()).all()
    assert rows[rows.quality != "good"].value.isna().all()
    slow = rows.query("channel == 'rtd.2' and quality == 'good'")
    assert list(slow.value) == approx([21.5] * len(slow), abs=0.002)
    assert (set(slow.alarm), set(slow.unit)) == ({"high"}, {"'=1_5"}) and slow.time.is_unique
    fast = rows.query("channel == 'wave' and quality == 'good'")
    assert fast.time.is_unique
    assert fast.time.diff().median() == approx(1 / 2048, rel=0.01)
    assert fast.value.max() == approx(-fast.value.min(), rel=0.05) and fast.value.max() > 1000


def test_it_marks_the_gateways_death_and_goes_on(start, name, tmp_path):
    first = start(bench() + section(name))
    path = tmp_path / "data.csv"
    with recorder(name, path, "rtd.2") as process:
        wait_for_rows(path, "good")
        first.kill()
        wait_for_rows(path, "NaN,degC,stale")
        start(bench() + section(name))
        wait_for_rows(path, r"stale(.|\n)*good")
        log = finish(process)
    assert log.count("is not running") == 1 and log.count("gateway is back") == 1


def test_a_rehearsal_and_the_real_gateway_never_share_a_recording(start, name, tmp_path):
    def gateway(value, *flags):
        return start(driver() + device("head", "A2053", 4, values=value)
                     + instrument("rtd", "thermometer", 4, elements=1, period="100ms")
                     + section(name), flags=flags, env={"TMPDIR": str(tmp_path)})

    def wait_for_a_refusal(process):
        wait_for(lambda: select.select([process.stderr], [], [], 0)[0]
                 and b"nothing is recorded" in os.read(process.stderr.fileno(), 4096))

    site, trial, refused = (tmp_path / f"{each}.csv" for each in ("site", "trial", "refused"))
    real = gateway(15)
    with recorder(name, site) as of_site:
        wait_for_rows(site, "good")
        assert "no rehearsal" in lwgate("record", "--shm", name, "-o", refused, "--simulate").stderr
        real.kill()
        rehearsal = gateway(25, "--simulate")
        late = lwgate("record", "--shm", name, "-o", refused)
        assert late.returncode == 1 and "is a rehearsal" in late.stderr and not refused.exists()
        with recorder(name, trial, "--simulate") as of_trial:
            wait_for_a_refusal(of_site)
            wait_for_rows(trial, "good", 3)
            rehearsal.kill()
            gateway(15)
            wait_for_a_refusal(of_trial)
            wait_for_rows(site, r"stale(.|\n)*good")
            finish(of_trial)
        finish(of_site)
    for path, value in (site, 15), (trial, 25):
        assert set(pandas.read_csv(path).value.dropna().round()) == {value}


def test_a_reading_that_outlives_a_reload_is_dated_after_the_reloads_gap(start, name, tmp_path):
    text = bench("1h") + section(name)
    gateway = start(text)
    path = tmp_path / "data.csv"
    with recorder(name, path, "rtd.2") as process:
        wait_for_rows(path, "good")
        assert gateway.reload(text + "[channel rtd.1]\nunit = C\n")
        wait_for_rows(path, "good", 2)
        finish(process)
    rows = pandas.read_csv(path).tail(3)
    assert list(rows.quality) == ["good", "stale", "good"] and rows.time.is_monotonic_increasing


def test_a_reload_within_a_run_leaves_no_gap_and_shows_a_new_formula(start, name, tmp_path):
    text = bench("1h") + section(name) + "[computed f]\nformula = {rtd.2}"
    gateway = start(text)
    good_reading(attach(name), "f")
    path = tmp_path / "data.csv"
    with recorder(name, path, "f") as process:
        wait_for_rows(path, "good")
        assert gateway.reload(text + " + 1")
        wait_for_rows(path, "good", 2)
        finish(process)
    assert list(pandas.read_csv(path).value.round(1)) == [21.5, 22.5]


def test_rotation_keeps_within_the_limit_and_spares_other_files(start, name, tmp_path):
    start(bench("10ms") + section(name))
    folder = tmp_path / "out"
    folder.mkdir()
    spared = folder / "data.20260101.csv"
    spared.write_text("mine")
    with recorder(name, folder / "data.csv", "--limit", "4k", "--rotate", "1k") as process:
        wait_for(lambda: any(part.name > "data.part000006.csv" for part in folder.iterdir()))
        finish(process)
    assert spared.read_text() == "mine"
    files = [*sorted(folder.glob("data.part*.csv")), folder / "data.csv"]
    assert len(files) == 4 and all(file.stat().st_size <= 1000 for file in files)
    rows = pandas.concat(map(pandas.read_csv, files))
    assert rows.query("channel == 'rtd.1' and quality == 'good'").time.is_monotonic_increasing
    assert not rows.alarm.isna().any()


def test_a_part_is_sent_to_the_disk_while_recording_goes_on(start, name, tmp_path):
    start(bench("10ms") + section(name))
    faults = MachineFaults(tmp_path)
    path, parts = tmp_path / "data.csv", tmp_path / "data.part"
    with recorder(name, path, "--rotate", "2k", env=faults.environment()) as process:
        with faults.disk(parts, SYNC_HANGS):
            wait_for(lambda: faults.hits(parts))
            wait_for_rows(path, "good", 5)
        finish(process)


def test_a_killed_recording_is_readable_and_is_continued(start, name, tmp_path):
    start(bench("10ms") + section(name))
    path = tmp_path / "data.csv"
    with recorder(name, path):
        wait_for_rows(path, "good", 10)
        rival = lwgate("record", "--shm", name, "-o", path)
        assert rival.returncode == 1 and "another recorder" in rival.stderr
    before = path.read_text()
    assert len(pandas.read_csv(path)) >= 10
    path.write_text(before + "1700000000.0,cut,2")
    assert lwgate("record", "--shm", name, "-o", path, "--seconds", 0.1).returncode == 0
    after = path.read_text()
    assert after.startswith(before) and len(after) > len(before)
    assert "cut" not in after and after.count(HEADER) == 1


def test_a_full_disk_leaves_whole_rows(start, name, tmp_path):
    start(bench("10ms") + section(name))
    path = tmp_path / "data.csv"
    result = lwgate("record", "--shm", name, "-o", path,
                    preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)))
    assert result.returncode == 1 and "cannot write" in result.stderr
    assert path.read_text().endswith("\n") and path.stat().st_size > 1900
    assert not pandas.read_csv(path).alarm.isna().any()


def test_stdout_and_refusals(start, name, tmp_path):
    def record(*arguments):
        return lwgate("record", "--shm", name, *arguments)

    path = tmp_path / "notes.txt"
    assert "no gateway serves" in record("-o", path).stderr
    start(bench() + section(name))
    good_reading(attach(name))
    rows = pandas.read_csv(io.StringIO(record("-o", "-", "--seconds", 0.1, "rtd.3").stdout))
    assert rows.value[0] == approx(23.25, abs=0.002)
    assert "no channel matches 'nope'" in record("-o", path, "nope").stderr
    assert not path.exists()
    path.write_text("precious")
    assert "is not a recording" in record("-o", path).stderr and path.read_text() == "precious"


@pytest.mark.parametrize("arguments", [
    [], ["-o", "x", "--limit", "lots"], ["-o", "x", "--rotate", "10"],
    ["-o", "x", "--limit", "1M", "--rotate", "1M"], ["-o", "x", "--seconds", "0"],
    ["-o", "x", "--shm", "/a/b"]])
def test_bad_usage(arguments, tmp_path):
    assert lwgate("record", *arguments, cwd=tmp_path).returncode == 2
