"""The installation that the test runs: its hardware, its configuration, and the number and the
planted value that each channel must have. Nothing here asks the gateway."""
import collections
import dataclasses

from sites import device, driver, instrument, real, section

# The gateway itself simulates the first two, and no step disturbs `calm`. Each of the others is
# played by a second lwgate.
DRIVERS = CALM, LOCAL, *REMOTE = "calm", "local", "east", "west"
SOCKETS = 1, 2, 3, 4
CYCLES = {"north": "first", "south": "second"}  # and the one step of each
CYCLE_NUMBERS = {name: 100 + index for index, name in enumerate(CYCLES)}
# Far enough apart for all the channels that count on from one. The page of a Modbus unit ends at
# 16000, and SEDAC's reach at 1798.
PINS = 200, 1790, 15999, 60000, 63900
EVERYONE, ONE_HOST = "127.0.0.0/8", "127.0.0.1/32"

Channel = collections.namedtuple("Channel", "name number value tolerance owner")


def planted(driver_name, socket, element):
    """Each input of the installation has a temperature of its own."""
    return 16 + 2 * DRIVERS.index(driver_name) + 0.5 * (socket - 1) + 0.25 * (element - 1)


def heads(name):
    """The noise makes each reading a change, which EPICS then sends."""
    return "".join(
        device(f"{name}-{socket}", "A2053", socket, name, drift="no", repeater="yes",
               values=" ".join(f"{planted(name, socket, i)}+noise(0.005)" for i in (1, 2)))
        for socket in SOCKETS)


@dataclasses.dataclass(frozen=True)
class Thermometer:
    """With its formula, which adds `addend` to the first input."""
    name: str
    driver: str
    socket: int
    addend: int
    period: str = "200ms"
    pin: int = None

    def values(self):
        first, second = (planted(self.driver, self.socket, element) for element in (1, 2))
        return [(f"{self.name}.1", first, 0.05), (f"{self.name}.2", second, 0.05),
                (f"{self.name}-sum", first + self.addend, 0.05)]

    def text(self, **keys):
        return (instrument(self.name, "thermometer", self.socket, self.driver, elements="1 2",
                           period=self.period, **keys)
                + section("computed", f"{self.name}-sum",
                          formula=f"mean({{{self.name}.1}}, {{{self.name}.[1]}}) + {self.addend}"))


@dataclasses.dataclass(frozen=True)
class Camera:
    name: str = "cam"
    driver: str = LOCAL
    socket: int = 5
    period: str = "500ms"
    pin: int = None

    def values(self):
        return [("cam.1.x", 1234.5, 2), ("cam.1.y", 987.6, 2), ("cam.1.peak", 170, 25),
                ("cam.flash", 10e-6, 1e-6)]

    def text(self, **keys):
        return instrument(self.name, "bcam", self.socket, self.driver, spots=1, period=self.period,
                          alarm_delay="1s",
                          save_images="always", adjust_flash="yes", aim_peak="100 220",
                          flash_channel="yes", **keys)


@dataclasses.dataclass(frozen=True)
class Cycle:
    """Its channels are pinned, so that no reload renumbers them."""
    name: str
    pin: int
    driver: str = CALM
    socket: int = None
    period: str = "200ms"

    def values(self):
        return [(f"{self.name}.runs", 1e6, 1e6), (f"{self.name}.progress", 0.5, 0.5),
                (f"{self.name}.failed", 0.5, 0.5), (f"{self.name}.duration", 7.5, 7.5)]

    def text(self, files):
        return section("cycle", self.name, steps=CYCLES[self.name], period=self.period,
                       results=files.results[self.name], results_dir=files.runs[self.name],
                       overlap="yes", channels="yes", first_channel=self.pin,
                       number=CYCLE_NUMBERS[self.name])


CYCLE_SECTIONS = tuple(Cycle(name, 1000 + 4 * index) for index, name in enumerate(CYCLES))

# The checks rely on these, so steps may renumber them but do not remove or rewire them.
PERMANENT = (Thermometer("steady", CALM, 1, 2000), Thermometer("manual", CALM, 2, 2010, "manual"),
             Thermometer("first", CALM, 3, 2020), Thermometer("second", CALM, 4, 2030), Camera())
SPARE = (Thermometer("t1", LOCAL, 1, 2040), Thermometer("t2", "east", 1, 2050),
         Thermometer("t3", "west", 1, 2060))


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that a reload can change."""
    instruments: tuple = PERMANENT + SPARE
    allow: str = EVERYONE
    history_limit: str = "500M"  # None keeps the history in memory

    def changed(self, **fields):
        return dataclasses.replace(self, **fields)

    def with_instrument(self, name, **fields):
        return self.changed(instruments=tuple(
            dataclasses.replace(each, **fields) if each.name == name else each
            for each in self.instruments))

    def names(self):
        return [each.name for each in self.instruments]

    def spares(self):
        return [name for name in self.names() if all(name != each.name for each in PERMANENT)]

    def free_inputs(self):
        taken = {(each.driver, each.socket) for each in self.instruments}
        return [(name, socket) for name in DRIVERS for socket in SOCKETS
                if (name, socket) not in taken]

    def free_pins(self):
        return [pin for pin in PINS if all(each.pin != pin for each in self.instruments)]

    def number_of(self, name):
        return self.names().index(name)

    def channels(self):
        found, number = [], 0
        for each in self.instruments + CYCLE_SECTIONS:
            number = each.pin or number
            for name, value, tolerance in each.values():
                found.append(Channel(name, number, value, tolerance, each))
                number += 1
        return found

    def meanings(self):
        return {channel.number: (channel.name, channel.owner.driver, channel.owner.socket)
                for channel in self.channels()}


class Files:
    """Each of `disks` can fail by itself."""

    def __init__(self, folder):
        self.history, self.state = folder / "history.db", folder / "state"
        self.images, self.fifo = folder / "images", folder / "fifo"
        self.results = {cycle: folder / f"{cycle}.txt" for cycle in CYCLES}
        self.runs = {cycle: folder / f"{cycle}-runs" for cycle in CYCLES}
        self.disks = {"history": self.history, "state": self.state, "images": self.images,
                      "north": self.results["north"]}


def hardware_text(name, port):
    return driver(name, listen=port) + heads(name)


def gateway_text(layout, files, relay_ports, buses):
    """`buses` has the address of each kind of bus."""
    parts = [section("gateway", state_dir=files.state, image_dir=files.images, image_limit="200k"),
             driver(CALM, ram_check="no", recover_sockets="1 2"), heads(CALM),
             *(real(relay_ports[name], name) for name in REMOTE),
             *(bus.section(address, layout.allow) for bus, address in buses.items()),
             heads(LOCAL), device("eye", "A2048", 5, LOCAL, spots="1234.5 987.6")]
    parts += [each.text(**({"first_channel": each.pin} if each.pin else {}))
              for each in layout.instruments]
    parts += [each.text(files) for each in CYCLE_SECTIONS]
    if layout.history_limit:
        parts.append(section("history", file=files.history, limit=layout.history_limit,
                             batch="200ms"))
    return "".join(parts)
