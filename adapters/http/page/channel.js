// One channel in the panel: its history and its limits, with other channels to compare it to.
import { chosen, link } from './address.js';
import { SlowLoad, channelPath, getJson, whyFailed } from './api.js';
import { $, html, quiet, show } from './dom.js';
import { fileName, sentence, unitText } from './format.js';
import { RANGES, chosenPeriod, periodBar } from './period.js';
import { plot } from './plot.js';
import { limitsOf } from './states.js';

const PERIOD_KEYS =
  { range: 'range', end: 'until', offered: ['10min', 'hour', 'day', 'week', 'month', 'year'] };
const PLOTTED_POINTS = 1500;
const LIVE_MARGIN_SECONDS = 5; // for readings that came after the gateway told its time
const SLOWEST_REFRESH_SECONDS = 60;
const MOST_KEPT = 7; // panel.css has a colour for each, and one for the panel's own channel

// Its result is { series, readings }. The first series is that of the panel's own channel.
const past = new SlowLoad(draw);
let current = null; // { channel, instrument, health }

// The channels that stay in the plot, whichever is opened.
const keptNames = () => [...new Set(chosen('with').split(' '))].filter(Boolean).slice(0, MOST_KEPT);
const keeping = (names) => ({ with: [...new Set(names)].join(' ') });
const plottedNames = () => [...new Set([current.channel.name, ...keptNames()])];

// Unless one was chosen, the shortest that holds some readings.
function period() {
  const { channel, instrument, health } = current;
  const needed = instrument.on_request ? channel.age : 5 * instrument.period;
  const usual = PERIOD_KEYS.offered.find((name) => RANGES.get(name) >= needed) ?? 'year';
  return chosenPeriod(PERIOD_KEYS, usual, health.time);
}

// One at a time, which leaves the browser's few connections to the page's own refresh.
async function loadSeries({ channel, instrument }, names, query, signal) {
  const series = [];
  for (const [colour, name] of names.entries()) {
    const facts = colour ? await getJson(channelPath(name), signal) : channel;
    const points = await getJson(`${channelPath(name)}/history?${query}`, signal) ?? [];
    const joined = colour ? facts?.max_age !== null : !instrument.on_request;
    series.push({ name, colour, points, joined, unit: facts?.unit, missing: !facts });
  }
  return { series, readings: channel.readings };
}

// A long range changes slowly, and a past one not at all; but a manual reading shows at once.
function keepHistoryFresh() {
  const { channel, instrument } = current;
  const { seconds, from, to, live } = period();
  const names = plottedNames();
  past.turnTo(JSON.stringify([names, channel.unit, seconds, live || to]));
  const pause = live ? Math.min(names.length * seconds / 1000, SLOWEST_REFRESH_SECONDS)
    : SLOWEST_REFRESH_SECONDS;
  const hasNews = instrument.on_request && past.result?.readings !== channel.readings;
  if (!hasNews && Date.now() - past.startedAt < 1000 * pause) return;
  // Without an end, readings that a wrong clock dated in the future would be drawn as the latest.
  const end = live ? to + LIVE_MARGIN_SECONDS : to;
  const query = new URLSearchParams({ from, to: end, points: PLOTTED_POINTS });
  past.start((signal) => loadSeries(current, names, query, signal));
}

const csvLink = (name, { from, to }) => html('a', {
  href: `${channelPath(name)}/history.csv?${new URLSearchParams({ from, to })}`,
  download: fileName(name, Math.floor(to), 'csv'), title: `Save this range of ${name}`,
}, 'CSV');

function plotNotice() {
  if (past.error) return `The history did not come: ${whyFailed(past.error)}.`;
  return past.result ? null : 'Fetching the history…';
}

// Channels share a plot if they have the same unit. The panel's own, with its limits, is first.
function plots(range, limits) {
  const series = past.result?.series.filter(({ missing }) => !missing) ?? [];
  const units = [...new Set([current.channel.unit, ...series.map(({ unit }) => unit)])];
  const width = Math.max($('#detail').clientWidth - 28, 240);
  const view = { ...range, width, notice: plotNotice(), isStacked: units.length > 1 };
  return units.map((unit, i) => {
    const sharing = series.filter((each) => each.unit === unit);
    const name = sharing.map((each) => each.name).join(', ') || current.channel.name;
    return [i > 0 && html('h3', {}, name, unit && ` in ${unitText(unit)}`),
      plot(sharing, { ...view, name, limits: i ? [] : limits })];
  });
}

function legendEntry(name, colour) {
  const kept = keptNames();
  return html('span', { key: name, class: `series colour${colour}` }, name,
    past.result?.series[colour]?.missing && ' (no such channel)',
    kept.includes(name) && link({ 'aria-label': `Take ${name} out of the plot` },
      keeping(kept.filter((each) => each !== name)), '✕'));
}

function legend() {
  const { channel, instrument } = current;
  const kept = keptNames();
  const alike = instrument.channels.filter(({ unit }) => unit === channel.unit)
    .map(({ name }) => name).filter((name) => !kept.includes(name));
  const room = MOST_KEPT - kept.length;
  return html('div', { key: 'legend', class: 'legend' },
    kept.length > 0 && plottedNames().map(legendEntry),
    room > 0 && !kept.includes(channel.name) &&
      link({ key: 'keep', title: 'Then open any other channel, to see both' },
        keeping([...kept, channel.name]), 'Keep in the plot'),
    room > 1 && alike.length > 1 &&
      link({ key: 'all' }, keeping([...kept, ...alike.slice(0, room)]),
        `Plot ${alike.length > room ? `the first ${room}` : 'all'} of ${instrument.name}`),
    kept.length > 1 && link({ key: 'clear' }, keeping([]), 'Clear'));
}

function draw() {
  if (!current) return show($('#channel'));
  const { channel, health } = current;
  const unit = unitText(channel.unit);
  const [range, limits] = [period(), limitsOf(channel)];
  return show($('#channel'),
    html('h3', {}, channel.name, unit && ` in ${unit}`, quiet(channel.description)),
    periodBar(range, {}, csvLink(channel.name, range)), plots(range, limits), legend(),
    !health.history_stored && range.name !== '10min' && html('p', { class: 'quiet' },
      'Only the latest readings are kept. A [history] section would keep them all.'),
    limits.length > 0 && html('p', { key: 'limits', class: 'limits' },
      sentence(limits.map(({ text }) => text).join(', '))));
}

export function showChannel(channel, instrument, health) {
  current = channel ? { channel, instrument, health } : null;
  if (current) keepHistoryFresh();
  else past.turnTo(null);
  draw();
}
