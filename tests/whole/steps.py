"""What may befall the gateway. A new kind of step is a function here, under `@step`.

A step draws only from `trial.random`, and never by what the gateway answers, so that a seed gives
the same steps again. Its keyword arguments let a script fix what it would draw. A fault lasts
until `recover` ends it, so faults pile up and meet the steps that follow."""
import collections
import contextlib
import re
import signal
import socket
import sqlite3
import time

from buses import ACQUIRE, BUSES, Http
from harness import lwgate
from history_audit import read_history
from http_client import Client
from installation import CYCLE_NUMBERS, CYCLES, EVERYONE, LOCAL, ONE_HOST, REMOTE, Thermometer
from machine_faults import FULL, HANGS, READ_ERRORS, SYNC_HANGS
from sites import section, words
from trial import MAX_CLOCK_ERROR, OFF, ON, PATIENCE, READER, SERVICE, SWITCHED_OFF, WRITER

Step = collections.namedtuple("Step", "run weight is_possible")
STEPS = {}
HOUR, DAY = 3600, 86400
CLOCK_OFFSETS = [sign * size for size in (1, 5, 2 * HOUR, 400 * DAY) for sign in (1, -1)]
SIGNALS = {"term": signal.SIGTERM, "kill": signal.SIGKILL}
MAX_FAULTS = 3
TIME_TO_ASK = 0.4  # A request that comes later only makes its step easier.
READ_REGISTER, KEEP = 3, 1


def step(weight, when=lambda trial: True):
    def register(function):
        STEPS[function.__name__] = Step(function, weight, when)
        return function
    return register


def draw(trial, given, choices):
    choice = trial.random.choice(list(choices)) if given is None else given
    trial.note_choice(getattr(choice, "KIND", choice))
    return choice


def any_bus(trial, operation):
    return draw(trial, None, [bus for bus in BUSES if operation in bus.OPERATIONS])


def may_break(trial, subjects):
    if len(trial.faults) >= MAX_FAULTS:
        return []
    return [subject for subject in subjects if not trial.fault(subject)
            and (subject != "history" or trial.layout.history_limit)]


# Edits of the instruments. Each returns the new layout, or the same if it has nothing to work on.

def any_input(trial, layout, driver):
    return draw(trial, None, [(name, socket_number) for name, socket_number in layout.free_inputs()
                              if driver in (None, name)])


def add(trial, layout, driver=None, number=None):
    if not layout.free_inputs():
        return layout
    serial = trial.next_serial()
    number = draw(trial, number and int(number), [None] * 3 + layout.free_pins())
    new = Thermometer(f"n{serial}", *any_input(trial, layout, driver), 3000 + 10 * serial,
                      pin=number)
    return layout.changed(instruments=(*layout.instruments, new))


def remove(trial, layout, name=None):
    if not layout.spares():
        return layout
    name = draw(trial, name, layout.spares())
    return layout.changed(
        instruments=tuple(each for each in layout.instruments if each.name != name))


def move(trial, layout, name=None, driver=None):
    """To another socket or driver, where it has other values under the same names."""
    if not (layout.spares() and layout.free_inputs()):
        return layout
    name = draw(trial, name, layout.spares())
    driver, socket_number = any_input(trial, layout, driver)
    return layout.with_instrument(name, driver=driver, socket=socket_number)


def swap(trial, layout, one=None, other=None):
    order, names = list(layout.instruments), layout.names()
    one = draw(trial, one, names)
    other = draw(trial, other, [name for name in names if name != one])
    i, j = names.index(one), names.index(other)
    order[i], order[j] = order[j], order[i]
    return layout.changed(instruments=tuple(order))


def pin(trial, layout):
    return layout.with_instrument(draw(trial, None, layout.names()),
                                  pin=draw(trial, None, [None, *layout.free_pins()]))


EDITS = {edit.__name__: edit for edit in (add, remove, move, swap, pin)}


