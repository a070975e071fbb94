// Books programmes from the guide, and lists the recordings.

import { ask, poll } from "./data.js";
import { byId, clock, fill, length, make, write } from "./dom.js";

/** @import { Programme, Recording } from "./data.js" */

const PERIOD_MS = 3000;
/** @type {Record<string, string>} */
const STATES = { waiting: "Booked", recording: "Recording", done: "Recorded", partial: "Has gaps", failed: "Failed" };

/**
 * @param {Programme} programme
 * @returns {string}
 */
export function episode({ season, episode, episode_title }) {
  return [season && `Season ${season}`, episode && `Episode ${episode}`, episode_title].filter(Boolean).join(" · ");
}

/**
 * @param {Promise<unknown>} change
 * @param {string} id Where a refusal is shown.
 * @returns {Promise<boolean>} Whether it was taken.
 */
async function attempt(change, id) {
  const refusal = await change.then(() => "", (error) => `That did not work: ${error.message}.`);
  write(id, refusal);
  await ask("recordings").then((/** @type {Recording[]} */ all) => draw(all), () => undefined);
  return refusal === "";
}

/**
 * A button that offers to record a programme.
 * @param {{ id: string, name: string }} channel
 * @param {Programme} programme
 * @returns {HTMLButtonElement}
 */
export function recordButton({ id: channel, name }, programme) {
  const [dialog, form] = [byId("booking", HTMLDialogElement), byId("booking-form", HTMLFormElement)];
  /** @type {(event: SubmitEvent) => Promise<void>} */
  const book = async (event) => {
    const kind = event.submitter?.getAttribute("value");
    if (kind === "close") return;
    event.preventDefault();
    const [before = 0, after = 0, keep] = ["before", "after", "keep"].map((id) => byId(id, HTMLInputElement).valueAsNumber || 0);
    const series = kind === "series";
    const request = { channel, programme: programme.title, at_ms: programme.start_ms, series, keep: (series && keep) || null, before_ms: before * 60_000, after_ms: after * 60_000 };
    const options = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(request) };
    if (await attempt(ask("recordings", options), "booking-note")) dialog.close();
  };
  const onclick = () => {
    write("booking-title", programme.title);
    write("booking-facts", [name, clock(programme.start_ms, false), length(programme.end_ms - programme.start_ms), episode(programme), ...(programme.categories ?? [])].filter(Boolean).join(" · "));
    write("booking-about", programme.description);
    write("booking-note", "");
    form.onsubmit = book;
    dialog.showModal();
  };
  return make("button", { className: "record", title: "Record", ariaLabel: `Record: ${programme.title}`, onclick }, "●");
}

/**
 * @param {Recording} recording
 * @returns {HTMLElement}
 */
function row({ id, booking, title, episode, channel, start_ms, state, series, item, gaps }) {
  /** @type {(text: string, id: string) => HTMLElement} */
  const cancel = (text, id) => make("button", { ariaLabel: `${text}: ${title}`, onclick: () => attempt(ask(`recordings/${id}`, { method: "DELETE" }), "recordings-note") }, text);
  const missing = state === "partial" ? gaps.map((it) => `${length(it.end_ms - it.start_ms)} missing at ${clock(it.start_ms)}`) : [];
  const about = [STATES[state], channel, start_ms ? clock(start_ms, false) : "no episode is listed yet", episode, ...missing].filter(Boolean).join(" · ");
  const name = item ? make("a", { href: `#item=${item}` }, title) : make("b", {}, title);
  const isOpen = start_ms > 0 && (state === "waiting" || state === "recording");
  return make("li", {}, make("span", {}, name, make("small", { className: "quiet" }, about)), isOpen ? cancel(series ? "Skip" : "Cancel", id) : "", series ? cancel("End the series", booking) : "");
}

/**
 * What is to come stands first, and then the latest.
 * @param {Recording[]} all
 * @returns {void}
 */
function draw(all) {
  const waiting = all.filter((it) => it.state === "waiting");
  byId("recordings-card").hidden = all.length === 0;
  fill(byId("recordings"), [...waiting, ...all.filter((it) => it.state !== "waiting").reverse()], row);
}

/**
 * @param {AbortSignal} signal
 * @returns {void}
 */
export function startRecordings(signal) {
  poll("recordings", PERIOD_MS, signal, draw);
}
