"""A site's own map: the registers of Modbus and the frames of CAN that `map_file` lays out."""
import csv
import io
import math
import re
import struct
import subprocess

import pytest

from can_client import Host, can_section, export_dbc, signals_of
from harness import ROOT, bench, free_port, lwgate, on_own_ports, wait_for
from http_client import Client
from modbus_client import Operator, RtuMaster, request
from register_client import ORDERS, Refused, SerialLine, as_float, to_bytes
from sites import device, instrument

REGISTERS = "address,name,type,scale,bad_value,writable\n"
FRAMES = "id,byte,name,type,scale\n"
OUT_OF_RANGE = 0x36
IO = device("wired", "A2057", 2, "bench") + instrument(
    "io", "voltmeter", 2, "bench", analog_outputs="10 128", period="200ms")


def constant(name, value):
    return f"[computed {name}]\nformula = {{rtd.1}} * 0 + {value}\n"


@pytest.fixture
def map_key(tmp_path):
    """map_key(text) writes the map, and returns the key that names it."""
    def write(text):
        (tmp_path / "map.csv").write_text(text)
        return f"map_file = {tmp_path}/map.csv\n"
    return write


@pytest.fixture
def serve(start, map_key):
    def serve_map(rows, site=bench(), access="read-only", keys=""):
        section, port = Operator.section(access, map_key(REGISTERS + rows) + keys)
        return start(site + section), Operator(port)
    return serve_map


def exception_of(call, *arguments):
    with pytest.raises(Refused) as refusal:
        call(*arguments)
    return refusal.value.args[0]


def check(tmp_path, text, *flags):
    (tmp_path / "check.conf").write_text(text)
    return lwgate("check", *flags, tmp_path / "check.conf")


@pytest.mark.parametrize("page", ["modbus", "can"])
def test_the_example_that_opens_the_page(start, page):
    opening = (ROOT / f"docs/{page}.md").read_text().split("\n## ")[0]
    table = re.search(r"```csv\n(.*?)```", opening, re.S)[1]
    assert table == (ROOT / f"examples/{page}-map.csv").read_text()
    text = on_own_ports((ROOT / "examples/maps.conf").read_text())
    start(text.replace("map_file = ", f"map_file = {ROOT}/examples/"))
    modbus_port, can_port = re.findall(r"127\.0\.0\.1:(\d+)", text)
    if page == "can":
        frame = bytes.fromhex(re.search(r"`181#(\w+)", opening)[1])
        data = Host(int(can_port)).until(0x181, frame)
        assert struct.unpack("<4xf", data)[0] == pytest.approx(21.5, abs=0.01)
        return
    Operator(int(modbus_port)).wait_for_register(0, 2000)
    commands = re.findall(r"^(mbpoll .*?) +# .*: (\S+)$", opening.split("```csv")[1], re.M)
    assert len(commands) == 2
    for command, shown in commands:
        output = subprocess.check_output(command.replace("5020", modbus_port).split(), text=True)
        assert shown == "written" and "Written 1" in output or output.split()[-1] == shown
    Operator(int(modbus_port)).wait_for_register(10, 128)


@pytest.mark.parametrize("order", ORDERS)
def test_every_type_in_every_order(serve, order):
    _, master = serve("5,x,int16,100\n6,x,uint16,-10\n7,x,int32,1e6\n9,x,uint32,-1e8\n"
                      "11,x,float32\n13,x,float64,2\n18,x:ok,int16\n19,gateway:order,float32\n"
                      "21,bench:state,uint16\n22,x:status,int16\n",
                      bench() + constant("x", -21.5), keys=f"word_order = {order}")
    master.wait_for_register(18, 1)

    def wide(form, number):
        words = re.findall(b"..", struct.pack(">" + form, number), re.S)
        words = words[::-1] if order in ("CDAB", "DCBA") else words
        return b"".join(word[::-1] if order in ("BADC", "DCBA") else word for word in words)

    expected = (struct.pack(">HhH", 0, -2150, 215) + wide("i", -21500000) + wide("I", 2150000000)
                + wide("f", -21.5) + wide("d", -43) + b"\0\0\0\1"
                + wide("f", 123.456) + b"\0\1\0\1")
    assert to_bytes(master.read(4, 19)) == to_bytes(master.read(4, 19, 3)) == expected
    assert to_bytes(master.read(14, 2)) == expected[20:24]
    assert exception_of(master.read, 1000, 4) == exception_of(master.read, 17, 1) == 2
    assert exception_of(master.bits, 2, 0, 1) == exception_of(master.ask, request(5, 0, 0)) == 1


