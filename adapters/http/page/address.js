// The filters and the selection live in the URL's fragment, so that any view can be linked to and
// the Back button undoes each choice.
import { html } from './dom.js';

export const FILTERS = ['search', 'severity', 'type', 'driver'];

const choices = () => new URLSearchParams(location.hash.slice(1));

export const chosen = (name) => choices().get(name) ?? '';

// The present address with some choices changed. An empty value removes one.
export function addressWith(changes) {
  const changed = choices();
  for (const [name, value] of Object.entries(changes)) {
    if (value) changed.set(name, value);
    else changed.delete(name);
  }
  return `#${changed}`;
}

// A new filter starts at the first page, and collapses the list of drivers above the result.
export const filtering = (changes) => ({ ...changes, offset: '', drivers: '' });

export const selecting = (instrument, channel) => ({ instrument, channel, until: '' });

export const link = (attributes, changes, ...children) =>
  html('a', { ...attributes, href: addressWith(changes) }, ...children);

// A link that leads nowhere is kept, or it would lose the focus just after being pressed.
export const stepLink = (text, possible, changes) =>
  link({ key: text, 'aria-disabled': !possible && 'true' }, possible ? changes : {}, text);

// Changes the address without a step for the Back button.
export const amend = (changes) => history.replaceState(history.state, '', addressWith(changes));

// Steps of the same `kind` that follow each other, such as keystrokes, count as one.
export function go(address, kind = null) {
  if (address === (location.hash || '#')) return;
  history[kind && history.state === kind ? 'replaceState' : 'pushState'](kind, '', address);
  dispatchEvent(new PopStateEvent('popstate'));
}
