// The panel of one instrument, or of one computed channel.
import { amend, chosen, link, selecting } from './address.js';
import { showAimBar } from './aim.js';
import { channelPath, getJson, instrumentPath } from './api.js';
import { showAddresses } from './buses.js';
import { showChannel } from './channel.js';
import { $, cell, heading, html, pill, quiet, show } from './dom.js';
import {
  ageText, outputsText, placeText, placesText, plural, spanText, timeText, unitText, valueText,
} from './format.js';
import { journalOf } from './journal.js';
import { focusRow, rowKey, stepsInTrouble } from './list.js';
import { showMeasureBar } from './measure.js';
import { showPicture } from './picture.js';
import {
  adviceOn, causeText, isMeasured, namesIn, progressText, statePill, troublesOf,
} from './states.js';
import { instrumentButtons } from './switches.js';

const NAMED_CHANNELS = 6;

let shown = { key: null, channel: null };

// The panel treats a computed channel as an instrument with that one channel.
const asInstrument = (channel) => ({
  ...channel, type: 'computed', period: null, channels: [channel], channel_count: 1,
  states: [{ ...channel, count: 1, channels: [channel.name] }],
});

// A link from the journal cannot tell an instrument from a computed channel.
async function loadInstrument(name, channelName) {
  const instrument = name && await getJson(instrumentPath(name));
  if (instrument) return instrument;
  const channel = await getJson(channelPath(name || channelName));
  return channel?.instrument ? getJson(instrumentPath(channel.instrument))
    : channel && asInstrument(channel);
}

// Null while it is closed. A link with no channel gets one now, so that it never changes by itself.
export async function loadPanel() {
  const [name, wanted] = [chosen('instrument'), chosen('channel')];
  if (!name && !wanted) return null;
  const instrument = await loadInstrument(name, wanted);
  const title = instrument?.name ?? (name || wanted);
  const key = rowKey(title, instrument?.formula);
  if (!instrument) return { key, title, missing: name ? 'instrument' : 'channel' };
  const channelName = wanted || (instrument.states[0].channels[0] ?? instrument.channels[0]?.name);
  if (name && chosen('instrument') === name && !chosen('channel')) amend({ channel: channelName });
  return { key, title, instrument, channelName };
}

function periodText({ period }) {
  if (period === null) return 'on request';
  return period === 0 ? 'as fast as possible' : `every ${spanText(period)}`;
}

const nameLinks = (names, changesFor) =>
  names.map((name, i) => [i > 0 && ', ', link({ key: name }, changesFor(name), name)]);

function factsOf(instrument) {
  const { number, type, formula, inputs, steps, step_count: stepCount } = instrument;
  if (formula) {
    return ['Computed as ', html('code', {}, formula), inputs.length > 0 && ' from ',
      nameLinks(inputs, (name) => selecting('', name)),
      instrument.input_count > inputs.length && ', …'];
  }
  if (steps) {
    return [`Cycle ${number} · ${periodText(instrument)} · ${plural(stepCount, 'step')}: `,
      nameLinks(steps, (name) => selecting(name, '')), stepCount > steps.length && ', …'];
  }
  return `Instrument ${number} · ${type} · ${placesText(instrument)} · ` +
    `${instrument.in_a_cycle ? 'in a cycle, ' : ''}${periodText(instrument)}`;
}

// Channels in one state may have different causes, and then each cause has a line.
function byCause(trouble, instrument) {
  const channels = instrument.channels.filter(({ state }) => state === trouble.state);
  if (instrument.steps && !trouble.count) return [{ ...instrument, ...trouble }];
  return [...new Set(channels.map(({ cause }) => cause))].map((cause) => {
    const alike = channels.filter((each) => each.cause === cause);
    const names = alike.slice(0, NAMED_CHANNELS).map(({ name }) => name);
    return { ...alike[0], count: alike.length, channels: names };
  });
}

function troubleLine(trouble, instrument) {
  const { state, severity } = trouble;
  const names = namesIn(trouble, instrument);
  const cause = !isMeasured(trouble) && causeText(trouble);
  return html('p', { key: state, class: severity }, statePill(trouble), ' ',
    html('b', {}, names && `${names}: `, cause && `${cause}. `), adviceOn(trouble, instrument));
}

const stepLine = (step, name) => html('p', { key: `step ${step.name}`, class: step.severity },
  statePill(step), ' ', name, ` on ${placeText(step)}`, step.cause && `. ${causeText(step)}.`);

function whyOutOfService({ formula, steps, out_of_service_by: by }) {
  if (formula) return 'One of its inputs is out of service.';
  if (steps) return 'All its steps are out of service.';
  return by === 'file' ? 'It is not measured, since the configuration has in_service = no.'
    : 'It is not measured until someone puts it back. Its journal says who took it out, and why.';
}

