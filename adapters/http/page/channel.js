// One channel in the panel: its history and its limits.
import { chosen, link, stepLink } from './address.js';
import { SlowLoad, channelPath, getJson, whyFailed } from './api.js';
import { $, html, quiet, show } from './dom.js';
import { fileName, sentence, unitText } from './format.js';
import { plot } from './plot.js';

const DAY = 86400;
const RANGES = new Map([
  ['10min', 600], ['hour', 3600], ['day', DAY],
  ['week', 7 * DAY], ['month', 30 * DAY], ['year', 365 * DAY],
]);
const PLOTTED_POINTS = 1500;
const LIVE_MARGIN_SECONDS = 5; // for readings that came after the gateway told its time
const SLOWEST_REFRESH_SECONDS = 60;

const past = new SlowLoad(draw);
let current = null; // { channel, instrument, health }

// Unless one was chosen, the shortest that holds some readings.
function rangeName({ channel, instrument }) {
  if (RANGES.has(chosen('range'))) return chosen('range');
  const needed = instrument.on_request ? channel.age : 5 * instrument.period;
  return [...RANGES].find(([, seconds]) => seconds >= needed)?.[0] ?? 'year';
}

function period() {
  const name = rangeName(current);
  const now = current.health.time;
  const to = Math.min(Math.max(Number(chosen('until')) || now, 0), now);
  return { name, seconds: RANGES.get(name), from: to - RANGES.get(name), to, live: to === now };
}

// A long range changes slowly, and a past one not at all; but a manual reading shows at once.
function keepHistoryFresh() {
  const { channel, instrument } = current;
  const { seconds, from, to, live } = period();
  past.turnTo(JSON.stringify([channel.name, channel.unit, seconds, live || to]));
  const pause = live ? Math.min(seconds / 1000, SLOWEST_REFRESH_SECONDS) : SLOWEST_REFRESH_SECONDS;
  const hasNews = instrument.on_request && past.result?.readings !== channel.readings;
  if (!hasNews && Date.now() - past.startedAt < 1000 * pause) return;
  // Without an end, readings that a wrong clock dated in the future would be drawn as the latest.
  const end = live ? to + LIVE_MARGIN_SECONDS : to;
  const query = new URLSearchParams({ from, to: end, points: PLOTTED_POINTS });
  past.start(async (signal) => ({
    points: await getJson(`${channelPath(channel.name)}/history?${query}`, signal) ?? [],
    readings: channel.readings,
  }));
}

function rangeBar({ name, seconds, from, to, live }) {
  const { channel, health } = current;
  const nextIsPast = to + 1.5 * seconds < health.time;
  return html('div', { key: 'ranges', class: 'ranges' },
    html('span', { class: 'choices' }, [...RANGES.keys()].map((range) =>
      link({ key: range, 'aria-current': range === name }, { range },
        range.replace('min', ' min')))),
    html('span', { class: 'end' },
      stepLink('‹ Earlier', from > 0, { range: name, until: Math.floor(from) }),
      stepLink('Later ›', !live, { until: nextIsPast && to + seconds }),
      html('a', {
        href: `${channelPath(channel.name)}/history.csv?${new URLSearchParams({ from, to })}`,
        download: fileName(channel.name, Math.floor(to), 'csv'), title: 'Save this range',
      }, 'CSV')));
}

function plotNotice() {
  if (past.error) return `The history did not come: ${whyFailed(past.error)}.`;
  return past.result ? null : 'Fetching the history…';
}

function limitsOf(channel) {
  return [
    ['alarm', 'above', channel.alarm_high], ['warning', 'above', channel.warn_high],
    ['warning', 'below', channel.warn_low], ['alarm', 'below', channel.alarm_low],
  ].filter(([, , value]) => value !== null).map(([severity, side, value]) =>
    ({ severity, value, text: `${severity} ${side} ${value} ${unitText(channel.unit)}`.trim() }));
}

function draw() {
  if (!current) return show($('#channel'));
  const { channel, instrument, health } = current;
  const unit = unitText(channel.unit);
  const [range, limits] = [period(), limitsOf(channel)];
  return show($('#channel'),
    html('h3', {}, channel.name, unit && ` in ${unit}`, quiet(channel.description)),
    rangeBar(range),
    plot(past.result?.points ?? [], {
      ...range, name: channel.name, limits, notice: plotNotice(),
      joined: !instrument.on_request, width: Math.max($('#detail').clientWidth - 28, 240),
    }),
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
