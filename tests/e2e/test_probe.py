import os
import re
import subprocess

from harness import LWGATE, free_port, lwgate
from sites import device, driver


def test_a_driver(start, tmp_path):
    port = free_port()
    gateway = start(driver(listen=port, supplies="14.9 25 5 50 -15 10")
                    + device("a", "A2048", 2, cable=30)
                    + device("b", "A2053", 7, branch=1, cable=100)
                    + device("c", "A2045", 7, branch=10), flags=["--trace"])
    result = lwgate("probe", f"127.0.0.1:{port}")
    assert (result.returncode, result.stderr) == (0, "")
    assert re.findall(r"; (Socket .*): a device, about (.*) m", result.stdout) == [
        ("Socket 2", "30"), ("Socket 7, multiplexer branch 1", "100"),
        ("Socket 7, multiplexer branch 10", "7.5")]
    assert "+14.90 V at 25.0 mA" in result.stdout and "firmware 13" in result.stdout
    assert set(re.findall(r"type = ?(.*)", result.stdout)) == {"diagnostic", ""}
    (tmp_path / "found.conf").write_text(result.stdout)
    assert lwgate("acquire", tmp_path / "found.conf").returncode == 0

    table = lwgate("probe", "--csv", f"127.0.0.1:{port}").stdout
    assert table.splitlines()[:3] == ["name,type,driver,socket,branch,remarks",
                                      'lwdaq_2,,lwdaq,2,,"a device, about 30 m of cable"',
                                      'lwdaq_7_1,,lwdaq,7,1,"a device, about 100 m of cable"']
    (tmp_path / "found.csv").write_text(table)
    (tmp_path / "found.conf").write_text(
        result.stdout + "[instruments found]\ntable = found.csv\ntype = thermometer\n")
    assert "lwdaq_7_10.4" in lwgate("check", tmp_path / "found.conf").stdout

    last_job, selected = {}, 0
    for address, value in re.findall(r"byte_write 0x(..) 0x(..)", gateway.log()):
        assert address not in ("1d", "29")
        selected = int(value, 16) if address == "05" else selected
        if address == "03":
            assert value in ("01", "07", "09", "0b", "0d")
            last_job[selected] = value
    devices = {address: job for address, job in last_job.items() if address >= 16}
    assert len(devices) == 120 and all(address & 15 for address in devices)
    assert set(devices.values()) == {"07"}


def test_a_crate_with_a_password_and_progress(start, tmp_path):
    port = free_port()
    start(driver("a", "sim:rack", base="0x700000", listen=port, security_level=2, timing="instant")
          + driver("b", "sim:rack", base="0x12000000") + device("head", "A2053", 3, "b"))
    secret = tmp_path / 'a "secret" \\" ; '
    secret.write_text("LWDAQ\n")
    terminal, its_end = os.openpty()
    text = subprocess.check_output([LWGATE, "probe", "--base", "0x12000000", "--password-file",
                                    secret, f"127.0.0.1:{port}"], stderr=its_end,
                                   text=True, timeout=60)
    assert b"driver 2 of 2, socket 8 of 8" in os.read(terminal, 10000)
    assert re.findall("base = (.*)", text) == ["0x700000", "0x12000000"]
    assert ";driver = card_12000000\n;socket = 3" in text and "LWDAQ" not in text
    (tmp_path / "found.conf").write_text(text)
    assert lwgate("check", tmp_path / "found.conf").returncode == 0


def test_nothing_there():
    result = lwgate("probe", f"127.0.0.1:{free_port()}")
    assert (result.returncode, result.stdout) == (1, "") and "refused" in result.stderr
    assert lwgate("probe", "no such host!").returncode == 2


def test_a_zero_loop_time_is_a_head_with_no_known_length(start, tmp_path):
    port = free_port()
    start(driver(listen=port, timing="instant")
          + device("head", "A2053", 4, values=20, zero_loop="yes"))
    found = lwgate("probe", f"127.0.0.1:{port}").stdout
    assert "Socket 4: a loop time of zero, which is normal for an A2053" in found
    (tmp_path / "a.conf").write_text(
        re.sub(r"\n;(?! )", "\n", found).replace("type =\n", "type = adc\ncommands = 0x0800\n"))
    result = lwgate("acquire", tmp_path / "a.conf")
    assert result.returncode == 0 and "lwdaq_4.1" in result.stdout
