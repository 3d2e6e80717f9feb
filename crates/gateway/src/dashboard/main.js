// Keeps the page current, says when it is not, and owns the token, the controls and the theme.

import * as api from "./api.js";
import { refreshCertificates, showNoAuthority } from "./certificates.js";
import { badge, byId, clock, field, h, icon, render, span } from "./dom.js";
import { health, showFaults, showNodes, showSummary, showWatches } from "./overview.js";
import { showTraffic, showTrafficFailure } from "./plots.js";
import { showServices } from "./services.js";
import { refreshEvents, showEvents } from "./timeline.js";

/** @typedef {{status: api.Status, at: number}} Reading */

/** Longer than the gateway takes to give up on a cluster that is down. */
const STALE_MS = 6000;
const THEME = "quorate-theme";
const opened = Date.now();

/** @type {api.Gateway | null} */
let gateway = null;
/** @type {Reading | null} */
let latest = null;
/**
 * The latest status whose services and watches could be read.
 * @type {Reading | null}
 */
let readable = null;
/** Why the latest poll failed, if it did. */
let problem = "";
let certificatesRead = false;
/**
 * The paths of the controls that are under way.
 * @type {Set<string>}
 */
const pending = new Set();
let toastTimer = 0;

const locked = () => gateway !== null && gateway.needs_token && !api.hasToken();

// Polling

async function refreshStatus() {
  try {
    // A gateway that was away may have come back with other options.
    if (!gateway || problem) gateway = await api.gateway();
    if (!locked()) {
      const status = await api.status();
      const first = !latest;
      const recovered = status.health !== "unavailable" && (problem !== "" || latest !== readable);
      latest = { status, at: Date.now() };
      if (status.health !== "unavailable") readable = latest;
      if (first) [wakeEvents, wakeTraffic].forEach((wake) => wake());
      if (first || (recovered && !certificatesRead)) wakeCertificates();
    }
    problem = "";
  } catch (error) {
    const { status, message } = api.failure(error);
    problem = message;
    if (status === 401 && gateway) {
      gateway.needs_token = true;
      lock(api.hasToken() ? "The gateway refused that token." : "");
    }
  }
  draw();
}

const wakeStatus = api.poll(1000, refreshStatus);
const wakeEvents = api.poll(1000, async () => {
  if (latest && !document.hidden) await refreshEvents();
});
const wakeTraffic = api.poll(1000, async () => {
  if (!latest || document.hidden) return;
  await api.traffic().then(
    ({ seconds }) => showTraffic(seconds),
    (error) => showTrafficFailure(api.failure(error).message));
});
const wakeCertificates = api.poll(30000, async () => {
  if (!latest) return;
  if (latest.status.ca || latest !== readable) certificatesRead = await refreshCertificates();
  else showNoAuthority();
});

// Drawing

function draw() {
  const asking = locked();
  const appeared = asking && byId("login").hidden;
  byId("login").hidden = !asking;
  if (appeared) field("token").focus();
  byId("board").hidden = byId("sections").hidden = asking || !latest;
  byId("dev").hidden = !gateway || !gateway.dev;
  byId("forget").hidden = !api.hasToken();

  const stale = showFreshness();
  if (!gateway || !latest) return;
  /** @type {api.Controls} */
  const controls = { allowed: gateway.controls, dev: gateway.dev, button };
  const known = (readable || latest).status;
  const age = !readable ? Infinity : stale || readable !== latest ? Date.now() - readable.at : null;
  showSummary(latest.status, stale);
  showNodes(latest.status, controls);
  showFaults(latest.status);
  showServices(known.services, age, controls);
  showWatches(known.watches, age);
}

