"""Two gateways on one driver."""
import pytest

from harness import HEAD, RTD, Gateway, free_port, lwgate, wait_for
from sites import device, driver, instrument, operate, real, serve

READ_RAM, POWER, OUTPUTS, NOT_ALLOWED = 5, 6, 8, 4
RIVAL = "another gateway runs this driver"


@pytest.fixture
def relay(start):
    """A simulator whose trace shows every request. Its `port` takes clients."""
    port = free_port()
    gateway = start(driver(listen=port) + HEAD + device("io", "A2057", 2, values=1),
                    flags=["--trace"])
    gateway.port = port
    return gateway


def site(relay, outputs, **keys):
    return (real(relay.port, **keys) + RTD + instrument("v", "voltmeter", 2, outputs=outputs)
            + instrument("a", "adc", 2, commands="0x10"))


def outputs_sent(relay):
    """The logic outputs in every word that the relay's clients sent to the head on socket 2."""
    sent, selected = [], None
    visits = [part for part in relay.log().split("# bench: ") if part.startswith("the client")]
    for line in "".join(visits).splitlines():
        selected = line[-4:] if line.startswith("byte_write 0x05") else selected
        if selected == "0x21" and line.startswith("byte_write 0x21"):
            sent.append(int(line[-1], 16))
        elif selected == "0x21" and line in ("byte_write 0x03 0x01", "byte_write 0x03 0x07"):
            sent.append(0)
    return sent


def test_the_later_gateway_leaves_power_and_outputs_alone_until_the_first_has_gone(start, relay):
    first = serve(start, site(relay, 5))
    first.wait_for_quality("v.1")
    later = serve(start, site(relay, 0, power="on", hold="always"))
    later.wait_for_quality("v.1", "stopped")
    later.wait_for_quality("rtd.1")
    assert later.channel("a.1")["quality"] == "stopped"
    assert later.get("/api/health")["rival"] and later.gateway.log().count(RIVAL) >= 1
    assert operate(later, POWER, value=2)[0] == NOT_ALLOWED
    assert operate(later, OUTPUTS, 1, value=3)[0] == NOT_ALLOWED
    first.wait_for_quality("v.1")
    assert not first.get("/api/health")["rival"]
    assert set(outputs_sent(relay)) == {5} and "byte_write 0x1d" not in relay.log()

    first.gateway.kill()
    wait_for(lambda: later.channel("v.1")["quality"] == "good", 40)
    assert not later.get("/api/health")["rival"] and "takes over" in later.gateway.log()
    assert outputs_sent(relay)[-1] == 0 and "byte_write 0x1d 0x01" in relay.log()


def test_neither_a_restart_nor_a_successor_is_a_rival(start, relay):
    first = serve(start, site(relay, 5))
    first.wait_for_quality("v.1")
    assert lwgate("acquire", first.gateway.path, "v").returncode == 0
    first.gateway.kill()
    for folder in (first.gateway.path.parent, first.gateway.path.parent / "successor"):
        again = Gateway(site(relay, 5) + first.section, folder)
        try:
            first.close()
            first.wait_for_quality("v.1")
            assert again.log() == ""
        finally:
            again.kill()
    assert set(outputs_sent(relay)) == {5}


def test_a_single_command_of_another_site_leaves_the_outputs_alone(start, relay, tmp_path):
    serve(start, site(relay, 5)).wait_for_quality("v.1")
    (tmp_path / "other.conf").write_text(site(relay, 0))
    result = lwgate("acquire", tmp_path / "other.conf")
    assert result.returncode != 0 and RIVAL in result.stderr
    assert "good" in next(line for line in result.stdout.splitlines() if line.startswith("rtd.1"))
    assert set(outputs_sent(relay)) == {5}


def test_a_gateway_whose_caller_keeps_reading_ram_is_not_taken_for_gone(start, relay):
    first = serve(start, site(relay, 5) + "period = 300ms\n")
    first.wait_for_quality("v.1")
    operate(first, READ_RAM, count=4)
    later = serve(start, site(relay, 0))
    wait_for(lambda: operate(first, READ_RAM, count=4) and
             later.channel("v.1")["quality"] != "waiting")
    assert later.channel("v.1")["quality"] == "stopped" and set(outputs_sent(relay)) == {5}