def test_a_value_that_does_not_fit_or_equals_bad_value_is_not_good(serve):
    cases = [(32767.4, "int16,,", 32767, 1), (32767.5, "int16,,", 0x8000, OUT_OF_RANGE),
             (-32768, "int16,,-1", 0xFFFF, OUT_OF_RANGE), (-0.6, "uint16,,", 0xFFFF, OUT_OF_RANGE),
             (65535, "uint16,,", 0xFFFF, OUT_OF_RANGE), (65534, "uint16,,", 65534, 1),
             (7.2, "int16,,7", 7, OUT_OF_RANGE), (7.6, "int16,,7", 8, 1)]
    _, master = serve(
        "".join(f"{3 * n},c{n},{case[1]}\n{3 * n + 1},c{n}:status,uint16\n"
                f"{3 * n + 2},c{n}:ok,int16\n" for n, case in enumerate(cases)),
        bench() + "".join(constant(f"c{n}", case[0]) for n, case in enumerate(cases)))
    master.wait_for_register(2, 1)
    words = master.read(0, 3 * len(cases))
    assert [(words[n], words[n + 1] & 0xFF, words[n + 2]) for n in range(0, len(words), 3)] == [
        (*case[2:], case[3] == 1) for case in cases]


def test_rtu_and_acquire(start, map_key, tmp_path):
    line = SerialLine(tmp_path / "tty")
    start(bench("manual") + f"[modbus]\nserial = {line.path}\naccess = measure\n" + map_key(
        REGISTERS + "0,rtd.2,float32\n2,rtd.2,int16,10,-99\n3,rtd.2:age,int16\n"
        "4,rtd:acquire,uint16,,,yes\n"))
    master = RtuMaster(line)
    master.write(4, [0])
    words = master.read(0, 5)
    assert math.isnan(as_float(words)) and words[2:] == [65536 - 99, 32767, 0]
    master.write(4, [1])
    master.wait_for_register(2, 215)
    assert master.read(3, 1)[0] < 300


def test_outputs(serve):
    gateway, master = serve("0,io.dac1,uint16,,,yes\n1,io.dac2,int32,10,,yes\n3,io.out,uint16\n",
                            bench() + IO, "control")
    master.wait_for_register(0, 10)
    master.write(0, [10, 0, 1280])
    for first, words, exception in [(1, [0], 2), (2, [5], 2), (0, [5, 0], 2), (3, [1], 2),
                                    (0, [5, 0, 50, 1], 2), (0, [5, 0, 2560], 3), (0, [65535], 3)]:
        assert exception_of(master.write, first, words) == exception
    assert master.read(0, 3) == [10, 0, 1280] and ", register " not in gateway.log()
    for code in 1, 2, 3, 0:
        master.write(0, [code, 0, 70])
    wait_for(lambda: master.read(0, 3) == [0, 0, 70])
    assert gateway.log().count(", register 1:") == 1
    assert gateway.reload(gateway.path.read_text().replace("control", "measure"))
    assert exception_of(master.write, 0, [9]) == 1


