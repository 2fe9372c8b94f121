"""`lwgate analyse`, on pictures that the tests draw and Pillow writes."""
import csv
import math
import os
import pty
import struct
import subprocess
import zlib

import pytest
from PIL import Image

from harness import LWGATE, ROOT, lwgate

PAIR = [(1234.5, 987.6, 140), (2100, 1500, 120)]
MAKERS_LINE = "1234.48 987.69 90 179 0.032 54 2100.00 1500.00 80 155 0.000 54"


def picture(spots=PAIR, size=(344, 244), pixel=10, bounds=None):
    image = Image.new("L", size, 40)
    for x, y, height in spots:
        for row in range(int(y / pixel) - 12, int(y / pixel) + 13):
            for column in range(int(x / pixel) - 12, int(x / pixel) + 13):
                distance = math.hypot(column + 0.5 - x / pixel, row + 0.5 - y / pixel) / 2.5
                image.putpixel((column, row), round(40 + height * math.exp(-distance ** 2 / 2)))
    if bounds:
        left, top, right, bottom = bounds
        header = struct.pack(">6HB", size[1] - 1, size[0] - 1, top, left, bottom, right, 0)
        image.paste(Image.frombytes("L", (len(header), 1), header))
    return image


@pytest.fixture
def analyse(tmp_path):
    picture().save(tmp_path / "a.png")
    return lambda *arguments: lwgate("analyse", *arguments, cwd=tmp_path)


def values(result):
    return {channel: float(value) if quality == "good" else quality
            for _, channel, value, _, quality in map(str.split, result.stdout.splitlines())}


def test_every_format_gives_the_makers_line(analyse, tmp_path):
    image = picture(bounds=(20, 1, 343, 243))
    image.save(tmp_path / "plain.gif", interlace=False)
    image.save(tmp_path / "interlaced.gif", interlace=True, comment=b"from a site")
    for mode in ("P", "RGB", "RGBA", "LA"):
        image.convert(mode).save(tmp_path / f"{mode}.png")
    deep = bytes(byte for count in image.tobytes() for byte in (count, count))
    Image.frombytes("I;16", image.size, deep).save(tmp_path / "deep.png")
    (tmp_path / "whole.daq").write_bytes(image.tobytes())
    (tmp_path / "misnamed.png").write_bytes(image.tobytes()[:-5])
    names = os.listdir(tmp_path)
    result = analyse("bcam", "--acquisifier", *names)
    assert result.stdout.splitlines() == [f"{name} {MAKERS_LINE}" for name in names]
    assert (result.returncode, result.stderr) == (0, "")


def test_many_files_are_printed_in_the_order_given(analyse, tmp_path):
    names = [f"{number}.png" for number in range(600)]
    for number, name in enumerate(names):
        Image.new("L", (20, 20), 1 + number % 200).save(tmp_path / name)
    rows = analyse("camera", "pixel=1", *names).stdout.splitlines()[::4]
    assert rows == [f"{name} mean {1 + i % 200} counts good" for i, name in enumerate(names)]


def test_a_stored_picture_still_holds_what_it_was_made_from(analyse):
    stored = ROOT / "tests/stored/picture-1/by-source.png"
    readings = values(analyse("bcam", "order=source", stored))
    assert (readings["1.x"], readings["2.x"]) == ("out-of-range", 2100)
    assert "a picture for each source" in analyse("bcam", "order=source", "a.png").stderr


def test_lines_and_csv(analyse, tmp_path):
    (tmp_path / "a.png").rename(tmp_path / "=a,\"b\".png")
    rows = list(csv.reader(analyse("camera", "--csv", "=a,\"b\".png").stdout.splitlines()))
    assert rows[0] == ["file", "channel", "value", "unit", "quality"]
    assert rows[3] == ["'=a,\"b\".png", "max", "179", "counts", "good"]
    result = analyse("bcam", "spots=1", "=a,\"b\".png", "scale=0.001", "unit=mm", "threshold=10 #")
    name, channel, value, *rest = result.stdout.splitlines()[0].split()
    assert (name, channel, rest) == ("=a,\"b\".png", "1.x", ["mm", "good"])
    assert float(value) == pytest.approx(1.23448, abs=1e-5)


def test_bounds_come_from_the_header_unless_given(analyse, tmp_path):
    picture(bounds=(160, 1, 343, 243)).save(tmp_path / "right.gif")
    assert values(analyse("bcam", "spots=1", "right.gif"))["1.x"] == 2100
    assert values(analyse("bcam", "spots=1", "bounds=20 1 160 243", "right.gif"))["1.x"] < 1235


def test_the_sensor_follows_from_the_size(analyse, tmp_path):
    picture(size=(700, 520), pixel=7.4).save(tmp_path / "icx.png")
    picture(size=(300, 200)).save(tmp_path / "odd.png")
    assert values(analyse("bcam", "icx.png"))["2.x"] == pytest.approx(2100, abs=0.5)
    assert values(analyse("bcam", "pixel=14.8", "icx.png"))["2.x"] == pytest.approx(4200, abs=1)
    odd = analyse("bcam", "odd.png")
    assert values(odd)["2.x"] == 2100 and "set pixel" in odd.stderr
    assert "bounds reach beyond" in analyse("bcam", "bounds=20 1 343 243", "odd.png").stderr
    assert "a wps gives 344 by 488" in analyse("wps", "odd.png").stderr


