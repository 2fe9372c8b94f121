"""What may befall the gateway. A new kind of step is a function here, under `@step`.

A step draws only from `trial.random`, and never by what the gateway answers, so that a seed gives
the same steps again. Its keyword arguments let a script fix what it would draw. A fault lasts
until `recover` ends it, so faults pile up and meet the steps that follow."""
import collections
import contextlib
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
from trial import MAX_CLOCK_ERROR, PATIENCE, READER, SWITCHED_OFF, WRITER

Step = collections.namedtuple("Step", "run weight is_possible")
STEPS = {}
HOUR, DAY = 3600, 86400
CLOCK_OFFSETS = [sign * size for size in (2, 2 * HOUR, 400 * DAY) for sign in (1, -1)]
SIGNALS = {"term": signal.SIGTERM, "kill": signal.SIGKILL}
MAX_FAULTS = 3
READ_REGISTER, KEEP = 3, 1


def step(weight, when=lambda trial: True):
    def register(function):
        STEPS[function.__name__] = Step(function, weight, when)
        return function
    return register


def draw(trial, given, choices):
    choice = trial.random.choice(list(choices)) if given is None else given
    trial.note(f"  {getattr(choice, 'KIND', None) or getattr(choice, 'name', choice)}")
    return choice


def named(trial, name):
    return name and trial.layout.instruments[trial.layout.number_of(name)]


def any_bus(trial, operation):
    return draw(trial, None, [bus for bus in BUSES if operation in bus.OPERATIONS])


def has_spares(trial):
    return trial.layout.spares()


def has_free_inputs(trial):
    return trial.layout.free_inputs()


def may_break(trial, subjects):
    if len(trial.faults) >= MAX_FAULTS:
        return []
    return [subject for subject in subjects if not trial.fault(subject)
            and (subject != "history" or trial.layout.history_limit)]


# Reloads

def with_one_more(trial, pin=None):
    serial = trial.next_serial()
    place = draw(trial, None, trial.layout.free_inputs())
    new = Thermometer(f"n{serial}", *place, addend=3000 + 10 * serial, pin=pin)
    return trial.layout.changed(instruments=(*trial.layout.instruments, new))


def without(trial, unwanted):
    return trial.layout.changed(
        instruments=tuple(each for each in trial.layout.instruments if each != unwanted))


@step(1)
def reload_unchanged(trial, times=None):
    for _ in range(draw(trial, times, [1, 5])):
        trial.reload(trial.layout)


@step(4, has_free_inputs)
def add(trial, pin=None):
    trial.reload(with_one_more(trial, draw(trial, pin, [None] * 3 + trial.layout.free_pins())))


@step(2, has_spares)
def remove(trial):
    trial.reload(without(trial, draw(trial, None, trial.layout.spares())))


@step(2, lambda trial: has_spares(trial) and has_free_inputs(trial))
def move(trial):
    """To another socket or driver, where it has other values under the same names."""
    moved = draw(trial, None, trial.layout.spares())
    driver, socket_number = draw(trial, None, trial.layout.free_inputs())
    trial.reload(trial.layout.with_instrument(moved, driver=driver, socket=socket_number))


@step(4)
def swap(trial, one=None, other=None):
    order = list(trial.layout.instruments)
    one = draw(trial, named(trial, one), order)
    other = draw(trial, named(trial, other), [each for each in order if each != one])
    i, j = order.index(one), order.index(other)
    order[i], order[j] = other, one
    trial.reload(trial.layout.changed(instruments=tuple(order)))


@step(2)
def pin(trial):
    pinned = draw(trial, None, trial.layout.instruments)
    number = draw(trial, None, [None, *trial.layout.free_pins()])
    trial.reload(trial.layout.with_instrument(pinned, pin=number))


@step(1, lambda trial: not trial.fault("state"))
def pin_every_number(trial):
    trial.gateway.path.write_text(trial.text(trial.layout))
    result = lwgate("pin", trial.gateway.path)
    assert result.returncode == 0, result.stderr
    assert trial.is_taken(trial.gateway.path.read_text()), "the pinned file was refused"


@step(2)
def change_formula(trial):
    """That of the manual instrument, so that only the reload works the new value out."""
    trial.operate(Http, words(ACQUIRE, trial.layout.number_of("manual")))
    began = time.time()
    trial.reload(trial.layout.with_instrument(named(trial, "manual"),
                                              addend=3000 + 10 * trial.next_serial()))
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
    trial.note(f"  to {'the file' if limit else 'memory'}")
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


@step(3, has_spares)
def leave_pending(trial, then=None):
    """Every bus asks for an instrument whose driver is reserved, and the gateway changes."""
    target = draw(trial, None, trial.layout.spares())
    then = draw(trial, then, ["remove", "remove", "swap", "restart"])
    number = trial.driver_number(target.driver)
    with contextlib.closing(Client(trial.client.address, PATIENCE)) as holder:
        if not trial.fault(target.driver):
            holder.operate(words=words(READ_REGISTER, number, flags=KEEP))
        futures = [trial.watchers[bus].acquire(trial.layout, target.name)
                   for bus in BUSES if ACQUIRE in bus.OPERATIONS]
        trial.happens_soon(lambda: False, 0.4)
        if then == "restart":
            return restart(trial)
        if then == "swap":
            swap(trial, target.name)
        else:
            trial.reload(without(trial, target))
        if not trial.fault(target.driver):
            holder.operate(words=words(READ_REGISTER, number))
    trial.wait(lambda: all(future.done() for future in futures), "the end of every operation")


@step(3, lambda trial: may_break(trial, ["acquisition"]))
def stop_acquisition(trial):
    switch_off(trial, "acquisition")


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


@step(14, lambda trial: trial.faults)
def recover(trial, subject=None):
    trial.recover(draw(trial, subject, sorted(trial.faults)))


# Ends

@step(5)
def restart(trial, how=None):
    trial.restart(SIGNALS[draw(trial, how, SIGNALS)])


@step(2, lambda trial: has_free_inputs(trial) and not trial.fault("state"))
def end_during_reload(trial, how=None, state=None):
    """With "sync hangs", the signal comes while the new numbering is still a draft."""
    layout, how = with_one_more(trial), draw(trial, how, SIGNALS)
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
