// The top of the page: the status of the whole site, and the tiles.
import { chosen, filtering, link } from './address.js';
import { $, html, pill, show } from './dom.js';
import { count, plural, sentence, spanText } from './format.js';
import { SEVERITIES } from './states.js';

// Each is [severity, text], the most urgent first.
function findings(health, { drivers, site }) {
  const down = drivers.filter((driver) => driver.state === 'down').length;
  const failing = health.buses.filter((bus) => !bus.healthy).map((bus) => bus.name);
  const idle = site.idle - site.awaiting_request - site.out_of_service;
  return [
    down && ['fault', `${plural(down, 'driver')} down`],
    site.fault && ['fault', `${plural(site.fault, 'instrument')} with a fault`],
    failing.length && ['fault', `${failing.join(' and ')} failing`],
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

function tile(severity, label, number) {
  const selected = chosen('severity') === severity;
  return link(
    { key: severity, class: `tile ${number && severity || 'plain'}`, 'aria-current': selected },
    filtering({ severity: selected ? '' : severity }), html('b', {}, count(number)), label);
}

export function showSummary(health, overview) {
  showVerdict(...verdict(health, overview));
  show($('#flags'),
    health.clock_not_set && pill('warning', 'Clock not set'),
    health.simulated && pill('plain', 'Simulated'));
  show($('#gateway'), [health.host, plural(overview.channels, 'channel'),
    `up ${spanText(health.heartbeat)}`, `version ${health.version}`].join(' · '));
  const { totals, site } = overview;
  show($('#tiles'),
    tile('', totals.total === site.total ? 'Instruments' : `Of ${count(site.total)}`, totals.total),
    Object.entries(SEVERITIES).map(([severity, label]) => tile(severity, label, totals[severity])));
}
