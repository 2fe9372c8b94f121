// The list of instruments, with its filters and its pages.
import { FILTERS, amend, chosen, filtering, link, selecting, stepLink } from './address.js';
import { getJson } from './api.js';
import { $, cell, heading, html, quiet, show } from './dom.js';
import {
  ageText, count, outputsText, placeText, placesText, plural, sentence, shortName, unitText,
  valueText,
} from './format.js';
import {
  OUT_OF_SERVICE, CATEGORIES, causeText, isMeasured, limitsOf, namesIn, progressText, stateLabel,
  statePill, troublesOf,
} from './states.js';

const PAGE_ROWS = 50;
const STEPS_IN_ROW = 4;

const chosenOffset = () => Math.min(Math.max(parseInt(chosen('offset'), 10) || 0, 0), 1e6);
const lastOffset = (matched) => Math.max(Math.ceil(matched / PAGE_ROWS) - 1, 0) * PAGE_ROWS;

// If the page has become empty, as when faults have cleared, go to the last page.
export async function loadOverview() {
  const [address, offset] = [location.hash, chosenOffset()];
  const query = new URLSearchParams({ offset, limit: PAGE_ROWS });
  for (const name of FILTERS) query.set(name, chosen(name));
  // To the gateway, what is out of service is idle.
  if (chosen('severity') === 'idle') query.set('in_service', 'yes');
  if (chosen('severity') === OUT_OF_SERVICE) {
    query.set('in_service', 'no');
    query.delete('severity');
  }
  const overview = await getJson(`api/overview?${query}`);
  if (overview && offset && offset >= overview.matched && address === location.hash) {
    amend({ offset: lastOffset(overview.matched) });
    return loadOverview();
  }
  return overview && { ...overview, offset };
}

// Names a filter that is in force, and removes it.
function filterLink(name) {
  const value = chosen(name);
  return link({ key: name, title: 'Remove this filter' }, filtering({ [name]: '' }),
    name === 'severity' ? `Only: ${CATEGORIES.get(value) ?? value}` : `${sentence(name)}: ${value}`,
    ' ✕');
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
  show($('#in-force'), FILTERS.filter(chosen).map(filterLink));
}

function reading(channel, instrument) {
  const outputs = outputsText(channel);
  const limit = limitsOf(channel).find(({ state }) => state === channel.state);
  return html('span', { key: channel.name, class: `reading ${channel.severity}` },
    !instrument.formula && html('i', {}, shortName(channel.name, instrument)),
    html('span', { class: 'value' }, valueText(channel.value)),
    ` ${unitText(channel.unit)}`, outputs && ` (${outputs})`,
    limit && ` (${limit.text})`,
    (limit || instrument.found > 0) && channel.description && html('q', {}, channel.description));
}

// If the search or the filter picked some of its channels, only those.
function readingsOf(instrument) {
  const { channels, found } = instrument;
  const listed = channels.filter((channel) => found || channel.value !== null);
  const valued = instrument.states.filter(isMeasured).reduce((sum, each) => sum + each.count, 0);
  const more = (found || valued) - listed.length;
  return listed.length > 0 && html('div', { key: 'readings', class: 'readings' },
    listed.map((channel) => reading(channel, instrument)), more > 0 && quiet(`+${more}`));
}

// The first `most` steps of a cycle that have a problem, each as `describe` writes it.
export function stepsInTrouble(cycle, most, describe) {
  const steps = cycle.troubled_steps?.slice(0, most) ?? [];
  const more = cycle.troubled_step_count - steps.length;
  return [steps.map((step) => describe(step, link({}, selecting(step.name, ''), step.name))),
    more > 0 && quiet(`and ${plural(more, 'more step')}`)];
}

const causeLine = (names, text) =>
  html('div', { class: 'cause' }, names && html('b', {}, `${names}: `), text);

// A line for each cause that its channels' faults have; without those, one for its worst state.
function causesOf(instrument) {
  const { states, steps } = instrument;
  if (isMeasured(instrument) || !instrument.in_service) return null;
  if (steps && instrument.inherits_fault) return null;
  const faults = states.flatMap(({ state, causes = [] }) =>
    causes.map((each) => causeLine(namesIn(each, instrument), causeText({ ...each, state }))));
  return faults.length ? faults
    : causeLine(!steps && namesIn(states[0], instrument), causeText(instrument));
}

const stepLine = (step, name) => html('div', { key: step.name, class: `cause ${step.severity}` },
  name, ` on ${step.driver}: ${stateLabel(step.state).toLowerCase()}`);

// One for each state, so that a fault never hides an alarm, nor a high alarm a low one.
function pillsOf(instrument) {
  const troubles = [...troublesOf(instrument), ...instrument.troubled_steps ?? []]
    .filter(({ state }, i, all) => all.findIndex((each) => each.state === state) === i);
  return (troubles.length && instrument.in_service ? troubles : [instrument]).map(statePill);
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
  const tone = instrument.inherits_fault ? 'idle' : instrument.severity;
  return html('tr', { key, class: tone, 'aria-current': key === openKey },
    cell('state', pillsOf(instrument)),
    cell('name', link({}, selecting(formula ? '' : name, channelToOpen(instrument)), name),
      html('div', { class: 'quiet' }, `${instrument.type} · ${whereText(instrument)}`)),
    cell('wide', causesOf(instrument), stepsInTrouble(instrument, STEPS_IN_ROW, stepLine),
      html('div', { class: 'quiet' }, progressText(instrument)), readingsOf(instrument)),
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

// The gateway lists each of these groups together.
function groupOf({ in_service: inService, inherits_fault: inherits }) {
  if (!inService) return 'Out of service';
  return inherits ? 'Affected by the faults of others' : '';
}

function rows(instruments, openKey) {
  return instruments.map((instrument, i) => {
    const group = groupOf(instrument);
    const begins = group !== (i ? groupOf(instruments[i - 1]) : '');
    return [begins && html('tr', { key: `group ${group}`, class: 'group' },
      html('th', { colspan: 4 }, group || 'The rest')), row(instrument, openKey)];
  });
}

export function showList(overview, openKey) {
  show($('#instruments'),
    heading(['state', 'State'], ['name', 'Instrument'], ['wide', 'Readings'], ['age', 'Age']),
    html('tbody', {}, rows(overview.instruments, openKey)));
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
