// The stretch of time that a plot or the journal shows, and the links that change it.
import { chosen, link, stepLink } from './address.js';
import { html } from './dom.js';
import { clockText, dateText } from './format.js';

const DAY = 86400;
export const RANGES = new Map([
  ['10min', 600], ['hour', 3600], ['12h', DAY / 2], ['day', DAY],
  ['week', 7 * DAY], ['month', 30 * DAY], ['year', 365 * DAY],
]);

// `keys` names the choices in the address that hold the `range` and its `end`, and lists the ranges
// that are `offered`. Without an end, the period is live: it ends now.
export function chosenPeriod(keys, usualName, now) {
  const name = keys.offered.includes(chosen(keys.range)) ? chosen(keys.range) : usualName;
  const seconds = RANGES.get(name);
  const to = Math.min(Math.max(Number(chosen(keys.end)) || now, 0), now);
  return { keys, name, seconds, from: to - seconds, to, now, live: to === now };
}

// `also` has other choices that each link changes.
export function periodBar({ keys, name, seconds, from, to, now, live }, also, ...extras) {
  const endingAt = (end) => ({ ...also, [keys.range]: name, [keys.end]: end });
  const lastDate = dateText(to) === dateText(from) ? '' : `${dateText(to)} `;
  return html('div', { key: 'ranges', class: 'ranges' },
    html('span', { class: 'choices' }, keys.offered.map((range) =>
      link({ key: range, 'aria-current': range === name }, { ...also, [keys.range]: range },
        range.replace(/^\d+/, '$& ')))),
    html('span', { class: 'end' },
      stepLink('‹ Earlier', from > 0, endingAt(Math.floor(from))),
      stepLink('Later ›', !live, endingAt(to + 1.5 * seconds < now && to + seconds)),
      stepLink('Now', !live, endingAt('')), extras),
    !live && html('b', { key: 'past', class: 'past' },
      `${dateText(from)} ${clockText(from)} to ${lastDate}${clockText(to)}`));
}
