// Requests to the gateway.
import { $ } from './dom.js';

const PATIENCE_MS = 3000;
const LONG_PATIENCE_MS = 60000;

export const instrumentPath = (name) => `api/instruments/${encodeURIComponent(name)}`;
export const channelPath = (name) => `api/channels/${encodeURIComponent(name)}`;

// Null if there is no such thing, as after a reload that removed it.
export async function get(path, signal = AbortSignal.timeout(PATIENCE_MS)) {
  const response = await fetch(path, { signal });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`it answers with status ${response.status}`);
  return response;
}

export const getJson = async (path, signal) => (await get(path, signal))?.json() ?? null;

// Resolves to the gateway's answer, which has an `error` unless it was done. The gateway itself
// limits how long an operation takes.
export async function operate(path, fields, signal) {
  const token = $('#token').value.trim();
  const wrongToken = { error: 'the token is missing or wrong' };
  if (/[^!-~]/.test(token)) return wrongToken;
  const response = await fetch(path, {
    method: 'POST', headers: token ? { Authorization: `Bearer ${token}` } : {}, signal,
    body: fields && JSON.stringify(fields),
  });
  return response.status === 401 ? wrongToken : response.json();
}

export const whyFailed = (error) =>
  ({ TimeoutError: 'it does not answer', TypeError: 'it cannot be reached' })[error.name] ??
    error.message;

// Fetches something large beside the page's own refresh, which must not wait for it. It keeps the
// last result while the next is on its way, and forgets it when the subject changes.
export class SlowLoad {
  subject = null;
  result = null;
  error = null;
  startedAt = 0;
  #running = null;

  constructor(onChange) {
    this.onChange = onChange;
  }

  get busy() {
    return this.#running !== null;
  }

  turnTo(subject) {
    if (subject === this.subject) return;
    this.#running?.abort();
    Object.assign(this, { subject, result: null, error: null, startedAt: 0 });
    this.#running = null;
  }

  // `load` is given a signal to pass on.
  async start(load) {
    if (this.busy) return;
    const mine = this.#running = new AbortController();
    const giveUp = () => mine.abort(new DOMException('', 'TimeoutError'));
    const timer = setTimeout(giveUp, LONG_PATIENCE_MS);
    this.startedAt = Date.now();
    const outcome = await load(mine.signal)
      .then((result) => ({ result, error: null }), (error) => ({ error }));
    clearTimeout(timer);
    if (mine !== this.#running) return;
    this.#running = null;
    Object.assign(this, outcome);
    this.onChange();
  }
}
