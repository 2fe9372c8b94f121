"""The history file: its cost with 48,000 channels once it is full, and the time to read a year."""
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import BUILD
from http_sites import large_site, thermometer
from rig import Verdicts, memory_mb, percent_of_a_core, processes, processor_seconds
from sites import driver, section

HOUR, DAY, YEAR = 3600, 86400, 365 * 86400
BATCH, PERIOD = 30, 40  # 48,000 channels at this period make 1,200 readings a second


def fill(file, channels, begin, end, period, batch):
    """Returns the processor time that it took, and the bytes that it wrote."""
    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    output = subprocess.check_output(
        [BUILD / "bench/history_fill", file, *map(str, (channels, begin, end, period, batch))])
    return used() - before, int(output)


def read_a_year(verdicts, title, client, name):
    def once():
        began = time.perf_counter()
        reply = client.request("GET", f"/api/channels/{name}/history?from={time.time() - YEAR}")
        return time.perf_counter() - began, reply.json()

    before = processor_seconds(client.gateway.process.pid)
    times, answers = zip(*(once() for _ in range(5)))
    used = (processor_seconds(client.gateway.process.pid) - before) / 5
    assert answers[0][-1][0] - answers[0][0][0] > 0.98 * YEAR
    verdicts.add(f"{title}, ms for a year of one channel", 1000 * statistics.median(times),
                 most=100,
                 detail=f"{len(answers[0])} points, {1000 * used:.0f} ms of processor time")


def small_site(verdicts, file):
    now = int(time.time())
    fill(file, 1, now - YEAR, now - 6 * HOUR, 1, 6 * HOUR)
    _, written = fill(file, 10, now - HOUR, now, 1, BATCH)
    print(f"10 channels at 1 Hz: {24 * written / 1e6:.0f} MB written a day")
    with processes() as run:
        client = run(driver() + thermometer("t0", period="manual") + section("history", file=file))
        read_a_year(verdicts, "A reading a second", client, "t0.1")


def large_site_with_a_full_file(verdicts, file):
    now = int(time.time())
    fill(file, 48000, now - YEAR, now - 3 * HOUR, 8 * HOUR, DAY)
    fill(file, 48000, now - 3 * HOUR, now - HOUR, PERIOD, 8 * BATCH)
    seconds, written = fill(file, 48000, now - HOUR, now, PERIOD, BATCH)
    print(f"48,000 channels: {24 * written / 1e9:.1f} GB written a day")
    site = large_site(f"{PERIOD}s", devices=True)
    with processes() as run, ThreadPoolExecutor() as pool:
        clients = [run(site + section("history", file=file)), run(site)]
        time.sleep(3)
        live, without = pool.map(lambda each: percent_of_a_core(each.gateway, PERIOD), clients)
        # So short a run meets little thinning, so that of the simulated hour is added to it.
        thinning = 100 * seconds / HOUR
        verdicts.add("48,000 channels with history, % of one core", live + thinning, most=10,
                     detail=f"{without:.2f}% without history; writing and thinning {thinning:.2f}%")
        assert clients[0].counter("history_readings") >= 1000 * BATCH
        read_a_year(verdicts, "48,000 channels", clients[0], "t2400.5")
        memory = [memory_mb(client.gateway, "VmHWM") for client in clients]
        print(f"48,000 channels: {memory[0] - memory[1]:.0f} MB more memory")
    verdicts.add("48,000 channels, MB in the file", file.stat().st_size / 1e6, most=500)


def main():
    verdicts = Verdicts()
    with tempfile.TemporaryDirectory() as folder:
        small_site(verdicts, Path(folder) / "small.db")
        large_site_with_a_full_file(verdicts, Path(folder) / "large.db")
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
