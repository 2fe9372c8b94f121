"""One run of the whole gateway: its processes, the faults in force, and what must hold after every
step. A busy machine may delay anything, so each check waits for its condition."""
import contextlib
import os
import random
import re
import signal
import time
from pathlib import Path

import http_client
import shm_client
from buses import ACQUIRE, BUSES, Epics, Http, SharedMemory, Watcher
from harness import LWGATE, Gateway, free_port, lwgate
from history_audit import HistoryAudit
from installation import CYCLES, DRIVERS, LOCAL, REMOTE, Files, Layout, gateway_text, hardware_text
from machine_faults import HANGS, SOUND, SYNC_HANGS, MachineFaults
from sites import words

PATIENCE = float(os.environ.get("PATIENCE", 40))
MAX_STOP_SECONDS, MAX_CLOCK_ERROR = 5, 10
SANITIZER_REPORT = re.compile("Sanitizer|runtime error")
DONE, POWER, RUN, SERVICE, ON, OFF = 1, 6, 7, 10, 1, 2
# What `Trial.faults` says of a driver, of acquisition and of the history, beside a disk's faults.
SWITCHED_OFF, READER, WRITER = "switched off", "reader", "writer"


class Trial:
    def __init__(self, seed, folder, program=LWGATE):
        self.random, self.folder, self.program = random.Random(seed), folder, program
        self.files, self.machine, self.audit = Files(folder), MachineFaults(folder), HistoryAudit()
        self.relay_ports = {name: free_port() for name in REMOTE}
        self.addresses = {bus: bus.new_address() for bus in BUSES}
        self.client = http_client.Client(f"127.0.0.1:{self.addresses[Http]}", PATIENCE)
        self.layouts, self.settled = [], 0
        self.approved = None
        # By driver, disk or "acquisition": what is wrong with it, and the function that ends that.
        self.faults = {}
        self.out_of_service = None  # the name of an instrument
        self.hardware, self.watchers, self.gateway = {}, {}, None
        self.journal, self.serial = [], 0

    @property
    def layout(self):
        return self.layouts[self.settled]

    def note(self, text):
        self.journal.append(f"{time.time() - self.audit.began:7.3f} s  {text}")

    def note_choice(self, choice):
        self.journal[-1] += f" {choice}"

    def next_serial(self):
        self.serial += 1
        return self.serial

    def wait(self, condition, what):
        """`what` may be a function, which is asked only if the wait fails."""
        deadline = time.monotonic() + PATIENCE
        while True:
            self.check_alive()
            if result := condition():
                return result
            assert time.monotonic() < deadline, (
                f"{PATIENCE:g} s passed without {what() if callable(what) else what}")
            time.sleep(0.03)

    def happens_soon(self, condition, seconds=1):
        """For what only makes a step harder on the gateway, and need not happen."""
        deadline = time.monotonic() + seconds
        return self.wait(lambda: condition() or time.monotonic() > deadline, "time") and condition()

    # Faults

    def fault(self, subject):
        return self.faults.get(subject, (None,))[0]

    def recover(self, subject):
        self.faults.pop(subject)[1]()

    def break_disk(self, disk, fault):
        path = self.files.disks[disk]
        self.machine.set_disk(path, fault)
        self.faults[disk] = fault, lambda: self.machine.set_disk(path, SOUND)

    def hung_disks(self):
        return [disk for disk in self.files.disks if self.fault(disk) in (HANGS, SYNC_HANGS)]

    @contextlib.contextmanager
    def sound_disks(self, disks):
        """Those disks work for the moment."""
        disks = [disk for disk in disks if self.fault(disk) not in (None, READER, WRITER)]
        for disk in disks:
            self.machine.set_disk(self.files.disks[disk], SOUND)
        yield
        for disk in disks:
            self.machine.set_disk(self.files.disks[disk], self.fault(disk))

    def set_clock(self, offset):
        self.audit.note_clock(offset)
        self.machine.set_clock(offset)

    # Processes

    def begin(self):
        os.mkfifo(self.files.fifo)
        for name in REMOTE:
            self.start_hardware(name)
        self.offer(Layout())
        self.start()
        self.settle(self.audit.began, set())

    def start_hardware(self, name):
        self.hardware[name] = Gateway(hardware_text(name, self.relay_ports[name]),
                                      self.folder / name)

    def start(self):
        """With the last layout that was offered."""
        self.settled = len(self.layouts) - 1
        drafts = list(self.files.state.glob("*draft*"))
        if self.layout.history_limit:
            self.audit.starts.append(time.time())
        # No gateway can start without its state, and none promises to while a disk hangs.
        with self.sound_disks(["state", *self.hung_disks()]):
            self.gateway = Gateway(self.text(self.layout), self.folder / f"run{self.next_serial()}",
                                   self.program, env=self.machine.environment())
        self.watchers = {bus: Watcher(bus, address, self.layouts, lambda: self.settled)
                         for bus, address in self.addresses.items()}
        self.watchers[Http].on_sample = self.audit.note_served
        left = [draft.name for draft in drafts if draft.exists()]
        assert not left, f"the start left {left} in the state folder"
        self.operate(Http, words(ACQUIRE, self.layout.number_of("manual")))

    def end(self, how):
        """`how` is SIGTERM or SIGKILL. The clients go on until the signal is sent."""
        self.check_alive()
        for watcher in self.watchers.values():
            watcher.is_ending = True
        self.gateway.process.send_signal(how)
        if how == signal.SIGTERM:
            self.await_exit()
        self.gateway.kill()
        self.client.close()
        for watcher in self.watchers.values():
            watcher.join(PATIENCE)
        self.check_reports()
        if how == signal.SIGKILL or self.fault("history") not in (None, READER):
            self.audit.note_loss(self.audit.written_until)

    def await_exit(self):
        """The time in which the gateway waited for a processor does not count against it."""
        process = self.gateway.process

        def own_time():
            queued_ns = Path(f"/proc/{process.pid}/schedstat").read_text().split()[1]
            return time.monotonic() - int(queued_ns) / 1e9

        began = own_time()
        while (took := own_time() - began, process.poll())[1] is None:
            assert took <= MAX_STOP_SECONDS, f"SIGTERM did not end it in {MAX_STOP_SECONDS} s"
            time.sleep(0.02)
        assert process.returncode in ((0, 1) if self.hung_disks() else (0,)), (
            f"the exit status after SIGTERM is {process.returncode}")

    def restart(self, how, while_down=lambda: None):
        before = self.journal_entries()
        is_saved = how == signal.SIGTERM and not self.fault("state")
        self.end(how)
        while_down()
        self.start()
        if is_saved:
            after = {(entry["id"], entry["subject"]) for entry in self.journal_entries()
                     if entry["ended"]}
            lost = [entry for entry in before if (entry["id"], entry["subject"]) not in after]
            assert not lost, f"the restart lost, or left open, {lost}"
        if how == signal.SIGKILL or self.fault("state"):
            self.switch("acquisition", not self.fault("acquisition"), Http)
            for name in (name for name in (LOCAL, *REMOTE) if not self.is_unreachable(name)):
                self.switch(name, not self.fault(name), Http)
            for each in self.client.get("/api/instruments"):
                if each["name"] in self.layout.spares() and not each["in_service"]:
                    self.operate(Http, words(SERVICE, each["number"], value=ON))
        self.await_buses()
        self.audit.excuse(self.audit.written_until, self.audit.values)

    def close(self):
        """Ends whatever still runs, after a failure too."""
        for watcher in self.watchers.values():
            watcher.is_ending = True
        for process in filter(None, [self.gateway, *self.hardware.values()]):
            process.kill()
        self.client.close()
        if self.fault("history"):
            self.recover("history")
        for suffix in "", ".cmd":
            shm_client.path_of(self.addresses[SharedMemory] + suffix).unlink(missing_ok=True)

    # Operations

    def is_unreachable(self, driver_name):
        return self.fault(driver_name) not in (None, SWITCHED_OFF)

    def operate(self, bus, operation, target_name=None):
        """Tries again, as an operator would when a driver is busy or a reply is lost."""
        seen = []

        def succeeds():
            future = self.watchers[bus].submit(operation, target_name)
            self.wait(future.done, f"the end of {operation} on {bus.KIND}")
            seen.append(future.result())
            return seen[-1] == DONE

        self.wait(succeeds, lambda: f"success of {operation} on {bus.KIND}; codes {set(seen)}")

    def switch(self, subject, is_on, bus):
        """Periodic acquisition, or a driver's power."""
        value = ON if is_on else OFF
        self.operate(bus, words(RUN, value=value) if subject == "acquisition"
                     else words(POWER, self.driver_number(subject), value=value))

    @staticmethod
    def driver_number(name):
        """`local` comes last in the file, as the section of its bus."""
        return [*(each for each in DRIVERS if each != LOCAL), LOCAL].index(name)

    # Reloads

    def text(self, layout):
        return gateway_text(layout, self.files, self.relay_ports, self.addresses)

    def offer(self, layout):
        self.audit.note_layout(layout)
        self.layouts.append(layout)

    def approve(self, layout):
        self.gateway.path.write_text(self.text(layout))
        result = lwgate("check", "--accept", self.gateway.path)
        assert result.returncode == 0, result.stderr
        self.approved = layout.meanings()

    def send_reload(self, text):
        """Returns a function that gives "reloaded" or "reload refused", once the log has either."""
        gateway, start = self.gateway, len(self.gateway.log())
        gateway.path.write_text(text)
        gateway.process.send_signal(signal.SIGHUP)
        return lambda: next((outcome for outcome in ("reload refused", "reloaded")
                             if outcome in gateway.log()[start:]), None)

    def is_taken(self, text):
        outcome = self.send_reload(text)
        # A reload may wait for a disk that hangs, but measuring may not.
        needed = [disk for disk in self.hung_disks() if disk in ("state", "history")]
        if needed and not self.happens_soon(outcome):
            self.await_progress(self.progress_goals(["readings"]))
            with self.sound_disks(needed):
                self.wait(outcome, "the end of the reload")
        return self.wait(outcome, "the end of the reload") == "reloaded"

    def reload(self, layout):
        """Approves the layout if the gateway asks for that."""
        old, meanings, text = self.layout, layout.meanings(), self.text(layout)
        renumbers = any(meanings.get(number, meaning) != meaning
                        for number, meaning in old.meanings().items())
        if renumbers and meanings != self.approved:
            assert not self.is_taken(text), "a number got another meaning without approval"
        self.offer(layout)
        is_taken = not renumbers and self.is_taken(text)
        if not is_taken:
            self.approve(layout)
            is_taken = self.is_taken(text)
        if not is_taken:
            assert self.fault("state") or self.fault("history"), "a good file was refused"
            self.note("  refused because of the disk, and taken once that works")
            self.offer(old)
            self.settled = len(self.layouts) - 1
            self.await_buses()
            self.offer(layout)
            self.approve(layout)
            with self.sound_disks(["state", "history"]):
                assert self.is_taken(text), "a good file was refused"
        self.settled = len(self.layouts) - 1
        if layout.history_limit and not old.history_limit:
            self.audit.note_loss(self.audit.written_until)
        if bool(old.history_limit) != bool(layout.history_limit):
            self.audit.excuse(self.audit.written_until, self.audit.values)

    # What must hold after every step

    def check_alive(self):
        status = self.gateway.process.poll()
        assert status is None, f"the gateway ended with status {status}"
        for bus, watcher in self.watchers.items():
            if watcher.failure:
                raise AssertionError(f"{bus.KIND}: {watcher.failure!r}") from watcher.failure

    def check_reports(self):
        assert not SANITIZER_REPORT.search(self.gateway.log()), "a sanitizer has a report"
        for bus, watcher in self.watchers.items():
            assert not watcher.failure, f"{bus.KIND}: {watcher.failure!r}"
        damaged = [path.name for path in self.folder.glob("*.damaged")]
        assert not damaged, f"a sound history was renamed to {damaged}"

    def should_be_good(self, channel):
        """None if it depends on what has been acquired."""
        if channel.owner.period == "manual":
            return None
        return not (self.fault("acquisition") or self.fault(channel.owner.driver)
                    or channel.owner.name == self.out_of_service)

    def healthy_channels(self):
        """With all that a reload may change of them, so that a changed one compares unequal."""
        return {(channel, channel.owner.driver == LOCAL and self.layout.allow)
                for channel in self.layout.channels() if self.should_be_good(channel) is not False}

    def settle(self, began, healthy_before):
        self.await_buses()
        self.await_epics_time()
        self.await_journal()
        undisturbed = {channel.name for channel, _ in healthy_before & self.healthy_channels()}
        now = time.time()
        self.await_progress(self.progress_goals())
        self.audit.excuse(began, set(self.audit.values) - undisturbed)
        if self.layout.history_limit and not self.fault("history") and self.is_measuring():
            self.audit.written_until = now - 1
        self.check_history()
        self.check_reports()

    def await_buses(self):
        """Every bus shows each channel that it can reach, good or not as it should be."""
        since, channels = time.monotonic(), self.layout.channels()
        for bus, watcher in self.watchers.items():
            awaited = [channel for channel in channels
                       if bus.serves(channel) and self.should_be_good(channel) is not None]

            def all_shown():
                awaited[:] = [channel for channel in awaited
                              if watcher.shows(channel, since) != self.should_be_good(channel)]
                return not awaited and watcher.looked_at >= since

            self.wait(all_shown, lambda: f"{bus.KIND} answering, with the right quality for "
                      f"{[channel.name for channel in awaited]}")

    def journal_entries(self):
        return self.client.get("/api/journal?limit=100000")

    def await_journal(self):
        """Its open episodes are those of the drivers that are down and the channels in alarm."""
        def differences():
            down = {row["name"] for row in self.client.get("/api/drivers")
                    if row["state"] == "down"}
            alarms = {name for name, row in self.client.channels().items()
                      if row["alarm"] not in ("none", "invalid")}
            return (down | alarms) ^ {
                entry["subject"] for entry in self.journal_entries() if entry["ended"] is None
                and (entry["kind"] == "driver" or entry["severity"] in ("alarm", "warning"))}

        self.wait(lambda: not differences(), "a journal that agrees with the drivers and alarms")

    def await_epics_time(self):
        def error():
            sample, _ = self.watchers[Epics].latest["steady.1"]
            return sample.time - self.machine.now()

        if self.is_measuring():
            self.wait(lambda: abs(error()) < MAX_CLOCK_ERROR,
                      lambda: f"EPICS times following the clock; they are {error():+.0f} s off")

    def is_measuring(self):
        return not self.fault("acquisition")

    def progress(self):
        """A count for each kind of work that the faults in force must not stop."""
        if not self.is_measuring():
            return {}
        metrics = self.client.metrics("?match=")

        def total(counter):
            return sum(value for series, value in metrics.items()
                       if series.startswith(f"lwgate_{counter}_total"))

        counts = {"readings": self.client.channel("steady.1")["readings"]}
        for cycle in (cycle for cycle in CYCLES if not self.fault(cycle)):
            path = self.files.results[cycle]
            counts[f"results of {cycle}"] = path.stat().st_size if path.exists() else 0
            counts[f"runs of {cycle}"] = len(list(self.files.runs[cycle].glob("*.txt")))
            counts[f"{cycle}.runs"] = self.client.channel(f"{cycle}.runs")["value"] or 0
        if not self.fault("images") and not self.fault(LOCAL):
            counts["saved pictures"] = total("images_saved")
        if self.layout.history_limit and not self.fault("history"):
            counts["batches of history"] = total("history_batches")
        return counts

    def progress_goals(self, kinds=None):
        # A batch that was already on its way does not show that the latest readings are written.
        return {kind: count + (2 if kind == "batches of history" else 1)
                for kind, count in self.progress().items() if not kinds or kind in kinds}

    def await_progress(self, goals):
        def lacking():
            counts = self.progress()
            return [kind for kind, goal in goals.items() if counts[kind] < goal]

        self.wait(lambda: not lacking(), lambda: f"more {lacking()}")

    def check_history(self):
        is_in_file = bool(self.layout.history_limit)
        if self.fault("history") in (HANGS, SYNC_HANGS):
            return
        if self.fault("history"):
            self.audit.check(self.client, "steady.1", is_in_file)
            return
        for channel in self.layout.channels():
            self.wait(lambda: self.audit.check(self.client, channel.name, is_in_file),
                      f"the history of {channel.name}")
