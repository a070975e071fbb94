// The recordings as the node last listed them, and the dialog that books a programme or changes a series.

import { tell, why } from "./ask.js";
import { ask, json } from "./data.js";
import { byId, clock, length, make, write } from "./dom.js";

/** @import { Programme, Recording } from "./data.js" */

/** Says `change` when `recordings` has. */
export const news = new EventTarget();
/** Undefined until the node has answered. @type {Recording[] | undefined} */
export let recordings;

/**
 * @param {Recording[]} all
 * @returns {void}
 */
export function noteRecordings(all) {
  recordings = all;
  news.dispatchEvent(new Event("change"));
}

export const RECORDINGS = "recordings?removed=true";

/** @returns {Promise<void>} */
export async function refresh() {
  await ask(RECORDINGS).then((/** @type {Recording[]} */ all) => noteRecordings(all), () => undefined);
}

/**
 * @param {string} channel
 * @param {Programme} programme
 * @returns {boolean}
 */
export function isBooked(channel, { start_ms, end_ms, title }) {
  const covers = (/** @type {Recording} */ it) => it.start_ms <= start_ms && end_ms <= it.end_ms && (it.title === title || !it.series);
  return (recordings ?? []).some((it) => it.channel_id === channel && !it.removed_by && it.state !== "failed" && covers(it));
}

/**
 * @param {Programme} programme
 * @returns {string}
 */
export function episode({ season, episode, episode_title }) {
  return [season && `Season ${season}`, episode && `Episode ${episode}`, episode_title].filter(Boolean).join(" · ");
}

/**
 * @param {{ channel: string, programme: string, at_ms?: number }} subject
 * @param {[facts: string, about: string]} texts
 * @param {Recording} [series] One that is to be changed.
 * @returns {void}
 */
function offer(subject, [facts, about], series) {
  const [dialog, form] = [byId("booking", HTMLDialogElement), byId("booking-form", HTMLFormElement)];
  const fields = ["before", "after", "keep"].map((id) => byId(id, HTMLInputElement));
  form.reset();
  if (series) [series.before_ms / 60_000, series.after_ms / 60_000, series.keep ?? ""].forEach((it, at) => Object.assign(fields[at] ?? {}, { value: it }));
  byId("book-once").hidden = series !== undefined;
  write("book-series", series ? "Change the series" : "Record the series");
  write("booking-title", subject.programme);
  write("booking-facts", facts);
  write("booking-about", about);
  write("booking-note", "");
  form.onsubmit = async (event) => {
    const kind = event.submitter?.getAttribute("value");
    if (kind === "close") return;
    event.preventDefault();
    const [before = 0, after = 0, keep] = fields.map((it) => it.valueAsNumber || 0);
    const isSeries = kind === "series" || series !== undefined;
    if (keep && !isSeries) return write("booking-note", "“Episodes to keep” is for a series. Record the series, or empty that field.");
    const request = { ...subject, series: isSeries, keep: keep || null, before_ms: Math.round(before * 60_000), after_ms: Math.round(after * 60_000) };
    try {
      /** @type {Recording} */
      const booked = await ask("recordings", json(request));
      dialog.close();
      tell([`${series ? "Changed" : "Booked"} “${booked.title}”.`, ...(booked.notices ?? [])]);
      await refresh();
    } catch (error) {
      write("booking-note", `That did not work. ${why(error)}`);
    }
  };
  dialog.showModal();
}

/**
 * @param {Recording} series
 * @returns {void}
 */
export function changeSeries(series) {
  offer({ channel: series.channel_id, programme: series.title }, [series.channel, "If it keeps fewer episodes, the oldest are deleted."], series);
}

/**
 * A button that offers to record a programme.
 * @param {{ id: string, name: string }} channel
 * @param {Programme} programme
 * @returns {HTMLButtonElement}
 */
export function recordButton({ id, name }, programme) {
  const { title, start_ms, end_ms, description, categories } = programme;
  const facts = () => [name, clock(start_ms, false), length(end_ms - start_ms), episode(programme), ...(categories ?? [])].filter(Boolean).join(" · ");
  const onclick = () => offer({ channel: id, programme: title, at_ms: start_ms }, [facts(), description]);
  const word = isBooked(id, programme) ? "Booked" : "Record";
  return make("button", { className: `record ${word.toLowerCase()}`, title: word, ariaLabel: `${word}: ${title}`, onclick }, word === "Booked" ? "●" : "○");
}
