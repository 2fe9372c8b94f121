// One instrument: its cause, readings, plot, addresses and image.
import { plot } from './plot.js';
import {
  $, advice, ageText, cell, chosen, getJson, heading, html, link, placeText, request, sentence, show,
  spanText, statePill, svg, timeText, unitText, valueText,
} from './view.js';

const pathOf = (name) => `api/instruments/${encodeURIComponent(name)}`;

let picture = null; // the last one fetched: { name, facts, bitmap }
let drawn = null;
let shownName = '';

async function loadPicture({ name, image }) {
  if (!image) return null;
  if (picture?.name === name && picture.facts.time === image.time) return picture;
  const response = await request(`${pathOf(name)}/image.png`);
  if (!response.ok) return null;
  const facts = JSON.parse(response.headers.get('Lwgate-Image'));
  picture = { name, facts, bitmap: await createImageBitmap(await response.blob()) };
  return picture;
}

export async function loadDetail() {
  const name = chosen('instrument');
  const instrument = name && await getJson(pathOf(name));
  if (!instrument) return { name };
  const { channels } = instrument;
  const channel = channels.find((each) => each.name === chosen('channel')) ??
    channels.find((each) => each.severity === instrument.severity);
  const [history, image] = await Promise.all([
    channel && getJson(`api/channels/${encodeURIComponent(channel.name)}/history`),
    // On a slow line the image may not come in time; the readings still count.
    loadPicture(instrument).catch(() => null),
  ]);
  return { name, instrument, channel, history: history ?? [], image };
}

function periodText({ period }) {
  if (period === null) return 'on request';
  return period === 0 ? 'as fast as possible' : `every ${spanText(period)}`;
}

function showHead(name, instrument) {
  show($('#detail-head'),
    html('div', { class: 'bar' }, html('h2', {}, name), instrument && statePill(instrument),
      html('a', { class: 'end', href: link({ instrument: '', channel: '' }) }, 'Close')),
    html('p', { class: 'quiet facts' }, instrument
      ? [`Instrument ${instrument.number}`, instrument.type,
        `${instrument.driver}, ${placeText(instrument)}`, periodText(instrument)].join(' · ')
      : 'The gateway has no instrument of this name.'),
    instrument && instrument.severity !== 'good' &&
      html('p', { class: `note ${instrument.severity}` },
        instrument.cause && html('b', {}, sentence(instrument.cause)), advice(instrument)));
}

const channelRow = (channel, selected) =>
  html('tr', { class: channel.severity, 'aria-current': selected },
    cell('name', html('a', { href: link({ channel: channel.name }) }, channel.name)),
    cell('number', html('span', { class: 'value' }, valueText(channel.value))),
    cell('quiet unit', unitText(channel.unit)),
    cell('state', statePill(channel)),
    cell('age', ageText(channel.age)));

function showChannel(channel, history, now) {
  const unit = unitText(channel.unit);
  const limits = [['below', channel.alarm_low], ['above', channel.alarm_high]]
    .filter(([, limit]) => limit !== null).map(([side, limit]) => `${side} ${limit} ${unit}`);
  const facts = [
    ...limits.length ? [['alarm', limits.join(', or ')]] : [],
    ['channel', channel.number], ...Object.entries(channel.addresses)];
  show($('#channel'),
    html('h3', {}, channel.name, unit && ` in ${unit}`,
      html('span', { class: 'quiet' }, channel.description)),
    plot(history, channel, now, Math.max($('#detail').clientWidth - 28, 240)),
    html('dl', {}, facts.map(([term, text]) => [html('dt', {}, term), html('dd', {}, text)])));
}

function spotMarks({ columns, bounds: [left, top, right, bottom], spots }) {
  const size = columns / 32;
  return [
    svg('rect', { x: left, y: top, width: right - left + 1, height: bottom - top + 1 }),
    spots.map(({ column, row, box }, i) => {
      const radius = Math.max(box[2] - box[0], box[3] - box[1], size) * 0.6 + 2;
      return [svg('circle', { cx: column, cy: row, r: radius }),
        svg('text', { x: column + radius * 0.8 + 2, y: row - radius * 0.8, 'font-size': size },
          i + 1)];
    })];
}

function showPicture(image, now) {
  $('#picture').hidden = !image;
  if (!image) return;
  const { facts, bitmap, name } = image;
  show($('#picture figcaption'), html('h3', {}, 'Latest image',
    html('span', { class: 'quiet' },
      `${timeText(facts.time)}, ${ageText(Math.max(now - facts.time, 0))} ago`),
    ['png', 'daq'].map((type) =>
      html('a', { href: `${pathOf(name)}/image.${type}`, download: `${name}.${type}` },
        type.toUpperCase()))));
  if (image === drawn) return;
  drawn = image;
  const canvas = $('#picture canvas');
  [canvas.width, canvas.height] = [facts.columns, facts.rows];
  canvas.getContext('2d').drawImage(bitmap, 0, 0);
  $('#picture svg').setAttribute('viewBox', `0 0 ${facts.columns} ${facts.rows}`);
  show($('#picture svg'), spotMarks(facts));
}

export function showDetail({ name, instrument, channel, history, image }, health) {
  $('#detail').hidden = !name;
  showHead(name, instrument);
  $('#measure-bar').hidden = !instrument || health.access === 'read-only';
  $('#token').hidden = !health.needs_token;
  show($('#channels'), channel && [
    heading(['', 'Channel'], ['number', 'Value'], ['unit', ''], ['state', 'State'], ['age', 'Age']),
    html('tbody', {}, instrument.channels.map((each) => channelRow(each, each === channel)))]);
  if (channel) showChannel(channel, history, health.time);
  else show($('#channel'));
  showPicture(image, health.time);
  // After these the image is that of an earlier measurement.
  $('#picture').classList.toggle('outdated',
    ['stale', 'link-down', 'stopped'].includes(instrument?.state));
  if (name === shownName) return;
  shownName = name;
  show($('#outcome'));
  $(name ? '.column:first-child' : '.column:last-child').append($('#background'));
  if (name) $('#detail-head').scrollIntoView({ block: 'nearest' });
}

export async function measure() {
  const name = shownName;
  const token = $('#token').value.trim();
  let outcome;
  $('#measure').disabled = true;
  show($('#outcome'), 'Measuring…');
  try {
    const response = await fetch(`${pathOf(name)}/acquire`, {
      method: 'POST', headers: token ? { Authorization: `Bearer ${token}` } : {},
    });
    outcome = response.status === 401 ? 'The token is missing or wrong'
      : sentence((await response.json()).error) ?? `Measured at ${timeText(Date.now() / 1000)}`;
  } catch {
    outcome = 'The request did not get through';
  }
  $('#measure').disabled = false;
  if (name === shownName) show($('#outcome'), outcome);
}
