// The lists of drivers, buses and recent events.
import { chosen, filtering, link } from './address.js';
import { $, cell, html, pill, quiet, show } from './dom.js';
import { count, sentence, timeText } from './format.js';
import { CATEGORIES, SEVERITIES, countOf } from './states.js';
import { driverButtons } from './switches.js';

const FEW_DRIVERS = 6;
const ORDER = Object.keys(SEVERITIES);

function driverState(driver) {
  if (driver.state === 'down') return ['fault', 'Down'];
  if (driver.switched_off) return ['idle', 'Power off'];
  return { up: ['good', 'Up'], busy: ['warning', 'Busy'] }[driver.state] ?? ['idle', 'Waiting'];
}

// Those that are down come first. The others go by the worse of their link and their instruments.
const driverRank = (driver) => driver.state === 'down' ? -1 : ORDER.findIndex((severity) =>
  severity === driverState(driver)[0] || countOf(driver.instruments, severity));

function driverRow(driver, canSwitch) {
  const selected = chosen('driver') === driver.name;
  const base = driver.base === null ? '' : `, base 0x${driver.base.toString(16).toUpperCase()}`;
  const socketsOff = driver.sockets_off.join(', ');
  const firmware = driver.firmware === null ? '' : `, firmware ${driver.firmware}`;
  return html('tr', { key: driver.name, class: driverState(driver)[0], 'aria-current': selected },
    cell('state', pill(...driverState(driver))),
    cell('name', link({}, filtering({ driver: selected ? '' : driver.name }), driver.name)),
    cell('wide', quiet(driver.address, base, firmware),
      driver.cause && html('div', { class: 'cause' }, sentence(driver.cause)),
      socketsOff && html('div', { class: 'cause idle' }, `Switched off: socket ${socketsOff}`)),
    cell('tally', [...CATEGORIES].map(([name, label]) => countOf(driver.instruments, name) > 0 &&
      html('span', { class: name },
        `${count(countOf(driver.instruments, name))} ${label.toLowerCase()}`))),
    canSwitch && cell('switches', driverButtons(driver)));
}

export function showDrivers(drivers, health) {
  const all = chosen('drivers') === 'all';
  const listed = [...drivers].sort((a, b) => driverRank(a) - driverRank(b))
    .filter((driver, i) => all || i < FEW_DRIVERS || driver.name === chosen('driver'));
  show($('#drivers'), html('tbody', {},
    listed.map((driver) => driverRow(driver, health.access === 'control'))));
  show($('#driver-note'), drivers.length > FEW_DRIVERS &&
    link({}, { drivers: all ? '' : 'all' }, all ? 'Show fewer' : `Show all ${drivers.length}`));
}

function busRow(bus) {
  const severity = bus.healthy ? 'good' : 'fault';
  return html('tr', { key: bus.name, class: severity },
    cell('state', pill(severity, bus.healthy ? 'OK' : 'Failing')),
    cell('name', html('b', {}, bus.name), quiet(bus.access)),
    cell('wide', bus.text));
}

export function showBuses(buses) {
  show($('#buses'), html('tbody', {},
    [...buses].sort((a, b) => a.healthy - b.healthy).map(busRow)));
}

const eventRow = ({ serial, level, time, text }) =>
  html('tr', { key: serial, class: { warning: 'warning', error: 'fault' }[level] ?? 'plain' },
    cell('time', timeText(time)), cell('', text));

export function showEvents(events) {
  show($('#events'), html('tbody', {},
    events.length ? events.map(eventRow) : html('tr', {}, cell('quiet', 'None yet'))));
}
