// The list of channels, and a channel's list of programmes.

import { isBooked, recordButton } from "./booking.js";
import { withToken } from "./data.js";
import { byId, clock, fill, length, make, markCurrent, write } from "./dom.js";
import { choice } from "./tracks.js";

/** @import { Channel, Outline } from "./data.js" */

/** @type {Map<string, HTMLImageElement>} */
const stills = new Map();
/** A still that failed, as on a busy node, is asked for again after this long. */
const STILL_RETRY_MS = 20_000;
/** The channel that a phone's row of channels was last moved to. @type {string | null} */
let shown = null;
/** More channels are listed by so many, as the end of the list comes into sight. */
const ROWS = 24;
let [limit, redraw] = [ROWS, () => {}];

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

/** @type {() => string[]} */
const favourites = () => choice("favourites")?.split(",").filter(Boolean) ?? [];
/** @type {(text: string) => string} */
const fold = (text) => text.normalize("NFD").replaceAll(/\p{M}/gu, "").toLowerCase();

/**
 * Those that fit the filter and the group, the favourites first.
 * @param {Outline[]} channels
 * @returns {Outline[]}
 */
function filtered(channels) {
  const [words, group, liked] = [fold(byId("filter", HTMLInputElement).value).split(" ").filter(Boolean), byId("group", HTMLSelectElement).value, new Set(favourites())];
  const all = channels.filter((it) => (group === "" || it.group === group) && words.every((word) => fold(it.name).includes(word)));
  return [...all.filter((it) => liked.has(it.id)), ...all.filter((it) => !liked.has(it.id))];
}

/**
 * The ids for a wall. It tunes no channel that was not chosen.
 * @param {Outline[]} channels
 * @returns {string[]}
 */
export function listed(channels) {
  const [liked, all] = [channels.filter((it) => favourites().includes(it.id)), filtered(channels)];
  return (liked.length > 0 ? liked : all.filter((it) => it.live || !it.on_demand).slice(0, 4)).map((it) => it.id);
}

/**
 * @param {() => void} draw
 * @returns {void}
 */
export function startChannels(draw) {
  redraw = draw;
  byId("filter").oninput = byId("group").onchange = () => ((limit = ROWS), draw());
  byId("more-channels").onclick = () => ((limit += ROWS), draw());
  new IntersectionObserver(([it]) => it?.isIntersecting && byId("more-channels").click()).observe(byId("more-channels"));
}

/**
 * @param {Outline[]} all
 * @param {string | null} chosen
 * @returns {void}
 */
export function drawChannels(all, chosen) {
  const [select, groups] = [byId("group", HTMLSelectElement), ["", ...new Set(all.map((it) => it.group ?? "").filter(Boolean))]];
  const { value } = select;
  fill(select, groups, (it) => make("option", { value: it, selected: it === value }, it || "All groups"));
  [select.hidden, byId("filters").hidden] = [groups.length < 3, all.length < 2];
  const [fitting, liked] = [filtered(all), favourites()];
  const channels = fitting.slice(0, limit);
  Object.assign(byId("more-channels"), { hidden: fitting.length <= limit, textContent: `${fitting.length - limit} more` });
  write("no-channel", all.length > 0 && fitting.length === 0 ? "No channel fits." : "");
  channels.forEach(renewStill);
  const entries = channels.map(({ id, name, live, on_demand, on_now, oldest_ms, newest_ms }) => {
    const recordedMs = (newest_ms ?? 0) - (oldest_ms ?? 0);
    const recorded = length(recordedMs).replace(/ min .*/, " min");
    const about = on_now?.title ?? (recordedMs > 0 ? `Goes back ${recorded}` : "Nothing recorded yet");
    return { id, name, live, on_demand, about, isChosen: id === chosen, isLiked: liked.includes(id) };
  });
  fill(byId("channels"), entries, ({ id, name, live, on_demand, about, isChosen, isLiked }) => {
    const badge = make("span", { className: live ? "badge live" : "badge" }, live ? "● LIVE" : on_demand ? "ON DEMAND" : "OFF AIR");
    const link = { href: `#channel=${id}`, ariaCurrent: String(isChosen) };
    const onclick = () => (choice("favourites", (isLiked ? liked.filter((it) => it !== id) : [...liked, id]).join()), redraw());
    const star = make("button", { className: "star", ariaLabel: `Favourite: ${name}`, ariaPressed: String(isLiked), onclick }, isLiked ? "★" : "☆");
    return make("li", {}, make("a", link, stills.get(id) ?? "", make("b", {}, name), make("small", {}, badge, " ", about)), star);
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
    isBooked: isBooked(id, it),
    isWhole: it.start_ms >= (oldest_ms ?? 0),
  }));
  byId("guide").hidden = entries.length === 0;
  fill(byId("programmes"), entries, (programme) => {
    const { start_ms, title, description, isNext, isWhole } = programme;
    const label = isWhole ? "From the start" : "What is left";
    const name = isNext
      ? make("span", { title: description }, title, make("small", { className: "quiet" }, " · next"))
      : make("button", { className: "title", title: [label, description].filter(Boolean).join(" · "), onclick: () => (seek(start_ms), scrollTo(0, 0)), ariaLabel: `${label}: ${title}` }, `▸ ${title}`);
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
