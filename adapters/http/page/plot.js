// The histories of channels with one unit. A line breaks where its channel was not good, and the
// plot is shaded where the first was not. A band shows the minimum and maximum of thinned readings.
import { svg } from './dom.js';
import { timeTicks, valueTicks } from './ticks.js';

const HEIGHT = 190;
const [TOP, BOTTOM] = [22, HEIGHT - 34]; // the room beyond them is for limits that are off the axis
const DIGIT_WIDTH = 7;
const TIME_LABEL_WIDTH = 70;
const STACKED_DIGITS = 7; // the same margins make the times of stacked plots line up
const LINE_HEIGHT = 12;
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

function frameFor(readings, { from, to, width, limits, isStacked }) {
  const ticks = readings.length ? valueTicks(Math.min(...readings.map(({ min }) => min)),
    Math.max(...readings.map(({ max }) => max))) : [];
  const [low, high] = [ticks[0]?.value, ticks.at(-1)?.value];
  const margin = (texts) =>
    DIGIT_WIDTH * Math.max(isStacked ? STACKED_DIGITS : 0, ...texts.map(({ length }) => length));
  const left = 8 + margin(ticks.map(({ text }) => text));
  const right = width - 4 - margin(limits.map(({ value }) => `↑ ${value}`));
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

// One that is off the axis is drawn beyond the edge, with an arrow. The labels are in the margin,
// clear of the trace, and move apart where their lines are close.
function limitMarks(limits, frame) {
  const sorted = [...limits].sort((a, b) => b.value - a.value);
  let labelY = 0;
  return svg('g', { key: 'limits' }, sorted.map(({ severity, value }, i) => {
    const beyond = (value > frame.high) - (value < frame.low);
    const y = beyond > 0 ? TOP - 8 : beyond < 0 ? BOTTOM + 8 : frame.y(value);
    const lowest = BOTTOM + LINE_HEIGHT * (i + 2 - sorted.length);
    labelY = Math.min(Math.max(y + 4, labelY + LINE_HEIGHT + 1), lowest + i);
    return svg('g', { class: `limit ${severity}${beyond ? ' beyond' : ''}` }, level(frame, y, null),
      label({}, frame.right + 4, labelY, 'start', `${['↓ ', '', '↑ '][beyond + 1]}${value}`));
  }));
}

function curves({ name, colour, runs, joined }, { x, y }) {
  const path = (run, field) => run.map((point) => `${x(point.time)} ${y(point[field])}`).join('L');
  const line = (run) => `M${path(run, 'mean')}`;
  const dot = ({ time, mean }) => svg('circle', { class: 'dot', cx: x(time), cy: y(mean), r: 3 });
  const band = (run) => `M${path(run, 'max')}L${path([...run].reverse(), 'min')}Z`;
  const hasRoom = (run) => x(run.at(-1).time) - x(run[0].time) >= DOTS_APART * (run.length - 1);
  const dotted = runs.filter((run) => !joined || run.length <= FEW_POINTS || hasRoom(run));
  const thinned = runs.filter((run) => run.some(({ min, max }) => min < max));
  return svg('g', { key: `curves ${name}`, class: `colour${colour}` },
    svg('path', { class: 'band', d: thinned.map(band).join('') }),
    svg('path', { class: 'trace', d: joined ? runs.map(line).join('') : '' }),
    dotted.flat().map(dot));
}

// Each series has name, colour, points and `joined`, which is false for readings that say nothing
// about the time between them. `view` has name, from, to, width, notice, limits and isStacked.
export function plot(series, view) {
  const traces = series.map((each) => ({ ...each, runs: runsOf(each.points) }));
  const readings = traces.flatMap(({ runs }) => runs.flat());
  const frame = frameFor(readings, view);
  const { limits } = view;
  const notice = view.notice ?? (readings.length ? null : 'No good readings in this range');
  return svg('svg', {
    class: 'plot', viewBox: `0 0 ${view.width} ${HEIGHT}`, role: 'img',
    'aria-label': [`History of ${view.name}`, notice, ...limits.map(({ text }) => text)]
      .filter(Boolean).join('; '),
  },
  gaps(series[0]?.points ?? [], frame, view), axes(frame, view),
  readings.length > 0 && [limitMarks(limits, frame), traces.map((each) => curves(each, frame))],
  notice && label({ class: 'notice' }, view.width / 2, (TOP + BOTTOM) / 2, 'middle', notice));
}