def edited(trial, edits):
    """`edits` is such as "swap t1 t2, add east", or None to draw up to three."""
    layout = trial.layout
    edits = edits or ",".join(trial.random.choices(list(EDITS), k=trial.random.randint(1, 3)))
    for name, *arguments in map(str.split, edits.split(",")):
        trial.note_choice(f"[{name}]")
        layout = EDITS[name](trial, layout, *arguments)
    return layout


# Reloads

@step(14)
def reload(trial, edits=None):
    trial.reload(edited(trial, edits))


@step(1)
def reload_unchanged(trial, times=None):
    for _ in range(draw(trial, times, [1, 5])):
        trial.reload(trial.layout)


@step(1, lambda trial: not trial.fault("state"))
def pin_every_number(trial):
    trial.gateway.path.write_text(trial.text(trial.layout))
    result = lwgate("pin", trial.gateway.path)
    assert result.returncode == 0, result.stderr
    assert trial.is_taken(trial.gateway.path.read_text()), "the pinned file was refused"


@step(1, lambda trial: not trial.fault("state"))
def spread_over_files(trial):
    """The same layout from an included file, a template, tables and a numbers file."""
    folder = trial.gateway.path.parent

    def as_table(match):
        keys, cells = zip(*(line.split(" = ") for line in match[2].splitlines()))
        (folder / f"{match[1]}.csv").write_text(
            f"name;{';'.join(keys)}\n{match[1]};{';'.join(cells)}\n")
        return section("instruments", match[1], table=f"{match[1]}.csv", template="air")

    gateway, rest = trial.text(trial.layout).split("\n[", 1)
    (folder / "rest.part").write_text("[" + re.sub(
        r"\[instrument (\S+)\]\ntype = thermometer\n((?:\w.*\n)+)", as_table, rest))
    (folder / "numbers.conf").unlink(missing_ok=True)
    text = (f"{gateway}\ninclude = *.part\nnumbers_file = numbers.conf\n"
            + section("template", "air", type="thermometer"))
    trial.gateway.path.write_text(text)
    result = lwgate("pin", trial.gateway.path)
    assert result.returncode == 0, result.stderr
    assert trial.is_taken(text), "the same site in several files was refused"


@step(1)
def rehearse(trial):
    """The same file, beside the real gateway, whatever is wrong with its drivers and disks."""
    folder = trial.folder / f"rehearsal{trial.next_serial()}"
    folder.mkdir()
    path = folder / "site.conf"
    path.write_text(trial.text(trial.layout))
    result = lwgate("acquire", "--simulate", "--keep", folder, path, *CYCLES)
    assert result.returncode == 0, result.stderr
    for cycle in CYCLES:
        assert [kept for kept in folder.glob(f"simulated-*-{cycle}.txt") if kept.read_text()]
    result = lwgate("run", "--simulate", "--keep", folder, path)
    assert result.returncode == 1 and "in use" in result.stderr, result.stderr


@step(2)
def change_formula(trial):
    """That of the manual instrument, so that only the reload works the new value out."""
    trial.operate(Http, words(ACQUIRE, trial.layout.number_of("manual")))
    began = time.time()
    trial.reload(trial.layout.with_instrument("manual", addend=3000 + 10 * trial.next_serial()))
    value = trial.client.channel("manual-sum")["value"]

    def is_held():
        rows = read_history(trial.client, "manual-sum") or []
        return any(abs(row.high - value) < 0.01 for row in rows)

    if (value and trial.layout.history_limit and not trial.fault("history")
            and not trial.audit.is_doubtful(began - 1, time.time())):
        trial.wait(is_held, "the history holding a value that the reload worked out")