def test_a_bad_file_is_refused_and_the_rest_go_on(analyse, tmp_path):
    picture().save(tmp_path / "a.gif")
    png, gif = (tmp_path / "a.png").read_bytes(), (tmp_path / "a.gif").read_bytes()
    vast = b"IHDR" + struct.pack(">II", 60000, 60000) + png[24:29]
    bad = {"short.png": (png[:-40], "damaged PNG"), "short.gif": (gif[:-200], "damaged GIF"),
           "flipped.png": (png[:99] + bytes([png[99] ^ 1]) + png[100:], "damaged PNG"),
           "vast.png": (png[:12] + vast + struct.pack(">I", zlib.crc32(vast)) + png[33:], "large"),
           "vast.gif": (gif[:6] + b"\xff" * 4 + gif[10:], "large"),
           "vast.daq": (struct.pack(">6HB", 65535, 65535, 0, 0, 9, 9, 0), "large"),
           "header.daq": (struct.pack(">6HB", 243, 343, 0, 0, 9, 9, 0), "damaged"),
           "empty.png": (b"", "empty"), "notes.txt": (b"these are no pixels\n", "no PNG")}
    for name, (content, _) in bad.items():
        (tmp_path / name).write_bytes(content)
    with open(tmp_path / "huge.daq", "wb") as huge:
        huge.truncate(1 << 33)
    os.mkfifo(tmp_path / "pipe")
    causes = {**{name: cause for name, (_, cause) in bad.items()}, "huge.daq": "too large",
              "pipe": "not a plain file", ".": "folder", "gone.png": "No such file"}
    result = analyse("bcam", *causes, "a.png")
    assert result.returncode == 1 and values(result)["2.x"] == 2100
    for line, (name, cause) in zip(result.stderr.splitlines(), causes.items(), strict=True):
        assert line.startswith(f"lwgate: {name}: ") and cause in line
    assert analyse("bcam", "--acquisifier", "empty.png").stdout.startswith("ERROR: ")


@pytest.mark.parametrize("arguments, cause", [
    (["thermometer", "a.png"], "use one of camera, bcam"), (["bcam", "spots=1"], "one picture"),
    (["bcam", "spot=1", "a.png"], "did you mean 'spots'"), (["rasnik", "a.png"], "square"),
    (["bcam", "threshold=10\n[http]", "a.png"], "not a threshold"),
    (["bcam", "--csv", "--acquisifier", "a.png"], "not both")])
def test_mistakes_in_the_arguments(analyse, arguments, cause):
    result = analyse(*arguments)
    assert (result.returncode, result.stdout) == (2, "") and cause in result.stderr


def test_overlays_show_what_was_found_and_replace_nothing(analyse, tmp_path):
    (tmp_path / "other").mkdir()
    picture(PAIR[:1]).save(tmp_path / "other/a.png")
    assert analyse("bcam", "--overlay", "seen/today", "a.png", "other/a.png").returncode == 1
    green, red = (0, 230, 0), (255, 48, 48)
    for name, colour in (("a.png.overlay.png", green), ("a.png.overlay-2.png", red)):
        near_spot = Image.open(tmp_path / "seen/today" / name).crop((230, 180, 264, 214))
        assert colour in near_spot.getdata()
    assert analyse("bcam", "--overlay", "a.png", "a.png").returncode == 1


def test_bearings_from_a_sites_file(analyse, tmp_path):
    (tmp_path / "constants.txt").write_bytes(
        b"U1 20200131120000 -12.67 13.1 1.5 -1.3 2.1 1 75.1 3135.0\r\n"
        b"U1 20200131120000 -12.67 13.1 -81.5 0 0 -1 76.0 0\r\n"
        b"U2 20200131120000 -12.67 13.1 1.5 0 0 2 50.0 0\r\n")
    keys = ["bcam", "calibration=constants.txt", "a.png"]
    rear = values(analyse(*keys, "serial=U1", "direction=rear"))
    assert list(rear)[6:] == ["1.bearing_x", "1.bearing_y", "2.bearing_x", "2.bearing_y"]
    assert (rear["2.bearing_x"], rear["2.bearing_y"]) == pytest.approx((380 / 76, -280 / 76))
    assert "set direction" in analyse(*keys, "serial=U1").stderr
    assert "calibrated with the sensor ICX424" in analyse(*keys, "serial=U2").stderr
    assert "no front camera of U3" in analyse(*keys, "serial=U3").stderr
    lost = values(analyse(*keys, "serial=U1", "direction=rear", "bounds=20 1 212 243"))
    assert isinstance(lost["1.bearing_x"], float) and lost["2.bearing_x"] == "out-of-range"


def test_a_terminal_shows_the_progress(analyse, tmp_path):
    master, terminal = pty.openpty()
    result = subprocess.run([LWGATE, "analyse", "bcam", "a.png", "a.png"], cwd=tmp_path,
                            stdout=subprocess.PIPE, stderr=terminal, text=True, timeout=60)
    shown = os.read(master, 4096).decode()
    os.close(terminal)
    os.close(master)
    assert "0 of 2 pictures" in shown and shown.endswith("\r\033[K")
    assert len(result.stdout.splitlines()) == 12