/** @returns {boolean} Whether what is shown is stale. */
function showFreshness() {
  const age = Date.now() - (latest ? latest.at : opened);
  const stale = !locked() && (problem !== "" || age > STALE_MS);
  const state = locked() ? "Locked" : stale ? "Stale" : latest ? health(latest.status)[1] : "Connecting";
  document.title = `${state} · Quorate`;
  document.body.classList.toggle("stale", stale);
  // Only a change is announced; the notice itself counts seconds, and would never stop talking.
  render("announcer", state);
  render("freshness", stale ? badge("warn", "Stale") : latest ? badge("good", "Live") : badge("idle", state));
  byId("stale").hidden = !stale;
  render("stale", stale && h("p", { class: "remark" }, icon("warn"), h("span", {},
    h("strong", {}, latest ? `This page is stale: its data is ${span(age)} old` : "There is nothing to show yet"),
    latest && `, from ${clock(latest.at)}`,
    `. Still trying, but ${problem || "the gateway is slow to answer"}.`)));
  return stale;
}

// A poll that hangs draws nothing, so the age is kept by a timer of its own.
setInterval(() => {
  if (!document.hidden && (!latest || Date.now() - latest.at > STALE_MS)) draw();
}, 1000);
// A hidden tab polls only for its title, and the browser slows its timers.
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) [wakeStatus, wakeEvents, wakeTraffic].forEach((wake) => wake());
});

// Controls

/** @param {api.Action} action */
function button(action) {
  // Not `disabled`, which would drop the focus.
  const busy = pending.has(action.path);
  const onclick = () => void act(action);
  const attributes = { type: "button", "aria-label": action.name, "aria-disabled": busy && "true", onclick };
  return h("button", attributes, action.label);
}

/** @param {api.Action} action */
async function act(action) {
  if (pending.has(action.path)) return;
  if (action.warning && !(gateway && gateway.dev) && !(await confirmed(action))) return;
  pending.add(action.path);
  draw();
  try {
    await api.post(action.path);
    toast("good", action.done);
  } catch (error) {
    toast("bad", `${action.name}: ${api.failure(error).message}`);
  }
  pending.delete(action.path);
  draw();
  wakeStatus();
  wakeEvents();
}

/** @param {api.Action} action @returns {Promise<boolean>} */
function confirmed({ name, label, warning }) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
  render("confirm-title", `${name}?`);
  render("confirm-text", warning || "");
  render("confirm-yes", label);
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes");
  });
}

/** @param {"good" | "bad"} tone @param {string} text */
function toast(tone, text) {
  render("toast", h("p", { class: "card remark" }, icon(tone), text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => render("toast"), tone === "good" ? 4000 : 15000);
}

// The token

/** @param {string} reason */
function lock(reason) {
  api.setToken("");
  latest = readable = null;
  render("login-error", reason);
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  const token = field("token").value.trim();
  field("token").value = "";
  // Anything else cannot be put in a header, and would look like a gateway that is down.
  if (!/^[ -~]+$/.test(token)) {
    lock("A token has only printable ASCII characters.");
    return;
  }
  render("login-error");
  api.setToken(token);
  wakeStatus();
};
byId("forget").onclick = () => {
  api.setToken("");
  location.reload();
};

// Filters

byId("event-filter").oninput = byId("event-severity").onchange = showEvents;
let searchTimer = 0;
byId("certificate-search").oninput = () => {
  clearTimeout(searchTimer);
  searchTimer = setTimeout(wakeCertificates, 250);
};

// The theme

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const systemTheme = () => (prefersDark.matches ? "dark" : "light");
const otherTheme = () => ((document.documentElement.dataset.theme || systemTheme()) === "dark" ? "light" : "dark");

/** @param {string} theme The empty string follows the system. */
function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = otherTheme() === "dark" ? "Dark" : "Light";
  byId("theme").setAttribute("aria-label", `Use the ${otherTheme()} theme`);
}

byId("theme").onclick = () => {
  // Going back to the system's theme also goes back to following it.
  const theme = otherTheme() === systemTheme() ? "" : otherTheme();
  setTheme(theme);
  try {
    localStorage.setItem(THEME, theme);
  } catch (_) {
    // The choice then lasts until a reload.
  }
};
prefersDark.onchange = () => setTheme(document.documentElement.dataset.theme || "");
try {
  setTheme(localStorage.getItem(THEME) || "");
} catch (_) {
  setTheme("");
}

draw();