@step(2)
def narrow_allow(trial):
    """A client of each listener comes from an address that is then no longer allowed."""
    began = time.time()
    trial.reload(trial.layout.changed(allow=EVERYONE))
    with contextlib.ExitStack() as stack:
        outsiders = {bus.KIND: stack.enter_context(socket.create_connection(
            ("127.0.0.1", trial.addresses[bus]), PATIENCE, ("127.0.0.2", 0)))
            for bus in BUSES if bus.IS_TCP}
        trial.reload(trial.layout.changed(allow=ONE_HOST))

        def still_open():
            return [kind for kind, outsider in outsiders.items() if is_open(outsider)]

        trial.wait(lambda: not still_open(), lambda: f"the closing of outsiders on {still_open()}")
    trial.audit.excuse(began, [channel.name for channel in trial.layout.channels()
                               if channel.owner.driver == LOCAL])


def is_open(connection):
    connection.setblocking(False)
    try:
        return connection.recv(65536) != b""
    except BlockingIOError:
        return True
    except ConnectionError:
        return False


@step(2, lambda trial: trial.layout.history_limit)
def change_limit(trial):
    limits = [limit for limit in ("50M", "500M", "2G") if limit != trial.layout.history_limit]
    trial.reload(trial.layout.changed(history_limit=draw(trial, None, limits)))


@step(2, lambda trial: not trial.fault("history"))
def move_history(trial):
    """From the file to memory, or back."""
    limit = None if trial.layout.history_limit else "500M"
    trial.note_choice("to the file" if limit else "to memory")
    trial.reload(trial.layout.changed(history_limit=limit))


@step(1)
def name_a_fifo(trial):
    text = trial.text(trial.layout) + section("channel", "steady.2", table_file=trial.files.fifo)
    assert not trial.is_taken(text), "a FIFO was taken as a table"


# Operations

@step(3)
def acquire(trial):
    bus = any_bus(trial, ACQUIRE)
    name = draw(trial, None, ["manual", *(cycle for cycle in CYCLES if not trial.fault(cycle))])
    number = CYCLE_NUMBERS.get(name) or trial.layout.number_of(name)
    channel = f"{CYCLES.get(name, name)}.1"
    before = trial.client.channel(channel)["readings"]
    trial.operate(bus, words(ACQUIRE, number), name)
    trial.wait(lambda: trial.client.channel(channel)["readings"] > before, f"a reading of {name}")


@step(5, lambda trial: trial.layout.spares())
def leave_pending(trial, name=None, then=None):
    """Every bus asks for an instrument whose driver is reserved. Then come edits, or a restart."""
    name = draw(trial, name, trial.layout.spares())
    then = draw(trial, then, [f"remove {name}", f"move {name}, remove", f"move {name}, pin",
                              f"swap {name}", "restart"])
    driver = trial.layout.instruments[trial.layout.number_of(name)].driver
    with contextlib.closing(Client(trial.client.address, PATIENCE)) as holder:
        def hold(flags):
            if not trial.fault(driver):
                holder.operate(words=words(READ_REGISTER, trial.driver_number(driver), flags=flags))

        hold(KEEP)
        futures = [trial.watchers[bus].acquire(trial.layout, name)
                   for bus in BUSES if ACQUIRE in bus.OPERATIONS]
        time.sleep(TIME_TO_ASK)
        if then == "restart":
            return restart(trial)
        trial.reload(edited(trial, then))
        hold(0)
    trial.wait(lambda: all(future.done() for future in futures), "the end of every operation")


@step(3, lambda trial: may_break(trial, ["acquisition"]))
def stop_acquisition(trial):
    switch_off(trial, "acquisition")


@step(2, lambda trial: trial.layout.spares())
def take_out_of_service(trial):
    """The switch follows its instrument to another number, and is then undone."""
    began, name = time.time(), draw(trial, None, trial.layout.spares())

    def switch(value):
        operation = words(SERVICE, trial.layout.number_of(name), value=value)
        trial.operate(any_bus(trial, SERVICE), operation, name)
        trial.out_of_service = name if value == OFF else None

    switch(OFF)
    trial.reload(edited(trial, f"swap {name}"))
    owned = [channel.name for channel in trial.layout.channels() if channel.owner.name == name]
    assert not any(trial.client.channel(each)["in_service"] for each in owned), "it is in service"
    trial.await_buses()
    switch(ON)
    trial.await_buses()
    trial.audit.excuse(began, owned)


