// A camera's latest picture, with what the analysis found drawn over it.
import { SlowLoad, get, instrumentPath, whyFailed } from './api.js';
import { $, html, quiet, show, svg } from './dom.js';
import { ageText, fileName, timeText } from './format.js';

const LATE_MS = 3000;
const FAILURE_SHOWN_SECONDS = 8;

// Its result is { facts, file, bitmap, cameLate }.
const picture = new SlowLoad(draw);
let current = null; // { instrument, now }
let drawn = null;
let saveFailure = null; // { text, wasLost, at }. `at` is the gateway's time, as last told

const isLate = () => Date.now() - picture.startedAt > LATE_MS;

async function load(name, signal) {
  const response = await get(`${instrumentPath(name)}/image.png`, signal);
  if (!response) return null;
  const file = await response.blob();
  const facts = JSON.parse(response.headers.get('Lwgate-Image'));
  return { facts, file, bitmap: await createImageBitmap(file), cameLate: isLate() };
}

const box = (kind, [left, top], [right, bottom]) => svg('rect', {
  class: kind, x: Math.min(left, right), y: Math.min(top, bottom),
  width: Math.abs(right - left), height: Math.abs(bottom - top),
});

function markShape({ kind, from, to, text, bad }, size) {
  const tone = bad ? 'bad' : null;
  const [x, y] = from;
  const arm = size / 2;
  if (kind === 'box') return box(tone, from, to);
  if (kind === 'label') return svg('text', { class: tone, x, y, 'font-size': size }, text);
  if (kind === 'line') return svg('path', { class: tone, d: `M${from}L${to}` });
  return svg('path', { class: tone, d: `M${x - arm} ${y}h${size}M${x} ${y - arm}v${size}` });
}

function paint({ facts, bitmap }) {
  const { columns, rows, bounds: [left, top, right, bottom], marks } = facts;
  const canvas = $('#picture canvas');
  [canvas.width, canvas.height] = [columns, rows];
  canvas.getContext('2d').drawImage(bitmap, 0, 0);
  $('#marks').setAttribute('viewBox', `0 0 ${columns} ${rows}`);
  show($('#marks'), box('bounds', [left, top], [right + 1, bottom + 1]),
    svg('path', { class: 'centre', d: `M${columns / 2} 0V${rows}M0 ${rows / 2}H${columns}` }),
    marks.map((mark) => markShape(mark, columns / 36)));
}

// Why the picture on show, or the lack of one, does not go with the readings; or null if it does.
function shortfall({ image, image_is_current: isCurrent, channels, severity, state }) {
  const shown = picture.result;
  if (picture.error) return `The latest picture did not come: ${whyFailed(picture.error)}.`;
  if (!image) {
    const tookOne = channels.some(({ readings }) => readings) &&
      !['no-device', 'link-down'].includes(state);
    return tookOne ? 'The gateway no longer has the latest picture. It will keep the next one.'
      : 'The camera has given no picture for these readings.';
  }
  if (!shown) return 'Fetching the picture…';
  // On a fast network the next picture comes at once, and dimming would only flicker.
  const slow = shown.cameLate || isLate();
  if (slow && shown.facts.time < image.time) return 'Fetching the latest picture…';
  if (isCurrent) return null;
  return severity === 'fault' || severity === 'idle'
    ? 'This picture is from an earlier measurement.'
    : 'The readings are newer than this picture, since tracking seldom fetches a whole one.';
}

function draw() {
  $('#picture').hidden = !current;
  if (!current) return;
  const shown = picture.result;
  const doubt = shortfall(current.instrument);
  show($('#picture figcaption'),
    html('h3', {}, 'Picture', shown && [
      quiet(`${timeText(shown.facts.time)}, ${ageText(current.now - shown.facts.time)} ago`),
      html('span', { key: 'save', class: 'end' }, ['png', 'daq'].map((type) =>
        html('button', { key: type, 'data-save': type }, `Save ${type.toUpperCase()}`)))]));
  show($('#picture-note'), [saveFailure?.text, doubt].filter(Boolean).join(' '));
  $('#picture').classList.toggle('outdated', doubt !== null);
  $('#picture .stack').hidden = !shown;
  if (shown && shown !== drawn) paint(drawn = shown);
}

export function showPicture(instrument, now) {
  current = instrument?.takes_image ? { instrument, now } : null;
  const isOver = saveFailure?.wasLost ? now !== saveFailure.at
    : Math.abs(now - saveFailure?.at) > FAILURE_SHOWN_SECONDS;
  if (isOver || picture.subject !== current?.instrument.name) saveFailure = null;
  picture.turnTo(current?.instrument.name);
  if (instrument?.image && instrument.image.time !== picture.result?.facts.time) {
    picture.start((signal) => load(instrument.name, signal));
  }
  draw();
}

// Saves the very picture that is on show, however many have been taken since.
async function save(type) {
  const [name, { facts, file }] = [picture.subject, picture.result];
  const bytes = type === 'png' ? file
    : await (await get(`${instrumentPath(name)}/image.daq?time=${facts.time}`, null))?.blob();
  if (!bytes) throw new Error('the gateway no longer has this picture');
  const href = URL.createObjectURL(bytes);
  html('a', { href, download: fileName(name, facts.time, type) }).click();
  URL.revokeObjectURL(href);
}

$('#picture').addEventListener('click', async ({ target }) => {
  if (!target.dataset.save) return;
  saveFailure = await save(target.dataset.save).then(() => null, (error) => ({
    text: `Not saved: ${whyFailed(error)}.`, wasLost: error instanceof TypeError, at: current?.now,
  }));
  draw();
});
