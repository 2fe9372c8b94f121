// The live picture, for aiming a camera: it is measured again and again, for a few minutes.
import { instrumentPath, operate, whyFailed } from './api.js';
import { $, show } from './dom.js';
import { spanText } from './format.js';

const LONGEST_MS = 5 * 60000;
const SHORTEST_REST_MS = 300;

let name = null;
let session = null; // { controller, endsAt }
let ending = ''; // why the last one stopped by itself

function draw() {
  const left = session && Math.max(Math.round((session.endsAt - Date.now()) / 1000), 0);
  show($('#aim'), session ? 'Stop live picture' : 'Live picture');
  show($('#aim-status'), session ? `Stops by itself in ${spanText(left)}` : ending);
  $('#picture').classList.toggle('live', session !== null);
}

export function stopAiming(reason) {
  if (!session) return;
  session.controller.abort();
  [session, ending] = [null, reason ? `Stopped: ${reason}` : ''];
  draw();
}

// Why it should not go on, or nothing. A picture without a spot is what aiming starts from.
async function takePicture(signal) {
  const { result, error, channels } =
    await operate(`${instrumentPath(name)}/acquire`, null, signal);
  const isStopped = channels?.every(({ quality }) => quality === 'stopped');
  return (isStopped || !['done', 'not-good'].includes(result)) && error;
}

// After each picture it rests for twice as long as that took, which leaves the driver to others.
// `refresh` brings the new picture and readings onto the page.
export async function toggleAiming(refresh) {
  if (session) return stopAiming();
  const mine = session = { controller: new AbortController(), endsAt: Date.now() + LONGEST_MS };
  draw();
  while (session === mine) {
    if (Date.now() >= mine.endsAt) return stopAiming(`${spanText(LONGEST_MS / 1000)} have passed`);
    const began = performance.now();
    const fault = await takePicture(mine.controller.signal).catch(whyFailed);
    if (fault && session === mine) return stopAiming(fault);
    const rest = Math.max(2 * (performance.now() - began), SHORTEST_REST_MS);
    await Promise.all([refresh(), new Promise((resolve) => setTimeout(resolve, rest))]);
  }
}

export function showAimBar(instrument, health) {
  const canAim = instrument?.takes_image && instrument.in_service && health.access !== 'read-only';
  if (!canAim || instrument.name !== name) {
    stopAiming();
    [name, ending] = [instrument?.name, ''];
  }
  $('#aim-bar').hidden = !canAim;
  draw();
}

document.addEventListener('visibilitychange', () => {
  if (document.hidden) stopAiming('the page was out of sight');
});
