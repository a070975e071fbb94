// The view of the recordings, by series.

import { action, agree, sentence, tell } from "./ask.js";
import { changeSeries, news, recordings, refresh } from "./booking.js";
import { ask, isSignedIn, json, operate, withToken } from "./data.js";
import { byId, clock, fill, length, make, write } from "./dom.js";

/** @import { Recording } from "./data.js" */

/** In the order in which they are listed. @type {Record<string, string>} */
const STATES = { done: "Recorded", partial: "Has gaps", recording: "Recording", waiting: "Booked", failed: "Failed", cancelled: "Cancelled", deleted: "Deleted" };

/** The episodes after so many that are to come are folded away. */
const SOON = 2;

/** @type {(it: Recording) => number} */
const rank = ({ state }) => Math.max(1, Object.keys(STATES).indexOf(state));
/** @type {(text: string, title: string, work: () => Promise<unknown>) => HTMLElement} */
const button = (text, title, work) => make("button", { ariaLabel: `${text}: ${title}`, onclick: action(work) }, text);

/**
 * @param {string} id
 * @returns {Promise<void>}
 */
async function restore(id) {
  /** @type {Recording} */
  const { title, notices = [] } = await ask(`recordings/${id}/restore`, json({}));
  tell([`Restored “${title}”.`, ...notices]);
  await refresh();
}

/**
 * @param {string} done
 * @param {Promise<Recording>} removal
 * @returns {Promise<void>}
 */
async function remove(done, removal) {
  const { id, title, notices = [] } = await removal;
  tell([`${done} “${title}”.`, ...notices], action(() => restore(id)));
  await refresh();
}

/**
 * @param {string} done
 * @param {string} id
 * @returns {Promise<void>}
 */
async function cancel(done, id) {
  const running = recordings?.find((it) => it.state === "recording" && [it.id, it.booking].includes(id));
  if (running && !(await agree(`“${running.title}” is being recorded. Stop that now? It keeps what has been on.`, "Stop"))) return;
  await remove(done, ask(`recordings/${id}`, { method: "DELETE" }));
}

/**
 * @param {Recording} recording
 * @returns {Promise<void>}
 */
async function discard({ id, title }) {
  if (!isSignedIn()) return tell(["Only the operator can delete a recording. Sign in under Network first."]);
  if (await agree(`Delete “${title}” on every node? It can be restored for 7 days.`, "Delete")) await remove("Deleted", operate(`recordings/${id}?delete=true`, { method: "DELETE" }));
}

/**
 * @param {Recording} recording
 * @returns {HTMLElement}
 */
function row(recording) {
  const { id, title, episode, channel, start_ms, state, series, item, gaps, problem, notices = [], restorable_until_ms } = recording;
  const missing = state === "partial" ? gaps.map((it) => `${length(it.end_ms - it.start_ms)} missing at ${clock(it.start_ms)}`) : [];
  const aired = clock(start_ms + recording.before_ms, false);
  const about = [STATES[state] ?? state, channel, start_ms ? aired : series && "no episode is listed yet", episode, ...missing].filter(Boolean).join(" · ");
  const remarks = [problem ?? [], notices].flat().map((it) => make("small", { className: "remark" }, sentence(it)));
  const name = item ? make("a", { href: `#item=${item}` }, title) : make("b", {}, title);
  const isOpen = start_ms > 0 && (state === "waiting" || state === "recording");
  const buttons = [
    item && make("a", { className: "button", ariaLabel: `Download: ${title}`, href: withToken(`vod/${item}/video.mp4`), download: `${title}.mp4` }, "Download"),
    isOpen && (series ? button("Skip", `${title}, ${aired}`, () => cancel(`Skipped the episode at ${aired} of`, id)) : button("Cancel", title, () => cancel("Cancelled", id))),
    restorable_until_ms && button("Restore", title, () => restore(id)),
    (item || state === "failed") && button("Delete", title, () => discard(recording)),
  ];
  return make("li", {}, make("span", {}, name, make("small", { className: "quiet" }, about), ...remarks), ...buttons.filter((it) => it instanceof HTMLElement));
}

/**
 * @param {Recording[]} all Those of one booking.
 * @returns {HTMLElement}
 */
function group(all) {
  const open = all.find((it) => it.series);
  const said = new Set();
  const once = all.map((it) => ({ ...it, notices: it.notices?.filter((notice) => !said.has(notice) && said.add(notice)) }));
  const later = once.filter((it) => it.state === "waiting").slice(SOON);
  /** @type {(some: Recording[]) => HTMLElement} */
  const list = (some) => make("ul", { className: "rows" }, ...some.map(row));
  const folded = later.length > 0 ? make("details", {}, make("summary", {}, `${later.length} more ${later.length === 1 ? "is" : "are"} booked`), list(later)) : "";
  const rows = list(once.filter((it) => !later.includes(it)));
  if (!open) return make("section", { className: "card" }, all.length > 1 ? make("h3", {}, all[0]?.title ?? "") : "", rows, folded);
  const name = make("h3", {}, open.title, make("small", { className: "quiet" }, open.keep ? `Series · keeps the last ${open.keep}` : "Series · keeps all"));
  const buttons = [button("Change", open.title, async () => changeSeries(open)), button("End the series", open.title, () => cancel("Ended the series", open.booking))];
  return make("section", { className: "card" }, make("div", { className: "row head" }, name, ...buttons), rows, folded);
}

/**
 * What is finished stands first, with the latest at the top, and then what comes next.
 * @returns {void}
 */
function draw() {
  const order = (/** @type {Recording} */ it) => (it.state === "waiting" ? it.start_ms : -it.start_ms);
  const all = (recordings ?? []).toSorted((one, other) => rank(one) - rank(other) || order(one) - order(other));
  /** @type {Map<string, Recording[]>} */
  const groups = new Map();
  // How long one can be restored counts down, which is no reason to draw it again.
  for (const it of all) groups.set(it.booking, [...(groups.get(it.booking) ?? []), { ...it, restorable_until_ms: it.restorable_until_ms && 1 }]);
  write("recordings-note", recordings?.length === 0 ? "Nothing is recorded or booked. Choose a programme in the guide, and press its ring." : "");
  fill(byId("recordings"), [...groups.values()], group);
}

/**
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
export function openRecordings(signal) {
  news.addEventListener("change", draw, { signal });
  draw();
  refresh();
}