@pytest.mark.parametrize("rows, message", [
    ("0,rtd.1,float32\n1,rtd.2,int16", "rtd.2 overlaps rtd.1, the float32 at register 0 on line 2"),
    ("\n0,rtd.9,int16", "there is no 'rtd.9'"),
    ("\n0,mailbox0:tag,int16", "there is no 'mailbox0:tag'"),
    ("\n65535,rtd.1,int32", "would pass 65535"),
    ("\n0,rtd.1,uint8", "no type of this bus"),
    ("\n0,rtd.1,uint16,,-1", "-1 is no uint16"),
    ("\n0,rtd.1,int16,0", "scale: 0 is out of range"),
    ("\n0,rtd.1:status,int16,2", "only a value or an age"),
    ("\n0,gateway:checksum,float32", "does not fit in float32"),
    ("\n0,rtd.1,int16,,,yes", "neither an output nor an acquire"),
    ("\n0,io.dac1,int16,,0,yes", "is also a level of io.dac1"),
    ("\n0,rtd.1,int16,,,,5", "under no heading"),
    ("\n0x401,0,rtd.1,int16", "the protocol of [can] uses 0x401"),
    ("\n0x205,0,rtd.1,int16", "uses 0x205"),
    ("\n0x04D40020,0,rtd.1,int16", "uses 0x4D40020"),
    ("\n0x181,6,rtd.1,float32", "pass the end of the frame")])
def test_a_mistake_is_refused_at_its_line(tmp_path, map_key, rows, message):
    section = ("[can]\nsocketcand = 29536\ndriver_node = 0x20\n" + map_key(FRAMES + rows)
               if "0x" in rows else "[modbus]\nlisten = 5020\n" + map_key(REGISTERS + rows))
    result = check(tmp_path, bench() + IO + section)
    assert result.returncode == 2
    assert re.search(rf"^{tmp_path}/map.csv:3: .*{re.escape(message)}", result.stderr, re.M)


def test_a_known_address_keeps_its_meaning_until_that_is_approved(serve, map_key, tmp_path):
    first = "0,rtd.1,int16,100\n1,rtd.2,int16,100\n"
    gateway, master = serve(first, f"[gateway]\nstate_dir = {tmp_path}/state\n" + bench())
    text = gateway.path.read_text()
    map_key(REGISTERS + first + "2,rtd.3,int16,100\n")
    assert gateway.reload(text)
    master.wait_for_register(2, 2325)
    for rows, message in [("2,rtd.3,int16,10\n", "csv:4: 'rtd.3 as int16 times 10 at register 2"),
                          ("", "would drop 'rtd.3 as"),
                          ("2,rtd.1,int16,100\n", "map.csv:4: 'rtd.1 as")]:
        map_key(REGISTERS + first + rows)
        assert not gateway.reload(text) and message in gateway.log()
    assert master.read(2, 1) == [2325]
    assert gateway.stop() == 0
    restart = lwgate("run", gateway.path)
    assert restart.returncode == 2 and "map.csv:4: " in restart.stderr
    assert "known addresses of a map" in restart.stderr and "known numbers" not in restart.stderr
    assert lwgate("check", "--accept", gateway.path).returncode == 0
    map_key(REGISTERS + first + "2,rtd.2,int16,100\n")
    assert lwgate("check", gateway.path).returncode == 2, "only that very map was approved"
    _, master = serve(first + "2,rtd.1,int16,100\n",
                      f"[gateway]\nstate_dir = {tmp_path}/state\n" + bench())
    master.wait_for_register(2, 2000)
    assert not (tmp_path / "state/accepted").exists()


