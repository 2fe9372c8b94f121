"""The memory that a full journal takes, at the default journal_limit."""
import sys
import tempfile

from harness import bench
from rig import Verdicts, memory_mb, processes
from sites import section

MOST_MB = 8
NOTE_BYTES = [10, 400]  # short entries, and those with the longest note


def fill(client, note_bytes):
    """Makes entries until the oldest are dropped. Returns how many are kept."""
    made = 0
    while not client.counter("journal_dropped"):
        for made in range(made + 1, made + 201):
            client.operate(operation="run", value="on", note=f"{made:0{note_bytes}}")
    return client.counter("journal_entries") - client.counter("journal_dropped")


def measure(note_bytes):
    with tempfile.TemporaryDirectory() as state, processes() as run:
        text = section("gateway", state_dir=state) + bench("manual")
        client = run(text)
        empty = memory_mb(client.gateway)
        kept = fill(client, note_bytes)
        full = memory_mb(client.gateway) - empty
        client.gateway.stop()
        again = run(text).gateway
        reread, peak = memory_mb(again) - empty, memory_mb(again, "VmHWM") - empty
    print(f"journal: {kept:.0f} entries with notes of {note_bytes} bytes add {full:.1f} MB; "
          f"after a restart {reread:.1f} MB, with a peak of {peak:.1f} MB")
    return max(full, reread, peak)


def main():
    verdicts = Verdicts()
    verdicts.add("a full journal, MB added", max(map(measure, NOTE_BYTES)), most=MOST_MB)
    return verdicts.exit_status()


if __name__ == "__main__":
    sys.exit(main())
