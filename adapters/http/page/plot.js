// A channel's recent history. The line breaks, and the plot is shaded, where it was not good.
import { html, svg, timeText } from './view.js';

const HEIGHT = 150;
const MARGIN = { top: 8, right: 8, bottom: 22, left: 62 };
const SHORTEST_SECONDS = 10;

// Round numbers that span the values.
function ticksFor(values) {
  let low = Math.min(...values);
  let high = Math.max(...values);
  const least = Math.max(Math.abs(low), Math.abs(high)) * 1e-5 || 1;
  if (high - low < least) [low, high] = [low - least, high + least];
  const rough = (high - low) / 3;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, i) => {
    const value = (first + i) * step;
    const plain = decimals <= 6 && Math.abs(value) < 1e8;
    return { value, text: plain ? value.toFixed(decimals) : value.toExponential(2) };
  });
}

// A zero-length stroke after each move keeps a lone point visible.
const trace = (points, x, y) => points.map(([time, value], i) => {
  if (value === null) return '';
  const place = `${x(time).toFixed(1)} ${y(value).toFixed(1)}`;
  return i && points[i - 1][1] !== null ? `L${place}` : `M${place}h0`;
}).join('');

export function plot(points, channel, now, width) {
  const values = points.map(([, value]) => value).filter((value) => value !== null);
  if (!values.length) return html('p', { class: 'quiet' }, 'No good readings to plot yet.');
  const ticks = ticksFor(values);
  const [low, high] = [ticks[0].value, ticks.at(-1).value];
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const end = Math.max(now, points.at(-1)[0]);
  const start = Math.min(points[0][0], end - SHORTEST_SECONDS);
  const x = (time) => left + (right - left) * (time - start) / (end - start);
  const y = (value) => bottom - (bottom - MARGIN.top) * (value - low) / (high - low);
  const level = (value, kind) =>
    svg('line', { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const gap = ([time, value], i) => value === null && svg('rect', {
    class: 'gap', x: x(time), y: MARGIN.top, height: bottom - MARGIN.top,
    width: Math.max(x(points[i + 1]?.[0] ?? end) - x(time), 1),
  });
  const moment = (time, anchor) =>
    svg('text', { x: x(time), y: HEIGHT - 4, 'text-anchor': anchor }, timeText(time));

  return svg('svg', {
    class: 'plot', viewBox: `0 0 ${width} ${HEIGHT}`, role: 'img',
    'aria-label': `Recent history of ${channel.name}`,
  },
  points.map(gap),
  ticks.map(({ value, text }) => [level(value, 'grid'),
    svg('text', { x: left - 6, y: y(value) + 4, 'text-anchor': 'end' }, text)]),
  [channel.alarm_low, channel.alarm_high]
    .filter((limit) => limit !== null && limit >= low && limit <= high)
    .map((limit) => level(limit, 'limit')),
  moment(start, 'start'), moment((start + end) / 2, 'middle'), moment(end, 'end'),
  svg('path', { class: 'trace', d: trace(points, x, y) }));
}
