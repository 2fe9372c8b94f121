// The verdict, and the lists of drivers, instruments, buses and events.
import {
  $, advice, ageText, cell, chosen, count, getJson, heading, html, link, pill, placeText, plural,
  sentence, shortName, show, spanText, statePill, timeText, unitText, valueText,
} from './view.js';

const PAGE_ROWS = 50;
const FEW_DRIVERS = 6;
const SEVERITIES = { fault: 'Fault', alarm: 'Alarm', idle: 'Not measuring', good: 'Good' };
const ORDER = Object.keys(SEVERITIES);

const chosenOffset = () => Math.min(Math.max(parseInt(chosen('offset'), 10) || 0, 0), 1e6);

export async function loadOverview() {
  const query = new URLSearchParams({ offset: chosenOffset(), limit: PAGE_ROWS });
  for (const name of ['search', 'severity', 'type', 'driver']) query.set(name, chosen(name).trim());
  const parts = await Promise.all(['api/health', `api/overview?${query}`, 'api/events'].map(getJson));
  if (parts.includes(null)) throw new Error('something else answers at its address');
  const [health, overview, events] = parts;
  return { health, overview, events };
}

function totalsOf(overview) {
  return Object.fromEntries(ORDER.map((severity) =>
    [severity, overview.drivers.reduce((sum, driver) => sum + driver.instruments[severity], 0)]));
}

function verdict(health, overview, totals) {
  const down = overview.drivers.filter((driver) => driver.state === 'down').length;
  const failing = health.buses.filter((bus) => !bus.healthy).length;
  const faults = [
    down && `${plural(down, 'driver')} down`,
    totals.fault && `${plural(totals.fault, 'instrument')} with a fault`,
    failing && `${failing} ${failing === 1 ? 'bus' : 'buses'} failing`,
  ].filter(Boolean);
  const alarms = totals.alarm ? [`${plural(totals.alarm, 'instrument')} in alarm`] : [];
  if (faults.length) return ['fault', [...faults, ...alarms].join(', ')];
  if (alarms.length) return ['alarm', alarms[0]];
  if (!health.running) return ['idle', 'Acquisition is stopped'];
  if (totals.idle) return ['idle', `${plural(totals.idle, 'instrument')} not measuring`];
  return totals.good ? ['good', 'All is well'] : ['idle', 'No instruments are configured'];
}

export function showVerdict(severity, text) {
  $('#verdict').className = `pill ${severity}`;
  show($('#verdict'), text);
  document.title = `${text} · lwgate`;
}

function showHeader(health, overview, totals) {
  showVerdict(...verdict(health, overview, totals));
  show($('#flags'),
    !health.running && pill('alarm', 'Stopped'),
    health.not_saved && pill('alarm', 'Switches not saved'),
    health.clock_not_set && pill('alarm', 'Clock not set'),
    health.simulated && pill('plain', 'Simulated'));
  show($('#gateway'), [health.host, plural(overview.channels, 'channel'),
    `up ${spanText(health.heartbeat)}`, `version ${health.version}`].join(' · '));
}

function showTiles(totals) {
  const tile = (severity, label, number) => html('a', {
    class: `tile ${number && severity || 'plain'}`,
    href: link({ severity: chosen('severity') === severity ? '' : severity, offset: '' }),
    'aria-current': chosen('severity') === severity,
  }, html('b', {}, count(number)), label);
  show($('#tiles'),
    tile('', 'Instruments', Object.values(totals).reduce((a, b) => a + b)),
    ORDER.map((severity) => tile(severity, SEVERITIES[severity], totals[severity])));
}

function driverState(driver) {
  if (driver.state === 'down') return ['fault', 'Down'];
  if (driver.switched_off) return ['idle', 'Power off'];
  return { up: ['good', 'Up'], busy: ['alarm', 'Busy'] }[driver.state] ?? ['idle', 'Waiting'];
}

// The worse of its link and its instruments, as a place in ORDER.
const driverRank = (driver) => ORDER.findIndex((severity) =>
  severity === driverState(driver)[0] || driver.instruments[severity]);

function driverRow(driver) {
  const selected = chosen('driver') === driver.name;
  const base = driver.base === null ? '' : `, base 0x${driver.base.toString(16).toUpperCase()}`;
  const firmware = driver.firmware === null ? '' : `, firmware ${driver.firmware}`;
  return html('tr', { class: ORDER[driverRank(driver)], 'aria-current': selected },
    cell('state', pill(...driverState(driver))),
    cell('name', html('a', { href: link({ driver: selected ? '' : driver.name, offset: '' }) },
      driver.name)),
    cell('', html('span', { class: 'quiet' }, driver.address, base, firmware),
      driver.cause && html('div', { class: 'cause' }, sentence(driver.cause))),
    cell('tally', ORDER.filter((severity) => driver.instruments[severity]).map((severity) =>
      html('span', { class: severity },
        `${count(driver.instruments[severity])} ${SEVERITIES[severity].toLowerCase()}`))));
}