@step(1, lambda trial: not trial.faults)
def hang_a_head(trial):
    """It comes back by a power cycle. Meanwhile another head's alarm waits for its delay."""
    began, text, last_id = time.time(), trial.text(trial.layout), trial.journal_entries()[0]["id"]

    def measures_well():
        acquire = words(ACQUIRE, trial.layout.number_of("manual"))
        trial.watchers[Http].submit(acquire, None).result(PATIENCE)
        return trial.client.channel("manual.1")["quality"] == "good"

    def is_in_journal(kind, subject):
        return any(each["id"] > last_id and (each["kind"], each["subject"]) == (kind, subject)
                   for each in trial.journal_entries())

    asked = time.monotonic()
    assert trial.is_taken(text + section("fault", "upset", kind="hung", device="calm-2")
                          + section("channel", "steady.2", alarm_high=0, alarm_delay="1500ms"))
    trial.wait(lambda: not measures_well(), "the head hanging")
    trial.wait(lambda: trial.client.channel("steady.2")["alarm"] == "high", "the alarm")
    assert time.monotonic() - asked > 1, "the alarm did not wait for its delay"
    trial.wait(measures_well, "the head answering again")
    assert is_in_journal("recovery", "manual"), "the journal lacks the power cycle"
    assert trial.is_taken(text)
    trial.await_buses()
    trial.audit.excuse(began, trial.audit.values)


def switch_off(trial, subject):
    bus = any_bus(trial, READ_REGISTER)
    trial.switch(subject, False, bus)
    trial.faults[subject] = SWITCHED_OFF, lambda: trial.switch(subject, True, bus)


# Drivers

@step(1, lambda trial: may_break(trial, [LOCAL, *REMOTE]))
def power_off(trial):
    switch_off(trial, draw(trial, None, may_break(trial, [LOCAL, *REMOTE])))


@step(3, lambda trial: may_break(trial, REMOTE))
def driver_down(trial, name=None):
    name = draw(trial, name, may_break(trial, REMOTE))
    trial.hardware[name].kill()
    trial.faults[name] = "down", lambda: trial.start_hardware(name)


@step(1, lambda trial: may_break(trial, REMOTE))
def driver_stops(trial, name=None):
    name = draw(trial, name, may_break(trial, REMOTE))
    process = trial.hardware[name].process
    process.send_signal(signal.SIGSTOP)
    trial.faults[name] = "stopped", lambda: process.send_signal(signal.SIGCONT)


# Clocks

def next_offset(trial, offset):
    """A wrong clock is mostly corrected, since only then can the history be judged."""
    is_wrong = trial.machine.clock_offset() != 0
    return draw(trial, offset, CLOCK_OFFSETS + [0] * (30 if is_wrong else 0))


@step(3)
def step_clock(trial, offset=None):
    trial.set_clock(next_offset(trial, offset))


@step(6, lambda trial: trial.machine.clock_offset())
def correct_clock(trial):
    trial.set_clock(0)


@step(2)
def boot_with_clock(trial, offset=None, how=None):
    offset = next_offset(trial, offset)
    trial.restart(SIGNALS[draw(trial, how, SIGNALS)], lambda: trial.set_clock(offset))


@step(2, lambda trial: trial.is_measuring() and not trial.fault("history")
      and not trial.machine.clock_offset())
def ask_for_recent_history(trial):
    def latest():
        reply = trial.client.request("GET", "/api/channels/steady.1/history")
        return reply.json()[-1][0] - time.time() if reply.status == 200 and reply.json() else DAY

    trial.wait(lambda: abs(latest()) < MAX_CLOCK_ERROR,
               lambda: f"the history ending in the present; it ends {latest():+.0f} s from it")
    trial.audit.check_range_inside_gap(trial.client, "steady.1")
    in_milliseconds = f"/api/channels/steady.1/history?from={time.time() * 1000:.0f}"
    assert trial.client.request("GET", in_milliseconds).status == 400


