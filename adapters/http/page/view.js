// What every part of the page uses: building nodes, wording, and the choices kept in the URL.
// Text from the gateway only ever becomes a text node or an attribute, never markup.

export const $ = (selector) => document.querySelector(selector);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(3).filter((child) => child || child === 0);

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

function morph(old, fresh) {
  if (old.nodeName !== fresh.nodeName) {
    old.replaceWith(fresh);
  } else if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
  } else if (!old.isEqualNode(fresh)) {
    for (const name of old.getAttributeNames()) {
      if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
    show(old, ...fresh.childNodes);
  }
}

// Changes only what differs, so that focus, selections and scrolling outlast a refresh.
export function show(parent, ...children) {
  const nodes = present(children).map((child) =>
    child instanceof Node ? child : document.createTextNode(child));
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
  nodes.forEach((node, i) => {
    if (parent.childNodes[i]) morph(parent.childNodes[i], node);
    else parent.append(node);
  });
}

export const cell = (kind, ...children) => html('td', { class: kind }, ...children);

export const heading = (...columns) => html('thead', {}, html('tr', {},
  columns.map(([kind, text]) => html('th', { class: kind }, text))));

export const pill = (severity, text) => html('span', { class: `pill ${severity}` }, text);

// Each state's label, and what it means to someone on shift.
const STATES = {
  'good': ['Good', ''],
  'alarm-low': ['Too low', 'A reading is below its alarm limit.'],
  'alarm-high': ['Too high', 'A reading is above its alarm limit.'],
  'waiting': ['Waiting', 'It has not been measured since the gateway started.'],
  'stopped': ['Stopped', 'An operator has stopped acquisition, or switched device power off.'],
  'stale': ['Stale', 'The last measurement is too old. The driver may be overloaded, or held by ' +
    'another program.'],
  'link-down': ['Link down', 'The driver does not answer. Check its power and its network cable.'],
  'no-device': ['No device', 'Nothing answers on this socket and branch. Check the cable, the ' +
    'multiplexer and device power.'],
  'out-of-range': ['Out of range', 'A sensor is open or shorted, or a spot is saturated or ' +
    'touches the edge.'],
  'no-signal': ['No signal', 'The analysis did not find what it expects. Check the source and ' +
    'the line of sight.'],
};

export const statePill = (item) => pill(item.severity, STATES[item.state]?.[0] ?? item.state);
// A cause of the form "cause; remedy" needs no more advice.
export const advice = (item) => item.cause.includes(';') ? '' : STATES[item.state]?.[1] ?? '';
export const sentence = (text) => text && text[0].toUpperCase() + text.slice(1);

export const count = (number) => number.toLocaleString('en');
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`;
export const unitText = (unit) => ({ degC: '°C', um: 'µm' })[unit] ?? unit;

export function valueText(value) {
  if (value === null) return '—';
  const size = Math.abs(value);
  if (Number.isInteger(value) && size < 1e9) return String(value);
  if (size >= 1e9 || size < 1e-4) return value.toExponential(3);
  return value.toFixed(size >= 1000 ? 2 : size >= 10 ? 3 : size >= 0.1 ? 4 : 6);
}

export function spanText(seconds) {
  if (seconds < 10) return `${Number(seconds.toPrecision(seconds < 1 ? 3 : 2))} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} d`;
}

export const ageText = (age) =>
  age === null ? 'never' : age < 10 ? `${age.toFixed(1)} s` : spanText(age);

// With the date, unless that is today's.
export function timeText(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  const time = date.toTimeString().slice(0, 8);
  const today = date.toDateString() === new Date().toDateString();
  return today ? time : `${date.toLocaleDateString('sv')} ${time}`;
}

// A channel's name without its instrument's.
export const shortName = (channel, instrument) =>
  channel.name.startsWith(`${instrument.name}.`)
    ? channel.name.slice(instrument.name.length + 1) : channel.name;

export const placeText = (instrument) =>
  `socket\xa0${instrument.socket}` +
  (instrument.branch === 1 ? '' : `, branch\xa0${instrument.branch}`);

// The filters and the selection live in the URL's fragment, so that any view can be linked to.
export const chosen = (name) => new URLSearchParams(location.hash.slice(1)).get(name) ?? '';

export function link(changes) {
  const choices = new URLSearchParams(location.hash.slice(1));
  for (const [name, value] of Object.entries(changes)) {
    if (value) choices.set(name, value);
    else choices.delete(name);
  }
  return `#${choices}`;
}

const PATIENCE_MS = 3000;

export const request = (path) => fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });

// Null if there is no such thing, as after a reload that removed it.
export async function getJson(path) {
  const response = await request(path);
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`it answers with status ${response.status}`);
  return response.json();
}
