// Where a control system finds the panel's channel, on each bus.
import { $, html, quiet, show } from './dom.js';

const COPIED_MS = 2000;

// By the kind of bus.
const ADDRESS_MEANINGS = {
  modbus: 'The first of its Modbus registers, counted from 0',
  can: 'The CAN frame that asks for it, as cansend takes it',
  shm: 'Its shared-memory segment, and its name there',
  http: 'Its reading as JSON',
  epics: 'Its EPICS process variable',
  sedac: 'Its place on the SEDAC line',
  trx: 'The first of its registers on the TRX link',
};

let copied = null; // { bus, channel, until }
let shownChannel = null;

function addressRow(bus, meaning, address) {
  const isCopied =
    copied?.bus === bus && copied.channel === shownChannel && Date.now() < copied.until;
  return html('div', { key: bus },
    html('dt', {}, bus),
    html('dd', {}, html('code', {}, address), quiet(meaning)),
    html('dd', {}, html('button', { 'data-copy': bus, title: `Copy the ${bus} address` },
      isCopied ? 'Copied' : 'Copy')));
}

export function showAddresses(channel, health) {
  shownChannel = channel?.name;
  show($('#addresses'), channel && [
    html('h3', {}, `Where to read ${channel.name}`),
    html('dl', {},
      addressRow('number', 'Its channel number, the same on every bus', channel.number),
      Object.entries(channel.addresses).map(([bus, address]) =>
        addressRow(bus, ADDRESS_MEANINGS[bus.split(' ')[0]],
          bus === health.served_by ? new URL(`.${address}`, location.href).href : address)))]);
}

// Browsers offer the clipboard only on loopback and with TLS; copying a selection works anywhere.
$('#addresses').addEventListener('click', ({ target }) => {
  if (!target.dataset.copy) return;
  getSelection().selectAllChildren(target.closest('div').querySelector('code'));
  if (!document.execCommand('copy')) return;
  copied = { bus: target.dataset.copy, channel: shownChannel, until: Date.now() + COPIED_MS };
  show(target, 'Copied');
});
