// Round numbers and times for the axes of a plot. Each tick is { value, text }.
import { clockText, dateText } from './format.js';

const exponentOf = (number) => Math.floor(Math.log10(number) + 1e-9);

// They span `low` to `high`, with as many digits as it takes to tell them apart.
export function valueTicks(low, high) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const least = size * 1e-5 || 1; // a history has seven digits
  if (high - low < least) [low, high] = [low - least, high + least];
  const rough = (high - low) / 4;
  const power = 10 ** exponentOf(rough);
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const top = Math.max(Math.abs(first), Math.abs(last)) * step;
  const plain = top >= 1e-3 && top < 1e7;
  return Array.from({ length: last - first + 1 }, (_, i) => {
    const value = (first + i) * step;
    if (value === 0) return { value, text: '0' };
    return {
      value,
      text: plain ? value.toFixed(Math.max(0, -exponentOf(step)))
        : value.toExponential(exponentOf(top) - exponentOf(step)),
    };
  });
}

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];

// Each kind of step, with the counts of it that look round, and how to move a date by them.
const TIME_STEPS = [
  { seconds: MINUTE, counts: [1, 2, 5, 10, 15, 30], field: 'Minutes', first: 0 },
  { seconds: HOUR, counts: [1, 3, 6, 12], field: 'Hours', first: 0 },
  { seconds: DAY, counts: [1, 2, 7, 14], field: 'Date', first: 1 },
  { seconds: 30 * DAY, counts: [1, 2, 3, 6], field: 'Month', first: 0 },
].flatMap((step) => step.counts.map((count) => ({ ...step, count })));

function timeLabel(time, { field }) {
  const clock = clockText(time).slice(0, 5);
  if (field === 'Month') return dateText(time).slice(0, 7);
  return field === 'Date' || clock === '00:00' ? dateText(time).slice(5) : clock;
}

// At most about `most` of them, in the reader's own time zone.
export function timeTicks(from, to, most) {
  const step = TIME_STEPS.find(({ seconds, count }) => (to - from) / (seconds * count) <= most) ??
    TIME_STEPS.at(-1);
  const date = new Date(from * 1000);
  date.setMinutes(0, 0, 0);
  if (step.seconds >= DAY) date.setHours(0);
  if (step.field === 'Month') date.setDate(1);
  date[`set${step.field}`](step.first);
  const ticks = [];
  for (let time; (time = date / 1000) <= to;) {
    if (time >= from) ticks.push({ value: time, text: timeLabel(time, step) });
    date[`set${step.field}`](date[`get${step.field}`]() + step.count);
  }
  return ticks;
}
