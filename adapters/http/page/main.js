// Asks the gateway once a second, and makes plain when what is shown is no longer current.
import { loadDetail, measure, showDetail } from './detail.js';
import { loadOverview, showOverview, showVerdict } from './overview.js';
import { $, chosen, html, link, show, spanText, timeText } from './view.js';

const PERIOD_MS = 1000;
const OLD_AFTER_MS = 5000;

let answeredAt = null;
let round = 0;
let timer;

function showLost(error) {
  const cause = { TimeoutError: 'it does not answer', TypeError: 'it cannot be reached' }[error.name];
  document.body.classList.add('old');
  showVerdict('lost', 'No connection');
  $('#lost').hidden = false;
  show($('#lost'), html('b', {}, `Lost the gateway: ${cause ?? error.message}. `),
    answeredAt && `What you see is from ${timeText(answeredAt / 1000)}, ` +
      `${spanText(Math.round((Date.now() - answeredAt) / 1000))} ago, and may be wrong by now. `,
    'The page keeps trying.');
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  try {
    const [lists, detail] = await Promise.all([loadOverview(), loadDetail()]);
    if (mine !== round) return;
    showOverview(lists);
    showDetail(detail, lists.health);
    answeredAt = Date.now();
    document.body.classList.remove('old');
    $('#lost').hidden = true;
  } catch (error) {
    if (mine !== round) return;
    showLost(error);
  }
  timer = setTimeout(refresh, PERIOD_MS);
}

// Timers stand still in a hidden tab and on a sleeping laptop.
function greyIfOld() {
  if (Date.now() - answeredAt > OLD_AFTER_MS) document.body.classList.add('old');
}

function followUrl() {
  if ($('#search').value !== chosen('search')) $('#search').value = chosen('search');
  refresh();
}

// Following a link to a fragment would scroll the page to its top.
function go(fragment, method = 'pushState') {
  history[method](null, '', fragment);
  followUrl();
}

// A click anywhere on a row follows the row's link.
document.addEventListener('click', (event) => {
  const direct = event.target.closest('a');
  const anchor = direct ?? event.target.closest('tr')?.querySelector('a');
  const target = anchor?.getAttribute('href');
  if (!target?.startsWith('#') || event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (!direct && !getSelection().isCollapsed) return;
  event.preventDefault();
  go(target);
  if (anchor.closest('#pager')) $('#search').scrollIntoView({ block: 'center' });
});

$('#search').addEventListener('input', ({ target }) =>
  go(link({ search: target.value, offset: '' }), 'replaceState'));
for (const name of ['type', 'driver']) {
  $(`#${name}`).addEventListener('change', ({ target }) =>
    go(link({ [name]: target.value, offset: '' })));
}
$('#measure').addEventListener('click', () => measure().then(refresh));
window.addEventListener('hashchange', followUrl);
document.addEventListener('visibilitychange', () => {
  greyIfOld();
  if (!document.hidden) refresh();
});
setInterval(greyIfOld, PERIOD_MS);
followUrl();
