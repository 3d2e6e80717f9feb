// The certificates that the authority has issued, soonest to expire first.

import * as api from "./api.js";
import { badge, count, day, empty, field, h, notice, number, render, span, table, words } from "./dom.js";

const SOON_MS = 14 * 86400 * 1000;
const NAMES_SHOWN = 4;
const COLUMNS = ["Names", "Standing", "Expiry", "Requester", "Profile", "Serial"];

/** @type {{search: string, page: api.Certificates} | null} */
let last = null;

/** @returns {Promise<boolean>} Whether they could be read. */
export async function refreshCertificates() {
  const search = field("certificate-search").value.trim();
  try {
    last = { search, page: await api.certificates(search) };
    show("");
    return true;
  } catch (error) {
    const { status } = api.failure(error);
    if (status === 404) showNoAuthority();
    else show(api.unread(error));
    return status === 404;
  }
}

export function showNoAuthority() {
  last = null;
  field("certificate-search").hidden = true;
  render("certificates-note");
  render("certificate-list", empty("This cluster has no certificate authority."));
}

/** @param {string} problem */
function show(problem) {
  field("certificate-search").hidden = false;
  const warning = problem && notice("warn", `Not updating: ${problem}`);
  if (!last) {
    render("certificate-list", warning);
    return;
  }
  const { search, page: { total, complete, certificates } } = last;
  render("certificates-note", certificates.length < total
    ? `the ${number(certificates.length)} soonest to expire, of ${number(total)}`
    : total > 0 && (search ? count(total, "match", "matches") : `${number(total)} issued`));
  render("certificate-list",
    warning,
    !complete && notice("note", "There are too many to search them all, so some may be missing."),
    certificates.length === 0
      ? empty(search ? `No certificate matches “${search}”.` : "None has been issued.")
      : table("Certificates", COLUMNS, certificates.map(row)));
}

/** @param {api.Certificate} certificate */
function row({ serial, names, requester, profile, not_after: expiry, standing }) {
  const end = Date.parse(expiry);
  const left = end - Date.now();
  const more = names.length - NAMES_SHOWN;
  return {
    key: serial,
    cells: [
      [
        h("strong", {}, names.slice(0, NAMES_SHOWN).join(", ") || "–"),
        more > 0 && h("details", {}, h("summary", {}, `${more} more`), names.slice(NAMES_SHOWN).join(", ")),
      ],
      standing !== "valid"
        ? badge(standing === "revoked" ? "bad" : "idle", words(standing))
        : left < SOON_MS ? badge("warn", "Expiring") : badge("good", "Valid"),
      h("time", { datetime: expiry, title: expiry },
        left < 0 ? `${span(-left)} ago` : `in ${span(left)}`, h("span", { class: "quiet" }, ` · ${day(end)}`)),
      requester,
      profile,
      h("code", { class: "quiet" }, serial),
    ],
  };
}
