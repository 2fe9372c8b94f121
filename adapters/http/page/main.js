// Asks the gateway once a second, and makes plain when what is shown is no longer current.
import { FILTERS, addressWith, chosen, filtering, go, selecting } from './address.js';
import { stopAiming, toggleAiming } from './aim.js';
import { getJson, whyFailed } from './api.js';
import { $, html, show } from './dom.js';
import { spanText, timeText } from './format.js';
import { journalIsOpen, showJournal } from './journal.js';
import { loadOverview, revealList, showFilters, showList } from './list.js';
import { measure, stopWaitingForMeasurement } from './measure.js';
import { loadPanel, showPanel } from './panel.js';
import { showBuses, showDrivers, showEvents } from './services.js';
import { showSummary, showVerdict } from './summary.js';
import { confirmSwitch } from './switches.js';

const PERIOD_MS = 1000;
const OLD_AFTER_MS = 5000;

let latest = null; // the gateway's last answers
let answeredAt = null;
let failure = null;
let listed = null; // the filters and the page that those answers are for
let round = 0;
let timer;

async function load() {
  const [health, overview, events, panel] =
    await Promise.all([getJson('api/health'), loadOverview(), getJson('api/events'), loadPanel()]);
  if (!health || !overview || !events) throw new Error('something else answers at its address');
  return { health, overview, events, panel };
}

function showLost() {
  showVerdict('lost', 'No connection');
  show($('#lost'), html('b', {}, `Lost the gateway: ${whyFailed(failure)}. `),
    answeredAt && `What you see is from ${timeText(answeredAt / 1000)}, ` +
      `${spanText(Math.round((Date.now() - answeredAt) / 1000))} ago, and may be wrong by now. `,
    'The page keeps trying.');
}

// Timers stand still in a hidden tab and on a sleeping laptop, so this goes by the clock.
function greyIfOld() {
  document.body.classList.toggle('old', failure !== null || Date.now() - answeredAt > OLD_AFTER_MS);
}

function draw() {
  if (latest) {
    const { health, overview, events } = latest;
    const panel = chosen('instrument') || chosen('channel') ? latest.panel : null;
    showSummary(health, overview);
    showJournal(health, overview.drivers);
    showDrivers(overview.drivers, health);
    showFilters(overview);
    showList(overview, panel?.key);
    showPanel(panel, health, overview.drivers);
    showBuses(health.buses);
    showEvents(events);
  }
  $('#lost').hidden = !failure;
  if (failure) showLost();
  greyIfOld();
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  const wanted = JSON.stringify([...FILTERS, 'offset'].map(chosen));
  const answers = await load().catch((error) => ({ error }));
  if (mine !== round) return;
  timer = setTimeout(refresh, PERIOD_MS);
  failure = answers.error ?? null;
  if (failure) {
    stopWaitingForMeasurement();
    stopAiming('the gateway was lost');
  } else {
    [latest, answeredAt] = [answers, Date.now()];
  }
  draw();
  if (listed !== null && listed !== wanted && !journalIsOpen()) revealList();
  listed = wanted;
}

// Drawing at once, with the old answers, brings every link up to date before the next click.
addEventListener('popstate', () => {
  draw();
  refresh();
});

// A click anywhere on a row follows the row's link. The browser itself would scroll to the top.
document.addEventListener('click', (event) => {
  if (event.target.closest('button')) return;
  const direct = event.target.closest('a');
  const address = (direct ?? event.target.closest('tr')?.querySelector('a'))?.getAttribute('href');
  if (!address?.startsWith('#') || event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (!direct && !getSelection().isCollapsed) return;
  event.preventDefault();
  go(address);
});

document.addEventListener('keydown', ({ key, target }) => {
  const clearsSearch = target.type === 'search' && target.value;
  if (key === 'Escape' && !clearsSearch && !$('#switch').open) go(addressWith(selecting('', '')));
});

$('#search').addEventListener('input', ({ target }) =>
  go(addressWith(filtering({ search: target.value })), 'typing'));

for (const name of ['type', 'driver']) {
  $(`#${name}`).addEventListener('change', ({ target }) =>
    go(addressWith(filtering({ [name]: target.value }))));
}

$('#measure-bar').addEventListener('submit', (event) => {
  event.preventDefault();
  measure().then(refresh);
});

$('#switch form').addEventListener('submit', (event) => {
  event.preventDefault();
  confirmSwitch().then(refresh);
});

$('#aim').addEventListener('click', () => toggleAiming(refresh));

document.addEventListener('visibilitychange', () => {
  greyIfOld();
  if (!document.hidden) refresh();
});
setInterval(greyIfOld, PERIOD_MS);
refresh();
