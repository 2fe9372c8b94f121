// The journal: what failed, alarmed or was switched, newest first.
import { addressWith, chosen, filtering, go, link, selecting } from './address.js';
import { SlowLoad, getJson, whyFailed } from './api.js';
import { $, cell, html, pill, quiet, show } from './dom.js';
import { clockText, count, dateText, plural, sentence, spanText, timeText } from './format.js';
import { chosenPeriod, periodBar } from './period.js';

const PERIOD_KEYS = { range: 'span', end: 'end', offered: ['hour', '12h', 'day', 'week', 'month'] };
const PAGE_ROWS = 200;
const REFRESH_MS = 2000;
const PLOT_MARGIN_SECONDS = 120; // after an episode, in the plot that its link opens
const KINDS_WITHOUT_LINK = ['bus', 'disk'];

const entries = new SlowLoad(draw);
let current = null; // { now, drivers }

export const journalIsOpen = () => chosen('view') === 'journal';

// The choices that show the latest entries with these words.
export const journalOf = (words) => ({ view: 'journal', words, level: '', end: '', before: '' });

const period = () => chosenPeriod(PERIOD_KEYS, '12h', current.now);

function keepFresh() {
  const { from, to, seconds, live } = period();
  const filters = {
    search: chosen('words'), severity: chosen('level'),
    before: parseInt(chosen('before'), 10) || '',
  };
  entries.turnTo(JSON.stringify([filters, seconds, live || to]));
  if (Date.now() - entries.startedAt < REFRESH_MS) return;
  const query = new URLSearchParams({ ...filters, from, to: live ? '' : to, limit: PAGE_ROWS + 1 });
  entries.start((signal) => getJson(`api/journal?${query}`, signal));
}

// A driver's name leads to its instruments. Any other opens a plot that shows the episode.
function subjectLink({ subject, kind, began, ended }) {
  const isChannel = /^(alarm|warn)-/.test(kind);
  const { now, drivers } = current;
  if (!isChannel && kind !== 'fault' && drivers.some(({ name }) => name === subject)) {
    return link({}, filtering({ view: '', driver: subject, severity: '', search: '' }), subject);
  }
  if (subject === 'gateway' || KINDS_WITHOUT_LINK.includes(kind)) return html('b', {}, subject);
  const until = Math.ceil((ended ?? now) + PLOT_MARGIN_SECONDS);
  const seconds = until - began + PLOT_MARGIN_SECONDS;
  return link({}, {
    ...(isChannel ? selecting('', subject) : selecting(subject, '')), until: until < now && until,
    range: seconds < 600 ? '10min' : seconds < 3600 ? 'hour' : seconds < 86400 ? 'day' : 'week',
  }, subject);
}

function durationText({ began, ended, count: times }) {
  const repeats = times > 1 && `${count(times)} times`;
  if (ended === null) {
    return [repeats, `not over after ${spanText(Math.max(Math.round(current.now - began), 0))}`];
  }
  return [repeats, ended > began && `${spanText(ended - began)}, until ${timeText(ended)}`];
}

// Only an episode that lasts has a tinted row, as a problem has in the list of instruments.
function entryRow(entry) {
  const { id, label, severity, text, began, ended } = entry;
  return html('tr', { key: id, class: ended === null ? severity : 'plain' },
    cell('time', clockText(began)),
    cell('state', pill(severity, label)),
    cell('name', subjectLink(entry)),
    cell('wide', text, html('div', { class: 'quiet' },
      sentence(durationText(entry).filter(Boolean).join('; ')))));
}

function rows(listed) {
  return listed.map((entry, i) => {
    const date = dateText(entry.began);
    const isNewDay = !i || date !== dateText(listed[i - 1].began);
    return [isNewDay && html('tr', { key: date, class: 'group' }, html('th', { colspan: 4 }, date)),
      entryRow(entry)];
  });
}

function statusText(listed) {
  if (entries.error) return `The journal did not come: ${whyFailed(entries.error)}.`;
  if (!entries.result) return 'Fetching the journal…';
  return listed.length ? plural(listed.length, 'entry', 'entries') : 'No entries in this time';
}

function draw() {
  if (!current) return;
  const listed = entries.result?.slice(0, PAGE_ROWS) ?? [];
  show($('#journal-period'), periodBar(period(), { before: '' }));
  show($('#entries tbody'), rows(listed));
  show($('#journal-pager'), quiet(statusText(listed)), html('span', { key: 'steps', class: 'end' },
    chosen('before') && link({ key: 'newest' }, { before: '' }, '‹ Newest'),
    entries.result?.length > PAGE_ROWS &&
      link({ key: 'older' }, { before: listed.at(-1).id }, 'Older entries ›')));
}

export function showJournal(health, drivers) {
  current = journalIsOpen() ? { now: health.time, drivers } : null;
  $('#journal').hidden = !current;
  document.body.classList.toggle('journal-open', current !== null);
  if (!current) return entries.turnTo(null);
  for (const name of ['words', 'level']) {
    if ($(`#${name}`).value !== chosen(name)) $(`#${name}`).value = chosen(name);
  }
  keepFresh();
  return draw();
}

$('#words').addEventListener('input', ({ target }) =>
  go(addressWith({ words: target.value, before: '' }), 'typing in the journal'));

$('#level').addEventListener('change', ({ target }) =>
  go(addressWith({ level: target.value, before: '' })));

$('#journal-day').addEventListener('change', ({ target }) => {
  const midnight = new Date(`${target.value}T24:00`) / 1000;
  if (midnight > 0) go(addressWith({ span: 'day', end: midnight, before: '' }), 'choosing a day');
});
