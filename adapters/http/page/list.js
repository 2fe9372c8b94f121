// The list of instruments, with its filters and its pages.
import { FILTERS, amend, chosen, filtering, link, selecting, stepLink } from './address.js';
import { getJson } from './api.js';
import { $, cell, heading, html, quiet, show } from './dom.js';
import {
  ageText, count, placeText, placesText, plural, shortName, unitText, valueText,
} from './format.js';
import { causeText, isMeasured, namesIn, statePill, troublesOf } from './states.js';

const PAGE_ROWS = 50;

const chosenOffset = () => Math.min(Math.max(parseInt(chosen('offset'), 10) || 0, 0), 1e6);
const lastOffset = (matched) => Math.max(Math.ceil(matched / PAGE_ROWS) - 1, 0) * PAGE_ROWS;

// If the page has become empty, as when faults have cleared, go to the last page.
export async function loadOverview() {
  const [address, offset] = [location.hash, chosenOffset()];
  const query = new URLSearchParams({ offset, limit: PAGE_ROWS });
  for (const name of FILTERS) query.set(name, chosen(name));
  const overview = await getJson(`api/overview?${query}`);
  if (overview && offset && offset >= overview.matched && address === location.hash) {
    amend({ offset: lastOffset(overview.matched) });
    return loadOverview();
  }
  return overview && { ...overview, offset };
}

export function showFilters(overview) {
  if ($('#search').value !== chosen('search')) $('#search').value = chosen('search');
  const options = {
    type: [...overview.types].sort(), driver: overview.drivers.map(({ name }) => name),
  };
  for (const [name, values] of Object.entries(options)) {
    const select = $(`#${name}`);
    show(select, [...new Set(['', ...values, chosen(name)])].map((value) =>
      html('option', { key: value, value }, value || `All ${name}s`)));
    if (select.value !== chosen(name)) select.value = chosen(name);
  }
}

const reading = (channel, instrument) =>
  html('span', { key: channel.name, class: `reading ${channel.severity}` },
    !instrument.formula && html('i', {}, shortName(channel.name, instrument)),
    html('span', { class: 'value' }, valueText(channel.value)), ` ${unitText(channel.unit)}`,
    instrument.found > 0 && channel.description && html('q', {}, channel.description));

// After a search that found some of its channels, only those.
function readingsOf(instrument) {
  const { channels, found } = instrument;
  const listed = channels.filter((channel) => found || channel.value !== null);
  const valued = instrument.states.filter(isMeasured).reduce((sum, each) => sum + each.count, 0);
  const more = (found || valued) - listed.length;
  return listed.length > 0 && html('div', { key: 'readings', class: 'readings' },
    listed.map((channel) => reading(channel, instrument)), more > 0 && quiet(`+${more}`));
}

function causeOf(instrument) {
  if (isMeasured(instrument)) return null;
  const names = namesIn(instrument.states[0], instrument);
  return html('div', { class: 'cause' },
    names && html('b', {}, `${names}: `), causeText(instrument));
}

// The first pill of each severity, so that a fault never hides an alarm.
function pillsOf(instrument) {
  const troubles = troublesOf(instrument)
    .filter(({ severity }, i, all) => severity !== all[i - 1]?.severity);
  return (troubles.length ? troubles : [instrument]).map(statePill);
}

function whereText(instrument) {
  if (instrument.formula) return instrument.formula;
  if (instrument.steps) return plural(instrument.step_count, 'step');
  return instrument.severity === 'fault' ? placesText(instrument) : placeText(instrument);
}

// The channel that explains why it is in the list.
function channelToOpen({ found, channels, states }) {
  if (found) return channels[0].name;
  return (states.find(({ severity }) => severity === chosen('severity')) ?? states[0]).channels[0];
}

export const rowKey = (name, isComputed) => `${isComputed ? 'computed' : 'instrument'} ${name}`;

function row(instrument, openKey) {
  const { name, formula } = instrument;
  const key = rowKey(name, formula);
  return html('tr', { key, class: instrument.severity, 'aria-current': key === openKey },
    cell('state', pillsOf(instrument)),
    cell('name', link({}, selecting(formula ? '' : name, channelToOpen(instrument)), name),
      html('div', { class: 'quiet' }, `${instrument.type} · ${whereText(instrument)}`)),
    cell('wide', causeOf(instrument), readingsOf(instrument)),
    cell('age', ageText(instrument.age)));
}

function showPager({ instruments, matched, offset }) {
  const wanted = chosenOffset();
  show($('#pager'),
    quiet(instruments.length
      ? `${count(offset + 1)}–${count(offset + instruments.length)} of ${count(matched)}`
      : 'No instruments to show'),
    FILTERS.some(chosen) &&
      link({}, filtering(Object.fromEntries(FILTERS.map((name) => [name, '']))), 'Clear filters'),
    matched > PAGE_ROWS && html('span', { key: 'steps', class: 'end' },
      stepLink('‹ Previous', wanted > 0, { offset: Math.max(wanted - PAGE_ROWS, 0) }),
      stepLink('Next ›', wanted + PAGE_ROWS < matched, { offset: wanted + PAGE_ROWS })));
}

export function showList(overview, openKey) {
  show($('#instruments'),
    heading(['state', 'State'], ['name', 'Instrument'], ['wide', 'Readings'], ['age', 'Age']),
    html('tbody', {}, overview.instruments.map((instrument) => row(instrument, openKey))));
  showPager(overview);
}

// Scrolls only if the list's first rows are off the screen.
export function revealList() {
  const { top } = $('#list').getBoundingClientRect();
  if (top < 0 || top > innerHeight * 0.6) $('#list').scrollIntoView();
}

// False if the list has no such row.
export function focusRow(key) {
  const anchor = $(`#instruments [data-key="${CSS.escape(key)}"] a`);
  anchor?.focus();
  anchor?.scrollIntoView({ block: 'nearest' });
  return anchor !== null;
}
