"""Pictures that the gateway saves."""
import re
import resource
import shutil
import time

import pytest

from harness import lwgate, wait_for
from sites import device, driver, instrument, section, serve

SPOTS = {"spots": "1234.5 987.6 2100 1500", "noise": 1}


def site(folder, devices, limit="1G"):
    gateway = section("gateway", image_dir=folder, image_limit=limit)
    return gateway + driver(timing="instant") + devices


def saved(folder, name="*"):
    return sorted(folder.glob(f"{name}_*.png"))


@pytest.mark.parametrize("kind, model, scene, keys", [
    ("camera", "A2056", {"noise": 2}, {"bounds": "0 0 30 30"}),
    ("bcam", "A2051", {**SPOTS, "ambient": 9000, "brightness": "220 100"},
     {"subtract_background": "yes"}),
    ("bcam", "A3025", {**SPOTS, "brightness": "0 120"},
     {"sensor": "ICX424", "order": "source", "subtract_background": "yes"}),
    ("rasnik", "A2044", {"mask": "30000 20000", "noise": 1},
     {"square": 120, "source_type": "head"}),
    ("wps", "A3022", {"wire": "1400 -30 2100 12", "noise": 1}, {})])
def test_analysing_one_again_gives_the_reading_that_it_gave(tmp_path, kind, model, scene, keys):
    (tmp_path / "a.conf").write_text(site("kept/images", device("eye", model, 5, **scene))
                                     + instrument("i", kind, 5, save_images="always", **keys))
    readings = lwgate("acquire", tmp_path / "a.conf").stdout
    path, = saved(tmp_path / "kept/images")
    again = lwgate("analyse", kind, *(f"{key}={value}" for key, value in keys.items()
                                      if key not in ("bounds", "sensor")), path).stdout
    assert again.replace(f"{path} ", "i.") == readings and " good" in readings


def test_only_failures_are_saved_and_named_by_instrument_and_time(start, tmp_path):
    folder = tmp_path / "images"
    keys = {"save_images": "failed", "period": "manual"}
    client = serve(start, site(folder, device("eye", "A2051", 5, **SPOTS))
                   + instrument("well", "bcam", 5, **keys)
                   + instrument("dark", "bcam", 5, source_elements="1 2", **keys))
    before = time.strftime("%Y%m%dT%H%M%S", time.gmtime(time.time() - 1))
    client.acquire("well")
    client.acquire("dark")
    path, = wait_for(lambda: saved(folder))
    stamp = re.fullmatch(r"dark_(\d{8}T\d{6})\.\d{6}Z\.png", path.name)[1]
    assert before <= stamp <= time.strftime("%Y%m%dT%H%M%S", time.gmtime())


def test_the_oldest_go_first_and_other_files_stay(start, tmp_path):
    folder = tmp_path / "images"
    folder.mkdir()
    for name in ("zebra_20200101T000000.000000Z.png", "ahead_20990101T000000.000000Z.png",
                 "notes.png"):
        (folder / name).write_bytes(bytes(50000))
    client = serve(start, site(folder, device("eye", "A2051", 5, **SPOTS), "150K")
                   + instrument("b", "bcam", 5, save_images="always", period="manual"))
    seen = set()
    for count in range(1, 11):
        client.acquire("b")
        wait_for(lambda: client.counter("images_saved") == count)
        seen.update(saved(folder, "b"))
        assert sum(path.stat().st_size for path in saved(folder)) <= 150000
    kept = saved(folder)
    assert 2 < len(kept) < 10 and kept == sorted(seen)[-len(kept):]
    assert (folder / "notes.png").exists()
    shutil.rmtree(folder)
    client.acquire("b")
    wait_for(lambda: saved(folder))


def test_a_full_disk_stops_no_measurement(start, tmp_path):
    folder = tmp_path / "images"
    client = serve(start, site(folder, device("eye", "A2051", 5, **SPOTS))
                   + instrument("b", "bcam", 5, save_images="always", period="manual"))
    pid = client.gateway.process.pid
    usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (5000, usual[1]))
    for count in (1, 2):
        assert client.acquire("b").status == 200
        wait_for(lambda: client.counter("images_failed") == count)
    assert client.channel("b.1.x")["quality"] == "good" and not list(folder.iterdir())
    client.gateway.wait_for_log(f"cannot write {folder}: a picture is larger")
    resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
    client.acquire("b")
    wait_for(lambda: saved(folder))


def test_saving_needs_a_folder(tmp_path):
    (tmp_path / "a.conf").write_text(driver() + instrument("b", "bcam", 5, save_images="failed"))
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and "add image_dir" in result.stderr


def test_a_reload_takes_a_new_calibration(start, tmp_path):
    path = tmp_path / "constants.txt"
    path.write_text("U 20200101000000 0 0 0 0 0 1 76 0\n")
    text = (driver(timing="instant") + device("eye", "A2051", 5, spots="1234.5 987.6 2100 1500")
            + instrument("b", "bcam", 5, calibration=path, serial="U", period="manual"))
    client = serve(start, text)
    client.acquire("b")
    assert client.channel("b.2.bearing_x")["value"] == pytest.approx(-5)
    path.write_text(path.read_text() + "U 20210101000000 0 0 0 1 0 1 76 0\n")
    assert client.gateway.reload(text + client.section)
    assert client.channel("b.2.bearing_x")["quality"] == "waiting"
    client.acquire("b")
    assert client.channel("b.2.bearing_x")["value"] == pytest.approx(-4, abs=1e-4)
