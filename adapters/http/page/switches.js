// The buttons for service and power. Each asks first, and takes a note for the journal.
import { operate, whyFailed } from './api.js';
import { $, html, show } from './dom.js';

const PATIENCE_MS = 60000;

// What each kind of button does: its operation's fields, and its texts.
const SWITCHES = {
  service: (target, on) => ({
    fields: { operation: 'service', target },
    label: on ? 'Put in service' : 'Take out of service',
    question: on ? `Put ${target} back in service?` : `Take ${target} out of service?`,
    effect: on ? 'It is measured again, and its faults and alarms count again.'
      : 'It is not measured, and raises no fault or alarm, until someone puts it back. ' +
        'Its channels, and the formulas that use them, have no value meanwhile.',
  }),
  driver: (target, on) => ({
    fields: { operation: 'power', target },
    label: on ? 'Power on' : 'Power off',
    question: `Switch ${on ? 'on' : 'off'} the device power of ${target}?`,
    effect: on ? 'Its instruments are measured again.'
      : 'Every head on this driver loses its power and its outputs, until someone switches it on.',
  }),
  socket: (target, on, socket) => ({
    fields: { operation: 'power', target, socket },
    label: `Socket ${socket} ${on ? 'on' : 'off'}`,
    question: `Switch ${on ? 'on' : 'off'} socket ${socket} of ${target}?`,
    effect: on ? 'The instruments on all its branches are measured again.'
      : 'The instruments on all its branches stop, until someone switches it on. ' +
        'Their heads lose power only if the socket has a repeater.',
  }),
};

let asked = null; // the operation that the dialog asks about
let isSending = false;

// A button for the other direction is another node, so it never changes under the hand.
function button(kind, target, on, socket) {
  const key = JSON.stringify([kind, target, on, socket]);
  return html('button', { key, type: 'button', 'data-switch': key },
    SWITCHES[kind](target, on, socket).label);
}

export const driverButtons = ({ name, switched_off: isOff, sockets_off: sockets }) =>
  [sockets.map((socket) => button('socket', name, true, socket)), button('driver', name, isOff)];

// Only the file can undo its own `in_service = no`.
export function instrumentButtons(instrument, drivers) {
  const { name, driver, socket, steps, formula } = instrument;
  if (steps || formula) return null;
  const isOff = drivers.find((each) => each.name === driver)?.sockets_off.includes(socket);
  const canChange = instrument.out_of_service_by !== 'file';
  return [canChange && button('service', name, !instrument.in_service),
    socket > 0 && button('socket', driver, Boolean(isOff), socket)];
}

function ask([kind, target, on, socket]) {
  const { fields, label, question, effect } = SWITCHES[kind](target, on, socket);
  asked = { ...fields, value: on ? 'on' : 'off' };
  show($('#question'), question);
  show($('#effect'), effect);
  show($('#confirm'), label);
  show($('#refusal'));
  $('#note').value = '';
  $('#switch-token').value = $('#token').value;
  $('#switch-token').parentElement.hidden = $('#token').hidden;
  $('#switch').showModal();
}

// The dialog stays open, with the cause, unless the gateway has done it.
export async function confirmSwitch() {
  if (isSending) return;
  const mine = asked;
  isSending = true;
  $('#token').value = $('#switch-token').value;
  $('#confirm').setAttribute('aria-disabled', true);
  const fields = { ...mine, note: $('#note').value.trim() };
  const { error } = await operate('api/operations', fields, AbortSignal.timeout(PATIENCE_MS))
    .catch((failure) => ({ error: `${whyFailed(failure)}; it may or may not have been done` }));
  isSending = false;
  $('#confirm').removeAttribute('aria-disabled');
  if (mine !== asked) return;
  if (error) show($('#refusal'), `The gateway did not confirm it: ${error}.`);
  else $('#switch').close();
}

document.addEventListener('click', ({ target }) => {
  if (target.dataset.switch) ask(JSON.parse(target.dataset.switch));
});

$('#cancel').addEventListener('click', () => $('#switch').close());
