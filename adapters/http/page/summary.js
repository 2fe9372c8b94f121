// The top of the page: the status of the whole site, and the tiles.
import { chosen, filtering, link } from './address.js';
import { $, html, pill, show } from './dom.js';
import { count, plural, sentence, spanText } from './format.js';
import { journalIsOpen } from './journal.js';
import { CATEGORIES, OUT_OF_SERVICE, countOf } from './states.js';

// Each is [severity, text], the most urgent first.
function findings(health, { drivers, site }) {
  const down = drivers.filter((driver) => driver.state === 'down').length;
  const failing = health.buses.filter((bus) => !bus.healthy && !bus.disk).map((bus) => bus.name);
  const idle = countOf(site, 'idle') - site.awaiting_request;
  return [
    down && ['fault', `${plural(down, 'driver')} down`],
    site.fault && ['fault', `${plural(site.fault, 'instrument')} with a fault`],
    failing.length && ['fault', `a failure of ${failing.join(' and ')}`],
    health.buses.some((bus) => bus.disk) && ['fault', 'a disk has a fault'],
    health.reload_refused && ['fault', 'a reload was refused'],
    health.rival && ['fault', 'another gateway runs a driver'],
    health.not_saved && ['fault', 'switches not saved'],
    site.alarm && ['alarm', `${plural(site.alarm, 'instrument')} in alarm`],
    site.warning && ['warning', `${plural(site.warning, 'instrument')} with a warning`],
    !health.running && ['idle', 'acquisition is stopped'],
    health.running && idle && ['idle', `${plural(idle, 'instrument')} not measuring`],
  ].filter(Boolean);
}

function verdict(health, overview) {
  const found = findings(health, overview);
  if (found.length) return [found[0][0], sentence(found.map(([, text]) => text).join(', '))];
  return overview.site.total ? ['good', 'All is well'] : ['idle', 'No instruments are configured'];
}

export function showVerdict(severity, text) {
  $('#verdict').className = `pill ${severity}`;
  show($('#verdict'), text);
  document.title = `${text} · lwgate`;
}

const notice = (key, severity, title, text) =>
  html('p', { key, class: severity }, html('b', {}, title), ' ', text);

// What the banner is too short to explain.
function notices({ rehearsal, reload_refused: refused, reload_error: error, buses }) {
  return [
    rehearsal && notice('rehearsal', 'warning', 'This is a rehearsal.',
      'Every reading is simulated, and no hardware is contacted.'),
    refused && notice('reload', 'fault',
      'The reload was refused, so the earlier configuration still runs.', error),
    buses.filter((bus) => bus.disk).map(({ name, text }) =>
      notice(name, 'fault', `The disk of ${name} has a fault:`, text)),
  ];
}

function tile(severity, label, number) {
  const selected = chosen('severity') === severity;
  return link(
    { key: severity, class: `tile ${number && severity || 'plain'}`, 'aria-current': selected },
    filtering({ severity: selected ? '' : severity }), html('b', {}, count(number)), label);
}

export function showSummary(health, overview) {
  const [severity, text] = verdict(health, overview);
  showVerdict(severity, health.rehearsal ? `Rehearsal: ${text}` : text);
  show($('#notices'), notices(health));
  show($('#views'), [['', 'Now'], ['journal', 'Journal']].map(([view, label]) =>
    link({ key: label, 'aria-current': Boolean(view) === journalIsOpen() }, { view }, label)));
  show($('#flags'),
    health.clock_not_set && pill('warning', 'Clock not set'),
    health.simulated && !health.rehearsal && pill('plain', 'Simulated'));
  show($('#gateway'), [health.host, plural(overview.channels, 'channel'),
    `up ${spanText(health.heartbeat)}`, `version ${health.version}`].join(' · '));
  const { totals, site } = overview;
  show($('#tiles'),
    tile('', totals.total === site.total ? 'Instruments' : `Of ${count(site.total)}`, totals.total),
    [...CATEGORIES].filter(([name]) => name !== OUT_OF_SERVICE || site[name])
      .map(([name, label]) => tile(name, label, countOf(totals, name))));
}
