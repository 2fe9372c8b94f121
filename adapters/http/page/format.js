// Numbers, times and names as the page writes them.

// Only a plain first word gets a capital. A name or a path, as in "row1: no device", keeps its case.
export const sentence = (text) =>
  text && text.replace(/^[a-z](?=[a-z]*(?:[ ,;]|$))/, (letter) => letter.toUpperCase());
export const count = (number) => number.toLocaleString('en');
export const plural = (number, noun, nouns = `${noun}s`) =>
  `${count(number)} ${number === 1 ? noun : nouns}`;

const UNITS = new Map([['degC', '°C'], ['um', 'µm']]);
export const unitText = (unit) => UNITS.get(unit) ?? unit;

export function valueText(value) {
  if (value === null) return '—';
  const size = Math.abs(value);
  if (Number.isInteger(value) && size < 1e9) return String(value);
  if (size >= 1e9 || size < 1e-3) return value.toExponential(4);
  return value.toFixed(size >= 1000 ? 2 : size >= 10 ? 3 : size >= 0.1 ? 4 : 6);
}

// Which of a head's logic outputs are on, for the channel that holds them as a number.
export function outputsText({ value, logic_outputs: outputs }) {
  if (!outputs || value === null) return '';
  const on = [...Array(outputs).keys()].filter((bit) => value >> bit & 1);
  return `binary ${value.toString(2).padStart(outputs, '0')}: ` +
    (on.length ? `${on.length > 1 ? 'bits' : 'bit'} ${on.join(', ')} on` : 'all off');
}

export function spanText(seconds) {
  if (seconds < 10) return `${Number(seconds.toPrecision(seconds < 1 ? 3 : 2))} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} d`;
}

export const ageText = (age) =>
  age === null ? 'never' : age < 10 ? `${Math.max(age, 0).toFixed(1)} s` : spanText(age);

export const dateText = (unixSeconds) => new Date(unixSeconds * 1000).toLocaleDateString('sv');
export const clockText = (unixSeconds) => new Date(unixSeconds * 1000).toTimeString().slice(0, 8);

// With the date, unless that is today's.
export const timeText = (unixSeconds) => dateText(unixSeconds) === dateText(Date.now() / 1000)
  ? clockText(unixSeconds) : `${dateText(unixSeconds)} ${clockText(unixSeconds)}`;

// Such as cam_20270115T080000.250Z.png
export const fileName = (name, unixSeconds, type) =>
  `${name}_${new Date(Math.round(unixSeconds * 1000)).toISOString().replace(/[-:]/g, '')}.${type}`;

// A channel's name without its instrument's.
export const shortName = (name, instrument) =>
  name.startsWith(`${instrument.name}.`) ? name.slice(instrument.name.length + 1) : name;

export const placeText = ({ driver, socket, branch }) =>
  [driver, socket && `socket\xa0${socket}`, socket && branch !== 1 && `branch\xa0${branch}`]
    .filter(Boolean).join(', ');

// An instrument's own place, and that of its light source if it has another.
export const placesText = (instrument) => placeText(instrument) +
  (instrument.source ? ` · light source on ${placeText(instrument.source)}` : '');
