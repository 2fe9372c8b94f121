"""Compares the history with what the gateway served, and with what the test did to it.

Times here are those of the true wall clock. What a wrong clock has touched is judged only by its
values: both the time for which it was wrong, and the times that it showed."""
import bisect
import collections
import csv
import http.client
import math
import time

Row = collections.namedtuple("Row", "time quality low high readings")
# A busy machine may cause these at any time.
LOAD_QUALITIES = "stale", "link-down"
# In seconds. Times in memory are rounded down to a tick.
SAME_TIME, MEMORY_TICK, CLOCK_MARGIN = 0.003, 0.11, 0.5


def read_history(client, name, start=0):
    """The rows, or None if the gateway answers with an error."""
    try:
        reply = client.request("GET", f"/api/channels/{name}/history.csv?from={start:.3f}")
    except http.client.IncompleteRead:
        client.close()
        return None
    if reply.status >= 500:
        return None
    assert reply.status == 200, reply
    return [Row(float(row["time"]), row["quality"], float(row["min"] or "nan"),
                float(row["max"] or "nan"), int(row["readings"] or 0))
            for row in csv.DictReader(reply.body.decode().splitlines())]


class HistoryAudit:
    def __init__(self):
        self.began = time.time()
        self.values = collections.defaultdict(set)  # by name: each (value, tolerance) it has had
        self.served = collections.defaultdict(list)  # by name: the times of its good readings
        self.written_until = self.began
        self.lost = []  # (from, to) of readings that the file need not have
        self.excuses = []  # (from, to, names) of channels that may have a gap
        self.starts = []  # when a gateway was started on a file that another had left
        self.clocks = []  # [from, to, offset] of each wrong clock
        self.offset = 0

    # What happened

    def note_layout(self, layout):
        for channel in layout.channels():
            self.values[channel.name].add((channel.value, channel.tolerance))

    def note_served(self, sample):
        """Not a formula's value, which a reload may work out again under its old time. Nor a
        reading from before the last step of the clock, since its time may have moved."""
        times, right_since = self.served[sample.key], self.clocks[-1][1] if self.clocks else 0
        if (sample.is_good and "." in sample.key and right_since < sample.time <= time.time()
                and sample.time not in times[-1:]):
            times.append(sample.time)

    def note_clock(self, offset):
        self.offset = offset
        if self.clocks:
            self.clocks[-1][1] = min(self.clocks[-1][1], time.time())
        if offset:
            self.clocks.append([time.time(), math.inf, offset])

    def note_loss(self, since):
        self.lost.append((since, time.time()))

    def excuse(self, since, names):
        self.excuses.append((since, time.time(), set(names)))

    def is_doubtful(self, start, end=None):
        return any(first + shift - CLOCK_MARGIN <= (end or start)
                   and start <= min(last, time.time()) + shift + CLOCK_MARGIN
                   for first, last, offset in self.clocks for shift in (0, offset))

    # The checks

    def check(self, client, name, is_in_file):
        """Returns False if the gateway answered with an error, which is better than a part."""
        # The newest reading may still be on its way to the history.
        served = self.served[name][:-1]
        rows = read_history(client, name)
        if rows is None:
            return False
        self.check_values(name, rows)
        if is_in_file:
            self.check_gaps(name, rows)
            self.check_served(name, rows, served)
            self.check_downtimes(name, rows)
        else:
            # In memory, all times move with the clock.
            self.check_gaps(name, [row._replace(time=row.time - self.offset) for row in rows])
        return True

    def check_values(self, name, rows):
        assert all(a.time < b.time for a, b in zip(rows, rows[1:])), f"{name}'s times do not rise"
        for row in rows:
            assert row.quality != "good" or all(
                any(abs(extreme - value) <= tolerance for value, tolerance in self.values[name])
                for extreme in (row.low, row.high)), (
                f"the history of {name} has a value that is not its own: {self.show(row)}")

    def check_gaps(self, name, rows):
        for before, row in zip(rows, rows[1:]):
            if before.quality == "good" and row.quality not in ("good", *LOAD_QUALITIES):
                assert self.is_doubtful(before.time, row.time) or any(
                    name in names and start - MEMORY_TICK <= row.time <= end
                    for start, end, names in self.excuses), (
                    f"the history of {name} has a false gap: {self.show(row)}")

    def check_served(self, name, rows, served):
        times = [row.time for row in rows]

        def is_held(moment):
            # Times must rise, so a reading that was measured before a gap began, and arrived
            # after that, is kept just behind the gap's start.
            for row in rows[bisect.bisect_left(times, moment - SAME_TIME):]:
                if row.quality == "good":
                    return row.readings == 1 and row.time <= moment + SAME_TIME
                moment = row.time
            return False

        missing = [moment for moment in served
                   if not is_held(moment) and not self.is_doubtful(moment)
                   and not any(start <= moment <= end for start, end in self.lost)]
        assert not missing, (
            f"the history of {name} lacks {len(missing)} readings that were served from "
            f"{missing[0] - self.began:.3f} s to {missing[-1] - self.began:.3f} s; near the first "
            f"it has {[self.show(row) for row in rows if abs(row.time - missing[0]) < 0.5]}")

    def check_downtimes(self, name, rows):
        for before, row in zip(rows, rows[1:]):
            for start in self.starts:
                if before.time < start < row.time and not self.is_doubtful(before.time, row.time):
                    assert before.quality != "good" or row.quality != "good", (
                        f"the history of {name} has no gap for the restart between "
                        f"{self.show(before)} and {self.show(row)}")

    def check_range_inside_gap(self, client, name):
        """A range that begins in the last gap must show that gap."""
        rows = read_history(client, name) or []
        gaps = [(gap, after) for gap, after in zip(rows, rows[1:])
                if gap.quality != "good" and after.time - gap.time > 0.1
                and not self.is_doubtful(gap.time, after.time)]
        for gap, after in gaps[-1:]:
            part = read_history(client, name, (gap.time + after.time) / 2)
            assert part is None or part[0].quality == gap.quality, (
                f"a range of {name} that begins inside {self.show(gap)} opens with "
                f"{self.show(part[0])}")

    def show(self, row):
        return f"{row.quality} {row.low} at {row.time - self.began:.3f} s"
