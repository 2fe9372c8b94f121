// The panel of one instrument, or of one computed channel.
import { amend, chosen, link, selecting } from './address.js';
import { channelPath, getJson, instrumentPath } from './api.js';
import { showAddresses } from './buses.js';
import { showChannel } from './channel.js';
import { $, cell, heading, html, show } from './dom.js';
import { ageText, placesText, plural, spanText, timeText, unitText, valueText } from './format.js';
import { focusRow, rowKey } from './list.js';
import { showMeasureBar } from './measure.js';
import { showPicture } from './picture.js';
import { adviceOn, causeText, isMeasured, namesIn, statePill, troublesOf } from './states.js';

let shown = { key: null, channel: null };

// The panel treats a computed channel as an instrument with that one channel.
const asInstrument = (channel) => ({
  ...channel, type: 'computed', period: null, channels: [channel], channel_count: 1,
  states: [{ ...channel, count: 1, channels: [channel.name] }],
});

async function loadInstrument(name, channelName) {
  if (name) return getJson(instrumentPath(name));
  const channel = await getJson(channelPath(channelName));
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
  const channelName = wanted || instrument.states[0].channels[0];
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

function troubleLine(trouble, instrument) {
  const names = namesIn(trouble, instrument);
  const cause = trouble.state === instrument.state && !isMeasured(trouble) && causeText(instrument);
  return html('p', { key: trouble.state, class: trouble.severity }, statePill(trouble), ' ',
    html('b', {}, names && `${names}: `, cause && `${cause}. `), adviceOn(trouble, instrument));
}

function noteOn(instrument) {
  const troubles = troublesOf(instrument);
  const last = instrument.time === null ? '' : ` Last measured at ${timeText(instrument.time)}.`;
  return html('div', { class: `note ${instrument.severity}` },
    troubles.map((trouble) => troubleLine(trouble, instrument)),
    !troubles.length && html('p', {}, `Every reading is good.${last}`));
}

function showHead({ title, instrument, missing }) {
  show($('#detail-title'), title);
  show($('#detail-state'), instrument && statePill(instrument));
  show($('#detail-close'), link({ title: 'Close (Esc)' }, selecting('', ''), 'Close'));
  show($('#detail-facts'), instrument
    ? [html('p', { class: 'quiet facts' }, factsOf(instrument)), noteOn(instrument)]
    : html('div', { class: 'note warning' }, `The gateway has no ${missing} of this name.`));
}

const channelRow = (channel, selected) =>
  html('tr', { key: channel.name, class: channel.severity, 'aria-current': selected },
    cell('name', link({}, { channel: channel.name }, channel.name)),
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

export function showPanel(panel, health) {
  const { key = null, instrument, channelName } = panel ?? {};
  const channels = instrument?.channels ?? [];
  const channel = channels.find(({ name }) => name === channelName);
  $('#detail').hidden = !panel;
  document.body.classList.toggle('panel-open', panel !== null);
  if (panel) showHead(panel);
  showMeasureBar(instrument, health);
  showChannels(channels, channel);
  $('#no-channel').hidden = !channelName || channel !== undefined;
  show($('#no-channel'), `${instrument?.name} has no channel ${channelName}.`);
  showChannel(channel, instrument, health);
  showPicture(instrument, health.time);
  showAddresses(channel, health);
  followSelection(key, channelName);
}