function showDrivers(drivers) {
  const isDown = (driver) => driver.state === 'down';
  const sorted = [...drivers].sort((a, b) => isDown(b) - isDown(a) || driverRank(a) - driverRank(b));
  const all = chosen('drivers') === 'all';
  show($('#drivers'), html('tbody', {}, (all ? sorted : sorted.slice(0, FEW_DRIVERS)).map(driverRow)));
  show($('#driver-note'), drivers.length > FEW_DRIVERS &&
    html('a', { href: link({ drivers: all ? '' : 'all' }) },
      all ? 'Show fewer' : `Show all ${drivers.length}`));
}

function showChoices(name, values) {
  const select = $(`#${name}`);
  const options = [...new Set(['', ...values, chosen(name)])];
  show(select, options.map((value) => html('option', { value }, value || `All ${name}s`)));
  if (select.value !== chosen(name)) select.value = chosen(name);
}

function readingsOf(instrument) {
  const valued = instrument.channels.filter((channel) => channel.value !== null);
  const more = instrument.channel_count - valued.length;
  return valued.length > 0 && html('div', { class: 'readings' },
    valued.map((channel) => html('span', { class: `reading ${channel.severity}` },
      html('i', {}, shortName(channel, instrument)),
      html('span', { class: 'value' }, valueText(channel.value)), ` ${unitText(channel.unit)}`)),
    more > 0 && html('span', { class: 'quiet' }, `+${more}`));
}

function instrumentRow(instrument) {
  const ages = instrument.channels.map((channel) => channel.age);
  const unwell = instrument.severity === 'fault' || instrument.severity === 'idle';
  return html('tr', {
    class: instrument.severity, 'aria-current': chosen('instrument') === instrument.name,
  },
  cell('state', statePill(instrument)),
  cell('name', html('a', { href: link({ instrument: instrument.name, channel: '' }) },
    instrument.name),
  html('div', { class: 'quiet' },
    `${instrument.type} · ${instrument.driver}, ${placeText(instrument)}`)),
  cell('', unwell && html('div', { class: 'cause' }, sentence(instrument.cause) || advice(instrument)),
    readingsOf(instrument)),
  cell('age', ageText(ages.includes(null) ? null : Math.max(0, ...ages))));
}

function showInstruments({ instruments, matched }) {
  const offset = chosenOffset();
  const filtered = ['search', 'severity', 'type', 'driver'].some(chosen);
  show($('#instruments'),
    heading(['state', 'State'], ['name', 'Instrument'], ['', 'Readings'], ['age', 'Age']),
    html('tbody', {}, instruments.map(instrumentRow)));
  show($('#pager'),
    html('span', { class: 'quiet' }, instruments.length
      ? `${count(offset + 1)}–${count(offset + instruments.length)} of ${count(matched)}`
      : 'No instruments to show'),
    filtered && html('a', {
      href: link({ search: '', severity: '', type: '', driver: '', offset: '' }),
    }, 'Clear filters'),
    html('span', { class: 'end' },
      offset > 0 && html('a', {
        href: link({ offset: Math.max(Math.min(offset, matched) - PAGE_ROWS, 0) }),
      }, '‹ Previous'),
      offset + PAGE_ROWS < matched &&
        html('a', { href: link({ offset: offset + PAGE_ROWS }) }, 'Next ›')));
}

function busRow(bus) {
  const severity = bus.healthy ? 'good' : 'fault';
  return html('tr', { class: severity },
    cell('state', pill(severity, bus.healthy ? 'OK' : 'Failing')),
    cell('name', html('b', {}, bus.name), html('div', { class: 'quiet' }, bus.access)),
    cell('', sentence(bus.text)));
}

const eventRow = (event) =>
  html('tr', { class: { warning: 'alarm', error: 'fault' }[event.level] ?? 'plain' },
    cell('time', timeText(event.time)), cell('', event.text));

export function showOverview({ health, overview, events }) {
  const totals = totalsOf(overview);
  showHeader(health, overview, totals);
  showTiles(totals);
  showDrivers(overview.drivers);
  showChoices('type', [...overview.types].sort());
  showChoices('driver', overview.drivers.map((driver) => driver.name));
  showInstruments(overview);
  show($('#buses'), html('tbody', {},
    [...health.buses].sort((a, b) => a.healthy - b.healthy).map(busRow)));
  show($('#events'), html('tbody', {},
    events.length ? events.map(eventRow) : html('tr', {}, cell('quiet', 'None yet'))));
}
