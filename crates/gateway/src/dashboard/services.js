// The hosted services, troubled ones first, each with its copies, requirements and incidents.

import { badge, count, empty, field, h, icon, latency, matches, number, render, span, table, words } from "./dom.js";

/**
 * @typedef {import("./api.js").Service} Service
 * @typedef {import("./api.js").Copy} Copy
 * @typedef {import("./api.js").Controls} Controls
 * @typedef {import("./dom.js").Tone} Tone
 */

const SHOWN = 8;
const INCIDENTS_SHOWN = 3;
const NAMES = new Intl.Collator("en", { numeric: true });
/** @type {Tone[]} */
const WORST_FIRST = ["bad", "warn", "busy", "note", "good"];
/** @type {Record<string, Tone>} */
const REQUIREMENT = { satisfied: "good", repairing: "busy", fallback: "warn", unsatisfied: "bad" };

/**
 * The services that the reader has opened or closed.
 * @type {Map<string, boolean>}
 */
const chosen = new Map();
let all = false;

/**
 * The worst that can be said of it.
 * @param {Service} service
 * @returns {[Tone, string]}
 */
function condition(service) {
  /** @param {string} state */
  const any = (state) => service.requirements.some((requirement) => requirement.state === state);
  if (!service.copies.some((copy) => copy.state === "serving")) return ["bad", "Not serving"];
  if (any("unsatisfied")) return ["bad", "Unsatisfied"];
  if (!service.protected) return ["warn", "Unprotected"];
  if (any("fallback")) return ["warn", "Fallback"];
  if (any("repairing")) return ["busy", "Repairing"];
  if (service.change) return ["busy", "Changing"];
  if (service.copies.some((copy) => copy.band > 0)) return ["note", "Slow copy"];
  if (service.warnings.length > 0) return ["note", "Protected"];
  return ["good", "Protected"];
}

/**
 * The gateway lists a replacement last, which would move its row from under the pointer.
 * @param {Copy[]} copies
 */
function byNode(copies) {
  return [...copies].sort((a, b) => a.node - b.node);
}

/** @param {Copy} copy @returns {[Tone, string]} */
function copyCondition({ state, band }) {
  if (state !== "serving") return ["busy", words(state)];
  return band > 0 ? ["warn", `Slow, band ${band}`] : ["good", "Serving"];
}

/**
 * @param {Service[]} services
 * @param {number | null} age How old they are, if the cluster cannot be read; Infinity if it never was.
 * @param {Controls} controls
 */
export function showServices(services, age, controls) {
  const redraw = () => showServices(services, age, controls);
  const filter = field("service-filter");
  filter.oninput = redraw;

  const rated = services.map((service) => {
    const [tone, state] = condition(service);
    return { service, tone, state, rank: WORST_FIRST.indexOf(tone) };
  });
  const found = rated
    .filter(({ service: it, state }) => matches(filter.value, `${it.name} ${it.protocol} ${it.style} ${state}`))
    .sort((a, b) => a.rank - b.rank || NAMES.compare(a.service.name, b.service.name));
  // One that the reader has opened stays, even when it recovers and loses its place near the top.
  const shown = found.filter(({ service }, i) => all || i < SHOWN || chosen.get(service.name));
  const troubled = rated.filter(({ tone }) => tone === "bad" || tone === "warn").length;

  render("services-note", age !== null
    ? age < Infinity && badge("warn", `Last known, ${span(age)} ago`)
    : services.length > 1 && [`${number(services.length)} hosted`, troubled > 0 && `, ${troubled} in trouble`]);
  render("service-list",
    shown.map(({ service, tone, state }) => {
      const open = chosen.has(service.name) ? chosen.get(service.name) === true : found.length === 1;
      const onclick = () => {
        chosen.set(service.name, !open);
        redraw();
      };
      return h("article", { key: service.name, class: "service", "data-service": service.name },
        h("h3", {}, h("button", { type: "button", "aria-expanded": String(open), onclick },
          heading(service, age === null), badge(age === null ? tone : "idle", state))),
        open && details(service, age, controls));
    }),
    found.length > SHOWN && h("button", {
      type: "button",
      class: "more",
      onclick() {
        all = !all;
        redraw();
      },
    }, all ? "Show fewer" : `Show all ${number(found.length)}`),
    found.length === 0 && (age === Infinity
      ? empty("Services cannot be read while the cluster is unavailable.")
      : services.length > 0
        ? empty("No service matches.")
        : empty("Nothing is hosted. ", h("code", {}, "quorate service apply FILE"), " hosts a server.")));
}