# Disks, and other programs

@step(8, lambda trial: may_break(trial, trial.files.disks))
def break_disk(trial, disk=None, fault=None):
    disk = draw(trial, disk, may_break(trial, trial.files.disks))
    path = trial.files.disks[disk]
    hits = trial.machine.hits(path)
    trial.break_disk(disk, draw(trial, fault, [FULL, HANGS, HANGS, SYNC_HANGS, READ_ERRORS]))
    trial.happens_soon(lambda: trial.machine.hits(path) > hits)


def stuck_outputs(trial):
    """The disks to which the gateway is trying in vain to write."""
    return [disk for disk in ("history", "images", "north") if trial.fault(disk) in (FULL, HANGS)
            and trial.is_measuring() and not (disk == "images" and trial.fault(LOCAL))]


@step(2, stuck_outputs)
def await_complaint(trial):
    def is_named(disk):
        if disk == "history":
            return not trial.client.metrics("?match=")['lwgate_bus_healthy{bus="history"}']
        return str(trial.files.disks[disk]) in trial.gateway.log()

    for disk in stuck_outputs(trial):
        trial.wait(lambda: is_named(disk), f"a word about the disk of {disk}")


@step(3, lambda trial: may_break(trial, ["history"]))
def hold_history(trial, role=None):
    role = draw(trial, role, [READER, WRITER])
    database = sqlite3.connect(trial.files.history, timeout=PATIENCE, isolation_level=None)
    trial.faults["history"] = role, database.close
    database.execute("BEGIN" if role == READER else "BEGIN EXCLUSIVE")
    database.execute("SELECT count(*) FROM series").fetchall()


@step(1, lambda trial: may_break(trial, ["history"]) and trial.is_measuring())
def back_up_history(trial):
    """By the calls of the manual's `.backup`, while the gateway writes."""
    with (contextlib.closing(sqlite3.connect(trial.files.history, timeout=PATIENCE)) as database,
          contextlib.closing(sqlite3.connect(":memory:")) as copy):
        database.backup(copy)
        assert copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert ("steady.1",) in copy.execute("SELECT name FROM series").fetchall()


@step(1)
def hang_the_log(trial):
    """It lasts only for this step, since the other steps read the log."""
    path = trial.gateway.log_path
    hits = trial.machine.hits(path)

    def log_an_operation():
        trial.switch("acquisition", not trial.fault("acquisition"), Http)
        return trial.machine.hits(path) > hits

    with trial.machine.disk(path, HANGS):
        trial.wait(log_an_operation, "a line for the log")
        trial.await_buses()
        trial.await_progress(trial.progress_goals(["readings"]))


@step(14, lambda trial: trial.faults)
def recover(trial, subject=None):
    trial.recover(draw(trial, subject, sorted(trial.faults)))


# Ends

@step(5)
def restart(trial, how=None):
    trial.restart(SIGNALS[draw(trial, how, SIGNALS)])


@step(2, lambda trial: not trial.fault("state"))
def end_during_reload(trial, how=None, state=None):
    """With "sync hangs", the signal comes while the new numbering is still a draft."""
    layout, how = edited(trial, "add"), draw(trial, how, SIGNALS)
    trial.approve(layout)
    trial.offer(layout)
    hits = trial.machine.hits(trial.files.state)
    if draw(trial, state, ["sound", SYNC_HANGS]) == SYNC_HANGS:
        trial.break_disk("state", SYNC_HANGS)
    trial.send_reload(trial.text(layout))
    pause = trial.random.uniform(0, 0.03)
    trial.happens_soon(lambda: trial.machine.hits(trial.files.state) > hits,
                       2 if trial.fault("state") else pause)
    trial.restart(SIGNALS[how], lambda: trial.fault("state") and trial.recover("state"))
