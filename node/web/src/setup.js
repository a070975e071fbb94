// The operator's forms: channels, lists, invitations and viewers.

import { action, agree, sentence, tell, why } from "./ask.js";
import { json, operate, poll } from "./data.js";
import { byId, clock, fill, make } from "./dom.js";

/** @import { Invitation, Status, Viewer } from "./data.js" */
/** @typedef {{ notices?: string[] }} Noted */

const PERIOD_MS = 5000;
/** A list can be large, and its server slow. */
const IMPORT_MS = 600_000;

/**
 * Does a form's work once at a time, and shows under it what came of that.
 * @param {string} id
 * @param {(fields: FormData) => Promise<(Node | string)[] | void>} work
 * @returns {void}
 */
export function onSubmit(id, work) {
  const form = byId(id, HTMLFormElement);
  const output = form.querySelector("output");
  output?.replaceChildren();
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    output?.replaceChildren("Working…");
    const shown = await work(new FormData(form)).then((it) => (form.reset(), it ?? []), (error) => [make("span", { className: "remark" }, why(error))]);
    output?.replaceChildren(...shown);
    form.ariaBusy = "false";
  };
}

/** @type {(fields: FormData) => number} */
export const windowOf = (fields) => Number(fields.get("count")) * Number(fields.get("unit"));
/** @type {(fields: FormData, name: string) => string} */
const text = (fields, name) => String(fields.get(name) ?? "").trim();
/** @type {(fields: FormData) => string[]} */
const patterns = (fields) => text(fields, "only").split(",").map((it) => it.trim()).filter(Boolean);
/** @type {(it: Noted) => HTMLElement[]} */
const notices = (it) => (it.notices ?? []).map((notice) => make("small", { className: "remark" }, sentence(notice)));

/**
 * @param {string} label
 * @param {string} value
 * @returns {HTMLElement}
 */
function secret(label, value) {
  const field = make("input", { readOnly: true, value, onfocus: () => field.select() });
  return make("label", {}, label, field);
}

/** @type {(name: string, about: unknown[], verb: string, work: () => Promise<unknown>) => HTMLElement} */
const row = (name, about, verb, work) =>
  make("li", {}, make("span", {}, make("b", {}, name), make("small", { className: "quiet" }, about.filter(Boolean).join(" · "))), make("button", { ariaLabel: `${verb}: ${name}`, onclick: action(work) }, verb));

/**
 * @param {Invitation} invitation
 * @returns {HTMLElement}
 */
function invitationRow({ id, name, subject, subject_id, kind, right, expires_ms, peers }) {
  const about = [`may ${right === "source" ? "be a source of" : right} ${subject ?? "all"}`, `${peers.length} came by it`, expires_ms && `ends ${clock(expires_ms, false)}`];
  return row(name, about, "Revoke", async () => {
    const request = { invitation: id, subject: kind === "all" || subject === null ? "" : subject_id };
    /** @type {{ recorders: string[] }} */
    const { recorders } = await operate("revoke", json({ ...request, dry_run: true }));
    const cost = recorders.length > 0 ? ` That shuts out ${recorders.length} of the recorders.` : "";
    if (!(await agree(`End the invitation “${name}” for good?${cost}`, "Revoke"))) return;
    /** @type {Noted} */
    const done = await operate("revoke", json(request), IMPORT_MS);
    tell([`Revoked “${name}”.`, ...(done.notices ?? [])]);
    await drawGuests();
  });
}

/**
 * @param {Viewer} viewer
 * @returns {HTMLElement}
 */
function viewerRow({ id, name, only, no_booking }) {
  return row(name, [only.join(", ") || "all channels", no_booking && "may not book"], "Remove", async () => {
    if (!(await agree(`Remove the viewer “${name}”? Their link stops working for good.`, "Remove"))) return;
    /** @type {Noted} */
    const done = await operate(`viewers/${id}`, { method: "DELETE" });
    tell([`Removed “${name}”.`, ...(done.notices ?? [])]);
    await drawGuests();
  });
}

/** @returns {Promise<void>} */
async function drawGuests() {
  /** @type {[Invitation[], Viewer[]]} */
  const [invitations, viewers] = await Promise.all([operate("invitations"), operate("viewers")]);
  // Each channel has two of its own, which would bury those that were made for somebody.
  fill(byId("invitations"), invitations.filter((it) => it.state === "active" && (it.peers.length > 0 || !/^(record|watch)-link$/.test(it.name))), invitationRow);
  fill(byId("viewers"), viewers, viewerRow);
}

/**
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
export function openSetup(signal) {
  onSubmit("add-channel", async (fields) => {
    /** @type {Status} */
    const { channels } = await operate("status");
    const name = text(fields, "name");
    const isOld = channels.some((it) => it.name === name);
    if (isOld && !(await agree(`There is a channel “${name}”. Give it this feed in place of its own? Its video and its window stay.`, "Replace the feed"))) throw new Error("nothing is changed");
    /** @type {Noted & { id: string, name: string, push_url?: string }} */
    const channel = await operate("publish", json({ name, source: text(fields, "source"), window_ms: isOld ? null : windowOf(fields) }), IMPORT_MS);
    const push = channel.push_url ? secret("Have the encoder send to", channel.push_url) : "";
    return [make("a", { href: `#channel=${channel.id}` }, `Watch “${channel.name}”`), " Its row above shows how its feed is.", push, ...notices(channel)];
  });
  onSubmit("add-list", async (fields) => {
    /** @type {Noted & { channels: { title: string, problem?: string }[] }} */
    const list = await operate("lineups", json({ source: text(fields, "source"), guide: text(fields, "guide") || null, only: patterns(fields) }), IMPORT_MS);
    const problems = list.channels.filter((it) => it.problem).map((it) => `${it.title}: ${it.problem}`);
    const rest = problems.length > 8 ? [`${problems.length - 8} more have a problem`] : [];
    return [make("a", { href: "#watch" }, list.channels.length === 1 ? "Watch its channel" : `Watch its ${list.channels.length} channels`), ...notices({ notices: [...(list.notices ?? []), ...problems.slice(0, 8), ...rest] })];
  });
  onSubmit("add-invitation", async (fields) => {
    const right = text(fields, "right");
    /** @type {Invitation} */
    const { link } = await operate("invite", json({ name: text(fields, "name"), record: right === "record", source: right === "source" }));
    await drawGuests();
    return [secret("Send this link as you would a password. It is shown once.", link ?? "")];
  });
  onSubmit("add-viewer", async (fields) => {
    /** @type {Viewer & Noted} */
    const viewer = await operate("viewers", json({ name: text(fields, "name"), only: patterns(fields), no_booking: !fields.has("books") }));
    await drawGuests();
    return [secret("Their address, which is shown once", new URL(`?token=${viewer.token}`, location.href).href), ...notices(viewer)];
  });
  poll(drawGuests, PERIOD_MS, signal, () => undefined);
}
