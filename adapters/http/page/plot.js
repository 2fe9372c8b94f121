// A channel's history. The line breaks, and the plot is shaded, where it was not good. Where
// readings have been thinned, a band shows their minimum and maximum.
import { svg } from './dom.js';
import { timeTicks, valueTicks } from './ticks.js';

const HEIGHT = 190;
const [TOP, BOTTOM] = [22, HEIGHT - 40]; // the room beyond them is for limits that are off the axis
const DIGIT_WIDTH = 7;
const TIME_LABEL_WIDTH = 70;
const DOTS_APART = 8;
const FEW_POINTS = 3;

// The stretches between gaps, with each point as { time, mean, min, max }.
function runsOf(points) {
  const runs = [[]];
  for (const [time, mean, min = mean, max = mean] of points) {
    if (mean === null) runs.push([]);
    else runs.at(-1).push({ time, mean, min, max });
  }
  return runs.filter((run) => run.length);
}

function frameFor(readings, { from, to, width }) {
  const ticks = readings.length ? valueTicks(Math.min(...readings.map(({ min }) => min)),
    Math.max(...readings.map(({ max }) => max))) : [];
  const [low, high] = [ticks[0]?.value, ticks.at(-1)?.value];
  const left = 8 + DIGIT_WIDTH * Math.max(0, ...ticks.map(({ text }) => text.length));
  const right = width - 4;
  const round = (pixels) => Number(pixels.toFixed(1));
  const share = (time) => Math.min(Math.max((time - from) / (to - from), 0), 1);
  return {
    ticks, low, high, left, right,
    x: (time) => round(left + (right - left) * share(time)),
    y: (value) => round(BOTTOM - (BOTTOM - TOP) * (value - low) / (high - low)),
  };
}

const label = (attributes, x, y, anchor, text) =>
  svg('text', { ...attributes, x, y, 'text-anchor': anchor }, text);

const level = ({ left, right }, y, kind) =>
  svg('line', { class: kind, x1: left, x2: right, y1: y, y2: y });

function axes(frame, { from, to }) {
  const { ticks, left, right, x, y } = frame;
  const moments = timeTicks(from, to, (right - left) / TIME_LABEL_WIDTH);
  return svg('g', { key: 'axes' },
    ticks.map(({ value, text }) => [level(frame, y(value), 'grid'),
      label({ class: 'tick' }, left - 6, y(value) + 4, 'end', text)]),
    moments.map(({ value, text }) => [
      svg('line', { class: 'grid', x1: x(value), x2: x(value), y1: TOP, y2: BOTTOM }),
      label({}, x(value), HEIGHT - 4,
        x(value) > right - 24 ? 'end' : x(value) < 24 ? 'start' : 'middle', text)]));
}

const gaps = (points, { x }, { to }) => svg('g', { key: 'gaps' },
  points.map(([time, value], i) => value === null && svg('rect', {
    class: 'gap', x: x(time), y: TOP, height: BOTTOM - TOP,
    width: Math.max(x(points[i + 1]?.[0] ?? to) - x(time), 1.5),
  })));

// One that is off the axis is drawn beyond the edge, with an arrow. An alarm's label is on the
// right and a warning's on the left, so that the two never meet.
function limitMark({ severity, value, text }, frame) {
  const { low, high, left, right } = frame;
  const beyond = (value > high) - (value < low);
  const [x, anchor] = severity === 'alarm' ? [right, 'end'] : [left, 'start'];
  const y = beyond > 0 ? TOP - 8 : beyond < 0 ? BOTTOM + 8 : frame.y(value);
  const arrow = ['↓ ', '', '↑ '][beyond + 1];
  return svg('g', { class: `limit ${severity}${beyond ? ' beyond' : ''}` }, level(frame, y, null),
    label({}, x, beyond < 0 ? y + 12 : y - 4, anchor, arrow + text));
}

// Both alarm limits can be off the same edge, and then share a label.
function limitMarks(limits, frame) {
  const side = ({ value }) => value > frame.high ? 'over' : value < frame.low ? 'under' : value;
  const groups = new Map();
  for (const limit of limits) {
    const key = `${limit.severity} ${side(limit)}`;
    const earlier = groups.get(key);
    groups.set(key, earlier
      ? { ...earlier, text: `${earlier.text},${limit.text.slice(limit.severity.length)}` } : limit);
  }
  return svg('g', { key: 'limits' }, [...groups.values()].map((limit) => limitMark(limit, frame)));
}

function curves(runs, { x, y }, joined) {
  const path = (run, field) => run.map((point) => `${x(point.time)} ${y(point[field])}`).join('L');
  const line = (run) => `M${path(run, 'mean')}`;
  const dot = ({ time, mean }) => svg('circle', { class: 'dot', cx: x(time), cy: y(mean), r: 3 });
  const band = (run) => `M${path(run, 'max')}L${path([...run].reverse(), 'min')}Z`;
  const hasRoom = (run) => x(run.at(-1).time) - x(run[0].time) >= DOTS_APART * (run.length - 1);
  const dotted = runs.filter((run) => !joined || run.length <= FEW_POINTS || hasRoom(run));
  const thinned = runs.filter((run) => run.some(({ min, max }) => min < max));
  return svg('g', { key: 'curves' },
    svg('path', { class: 'band', d: thinned.map(band).join('') }),
    svg('path', { class: 'trace', d: joined ? runs.map(line).join('') : '' }),
    dotted.flat().map(dot));
}

// `view` has name, from, to, width, limits, notice, and `joined`, which is false for readings that
// say nothing about the time between them.
export function plot(points, view) {
  const runs = runsOf(points);
  const frame = frameFor(runs.flat(), view);
  const notice = view.notice ?? (runs.length ? null : 'No good readings in this range');
  return svg('svg', {
    class: 'plot', viewBox: `0 0 ${view.width} ${HEIGHT}`, role: 'img',
    'aria-label': [`History of ${view.name}`, notice, ...view.limits.map(({ text }) => text)]
      .filter(Boolean).join('; '),
  },
  gaps(points, frame, view), axes(frame, view),
  runs.length > 0 && [curves(runs, frame, view.joined), limitMarks(view.limits, frame)],
  notice && label({ class: 'notice' }, view.width / 2, (TOP + BOTTOM) / 2, 'middle', notice));
}
