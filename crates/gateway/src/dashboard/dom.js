// Describes elements, and makes the page match. A string only ever becomes a text node or an
// attribute's value, so nothing that the gateway sends can become markup.

/**
 * @typedef {Record<string, string | number | boolean | null | ((event: any) => void)>} Attributes
 * @typedef {{tag: string, attributes: Attributes, children: (View | string)[]}} View
 * @typedef {View | string | null | false} Child
 * @typedef {"good" | "warn" | "bad" | "busy" | "note" | "idle"} Tone
 */

const SVG = "http://www.w3.org/2000/svg";

/**
 * What each element was last drawn from.
 * @type {WeakMap<Node, View>}
 */
const drawn = new WeakMap();

/**
 * `key` identifies an element among its siblings, and a name that starts with `on` is a handler.
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 * @returns {View}
 */
export function h(tag, attributes = {}, ...children) {
  return { tag, attributes, children: present(children) };
}

/** @param {string} key @param {View} view @returns {View} */
export function keyed(key, view) {
  return { ...view, attributes: { ...view.attributes, key } };
}

/** @param {(Child | Child[])[]} children */
function present(children) {
  return /** @type {(View | string)[]} */ (children.flat().filter(Boolean));
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {string} id */
export function field(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * Changes only what differs, so that focus, selection and scrolling outlive a refresh.
 * @param {string} id
 * @param {...(Child | Child[])} children
 */
export function render(id, ...children) {
  patchChildren(byId(id), present(children));
}

/** @param {View | string | undefined} view */
function identity(view) {
  if (typeof view !== "object") return "text";
  return `${view.tag} ${"key" in view.attributes ? view.attributes.key : ""}`;
}

/** @param {Element} parent @param {(View | string)[]} views */
function patchChildren(parent, views) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) {
    const name = identity(drawn.get(node));
    const same = spare.get(name);
    if (same) same.push(node);
    else spare.set(name, [node]);
  }
  const nodes = views.map((view) => {
    const node = (spare.get(identity(view)) || []).shift() || create(parent, view);
    if (typeof view !== "string") patch(/** @type {Element} */ (node), view);
    else if (node.nodeValue !== view) node.nodeValue = view;
    return node;
  });
  for (const unused of spare.values()) unused.forEach((node) => node.remove());

  let next = parent.firstChild;
  for (const node of nodes) {
    // Moving an element takes its focus and selection away, so the others move around it.
    while (next && next !== node && inUse(node)) {
      const overtaken = next;
      next = next.nextSibling;
      overtaken.remove();
    }
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** @param {Node} node */
function inUse(node) {
  if (!node.isConnected) return false;
  const selection = getSelection();
  return node.contains(document.activeElement) || node.contains(selection && selection.anchorNode);
}

/** @param {Element} parent @param {View | string} view @returns {ChildNode} */
function create(parent, view) {
  if (typeof view === "string") return document.createTextNode(view);
  if (view.tag === "svg" || parent.namespaceURI === SVG) return document.createElementNS(SVG, view.tag);
  return document.createElement(view.tag);
}

/** @param {Element} element @param {View} view */
function patch(element, view) {
  const previous = drawn.get(element);
  const before = previous ? previous.attributes : {};
  for (const name of Object.keys({ ...before, ...view.attributes })) {
    const value = name in view.attributes ? view.attributes[name] : null;
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on")) Reflect.set(element, name, value);
    else if (value === null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
  drawn.set(element, view);
  patchChildren(element, view.children);
}

// The pieces and the wording that every view shares.

const RING = "M8 1.75a6.25 6.25 0 1 0 0 12.5a6.25 6.25 0 0 0 0-12.5Z";

/** Each tone has a shape of its own, so that colour is never the only sign. */
const SHAPES = {
  good: `${RING}M5.3 8.2l1.9 1.9l3.5-3.9`,
  warn: "M8 2L14.6 13.6H1.4ZM8 6.5v3M8 11.5v.01",
  bad: "M5.4 1.75h5.2l3.65 3.65v5.2l-3.65 3.65H5.4L1.75 10.6V5.4ZM5.9 5.9l4.2 4.2M10.1 5.9l-4.2 4.2",
  busy: `${RING}M8 4.8V8l2.2 1.4`,
  note: `${RING}M8 7.5V11M8 5.1v.01`,
  idle: `${RING}M5.5 8h5`,
};

/** @param {Tone} tone */
export function icon(tone) {
  return h("svg", { class: `icon ${tone}`, viewBox: "0 0 16 16", "aria-hidden": "true" },
    h("path", { d: SHAPES[tone] }));
}

/** @param {Tone} tone @param {string} text */
export function badge(tone, text) {
  return h("span", { class: `badge ${tone}` }, icon(tone), text);
}

/** @param {...(Child | Child[])} children */
export function empty(...children) {
  return h("p", { key: "empty", class: "empty" }, ...children);
}

/**
 * A line at the top of a card.
 * @param {Tone} tone
 * @param {string} text
 */
export function notice(tone, text) {
  return h("p", { key: `notice ${tone}`, class: "remark notice" }, icon(tone), text);
}

/**
 * On a narrow screen the rows become blocks, and each cell shows its column's name.
 * @param {string} name
 * @param {string[]} columns
 * @param {{key: string | number, cells: (Child | Child[])[]}[]} rows
 */
export function table(name, columns, rows) {
  return h("table", { key: name, "aria-label": name },
    h("thead", {}, h("tr", {}, columns.map((column) => (column ? h("th", { scope: "col" }, column) : h("td"))))),
    h("tbody", {}, rows.map(({ key, cells }) =>
      h("tr", { key }, cells.map((cell, i) => h("td", { "data-label": columns[i] }, cell))))));
}

/**
 * Whether every word of `filter` occurs in `text`.
 * @param {string} filter
 * @param {string} text
 */
export function matches(filter, text) {
  const lower = text.toLowerCase();
  return filter.toLowerCase().split(/\s+/).every((word) => lower.includes(word));
}

/**
 * "catching-up" becomes "Catching up".
 * @param {string} name
 */
export function words(name) {
  return name.charAt(0).toUpperCase() + name.slice(1).replace(/-/g, " ");
}

const NUMBERS = new Intl.NumberFormat("en");
const ROUNDED = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @param {number | null} value */
export function number(value) {
  return typeof value === "number" ? NUMBERS.format(value) : "–";
}

/** @param {number} value @param {string} one @param {string} many */
export function count(value, one, many = `${one}s`) {
  return `${number(value)} ${value === 1 ? one : many}`;
}

/** @param {number | null} ms */
export function latency(ms) {
  if (ms === null) return "–";
  return ms < 1000 ? `${ROUNDED.format(ms)}\u00a0ms` : `${ROUNDED.format(ms / 1000)}\u00a0s`;
}

/** @param {number} ms */
export function span(ms) {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return count(Math.floor(seconds / 86400), "day");
}

const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DATE = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium" });

/** @param {number} ms */
export const clock = (ms) => (Number.isNaN(ms) ? "–" : TIME.format(ms));

/** @param {number} ms */
export const day = (ms) => (Number.isNaN(ms) ? "–" : DATE.format(ms));
