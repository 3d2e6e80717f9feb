// The gateway's routes: what they answer, how they are called, and how they are polled.

/**
 * @typedef {{dev: boolean, needs_token: boolean, controls: boolean}} Gateway
 * @typedef {{urgency: string, text: string, command: string | null}} Advice
 * @typedef {{id: number, address: string, state: string, position: number | null,
 *   checkpoint: number | null, detail: string | null, zone: string | null, standing: string,
 *   verdict: string | null}} Member
 * @typedef {{node: number, kind: string, detail: string}} Fault
 * @typedef {{name: string, target: string, state: string, detail: string}} Watch
 * @typedef {{node: number, state: string, role: string, generation: number, pid: number | null,
 *   latency_ms: number | null, band: number}} Copy
 * @typedef {{requester: string, wrong: number, crashes: number, within_ms: number | null,
 *   state: string, detail: string}} Requirement
 * @typedef {{kind: string, node: number | null, age_ms: number, detail: string}} Incident
 * @typedef {{name: string, protocol: string, style: string, listen: string | null,
 *   protected: boolean, resists: string, margin: number, change: string | null, position: number,
 *   warnings: string[], copies: Copy[], requirements: Requirement[],
 *   incidents: Incident[]}} Service
 * @typedef {{health: string, epoch: number, leader: number | null, byzantine: number,
 *   crashes: number, margin: number, advice: Advice[], nodes: Member[], faults: Fault[],
 *   ca: {directories: string[]} | null, watches: Watch[], services: Service[]}} Status
 * @typedef {{number: number, time: string, severity: string, kind: string, service: string | null,
 *   node: number | null, detail: string, witnesses: number[]}} Entry
 * @typedef {{time_ms: number, requests: number, errors: number, p50_ms: number | null,
 *   p99_ms: number | null}} Second
 * @typedef {{serial: string, names: string[], requester: string, profile: string,
 *   not_after: string, standing: string}} Certificate
 * @typedef {{total: number, complete: boolean, certificates: Certificate[]}} Certificates
 */

/**
 * What a view may do to the cluster. `button` makes the control that posts to `path`.
 * @typedef {{label: string, name: string, path: string, done: string, warning?: string}} Action
 * @typedef {{allowed: boolean, dev: boolean,
 *   button: (action: Action) => import("./dom.js").View}} Controls
 */

const TOKEN = "quorate-token";
const TIMEOUT_MS = 20000;

/** A call that failed. `status` is 0 if the gateway gave no answer. */
export class Failure extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {unknown} error */
export function failure(error) {
  return error instanceof Failure ? error : new Failure(0, String(error));
}

/**
 * Why a read failed. The gateway's words for a timeout are long, and are about retrying a write.
 * @param {unknown} error
 */
export function unread(error) {
  const { status: code, message } = failure(error);
  return code === 504 ? "too few nodes answer" : message;
}

let token = "";
try {
  token = sessionStorage.getItem(TOKEN) || "";
} catch (_) {
  // Storage throws where the browser forbids it. A token then lasts until a reload.
}

export function hasToken() {
  return token !== "";
}

/** @param {string} value The empty string forgets it. */
export function setToken(value) {
  token = value;
  try {
    if (value) sessionStorage.setItem(TOKEN, value);
    else sessionStorage.removeItem(TOKEN);
  } catch (_) {
    // It is still held in memory.
  }
}

/** @param {string} method @param {string} path @returns {Promise<any>} */
async function call(method, path) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), TIMEOUT_MS);
  /** @type {Record<string, string>} */
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  try {
    const response = await fetch(path, { method, headers, cache: "no-store", signal: abort.signal });
    if (response.ok) return await response.json();
    // A proxy in between may answer with something other than a problem document.
    const problem = await response.json().catch(() => ({}));
    throw new Failure(response.status, problem.detail || `the answer was HTTP ${response.status}`);
  } catch (error) {
    if (error instanceof Failure) throw error;
    if (error instanceof SyntaxError) throw new Failure(0, "the gateway's answer is not JSON");
    throw new Failure(0, `the gateway ${abort.signal.aborted ? "does not answer" : "cannot be reached"}`);
  } finally {
    clearTimeout(timer);
  }
}

/** @returns {Promise<Gateway>} */
export const gateway = () => call("GET", "/v1/gateway");

/** @returns {Promise<Status>} */
export const status = () => call("GET", "/v1/status");

/** @returns {Promise<{seconds: Second[]}>} */
export const traffic = () => call("GET", "/v1/traffic");

/** @param {number | null} after @returns {Promise<{last: number, events: Entry[]}>} */
export const events = (after) =>
  call("GET", `/v1/events?${after === null ? "" : `after=${after}&`}limit=200`);

/** @param {string} search @returns {Promise<Certificates>} */
export const certificates = (search) =>
  call("GET", `/v1/certificates?${search ? `search=${encodeURIComponent(search)}&` : ""}limit=50`);

/** @param {string} path @returns {Promise<unknown>} */
export const post = (path) => call("POST", path);

/**
 * Runs `step` every `period` milliseconds, never two at once, so answers cannot overtake each other.
 * @param {number} period
 * @param {() => Promise<void>} step
 * @returns {() => void} Asks for the next run without waiting.
 */
export function poll(period, step) {
  let timer = 0;
  let running = false;
  let again = false;
  async function run() {
    again = running;
    if (running) return;
    running = true;
    clearTimeout(timer);
    const began = performance.now();
    try {
      await step();
    } finally {
      running = false;
      timer = setTimeout(run, again ? 0 : Math.max(100, period - (performance.now() - began)));
    }
  }
  timer = setTimeout(run, 0);
  return () => void run();
}