/** @param {Service} service @param {boolean} live */
function heading({ name, protocol, style, copies, margin, warnings }, live) {
  const about = [protocol, style, warnings.length > 0 && count(warnings.length, "warning")];
  return [
    h("span", { class: "name" },
      h("strong", {}, name), " ", h("span", { class: "quiet" }, about.filter(Boolean).join(" · "))),
    h("span", { class: "chips" }, byNode(copies).map((copy) => {
      const [tone, state] = copyCondition(copy);
      const label = `Node ${copy.node}: ${state.toLowerCase()}`;
      return h("span", { key: copy.node, class: "chip", role: "img", title: label, "aria-label": label },
        icon(live ? tone : "idle"), String(copy.node));
    })),
    h("span", { class: "quiet spare-copies" }, `${count(Math.max(0, margin), "copy", "copies")} may fail`),
  ];
}

/** @param {Service} service @param {number | null} age @param {Controls} controls */
function details(service, age, controls) {
  const live = age === null;
  const killable = controls.allowed && controls.dev && live;
  const incidents = [...service.incidents].sort((a, b) => a.age_ms - b.age_ms).slice(0, INCIDENTS_SHOWN);
  /** @param {Tone} tone @param {string} text */
  const state = (tone, text) => badge(live ? tone : "idle", text);
  /** @param {Copy} copy */
  const kill = ({ node }) => controls.button({
    label: "Kill",
    name: `Kill the copy of ${service.name} on node ${node}`,
    path: `/v1/dev/services/${encodeURIComponent(service.name)}/copies/${node}/kill`,
    done: `The copy of ${service.name} on node ${node} was killed.`,
  });
  return h("div", { class: "inside" },
    h("p", { class: "quiet" },
      `Resists ${service.resists}`,
      service.listen && ` · listens on ${service.listen}`,
      ` · position ${number(service.position)}`),
    service.change && h("p", { key: "change", class: "remark" }, icon("busy"), service.change),
    service.warnings.map((warning) => h("p", { key: warning, class: "remark" }, icon("warn"), warning)),
    service.copies.length > 0 && table("Copies",
      ["Copy on", "State", "Role", "Latency", "Generation", "Process", ...(killable ? [""] : [])],
      byNode(service.copies).map((copy) => ({
        key: copy.node,
        cells: [`Node ${copy.node}`, state(...copyCondition(copy)), copy.role, latency(copy.latency_ms),
          String(copy.generation), copy.pid === null ? "–" : String(copy.pid), ...(killable ? [kill(copy)] : [])],
      }))),
    service.requirements.length > 0 && table("Requirements", ["Required by", "State", "To survive", "Detail"],
      service.requirements.map((asked) => ({
        key: asked.requester,
        cells: [asked.requester, state(REQUIREMENT[asked.state] || "idle", words(asked.state)),
          [`${asked.wrong} wrong, ${asked.crashes} crashed`,
            asked.within_ms !== null && `, within ${latency(asked.within_ms)}`],
          asked.detail || "–"],
      }))),
    incidents.length > 0 && table("Incidents", ["Latest incidents", "When", "Detail"],
      incidents.map(({ kind, node, age_ms: ago, detail }) => ({
        key: `${kind} ${node} ${detail}`,
        cells: [`${words(kind)}${node === null ? "" : ` on node ${node}`}`, `${span(ago + (age || 0))} ago`, detail],
      }))));
}
