// Building nodes, and updating the page in place.
// Text from the gateway only ever becomes a text node or an attribute, never markup.

export const $ = (selector) => document.querySelector(selector);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value == null) continue;
    node.setAttribute(name === 'key' ? 'data-key' : name, value);
  }
  node.append(...present(children));
  return node;
}

// The attribute `key` says what a node stands for. Every row, link and button needs one.
export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// By key, or else by kind and place among those of that kind.
function byIdentity(nodes) {
  const seen = new Map();
  return new Map([...nodes].map((node) => {
    const kind = `${node.nodeName} ${node.dataset?.key ?? ''}`;
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
    return [`${seen.get(kind)} ${kind}`, node];
  }));
}

function update(old, fresh) {
  if (old.isEqualNode(fresh)) return old;
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  show(old, ...fresh.childNodes);
  return old;
}

// Moving a node would take its focus away, so the others are moved around that one.
function arrange(parent, nodes) {
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

// Gives `parent` these children. It changes only what differs, and never reuses a keyed node for
// something else, so that focus, selections and scrolling stay with what the reader chose.
export function show(parent, ...children) {
  const olds = byIdentity(parent.childNodes);
  const fresh = byIdentity(present(children).map((child) =>
    child instanceof Node ? child : document.createTextNode(child)));
  for (const [identity, old] of olds) {
    if (!fresh.has(identity)) old.remove();
  }
  arrange(parent, [...fresh].map(([identity, node]) =>
    olds.has(identity) ? update(olds.get(identity), node) : node));
}

export const cell = (kind, ...children) => html('td', { class: kind }, ...children);

export const heading = (...columns) => html('thead', {}, html('tr', {},
  columns.map(([kind, text]) => html('th', { class: kind }, text))));

export const pill = (severity, text) => html('span', { class: `pill ${severity}` }, text);

export const quiet = (...children) => html('span', { class: 'quiet' }, ...children);
