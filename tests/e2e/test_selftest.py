"""`lwgate selftest` as its user runs it. tests/unit/test_selftest.c has the false assumptions."""
from harness import HEAD, RTD, lwgate
from sites import device, driver, instrument, operate, real, section, serve, simulator
from test_outputs import ANALOG, DONE, OUTPUTS, WIRED, codes_at_head, voltmeter
from test_traces import jobs_in

WORDLESS_JOBS = (11, 13)


def test_it_switches_no_power_and_changes_no_output(start, tmp_path):
    port = simulator(start, HEAD + WIRED + device("stranger", "A2057", 6), relay_password="s3cret")
    site = (section("gateway", state_dir=tmp_path / "state")
            + real(port, power="on", password="s3cret") + voltmeter() + RTD
            + instrument("raw", "adc", 2, commands="0x10"))
    client = serve(start, site)
    assert operate(client, OUTPUTS, value=9)[0] == DONE
    assert operate(client, ANALOG, element=1, value=200)[0] == DONE
    assert client.gateway.stop() == 0

    (tmp_path / "a.conf").write_text(site.replace("10 128", "10 5"))
    result = lwgate("selftest", "--trace", "--empty-socket", 8, tmp_path / "a.conf")
    report = result.stdout
    assert report.count("confirmed     Our sequence reads as the makers' does") == 3, report
    assert "confirmed     An empty socket" in report and "1. Put a shorting plug" in report
    # A loaded machine can lengthen jobs, but nothing else may be refuted.
    refuted = [line for line in report.splitlines() if line.startswith("  refuted")]
    assert all("Jobs take" in line for line in refuted) and result.returncode == len(refuted)
    assert "s3cret" not in report + result.stderr

    assert "byte_write 0x1d" not in result.stderr
    jobs = jobs_in(result.stderr)
    assert {registers[5] for _, registers in jobs if registers[5] >= 16} == {0x21, 0x41, 0x81}
    assert all(job == 10 and registers[33] & 0x8F == 0x89 for job, registers in jobs
               if registers[5] == 0x21 and job not in WORDLESS_JOBS)
    assert codes_at_head(port) == [200, 128]


def test_a_refuted_assumption_fails_it(tmp_path):
    (tmp_path / "a.conf").write_text(driver(timing="instant", quirk="narrow-range") + HEAD + RTD)
    result = lwgate("selftest", tmp_path / "a.conf")
    assert result.returncode == 1 and "refuted       An open sensor" in result.stdout


def test_a_socket_in_use_is_not_taken_for_empty(tmp_path):
    (tmp_path / "a.conf").write_text(driver() + RTD)
    result = lwgate("selftest", "--empty-socket", 4, tmp_path / "a.conf")
    assert result.returncode == 2 and "instrument rtd uses it" in result.stderr
