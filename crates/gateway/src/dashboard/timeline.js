// The agreed history of events, newest first.

import * as api from "./api.js";
import { clock, day, empty, field, h, icon, matches, notice, number, render, words } from "./dom.js";

const KEPT = 1000;
const SHOWN = 200;
const SEVERITIES = ["info", "warning", "critical"];
/** @type {Record<string, import("./dom.js").Tone>} */
const TONES = { info: "note", warning: "warn", critical: "bad" };
const RECOVERIES = ["protected", "satisfied", "node-back", "watch-up", "upgraded"];

/** @type {api.Entry[]} */
let entries = [];
/** @type {number | null} */
let after = null;
let problem = "";

export async function refreshEvents() {
  try {
    const page = await api.events(after);
    if (page.events.length === 0 && page.last === after) return;
    entries = (after === null ? page.events : [...entries, ...page.events]).slice(-KEPT);
    after = after !== null && page.last < after ? null : page.last;
    problem = "";
  } catch (error) {
    problem = api.unread(error);
    // What answers next may be a new cluster, whose numbers start again.
    after = null;
  }
  showEvents();
}

/** @param {api.Entry} entry */
function subject({ service, node }) {
  return [service, node !== null && `node ${node}`].filter(Boolean).join(" on ");
}

export function showEvents() {
  const least = SEVERITIES.indexOf(field("event-severity").value);
  const filter = field("event-filter").value;
  const found = entries.filter((entry) =>
    Math.max(0, SEVERITIES.indexOf(entry.severity)) >= least &&
    matches(filter, `${entry.kind} ${words(entry.kind)} ${subject(entry)} ${entry.detail}`));
  render("event-list",
    problem && notice("warn", `Not updating: ${problem}`),
    found.length > 0 && h("ol", {}, found.slice(-SHOWN).reverse().map(item)),
    found.length > SHOWN && empty(`${number(found.length - SHOWN)} older ones are left out. Filter to find them.`),
    found.length === 0 && entries.length > 0 && empty("No event matches."),
    entries.length === 0 && !problem && empty("Nothing has happened yet."));
}

/** @param {api.Entry} entry */
function item(entry) {
  const { severity, kind, witnesses } = entry;
  const time = Date.parse(entry.time);
  const tone = severity === "info" && RECOVERIES.includes(kind) ? "good" : TONES[severity] || "note";
  const about = subject(entry);
  const today = day(time) === day(Date.now());
  return h("li", { key: entry.number, "data-number": entry.number, "data-kind": kind },
    icon(tone),
    h("div", {},
      h("p", { class: "what" },
        h("span", {},
          h("span", { class: "unseen" }, `${severity}: `), h("strong", {}, words(kind)), about && ` · ${about}`),
        h("time", { datetime: entry.time, title: entry.time }, today ? clock(time) : `${day(time)} ${clock(time)}`)),
      h("p", { class: "quiet" }, entry.detail),
      witnesses.length > 0 && h("p", { class: "witnesses" },
        `Seen by ${witnesses.length === 1 ? "node" : "nodes"} ${witnesses.join(", ")}`)));
}