@pytest.mark.parametrize("to_own", [True, False])
def test_a_change_between_the_standard_map_and_an_own_one_needs_approval(
        start, map_key, tmp_path, to_own):
    """Register 1000 has rtd.1 in the standard map, and rtd.2 in the other."""
    section, port = Operator.section("read-only")
    standard = f"[gateway]\nstate_dir = {tmp_path}/state\n" + bench() + section
    own = standard + map_key(REGISTERS + "1000,rtd.2,float32\n")
    before, after = (standard, own) if to_own else (own, standard)

    def await_value(text):
        master, value = Operator(port), 21.5 if text == own else 20
        wait_for(lambda: as_float(master.read(1000, 2)) == pytest.approx(value, abs=0.01))

    gateway = start(before)
    assert not gateway.reload(after)
    await_value(before)
    assert gateway.stop() == 0
    refusal = lwgate("check", gateway.path)
    assert refusal.returncode == lwgate("run", gateway.path).returncode == 2
    line = after.splitlines().index(own.splitlines()[-1] if to_own else section.splitlines()[0]) + 1
    assert re.search(rf":{line}: .*'the standard map'", refusal.stderr)
    assert "check --accept" in refusal.stderr
    assert lwgate("check", "--accept", gateway.path).returncode == 0
    gateway = start(after)
    await_value(after)
    assert gateway.reload(after) and not gateway.reload(before)


def test_the_standard_map_is_remembered_without_a_state_folder_or_its_section(start, map_key):
    registers, frames = Operator.section("read-only")[0], can_section()[0]
    gateway = start(bench() + registers + frames)
    assert gateway.reload(bench())
    assert not gateway.reload(bench() + registers + map_key(REGISTERS + "0,rtd.1,int16\n"))
    assert gateway.reload(bench() + registers + frames + map_key(FRAMES + "0x181,0,rtd.1,int16\n"))


def test_new_numbers_do_not_let_another_input_take_a_known_address(serve, tmp_path):
    site = f"[gateway]\nstate_dir = {tmp_path}/state\n" + bench()
    gateway, _ = serve("0,raw.1,float32\n", site + instrument("raw", "adc", 4, commands="0x0090"))
    gateway.path.write_text(gateway.path.read_text().replace("0x0090", "0x00A0"))
    assert lwgate("pin", gateway.path).returncode == 0
    assert not gateway.reload(gateway.path.read_text())
    assert "map.csv:2: 'raw.1 as float32 at register 0, from raw, a adc" in gateway.log()


def test_a_map_follows_its_channels_to_other_numbers(serve):
    gateway, master = serve("0,rtd.2,int16,100\n")
    text = gateway.path.read_text()
    assert gateway.reload(text.replace("period", "first_channel = 20000\nperiod"))
    master.wait_for_register(0, 2150)


def test_the_exports_and_the_status_page_give_the_addresses(serve, tmp_path):
    port = free_port()
    gateway, _ = serve("7,rtd.1,int16,100\n8,rtd.1:status,uint16\n131,io.dac1,float32,,,yes\n",
                       bench() + IO + f"[http]\nlisten = 127.0.0.1:{port}\n", "control")
    client = Client(f"127.0.0.1:{port}")
    assert client.channel("rtd.1")["addresses"]["modbus"] == (
        "unit 1; value as int16 times 100 at register 7; status as uint16 at register 8")
    assert "modbus" not in client.channel("rtd.2")["addresses"]
    rows = csv.DictReader(io.StringIO(lwgate("export", "modbus-csv", gateway.path).stdout))
    assert [[row[key] for key in ("name", "address", "integer_scale", "bad_value", "writable")]
            for row in rows] == [["rtd.1", "7", "100", "-32768", "no"],
                                 ["rtd.1:status", "8", "1", "", "no"],
                                 ["io.dac1", "131", "1", "", "yes"]]
    assert lwgate("export", "epics", gateway.path, "-o", tmp_path / "ioc").returncode == 0
    assert re.findall(r'AsynConfigure\("(\w+)", "LWGATE", 1, (\d+, \d+, \d+)',
                      (tmp_path / "ioc/st.cmd").read_text()) == [
        ("LWGATE_READ7", "4, 7, 2"), ("LWGATE_READ131", "4, 131, 2"),
        ("LWGATE_WRITE131", "16, 131, 2")]
    assert re.findall(r"@asyn[^\"]*", (tmp_path / "ioc/lwgate.db").read_text()) == [
        "@asyn(LWGATE_READ7,0,1)INT16", "@asyn(LWGATE_READ7,1,1)UINT16",
        "@asyn(LWGATE_READ131,0,1)FLOAT32_BE", "@asyn(LWGATE_WRITE131,0,1)FLOAT32_BE"]


