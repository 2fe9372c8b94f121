// What each state is called, and what it means to someone on shift.
import { pill } from './dom.js';
import { count, placeText, sentence, shortName, timeText, unitText } from './format.js';

// The most urgent first.
export const SEVERITIES = {
  fault: 'Fault', alarm: 'Alarm', warning: 'Warning', idle: 'Not measuring', good: 'Good',
};

// What the tiles count and filter by: each severity, and being out of service.
export const OUT_OF_SERVICE = 'out_of_service';
export const CATEGORIES =
  new Map([...Object.entries(SEVERITIES), [OUT_OF_SERVICE, 'Out of service']]);

// Of the gateway's counts, in which what is out of service is also idle.
export const countOf = (counts, name) =>
  counts[name] - (name === 'idle' ? counts[OUT_OF_SERVICE] : 0);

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
  'stale': ['Stale', ({ cause_driver: driver }) =>
    !driver && 'The driver may be overloaded, or held by another program.'],
  'link-down': ['Link down', 'Check the driver\'s power and its network cable.'],
  'no-device': ['No device', 'Check the cable, the multiplexer and device power.'],
  'out-of-range': ['Out of range', outOfRangeAdvice],
  'failed': ['Failed'],
  'no-signal': ['No signal', noSignalAdvice],
};

export const stateLabel = (state) => STATES[state]?.[0] ?? state;

export const statePill = ({ severity, state, in_service: inService }) =>
  pill(severity, inService === false ? 'Out of service' : stateLabel(state));

// The limits that a channel has, from the highest down, each with the state beyond it.
export function limitsOf(channel) {
  const unit = unitText(channel.unit);
  return [
    ['alarm-high', 'alarm', 'above', channel.alarm_high],
    ['warn-high', 'warning', 'above', channel.warn_high],
    ['warn-low', 'warning', 'below', channel.warn_low],
    ['alarm-low', 'alarm', 'below', channel.alarm_low],
  ].filter(([, , , value]) => value !== null).map(([state, severity, side, value]) =>
    ({ state, severity, value, text: `${severity} ${side} ${value} ${unit}`.trim() }));
}

// Of a cycle that is running; otherwise null.
export const progressText = ({ steps_done: done, step_count: all }) =>
  Number.isInteger(done) ? `Running: ${count(done)} of ${count(all)} steps done` : null;

// Whether a channel in this state has a good reading.
export const isMeasured = ({ severity }) => severity !== 'fault' && severity !== 'idle';

// The states of an instrument's channels that are worth showing, the most urgent first.
export const troublesOf = (instrument) => instrument.states.filter(({ state }) => state !== 'good');

export function adviceOn(trouble, instrument) {
  const { state, cause } = trouble;
  const advice = STATES[state]?.[1] ?? '';
  // A cause of the form "cause; remedy" needs no more advice, unless that says where to look.
  const hasRemedy = cause.includes(';') && !(state === 'no-signal' && instrument.source);
  if (hasRemedy || (!isMeasured(trouble) && (instrument.steps || instrument.formula))) return '';
  return typeof advice === 'function' ? advice(instrument) : advice;
}

// The channels that are in a state, unless that is all of them.
export function namesIn({ count: all, channels }, instrument) {
  if (!all || all === instrument.channel_count) return '';
  const names = channels.map((name, i) => i ? shortName(name, instrument) : name).join(', ');
  return all > channels.length ? `${names} and ${all - channels.length} more` : names;
}

export function causeText({ cause, cause_driver: driver, state, time, steps }) {
  if (driver) return `Driver ${driver}: ${cause}`;
  if (steps && cause) return state === 'stale' ? sentence(cause) : `Last run: ${cause}`;
  if (state === 'waiting' && time !== null) return `Last measured at ${timeText(time)}`;
  return sentence(cause) || (state === 'waiting' ? 'Not measured yet' : stateLabel(state));
}