function noteLines(instrument) {
  if (!instrument.in_service) return html('p', {}, whyOutOfService(instrument));
  // The steps of a cycle say more than the state that it has from them.
  const troubles = troublesOf(instrument)
    .filter(({ count }) => count || !instrument.inherits_fault)
    .flatMap((trouble) => byCause(trouble, instrument));
  const last = instrument.time === null ? '' : ` Last measured at ${timeText(instrument.time)}.`;
  return [troubles.map((trouble) => troubleLine(trouble, instrument)),
    stepsInTrouble(instrument, Infinity, stepLine),
    !troubles.length && !instrument.troubled_step_count &&
      html('p', {}, `Every reading is good.${last}`)];
}

// A cycle that is good in itself takes the colour of a step that is not.
function worstOf(instrument) {
  return instrument.severity === 'good' && instrument.troubled_steps?.[0] || instrument;
}

function noteOn(instrument) {
  const progress = progressText(instrument);
  return html('div', { class: `note ${worstOf(instrument).severity}` },
    noteLines(instrument), progress && html('p', { key: 'progress' }, `${progress}.`));
}

// On a narrow screen the panel covers the banner, so it must tell of a rehearsal itself.
function showHead({ title, instrument, missing }, { rehearsal }) {
  show($('#detail-title'), title);
  show($('#detail-state'), instrument && statePill(worstOf(instrument)),
    rehearsal && [' ', pill('warning', 'Rehearsal')]);
  show($('#detail-close'), link({ title: 'Close (Esc)' }, selecting('', ''), 'Close'));
  show($('#detail-facts'), instrument
    ? [html('p', { class: 'quiet facts' }, factsOf(instrument)), noteOn(instrument)]
    : html('div', { class: 'note warning' }, `The gateway has no ${missing} of this name.`));
}

const channelRow = (channel, selected) =>
  html('tr', { key: channel.name, class: channel.severity, 'aria-current': selected },
    cell('name', link({}, { channel: channel.name }, channel.name), ' ',
      quiet(outputsText(channel))),
    cell('number', html('span', { class: 'value' }, valueText(channel.value))),
    cell('unit', unitText(channel.unit)),
    cell('state', statePill(channel)),
    cell('age', ageText(channel.age)));

function showChannels(channels, channel) {
  show($('#channels'), channels.length > 0 && [
    heading(['name', 'Channel'], ['number', 'Value'], ['unit', ''],
      ['state', 'State'], ['age', 'Age']),
    html('tbody', {}, channels.map((each) => channelRow(each, each === channel)))]);
}

// Scrolls the table alone, and not the page.
function revealChannel() {
  const [table, row] = [$('#channel-list'), $('#channels [aria-current]')];
  if (!row) return;
  const [outer, inner] = [table.getBoundingClientRect(), row.getBoundingClientRect()];
  if (inner.top < outer.top || inner.bottom > outer.bottom) {
    table.scrollTop += inner.top - outer.top - (outer.height - inner.height) / 2;
  }
}

// Opening takes the focus to the panel, and closing takes it back to the row in the list.
function followSelection(key, channel) {
  if (!key !== !shown.key) $(key ? 'main' : 'aside').append($('#background'));
  if (key !== shown.key && key) {
    $('aside').scrollTop = $('#detail').scrollTop = 0;
    $('#detail-title').focus({ preventScroll: true });
  } else if (key !== shown.key && !focusRow(shown.key)) {
    $('#list-title').focus({ preventScroll: true });
  }
  if (channel !== shown.channel) revealChannel();
  shown = { key, channel };
}

// On a narrow screen the panel would cover the journal, so the link to that closes it.
function showActions(instrument, health, drivers) {
  show($('#actions'), instrument && [
    health.access === 'control' && instrumentButtons(instrument, drivers),
    link({ class: 'end' }, { ...selecting('', ''), ...journalOf(instrument.name) }, 'Its journal'),
  ]);
}

export function showPanel(panel, health, drivers) {
  const { key = null, instrument, channelName } = panel ?? {};
  const channels = instrument?.channels ?? [];
  const channel = channels.find(({ name }) => name === channelName);
  $('#detail').hidden = !panel;
  document.body.classList.toggle('panel-open', panel !== null);
  if (panel) showHead(panel, health);
  showMeasureBar(instrument, health);
  showActions(instrument, health, drivers);
  showChannels(channels, channel);
  $('#no-channel').hidden = !channelName || channel !== undefined;
  show($('#no-channel'), `${instrument?.name} has no channel ${channelName}.`);
  showChannel(channel, instrument, health);
  showPicture(instrument, health.time);
  showAimBar(instrument, health);
  showAddresses(channel, health);
  followSelection(key, channelName);
}
