"""The outputs of the A2057 and the A2081, seen from the head's side."""
import shutil

import pytest

from harness import ROOT, lwgate, wait_for
from lwdaq_client import Client
from sites import device, driver, instrument, operate, real, section, serve, simulator
from test_traces import command_words

ACQUIRE, POWER, OUTPUTS, ANALOG = 1, 6, 8, 9
DONE, BAD_REQUEST, NOT_GOOD = 1, 3, 8
VOLTS_PER_CODE = 0.02
WIRED = device("wired", "A2057", 2, volts_per_code=VOLTS_PER_CODE)


def voltmeter(codes="10 128", **keys):
    return instrument("io", "voltmeter", 2, analog_outputs=codes, **{"period": "manual", **keys})


def codes_at_head(port):
    """Through the wires from the outputs to the inputs, with words that keep the head awake."""
    with Client(port) as direct:
        return [round(direct.volts(0x21, word) / VOLTS_PER_CODE) for word in (0x90, 0xA0)]


def codes_shown(client):
    assert operate(client, ACQUIRE)[0] == DONE
    rows = client.channels()
    codes = [rows[f"io.dac{n}"]["value"] for n in (1, 2)]
    assert [rows[f"io.{n}"]["value"] / VOLTS_PER_CODE for n in (1, 2)] == pytest.approx(codes,
                                                                                        abs=0.1)
    return codes


def traced_words(tmp_path, text):
    (tmp_path / "a.conf").write_text(driver(timing="instant") + text)
    result = lwgate("acquire", "--trace", tmp_path / "a.conf")
    assert result.returncode == 0, result.stderr
    return command_words(result.stderr), dict(line.split()[:2]
                                              for line in result.stdout.splitlines())


@pytest.mark.parametrize("sequence", ["lwgate", "makers"])
def test_the_words_are_those_of_the_makers_scripts(tmp_path, sequence):
    words, _ = traced_words(tmp_path, WIRED + voltmeter("177 2", outputs=5, sequence=sequence))
    assert all(word & 0x8F == 0x85 for word in words), "awake, with its logic outputs"
    assert words[0] == 0x0185
    expected = []
    for select, code in ((0x0400, 177), (0x0800, 2)):
        expected += [0x6C80, 0x6080 + select]
        for bit in f"0000{code:08b}0000":
            expected += [0x8000 * int(bit) + word + select for word in (0x4080, 0x0080)]
        expected += [0x4080]
    assert [word & ~15 for word in words[1:71]] == expected


def test_an_a2081_has_its_own_words_and_eight_outputs(tmp_path):
    words, values = traced_words(
        tmp_path, device("head", "A2081", 2, values="3.3 -1", gain=0.9)
        + instrument("io", "voltmeter", 2, head="A2081", outputs=0xA5)
        + instrument("wave", "waveform", 2, head="A2081", element=2))
    assert set(words) == {0xA500, 0xA588, 0xA5B8, 0xA598, 0xA5A8}
    assert [float(values[name]) for name in ("io.1", "io.2", "io.out", "wave.mean")] == \
        pytest.approx([3.3, -1, 0xA5, -0.9], abs=0.001)


def test_codes_hold_across_readings_reloads_and_restarts(start, tmp_path):
    port = simulator(start, WIRED)
    others = (instrument("raw", "adc", 2, commands="0x10", period="50ms")
              + instrument("plain", "voltmeter", 2, period="50ms"))
    site = section("gateway", state_dir=tmp_path / "state") + real(port)
    client = serve(start, site + voltmeter() + others)
    assert codes_shown(client) == [10, 128]
    assert operate(client, ANALOG, element=1, value=200)[0] == DONE
    assert client.channel("io.dac1")["value"] == 200
    assert operate(client, ANALOG, element=2, value=0)[0] == DONE
    assert operate(client, OUTPUTS, value=3)[0] == DONE
    assert "output 1, code 200" in client.gateway.log()
    wait_for(lambda: client.channel("raw.1")["value"] == pytest.approx(4, abs=0.001))

    assert client.gateway.reload(site + voltmeter(gain=1) + client.section)
    assert codes_shown(client) == [200, 0]
    assert client.gateway.stop() == 0
    assert codes_at_head(port) == [200, 0]

    with Client(port) as direct:
        direct.volts(0x21, 0)
    client = serve(start, site + voltmeter())
    wait_for(lambda: codes_at_head(port) == [200, 0], what="the codes, without a reading")
    assert client.gateway.reload(site + voltmeter("10 77") + client.section)
    wait_for(lambda: codes_at_head(port) == [200, 77], what="the edit of the file")
    assert codes_shown(client) == [200, 77]


