// The cluster as a whole: its health, margin and advice, its nodes, their faults, and the watches.

import { badge, byId, count, empty, h, icon, keyed, number, render, span, words } from "./dom.js";

/**
 * @typedef {import("./api.js").Status} Status
 * @typedef {import("./api.js").Member} Member
 * @typedef {import("./api.js").Controls} Controls
 * @typedef {import("./dom.js").Tone} Tone
 */

/** @type {Record<string, [Tone, string]>} */
const HEALTH = { ok: ["good", "Healthy"], degraded: ["warn", "Degraded"], unavailable: ["bad", "Unavailable"] };
/** @type {Record<string, [Tone, string]>} */
const URGENCY = { now: ["bad", "Now"], soon: ["warn", "Soon"], note: ["note", "Note"] };
/** @type {Record<string, [Tone, string]>} */
const NODE = {
  up: ["good", "Up"],
  behind: ["busy", "Behind"],
  unreachable: ["bad", "Unreachable"],
  "node-down": ["bad", "Down"],
  "node-cut-off": ["bad", "Cut off"],
  "node-hung": ["bad", "Hung"],
};
/** @type {Record<string, Tone>} */
const WATCH = { down: "bad", slow: "warn", unknown: "idle", up: "good" };

/** More advice than this is folded away, or it would push the rest off the screen. */
const ADVICE_SHOWN = 3;
const UNTIL = "It gets no new ones until you admit it again.";
const DRAINING = `Its copies move to other nodes. ${UNTIL}`;
const BARRING = `Its copies are dropped at once, which may leave services unprotected. ${UNTIL}`;

/** @param {Status} status @returns {[Tone, string]} */
export function health(status) {
  return HEALTH[status.health] || ["idle", words(status.health)];
}

/** @param {Status} status @param {boolean} stale */
export function showSummary(status, stale) {
  const [actual, name] = health(status);
  // Old good news must not look like good news.
  const tone = stale ? "idle" : actual;
  const up = status.nodes.filter((node) => node.state === "up").length;
  const hosted = count(status.services.length, "service");
  const exposed = status.services.filter((service) => !service.protected).length;
  const accused = new Set(status.faults.map((fault) => fault.node)).size;
  const unreached = status.watches.filter((watch) => watch.state === "down").length;
  byId("summary").dataset.tone = tone;
  render("summary",
    h("div", { class: "health" },
      h("h2", {}, stale ? "Last known health" : "Health"),
      h("p", { id: "health", class: `headline ${tone}` }, icon(tone), name),
      h("ul", { class: "quiet" },
        h("li", {}, `${up} of ${count(status.nodes.length, "node")} up`),
        exposed > 0 && pointer("services", `${number(exposed)} of ${hosted} unprotected`),
        exposed === 0 && status.services.length > 0 && h("li", {}, `${hosted} protected`),
        accused > 0 && pointer("faults", `${count(accused, "node")} at fault`),
        unreached > 0 && pointer("watches", `${count(unreached, "watch", "watches")} down`))),
    margin(status, up),
    advice(status, stale));
}

/** @param {string} section @param {string} text */
function pointer(section, text) {
  return h("li", { key: section }, h("a", { href: `#${section}` }, text));
}

/** @param {Status} status @param {number} up */
function margin(status, up) {
  const size = status.nodes.length;
  const needed = size - status.byzantine - status.crashes;
  const stopped = status.health === "unavailable";
  const spare = stopped ? 0 : Math.max(0, status.margin);
  const working = stopped ? up : needed + spare;
  const seats = status.nodes.map((_, i) =>
    h("span", { class: i >= working ? "seat lost" : i >= needed ? "seat spare" : "seat" }));
  const liars = status.byzantine > 0 ? `at most ${status.byzantine}` : "none";
  return h("div", { class: "margin" },
    h("h2", {}, "Margin"),
    h("p", { class: "headline" },
      h("span", { id: "margin" }, String(spare)), " ",
      h("small", {}, stopped ? "left, and it has stopped" : `more ${spare === 1 ? "node" : "nodes"} may fail`)),
    h("div", { class: "seats", "aria-hidden": "true" },
      seats.slice(0, needed), h("span", { key: "line", class: "line" }), seats.slice(needed)),
    h("p", { class: "quiet" }, `It needs ${needed} of ${size}, and ${liars} may lie.`));
}

/** @param {Status} status @param {boolean} stale */
function advice(status, stale) {
  const items = status.advice.map(({ urgency, text, command }) => {
    const [tone, name] = URGENCY[urgency] || ["note", words(urgency)];
    // Keyed by the command too, as that is where the focus can be.
    return h("li", { key: command || text }, badge(tone, name),
      h("div", {}, h("p", {}, text), command && copyable(command)));
  });
  const rest = items.slice(ADVICE_SHOWN);
  return h("div", { id: "advice" },
    h("h2", {}, "What to do"),
    items.length > 0 && h("ul", {}, items.slice(0, ADVICE_SHOWN)),
    rest.length > 0 && h("details", {}, h("summary", {}, `${number(rest.length)} more`), h("ul", {}, rest)),
    items.length === 0 && [
      h("p", { class: "headline calm" }, stale ? "Check the gateway" : "Nothing"),
      h("p", { class: "quiet" }, stale
        ? "Until it answers, this page cannot tell how the cluster is."
        : "When something needs you, it is said here."),
    ]);
}

