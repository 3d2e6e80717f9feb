// Throughput and latency. The drawing stretches to any width; its labels are HTML, so they do not.

import { badge, clock, h, latency, number, render } from "./dom.js";

/**
 * @typedef {import("./api.js").Second} Second
 * @typedef {{name: string, style: string, value: (second: Second) => number | null}} Series
 * @typedef {{title: string, format: (value: number | null) => string, series: Series[]}} Plot
 */

const WIDTH = 299;
const HEIGHT = 100;
const MINUTES = ["−5 min", "−4", "−3", "−2", "−1", "now"];

/** @type {Plot[]} */
const PLOTS = [
  {
    title: "Requests per second",
    format: number,
    series: [
      { name: "all", style: "main", value: (second) => second.requests },
      { name: "failed", style: "failed", value: (second) => second.errors },
    ],
  },
  {
    title: "Latency",
    format: latency,
    series: [
      { name: "median", style: "main", value: (second) => second.p50_ms },
      { name: "99%", style: "tail", value: (second) => second.p99_ms },
    ],
  },
];

/** @type {Second[]} */
let seconds = [];
/**
 * The time that the reader points at in both plots, or null for the latest.
 * @type {number | null}
 */
let picked = null;

/** @param {Second[]} latest */
export function showTraffic(latest) {
  seconds = latest;
  render("traffic-note", "through this gateway, in the last five minutes");
  draw();
}

/** @param {string} reason */
export function showTrafficFailure(reason) {
  render("traffic-note", badge("warn", "Not updating"), ` ${reason}`);
  draw();
}

function draw() {
  render("plots", PLOTS.map(figure));
}

/**
 * The least round number that is not below `value`, and whose half is round too.
 * @param {number} value
 */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((step) => step * power >= value) || 10);
}

/**
 * The latest second is at the right edge, however few there are.
 * @param {number} index
 */
function x(index) {
  return WIDTH - (seconds.length - 1 - index);
}

/** @param {number | null} index */
function pick(index) {
  const second = index === null ? null : seconds[Math.max(0, Math.min(seconds.length - 1, index))];
  picked = second ? second.time_ms : null;
  draw();
}

/**
 * A second with no value is a gap. Each run begins with a dot, so that a lone second shows.
 * @param {(number | null)[]} values @param {number} top
 */
function line(values, top) {
  return values.map((value, i) => {
    if (value === null) return "";
    const point = `${x(i)} ${(HEIGHT * (1 - value / top)).toFixed(1)}`;
    return i > 0 && values[i - 1] !== null ? `L${point}` : `M${point}h0`;
  }).join("");
}

/** @param {Plot} plot */
function figure({ title, format, series }) {
  const columns = series.map(({ value }) => seconds.map(value));
  const highest = Math.max(0, ...columns.flat().map((value) => value || 0));
  const top = ceiling(Math.max(2, highest));
  const found = seconds.findIndex((second) => second.time_ms === picked);
  const at = found < 0 ? seconds.length - 1 : found;
  const readings = columns.map((values) => format(at < 0 ? null : values[at]));
  const when = found < 0 ? "latest" : clock(seconds[at].time_ms);

  /** @param {PointerEvent & {currentTarget: Element}} event */
  function point({ currentTarget, clientX }) {
    const { right, width } = currentTarget.getBoundingClientRect();
    pick(seconds.length - 1 - Math.round(((right - clientX) / width) * WIDTH));
  }
  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    /** @type {Record<string, number | null>} */
    const targets = { ArrowLeft: at - 1, ArrowRight: at + 1, PageDown: at - 30, PageUp: at + 30, Home: 0, End: null };
    if (!(event.key in targets) || event.altKey || event.metaKey) return;
    event.preventDefault();
    pick(targets[event.key]);
  }

  const lines = series.map(({ style }, i) => h("path", {
    class: `series ${style}`,
    // Failures are drawn only where there are some; a red line along the axis would cry wolf.
    d: line(style === "failed" ? columns[i].map((value) => value || null) : columns[i], top),
  }));
  const filled = highest > 0 && !columns[0].includes(null);
  return h("figure", { class: "card plot" },
    h("figcaption", {},
      h("div", { class: "line-up" }, h("h3", {}, title), h("span", { class: "quiet" }, when)),
      h("p", { class: "legend" }, series.map(({ name, style }, i) => h("span", {},
        h("svg", { viewBox: "0 0 16 8", "aria-hidden": "true" }, h("path", { class: `series ${style}`, d: "M1 4h14" })),
        h("strong", {}, readings[i]), ` ${name}`)))),
    h("div", { class: "y", "aria-hidden": "true" }, [top, top / 2, 0].map((value) => h("span", {}, format(value)))),
    h("div", {
      class: "canvas",
      tabindex: 0,
      role: "slider",
      "aria-label": title,
      "aria-valuemin": 0,
      "aria-valuemax": Math.max(0, seconds.length - 1),
      "aria-valuenow": Math.max(0, at),
      "aria-valuetext": `${when}: ${series.map(({ name }, i) => `${name} ${readings[i]}`).join(", ")}`,
      onpointermove: point,
      onpointerdown: point,
      onpointerleave: () => pick(null),
      onblur: () => pick(null),
      onkeydown,
    },
    h("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      h("path", { class: "grid", d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`).join("") }),
      filled && h("path", { key: "area", class: "area", d: `${line(columns[0], top)}V${HEIGHT}H${x(0)}Z` }),
      highest > 0 && lines,
      found >= 0 && h("path", { key: "cursor", class: "cursor", d: `M${x(at)} 0V${HEIGHT}` })),
    highest === 0 && h("span", {}, "No requests")),
    h("div", { class: "x", "aria-hidden": "true" }, MINUTES.map((text) => h("span", {}, text))));
}
