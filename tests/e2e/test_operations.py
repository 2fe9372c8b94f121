"""The nine operations, in what does not depend on the bus."""
import threading

import pytest

import http_client
from harness import HEAD, RTD, free_port, wait_for
from lwdaq_client import Client, mean_volts
from sites import BCAM_PAIR, device, driver, instrument, operate, real, serve, simulator

ACQUIRE, JOB, READ, WRITE, RAM, POWER, RUN, OUTPUTS = range(1, 9)
DONE, BAD_REQUEST, NOT_ALLOWED, LINK_DOWN, TIMED_OUT, BUSY, NOT_GOOD = 1, 3, 4, 5, 6, 7, 8
KEEP, CLAMP_OFF, LOAD_ONLY = 1, 2, 4
SITE = driver() + HEAD + RTD + "period = 0\n"


def test_bad_requests_reach_no_hardware(start):
    client = serve(start, driver() + HEAD + RTD + "period = manual\n")
    for kind, fields in [
            (0, {}), (9, {}), (ACQUIRE, {"target": 1}), (JOB, {}),
            (JOB, {"device": 0x40, "job": 7}),
            (JOB, {"device": 0x91, "job": 7}), (JOB, {"device": 0x41, "job": 14}),
            (JOB, {"device": 0x41, "job": 16}), (JOB, {"device": 0x41, "job": 1, "type": 10}),
            (JOB, {"device": 0x41, "job": 13, "delay": 16000001}),
            (JOB, {"device": 0x41, "job": 13, "delay": 0xFFFFFFFF, "count": 0xFFFFFFFF}),
            (JOB, {"device": 0x41, "job": 3, "type": 4, "count": 3}),
            (JOB, {"device": 0x41, "job": 7, "flags": 8}), (JOB, {"target": 1, "device": 0x41}),
            (READ, {"job": 64}), (WRITE, {"job": 63, "value": 256}), (RAM, {}),
            (RAM, {"count": (1 << 20) + 1}), (POWER, {}), (POWER, {"value": 3}),
            (POWER, {"device": 0x91, "value": 2}), (RUN, {}), (OUTPUTS, {"value": 1})]:
        assert operate(client, kind, **fields) == (BAD_REQUEST, b""), (kind, fields)
    assert client.counter("relay_steps") == 0


def test_a_job_ends_with_its_device_asleep_unless_kept(start):
    client = serve(start, SITE)
    sample = {"device": 0x41, "job": 11, "count": 4}
    assert mean_volts(operate(client, JOB, value=0x8080, **sample)[1]) == pytest.approx(2.4,
                                                                                        abs=0.01)
    assert operate(client, JOB, **sample) == (DONE, bytes(8))
    assert operate(client, JOB, device=0x41, job=10, value=0x00A0, flags=KEEP) == (DONE, b"")
    kept = operate(client, JOB, flags=KEEP, **sample)[1]
    assert mean_volts(kept) == pytest.approx(-0.99, abs=0.01)
    assert operate(client, RAM, count=8) == (DONE, kept)
    assert operate(client, JOB, **sample) == (DONE, bytes(8))
    assert operate(client, JOB, value=0x8080, flags=LOAD_ONLY, **sample) == (DONE, bytes(8))


def test_a_forgotten_keep_ends_by_itself(start):
    port = simulator(start, HEAD + device("other", "A2053", 2))
    client = serve(start, real(port) + RTD + "period = 100ms\n")
    client.wait_for_quality("rtd.1")
    assert operate(client, JOB, device=0x21, job=10, value=0x8080, flags=KEEP)[0] == DONE
    client.wait_for_quality("rtd.1", "stale")
    client.wait_for_quality("rtd.1")
    assert operate(client, READ, flags=KEEP)[0] == DONE
    assert operate(client, RAM, count=8) == (TIMED_OUT, b""), "those bytes are another's"
    with Client(port) as direct:
        assert direct.volts(0x21) == 0


def test_a_refusal_in_a_sequence_is_not_forgotten(start):
    client = serve(start, SITE)
    assert operate(client, JOB, device=0x41, job=11, value=0x8080, flags=KEEP)[0] == DONE
    assert [operate(client, RAM, count=count)[0] for count in (0, 2)] == [BAD_REQUEST, TIMED_OUT]


def test_an_acquire_ends_on_a_waveform_that_never_gets_its_block(start):
    client = serve(start, driver(link_rate=340000) + BCAM_PAIR + device("io", "A2057", 2)
                   + instrument("w", "waveform", 2) + instrument("a", "camera", 5, period=0)
                   + instrument("b", "camera", 5, period=0))
    assert [operate(client, ACQUIRE)[0] for _ in range(2)] == [DONE, DONE]


def test_a_picture_by_hand(start):
    client = serve(start, SITE + BCAM_PAIR)
    camera = {"device": 0x51, "type": 2, "element": 2}
    for fields in ({"job": 2, "count": 3, **camera},
                   {"device": 0x81, "job": 6, "type": 2, "element": 3, "delay": 80},
                   {"job": 5, **camera}):
        assert operate(client, JOB, flags=KEEP, **fields)[0] == DONE
    code, pixels = operate(client, JOB, job=3, **camera)
    assert (code, len(pixels), max(pixels)) == (DONE, 83936, 179)


def test_a_job_that_never_ends_times_out_and_the_driver_goes_on(start):
    client = serve(start, SITE + device("port", "A2060", 6, text="abc"))
    read = {"device": 0x61, "job": 3, "type": 3, "value": 0x00D0}
    assert operate(client, JOB, count=3, **read) == (DONE, b"abc")
    assert operate(client, JOB, count=4, **read) == (TIMED_OUT, b"")
    assert operate(client, ACQUIRE)[0] == DONE