def test_canmatrix_decodes_mapped_frames(start, map_key):
    section, port = can_section("refresh = 200ms\n" + map_key(
        FRAMES + "0x181,0,x,int16,100\n0x181,2,x:status,uint16\n0x181,4,x,float32\n"
        "0x18FF0001,0,rtd.2,float64\n0x182,1,rtd.3,uint8,100\n0x182,2,rtd.3:status,uint8\n"
        "0x182,3,bench:state,uint8\n"))
    gateway = start(bench() + constant("x", -21.5) + section)
    matrix, host = export_dbc(gateway.path), Host(port)
    signals = signals_of(matrix, 0x181, host.until(0x181, "9A F7"))
    assert float(signals["x"].phys_value) == float(signals["x__byte_4_"].phys_value) == -21.5
    assert signals["x_status"].named_value == "good" and signals["x_status_count"].raw_value > 0
    signal = signals_of(matrix, 0x18FF0001, host.until(0x18FF0001))["rtd_2"]
    assert float(signal.phys_value) == pytest.approx(21.5, abs=0.01)
    assert signal.signal.unit == "degC"
    signals = signals_of(matrix, 0x182, host.until(0x182))
    assert {name: each.signal.values[each.raw_value] for name, each in signals.items()} == {
        "rtd_3": "no value", "rtd_3_status": "out-of-range", "bench_state": "up"}
    assert signals["rtd_3"].phys_value > signals["rtd_3"].signal.max > 2.5


def test_deadband_and_channels(start, map_key):
    """The heartbeat's frame shows that time has passed, and the readings with it."""
    rows = (FRAMES + "0x181,0,rtd.1,float32\n0x182,0,rtd.2,float32\n"
            "0x183,0,gateway:heartbeat,uint16\n")
    section, port = can_section("refresh = never\npublish = change\nalerts = yes\n"
                                "channels = rtd.[12]\n" + map_key(rows))
    site = bench("50ms").replace("20 21.5 23.25", "20+noise(0.01) 21+noise(0.01) 22+noise(0.01)")
    text = site + section + "[channel rtd.1]\ndeadband = 1\n"
    gateway = start(text)
    host = Host(port)
    host.until(0x401, "01 00 01")
    host.until(0x183)
    seen, beats = set(), 0
    while beats < 2:
        identifier, data = host.next()
        beats += identifier == 0x183
        seen.add((identifier, data[0] if identifier == 0x401 else None))
    assert seen == {(0x182, None), (0x183, None), (0x401, 1)}
    map_key(rows + "0x181,4,rtd.1:status,uint8\n")
    assert gateway.reload(text + "alarm_high = 10\n[channel rtd.3]\nalarm_high = 10\n")
    frames = list(host.frames(1))
    assert [data for identifier, data in frames if identifier == 0x407] == [b"\x60\0\0\x21"]
    assert [data[4] for identifier, data in frames if identifier == 0x181][-1] == 0x21


def test_check_counts_mapped_frames_in_the_bus_load(tmp_path, map_key):
    result = check(tmp_path, bench("1s") + "[can]\nsocketcand = 29536\nbitrate = 10000\n"
                   "bus_share = 1\npublish = all\nchannels = rtd.1\nrefresh = 2s\n" + map_key(
                       FRAMES + "0x181,0,rtd.1,int16\n0x181,2,rtd.2,int16\n0x800,0,rtd.3,uint8\n"))
    # DATA takes 135 bits, and the mapped frames 95 and 90.
    assert "2 mapped frames and 1 published channels: bus load 3.20%" in result.stderr
    assert "  bus load 3.20% of 10000 bit/s: 2 mapped frames, 1 published" in result.stdout
    assert "every channel and mapped frame takes 3.2 s" in result.stderr
