"""How little of the hardware's time the gateway wastes. The simulator is a process of its own,
with real job timing and a limited link."""
import statistics
import sys
import time

from harness import free_port
from lwdaq_client import ADDRESS, DEVICE, TYPE, Client
from rig import Verdicts, counter_rate, processes
from sites import BCAM_PAIR, device, driver, instrument, real
from test_traces import replay

SLOW_LINK, FAST_LINK = 160000, 340000
HEAD = device("head", "A2053", 4, values="20 21.5 23.25 18.125")
FOUR_ELEMENTS = instrument("t", "thermometer", 4, period=0)


def simulate(run, devices=HEAD, **keys):
    port = free_port()
    return run(driver(listen=port, link_rate=SLOW_LINK, **keys) + devices), port


def busy_share(verdicts):
    for round_trip in ("0", "2ms"):
        with processes() as run:
            relay, port = simulate(run, round_trip=round_trip)
            client = run(real(port) + "".join(instrument(f"t{branch}", "thermometer", 4, period=0,
                                                         branch=branch) for branch in (1, 2, 3)))
            client.wait_for_quality("t3.1")
            share = counter_rate(relay, "simulator_busy_seconds", 12) * 100
            verdicts.add(f"relay busy, % of the time, round trip {round_trip}", share, least=97)


def makers_reading(client):
    """Their twelve blocks, without the pauses that their program adds."""
    client.write(DEVICE, 0x41)
    client.write(TYPE, 0)
    client.write(ADDRESS, 0, 4)
    for element in (0x0880, 0x1080, 0x2080, 0x4080):
        for word in (0x8080, element, 0x00A0):
            client.command(word)
            client.job(13, 8000)
            client.job(11, 155, 339)
    client.job(7)
    client.fetch(12 * 680)


def median_seconds(action, count):
    def once():
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(count))


def thermometer(verdicts):
    with processes() as run:
        _, port = simulate(run)
        with Client(port) as direct:
            theirs = median_seconds(lambda: makers_reading(direct), 15)
        ours = 1 / counter_rate(run(real(port) + FOUR_ELEMENTS))
    verdicts.add("thermometer, times the makers' rate", theirs / ours, least=1.8,
                 detail=f"{ours * 1000:.1f} ms beside {theirs * 1000:.1f} ms")


def bcam_readings(track, seconds):
    """The mean time between readings, and the last positions."""
    with processes() as run:
        _, port = simulate(run, BCAM_PAIR)
        client = run(real(port)
                     + instrument("b", "bcam", 5, source_socket=8, period=0, track=track))
        client.wait_for_quality("b.1.x")
        mean = 1 / counter_rate(client, seconds=seconds)
        return mean, [row["value"] for row in client.channels().values()]


def tracking(verdicts):
    """Tracked readings are timed long enough to take in two of the whole pictures among them."""
    (full, places), (tracked, again) = bcam_readings("no", 4), bcam_readings("yes", 20.2)
    verdicts.add("tracked BCAM reading, times as fast as a full one", full / tracked, least=4,
                 detail=f"a mean of {tracked * 1000:.0f} ms beside {full * 1000:.0f} ms")
    verdicts.add("tracked centroid's difference, um",
                 max(abs(a - b) for a, b in zip(places, again)), most=0.1)


def thermometer_rate(drivers):
    """`drivers` has a port and the keys of a simulated driver for each."""
    with processes() as run:
        run("".join(driver(f"d{i}", listen=port, **keys)
                    + device(f"h{i}", "A2053", 4, f"d{i}", values="20 21 22 23")
                    for i, (port, keys) in enumerate(drivers)))
        client = run("".join(
            real(port, f"d{i}", **{key: keys[key] for key in keys if key != "address"})
            + instrument(f"t{i}", "thermometer", 4, f"d{i}", period=0)
            for i, (port, keys) in enumerate(drivers)))
        client.wait_for_quality(f"t{len(drivers) - 1}.1")
        rate = counter_rate(client)
        assert client.gateway.log() == ""
        return rate


def many_relays(verdicts):
    one, all = (thermometer_rate([(free_port(), {"link_rate": SLOW_LINK}) for _ in range(count)])
                for count in (1, 100))
    verdicts.add("100 relays, times the rate of one", all / one, least=95,
                 detail=f"{all:.0f} readings/s beside {one:.2f}")


def crate(verdicts):
    """Drivers taken in turn give the rate of one driver that is read again and again."""
    port = free_port()
    drivers = [(port, {"address": "sim:rack", "base": hex(0x80000 * i), "link_rate": FAST_LINK})
               for i in range(1, 21)]
    one, all = thermometer_rate(drivers[:1]), thermometer_rate(drivers)
    verdicts.add("crate of 20 drivers, times the rate of drivers in turn", all / one, least=4.5,
                 detail=f"{all:.1f} readings/s beside {one:.1f}")


def through_listen(verdicts):
    with processes() as run:
        _, direct = simulate(run, HEAD + BCAM_PAIR)
        _, behind = simulate(run, HEAD + BCAM_PAIR)
        front = free_port()
        run(real(behind, listen=front))
        for trace in ("thermometer", "bcam"):
            alone, through = (median_seconds(lambda: replay(port, trace), 9)
                              for port in (direct, front))
            verdicts.add(f"the makers' {trace} through listen, % slower",
                         100 * (through / alone - 1),
                         most=5, detail=f"{through * 1000:.1f} ms beside {alone * 1000:.1f} ms")


def main():
    verdicts = Verdicts()
    for measure in (busy_share, thermometer, tracking, many_relays, crate, through_listen):
        if measure.__name__ in sys.argv or len(sys.argv) == 1:
            measure(verdicts)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
