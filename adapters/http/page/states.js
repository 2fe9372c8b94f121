// What each state is called, and what it means to someone on shift.
import { pill } from './dom.js';
import { placeText, sentence, shortName, timeText } from './format.js';

// The most urgent first.
export const SEVERITIES = {
  fault: 'Fault', alarm: 'Alarm', warning: 'Warning', idle: 'Not measuring', good: 'Good',
};

const RESISTIVE_TYPES = ['thermometer', 'gauge', 'flowmeter'];

function outOfRangeAdvice(instrument) {
  if (instrument.takes_image) return 'Look for too much light, or light at the picture\'s edge.';
  return RESISTIVE_TYPES.includes(instrument.type)
    ? 'Check the sensor, and its wires at the head.' : 'Check the signal at the head\'s input.';
}

function noSignalAdvice({ takes_image: takesImage, source }) {
  if (!takesImage) return '';
  const where = source ? ` on ${placeText(source)},` : '';
  return `Check the light source${where} and the line of sight.`;
}

// Each has its label, and its advice as a text or as a function of the instrument.
const STATES = {
  'good': ['Good'],
  'alarm-low': ['Too low', 'Below the alarm limit.'],
  'alarm-high': ['Too high', 'Above the alarm limit.'],
  'warn-low': ['Low', 'Below the warning limit.'],
  'warn-high': ['High', 'Above the warning limit.'],
  'waiting': ['Waiting', (instrument) => instrument.on_request && 'It measures only on request.'],
  'stopped': ['Stopped'],
  'stale': ['Stale', 'The driver may be overloaded, or held by another program.'],
  'link-down': ['Link down', 'Check the driver\'s power and its network cable.'],
  'no-device': ['No device', 'Check the cable, the multiplexer and device power.'],
  'out-of-range': ['Out of range', outOfRangeAdvice],
  'failed': ['Failed'],
  'no-signal': ['No signal', noSignalAdvice],
};

export const statePill = ({ severity, state }) => pill(severity, STATES[state]?.[0] ?? state);

// Whether a channel in this state has a good reading.
export const isMeasured = ({ severity }) => severity !== 'fault' && severity !== 'idle';

// The states of an instrument's channels that are worth showing, the most urgent first.
export const troublesOf = (instrument) => instrument.states.filter(({ state }) => state !== 'good');

export function adviceOn(trouble, instrument) {
  const { state } = trouble;
  const advice = STATES[state]?.[1] ?? '';
  // A cause of the form "cause; remedy" needs no more advice, unless that says where to look.
  const hasRemedy = !isMeasured(instrument) && state === instrument.state &&
    instrument.cause.includes(';') && !(state === 'no-signal' && instrument.source);
  if (hasRemedy || (!isMeasured(trouble) && (instrument.steps || instrument.formula))) return '';
  return typeof advice === 'function' ? advice(instrument) : advice;
}

// The channels that are in a state, unless that is all of them.
export function namesIn({ count, channels }, instrument) {
  if (count === instrument.channel_count) return '';
  const names = channels.map((name, i) => i ? shortName(name, instrument) : name).join(', ');
  return count > channels.length ? `${names} and ${count - channels.length} more` : names;
}

export function causeText({ cause, cause_driver: driver, state, time }) {
  if (driver) return `Driver ${driver}: ${cause}`;
  if (state === 'waiting' && time !== null) return `Last measured at ${timeText(time)}`;
  return sentence(cause) || (state === 'waiting' ? 'Not measured yet' : 'See its steps');
}