def test_codes_return_after_power_and_after_the_head_was_unplugged(start):
    client = serve(start, driver() + WIRED + voltmeter(period="100ms")
                   + section("fault", kind="unplugged", device="wired", duration="500ms"))
    client.wait_for_quality("io.dac2", "no-device")
    wait_for(lambda: client.channel("io.2")["value"] == pytest.approx(2.56, abs=0.001))
    assert operate(client, POWER, value=2)[0] == DONE
    client.wait_for_quality("io.dac2", "stopped")
    assert operate(client, ANALOG, element=1, value=20)[0] == NOT_GOOD
    assert client.channel("io.dac1")["quality"] == "stopped"
    assert operate(client, POWER, value=1)[0] == DONE
    assert codes_shown(client) == [20, 128]


def test_the_journal_shows_an_output_that_did_not_reach_its_head(start):
    client = serve(start, driver() + WIRED + voltmeter()
                   + instrument("gone", "voltmeter", 3, period="manual"))
    assert [operate(client, OUTPUTS, target, value=5)[0] for target in (1, 0)] == [NOT_GOOD, DONE]
    texts = {entry["subject"]: entry["text"] for entry in client.get("/api/journal")
             if entry["kind"] == "operation"}
    assert texts["gone"].startswith("failed (the head does not answer")
    assert texts["io"].startswith("operation 8 (outputs)")


def test_bad_requests_change_nothing(start):
    client = serve(start, driver(timing="instant") + WIRED + voltmeter()
                   + instrument("plain", "voltmeter", 3, period="manual"))
    for target, element, value in [(0, 0, 0), (0, 3, 1), (0, 0x101, 1), (0, 1, 256), (1, 1, 1)]:
        assert operate(client, ANALOG, target, element=element, value=value)[0] == BAD_REQUEST
    assert operate(client, OUTPUTS, value=16)[0] == BAD_REQUEST
    assert codes_shown(client) == [10, 128]
    assert "plain.dac1" not in client.channels()


def test_stored_codes_open(start, tmp_path):
    shutil.copytree(ROOT / "tests/stored/state-1-analog", tmp_path / "state")
    client = serve(start, section("gateway", state_dir=tmp_path / "state")
                   + driver(timing="instant") + WIRED + voltmeter())
    assert codes_shown(client) == [200, 128]


@pytest.mark.parametrize("keys, complaint", [
    ({"analog_outputs": 5}, "give a code for each"),
    ({"analog_outputs": "0 256"}, "analog_outputs"),
    ({"analog_outputs": "0 1", "head": "A2081"}, "an A2081 has none"),
    ({"gain": 11, "head": "A2081"}, "only the gain 1"),
    ({"outputs": 16}, "from 0 to 15")])
def test_mistakes_are_named(tmp_path, keys, complaint):
    (tmp_path / "a.conf").write_text(driver() + instrument("io", "voltmeter", 2, **keys))
    result = lwgate("check", tmp_path / "a.conf")
    assert result.returncode == 2 and complaint in result.stderr


@pytest.mark.parametrize("kind", ["modbus-csv", "epics", "dbc"])
def test_the_codes_are_in_every_export(tmp_path, kind):
    (tmp_path / "a.conf").write_text(driver() + voltmeter() + section("modbus", listen=15020)
                                     + section("can", interface="vcan0", node=0x40))
    folder = ["-o", tmp_path / "ioc"] if kind == "epics" else []
    result = lwgate("export", kind, tmp_path / "a.conf", *folder)
    text = result.stdout + "".join(path.read_text() for path in tmp_path.glob("ioc/*"))
    assert "dac1" in text and "dac2" in text, result.stderr