/** @param {string} command */
function copyable(command) {
  /** @param {{currentTarget: HTMLElement}} event */
  async function onclick({ currentTarget: button }) {
    const selection = getSelection();
    if (selection && button.previousSibling) selection.selectAllChildren(button.previousSibling);
    try {
      await navigator.clipboard.writeText(command);
      button.textContent = "Copied";
    } catch (_) {
      // Plain HTTP beyond loopback has no clipboard, but the command is selected.
    }
  }
  return h("p", { class: "command" }, h("code", {}, command),
    h("button", { type: "button", "aria-label": `Copy ${command}`, onclick }, "Copy"));
}

/** @param {Status} status @param {Controls} controls */
export function showNodes(status, controls) {
  // A cluster that has stopped still names its last leader, which may be among the dead.
  const leader = status.health === "unavailable" ? null : status.leader;
  render("nodes-note",
    leader === null ? "no leader" : `node ${leader} leads epoch ${number(status.epoch)}`,
    !controls.allowed && h("span", {}, " · controls need a gateway started with ", h("code", {}, "--token-file")));
  render("node-list", status.nodes.map((node) => {
    const [tone, name] = NODE[node.verdict || node.state] || ["idle", words(node.verdict || node.state)];
    const copies = status.services.filter((service) => service.copies.some((copy) => copy.node === node.id));
    const kinds = new Set(status.faults.filter((fault) => fault.node === node.id).map((fault) => fault.kind));
    const reached = node.state !== "unreachable";
    return h("li", { key: node.id, class: "card node", "data-tone": tone, "data-node": node.id },
      h("div", { class: "line-up" },
        h("h3", {}, `Node ${node.id}`),
        node.id === leader && h("span", { key: "leader", class: "tag accent" }, "Leader"),
        node.standing !== "active" && h("span", { key: "standing", class: "tag" }, words(node.standing)),
        badge(tone, name)),
      h("p", { class: "quiet" }, node.address, node.zone && ` · zone ${node.zone}`),
      reached && h("dl", {},
        figure("Position", node.position),
        figure("Checkpoint", node.checkpoint),
        figure("Copies", status.health === "unavailable" ? null : copies.length)),
      node.detail && h("p", { key: "detail", class: "detail" }, node.detail),
      kinds.size > 0 && h("a", { href: "#faults", class: "bad" }, icon("bad"), `Fault: ${[...kinds].join(", ")}`),
      controls.allowed && h("div", { key: "actions", class: "actions" }, nodeActions(node, controls)));
  }));
}

/** @param {string} name @param {number | null} value */
function figure(name, value) {
  return h("div", {}, h("dt", {}, name), h("dd", {}, number(value)));
}

/**
 * A button and its opposite take the same place, so the focus stays there.
 * @param {Member} node
 * @param {Controls} controls
 */
function nodeActions({ id, state, standing, verdict }, controls) {
  /** @param {string} label @param {string} path @param {string} done @param {string} [warning] */
  const button = (label, path, done, warning) =>
    controls.button({ label, name: `${label} node ${id}`, path, done: `Node ${id} ${done}.`, warning });
  // A node that is hung or cut off still has a process, which must end before another can start.
  const dead = state === "unreachable" && verdict !== "node-hung" && verdict !== "node-cut-off";
  const admit = button("Admit", `/v1/nodes/${id}/admit`, "was admitted");
  const drain = button("Drain", `/v1/nodes/${id}/drain`, "is being drained", DRAINING);
  const bar = button("Bar", `/v1/nodes/${id}/bar`, "was barred", BARRING);
  const power = dead
    ? button("Start", `/v1/dev/nodes/${id}/start`, "is starting")
    : button("Kill", `/v1/dev/nodes/${id}/kill`, "was killed");
  return [
    controls.dev && keyed("power", power),
    standing !== "barred" && keyed("drain", standing === "drained" ? admit : drain),
    keyed("bar", standing === "barred" ? admit : bar),
  ];
}

/** @param {Status} status */
export function showFaults({ faults, health: state }) {
  render("fault-list", faults.length === 0
    ? empty(state === "unavailable" ? "None is known, but the cluster cannot be read." : "No node is accused.")
    : h("ul", { class: "rows" }, faults.map(({ node, kind, detail }) =>
      h("li", { key: `${node} ${kind}` },
        h("div", { class: "line-up" }, h("h3", {}, `Node ${node}`), badge("bad", words(kind))),
        h("p", { class: "detail" }, detail)))));
}

/**
 * @param {import("./api.js").Watch[]} watches
 * @param {number | null} age How old they are, if the cluster cannot be read; Infinity if it never was.
 */
export function showWatches(watches, age) {
  const order = Object.keys(WATCH);
  const sorted = [...watches].sort((a, b) => order.indexOf(a.state) - order.indexOf(b.state));
  render("watches-note", age !== null && age < Infinity && badge("warn", `Last known, ${span(age)} ago`));
  render("watch-list", sorted.length === 0
    ? empty(age === Infinity ? "They cannot be read until the cluster is back." : "Nothing outside is watched.")
    : h("ul", { class: "rows" }, sorted.map(({ name, target, state, detail }) =>
      h("li", { key: name },
        h("div", { class: "line-up" }, h("h3", {}, name),
          badge((age === null && WATCH[state]) || "idle", words(state))),
        h("p", { class: "quiet" }, target),
        detail && h("p", { class: "detail" }, detail)))));
}
