// The "Measure now" button, and its result.
import { instrumentPath, operate } from './api.js';
import { $, show } from './dom.js';
import { clockText } from './format.js';
import { isMeasured, progressText } from './states.js';

const REFUSAL_SHOWN_MS = 20000;

let name = null;
let progress = null;
let running = null; // an AbortController
// { severity, text, holds(instrument) }. It is shown only while it fits the instrument's state.
let outcome = null;

const hasFailed = ({ severity, state }) => severity === 'fault' || state === 'stopped';

function refusal(text) {
  const until = Date.now() + REFUSAL_SHOWN_MS;
  return { severity: 'fault', text, holds: () => Date.now() < until };
}

async function acquire(signal) {
  const { result, error } = await operate(`${instrumentPath(name)}/acquire`, null, signal);
  const time = clockText(Date.now() / 1000);
  if (!error) return { severity: 'good', text: `Measured at ${time}`, holds: isMeasured };
  const text = `Failed at ${time}: ${error}`;
  return ['link-down', 'not-good'].includes(result)
    ? { severity: 'fault', text, holds: hasFailed } : refusal(text);
}

function draw() {
  $('#measure').setAttribute('aria-disabled', running !== null);
  $('#outcome').className = running ? 'plain' : outcome?.severity ?? '';
  show($('#outcome'), running ? progress ?? 'Measuring…' : outcome?.text);
}

// Resolves when there is an outcome. A cycle may take hours, so only a lost gateway ends the wait.
export async function measure() {
  if (running) return;
  const mine = running = new AbortController();
  draw();
  const ending = await acquire(mine.signal).catch(() =>
    refusal('No answer came. The measurement may still take place'));
  if (running !== mine) return;
  [running, outcome] = [null, ending];
  draw();
}

export function stopWaitingForMeasurement() {
  running?.abort();
}

export function showMeasureBar(instrument, health) {
  if (instrument?.name !== name) {
    stopWaitingForMeasurement();
    [name, running, outcome] = [instrument?.name, null, null];
  }
  if (outcome && !outcome.holds(instrument)) outcome = null;
  progress = instrument && progressText(instrument);
  const canMeasure = instrument?.in_service && !instrument.formula && health.access !== 'read-only';
  $('#measure-bar').hidden = !canMeasure;
  $('#token').hidden = !health.needs_token;
  draw();
}
