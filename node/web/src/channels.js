// The list of channels, and a channel's list of programmes.

import { withToken } from "./data.js";
import { byId, clock, fill, length, make, markCurrent } from "./dom.js";
import { recordButton } from "./recordings.js";

/** @import { Channel, Outline } from "./data.js" */

/** @type {Map<string, HTMLImageElement>} */
const stills = new Map();
/** A still that failed, as on a busy node, is asked for again after this long. */
const STILL_RETRY_MS = 20_000;
/** The channel that a phone's row of channels was last moved to. @type {string | null} */
let shown = null;

/**
 * A channel's still, which is fetched anew in each minute that has video, and only while it is in sight.
 * @param {Outline} channel
 * @returns {void}
 */
function renewStill({ id, newest_ms }) {
  const still = stills.get(id) ?? make("img", { alt: "", loading: "lazy" });
  still.onload = () => (still.className = "");
  still.onerror = () => {
    still.className = "blank";
    setTimeout(() => still.className === "blank" && still.complete && still.removeAttribute("src"), STILL_RETRY_MS);
  };
  const url = withToken(`channels/${id}/preview.jpg?minute=${Math.floor((newest_ms ?? 0) / 60_000)}`);
  if (newest_ms !== null && still.getAttribute("src") !== url) still.src = url;
  stills.set(id, still);
}

/**
 * @param {Outline[]} channels
 * @param {string | null} chosen
 * @returns {void}
 */
export function drawChannels(channels, chosen) {
  channels.forEach(renewStill);
  const entries = channels.map(({ id, name, live, on_demand, on_now, oldest_ms, newest_ms }) => {
    const recordedMs = (newest_ms ?? 0) - (oldest_ms ?? 0);
    const recorded = length(recordedMs).replace(/ min .*/, " min");
    const about = on_now?.title ?? (recordedMs > 0 ? `Goes back ${recorded}` : "Nothing recorded yet");
    return { id, name, live, on_demand, about, isChosen: id === chosen };
  });
  fill(byId("channels"), entries, ({ id, name, live, on_demand, about, isChosen }) => {
    const badge = make("span", { className: live ? "badge live" : "badge" }, live ? "● LIVE" : on_demand ? "ON DEMAND" : "OFF AIR");
    const link = { href: `#channel=${id}`, ariaCurrent: String(isChosen) };
    return make("li", {}, make("a", link, stills.get(id) ?? "", make("b", {}, name), badge, make("small", {}, about)));
  });
  const list = byId("channels");
  const current = list.querySelector("[aria-current=true]");
  if (current && chosen !== shown) list.scrollLeft += current.getBoundingClientRect().left - list.getBoundingClientRect().left;
  if (current) shown = chosen;
}

/**
 * Lists the next programme and those that can be played, latest first.
 * @param {Channel} channel
 * @param {number} time What is being shown.
 * @param {(time: number) => void} seek
 * @returns {void}
 */
export function drawProgrammes({ id, name: channelName, programmes, now_ms, oldest_ms }, time, seek) {
  const next = programmes.find((it) => it.start_ms > now_ms);
  const listed = programmes.filter((it) => it === next || (it.start_ms <= now_ms && it.end_ms > (oldest_ms ?? now_ms)));
  const entries = listed.reverse().map((it) => ({
    ...it,
    id,
    isNext: it === next,
    isWhole: it.start_ms >= (oldest_ms ?? 0),
  }));
  byId("guide").hidden = entries.length === 0;
  fill(byId("programmes"), entries, (programme) => {
    const { start_ms, title, description, isNext, isWhole } = programme;
    const label = isWhole ? "From the start" : "What is left";
    const name = isNext
      ? make("span", { title: description }, title, make("small", { className: "quiet" }, " · next"))
      : make("button", { className: "title", title: [label, description].filter(Boolean).join(" · "), onclick: () => seek(start_ms), ariaLabel: `${label}: ${title}` }, `▸ ${title}`);
    const start = make("time", {}, clock(start_ms, false));
    return make("li", {}, start, name, recordButton({ id, name: channelName }, programme));
  });
  const list = byId("programmes");
  const before = list.querySelector(".current");
  markCurrent(list, entries, time);
  const current = list.querySelector(".current");
  if (!(current instanceof HTMLElement) || current === before) return;
  // Only the list scrolls, and not the page.
  list.scrollTop = Math.min(current.offsetTop, Math.max(list.scrollTop, current.offsetTop + current.offsetHeight - list.clientHeight));
}