def test_requests_do_not_starve_periodic_work(start):
    client = serve(start, SITE)
    flooding = True

    def flood():
        own = http_client.Client(client.address)
        while flooding:
            assert operate(own, JOB, device=0x11, job=13, delay=400000)[0] == DONE

    threads = [threading.Thread(target=flood) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        wait_for(lambda: client.counter("engine_operations") > 3)
        before = client.counter("engine_acquisitions")
        wait_for(lambda: client.counter("engine_acquisitions") > before + 5)
    finally:
        flooding = False
        for thread in threads:
            thread.join()


def test_acquire_tells_good_from_not_good_and_link_down(start):
    client = serve(start, driver() + real(free_port(), "dead") + HEAD + RTD + "period = manual\n"
                   + instrument("empty", "thermometer", 1)
                   + instrument("far", "thermometer", 1, "dead"))
    assert client.channel("rtd.1")["quality"] == "waiting"
    assert [operate(client, ACQUIRE, i)[0] for i in range(3)] == [DONE, NOT_GOOD, LINK_DOWN]
    assert operate(client, READ, 1)[0] == LINK_DOWN


def test_power(start):
    client = serve(start, driver() + device("head", "A2053", 4, values="20 21.5 23", repeater="yes",
                                            drift="no")
                   + RTD + "period = 1h\n" + device("near", "A2053", 2, values=1)
                   + instrument("near", "thermometer", 2, elements=1, period="1h"))
    loop = {"job": 9, "device": 0x41}
    client.wait_for_quality("near.1")
    assert operate(client, POWER, value=2)[0] == DONE
    assert {row["quality"] for row in client.channels().values()} == {"stopped"}
    assert (operate(client, ACQUIRE)[0], operate(client, JOB, **loop)[1]) == (NOT_GOOD, b"\x7d")
    assert operate(client, POWER, value=1)[0] == DONE
    client.wait_for_quality("near.1")

    assert operate(client, POWER, device=0x41, value=2)[0] == DONE
    assert [client.channel(name)["quality"] for name in ("rtd.1", "near.1")] == ["stopped", "good"]
    assert operate(client, JOB, **loop)[0] == NOT_ALLOWED
    assert operate(client, POWER, device=0x41, value=1)[0] == DONE
    client.wait_for_quality("rtd.1")
    reply = client.operate(operation="power", target="bench", socket=4, branch=2, value="off")
    assert reply.json()["remark"] == "the whole socket was switched, with all its branches"
    client.wait_for_quality("rtd.1", "stopped")
    assert client.gateway.log().count("(power) on bench, socket 4 with all its branches, off") == 2
    assert "http, 127.0.0.1" in client.gateway.log()


def test_stop_and_run(start):
    client = serve(start, driver() + HEAD + RTD + "period = 50ms\n")
    client.wait_for_quality("rtd.1")
    assert operate(client, RUN, value=2)[0] == DONE
    assert client.channel("rtd.1")["quality"] == "stopped"
    before = client.counter("engine_acquisitions")
    assert operate(client, ACQUIRE)[0] == DONE
    client.wait_for_quality("rtd.1", "stopped")
    assert client.counter("engine_acquisitions") == before + 1
    assert operate(client, RUN, value=1)[0] == DONE
    client.wait_for_quality("rtd.1")


def test_a_stop_is_refused_for_one_driver_but_not_for_a_word_left_in_a_mailbox(start):
    client = serve(start, driver() + driver("other") + HEAD + RTD + "period = 50ms\n")
    client.wait_for_quality("rtd.1")
    for named in [{"target": "bench"}, {"target": "other"}, {"target": 1}, {"socket": 4}]:
        reply = client.operate(operation="run", value="off", **named)
        assert reply.status == 400 and "all drivers at once" in reply.json()["error"]
    assert client.channel("rtd.1")["quality"] != "stopped"
    assert operate(client, RUN, 1, value=2)[0] == DONE
    assert client.channel("rtd.1")["quality"] == "stopped"
    assert "operation 7 (run) on the gateway, all drivers, off" in client.gateway.log()


def test_a_stop_may_name_the_only_driver(start):
    client = serve(start, driver(number=3) + HEAD + RTD + "period = 50ms\n")
    assert client.operate(operation="run", value="off", target="bench").status == 200
    assert client.channel("rtd.1")["quality"] == "stopped"
    assert client.operate(operation="run", value="on", target=3).status == 200
    client.wait_for_quality("rtd.1")


def test_outputs_are_in_every_word_sent_to_the_head(start):
    client = serve(start, driver() + device("io", "A2057", 2, values=1)
                   + instrument("v", "voltmeter", 2, outputs=3, period="100ms")
                   + instrument("a", "adc", 2, commands="0x10", period="100ms"), flags=["--trace"])
    client.wait_for_quality("a.1")
    assert operate(client, OUTPUTS, value=9)[0] == DONE
    assert client.channel("v.out")["value"] == 9
    assert [operate(client, ACQUIRE, i)[0] for i in range(2)] == [DONE, DONE]
    assert client.gateway.stop() == 0
    lines = client.gateway.log().splitlines()
    outputs = [line[-1] for line in lines if line.startswith("byte_write 0x21")]
    assert outputs == sorted(outputs) and set(outputs) == {"3", "9"}
    assert not {f"byte_write 0x03 0x0{job}" for job in (1, 7, 9)} & set(lines)
