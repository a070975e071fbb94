// The view that searches titles and spoken words.

import { why } from "./ask.js";
import { episode, news } from "./booking.js";
import { ask, json, withToken } from "./data.js";
import { byId, clock, fill, length, make, write } from "./dom.js";
import { entry, looks } from "./guide.js";

/** @import { Found, Item, Listings } from "./data.js" */

const TYPING_MS = 300;
const FIRST = 30;
/** The node gives no more. */
const MOST = 2000;

/**
 * @param {string} channel
 * @param {number | null} time Null where there is no video.
 * @returns {HTMLElement}
 */
function still(channel, time) {
  const image = make("img", { alt: "", loading: "lazy", className: "still", onerror: () => image.removeAttribute("src") });
  if (time !== null) image.src = withToken(`channels/${channel}/${Math.ceil(time / 1000)}-preview.jpg`);
  return image;
}

/**
 * @param {number} count
 * @param {boolean} more
 * @returns {string}
 */
function tally(count, more) {
  if (count === 0 && !more) return "None.";
  return more ? `There are more than these ${count}.${count >= MOST ? " Add a word to find the rest." : ""}` : "";
}

/**
 * @param {Listings} listings
 * @returns {void}
 */
function drawTitles({ rows, more }) {
  const all = rows.flatMap(({ channel, programmes }) => programmes.map((it) => ({ channel, it }))).sort((one, other) => one.it.start_ms - other.it.start_ms);
  /** @type {(found: (typeof all)[0]) => HTMLElement} */
  const row = ({ channel, it }) => {
    const from = Math.max(it.start_ms, channel.oldest_ms ?? Infinity);
    const text = [it.title, episode(it), channel.name, clock(it.start_ms, false)].filter(Boolean).join(" · ");
    return make("li", {}, still(channel.id, from < Math.min(it.end_ms, Date.now()) ? from : null), entry(channel, it, text));
  };
  fill(byId("found"), all, row, ({ channel, it }) => [channel.id, it, looks(channel, it)]);
  write("found-note", tally(all.length, more));
}

/**
 * @param {Found} found
 * @param {Listings | undefined} titles These are not listed twice.
 * @returns {void}
 */
function drawHits({ hits, more, uncovered }, titles) {
  const listed = new Set(titles?.rows.flatMap(({ channel, programmes }) => programmes.map((it) => `${channel.id} ${it.start_ms}`)));
  const shown = hits.filter((it) => it.source !== "guide" || !listed.has(`${it.channel_id} ${it.time_ms}`)).reverse();
  fill(byId("hits"), shown, ({ channel, channel_id, time_ms, text, source, link }) => {
    const about = make("small", { className: "quiet" }, [channel, clock(time_ms), source !== "subtitles" && `in the ${source}`].filter(Boolean).join(" · "));
    const isPast = time_ms < Date.now();
    return make("li", {}, still(channel_id, isPast ? time_ms : null), make("span", {}, isPast ? make("a", { href: link }, text) : text, about));
  });
  const unseen = uncovered.slice(0, 3).map((it) => `${it.recording ?? it.channel} from ${clock(it.start_ms, false)} to ${clock(it.end_ms, false)}`);
  const others = uncovered.length > unseen.length ? `, and ${uncovered.length - unseen.length} more` : "";
  write("hits-note", `${tally(shown.length, more)}${unseen.length > 0 ? ` Not searched: ${unseen.join(", ")}${others}.` : ""}`);
}

/**
 * @param {string} words
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
export function openSearch(words, signal) {
  const input = byId("words", HTMLInputElement);
  let [limit, turn, typing, redraw] = [FIRST, 0, 0, () => {}];
  const load = async () => {
    const [own, query] = [++turn, input.value.trim()];
    const plain = encodeURIComponent(query.replaceAll(/["“”]/g, " "));
    history.replaceState(null, "", `#search=${encodeURIComponent(query)}`);
    byId("results").hidden = query === "";
    if (query === "") return;
    /** @type {[Listings | string, Found | string, Item[] | string]} */
    const [titles, found, items] = await Promise.all([
      ask(`guide?from=0&to=${Number.MAX_SAFE_INTEGER}&search=${plain}&limit=${limit}`).catch(why),
      ask("search", json({ query, limit })).catch(why),
      ask(`items?search=${plain}`).catch(why),
    ]);
    if (own !== turn || signal.aborted) return;
    const listings = typeof titles === "string" ? undefined : titles;
    (redraw = () => (drawTitles(listings ?? { rows: [], more: false }), typeof titles === "string" && write("found-note", titles)))();
    drawHits(typeof found === "string" ? { hits: [], more: false, uncovered: [] } : found, listings);
    if (typeof found === "string") write("hits-note", found);
    const rows = typeof items === "string" ? [] : items.map(({ id, title, duration_ms }) => ({ id, title, duration_ms }));
    fill(byId("found-items"), rows, (it) => make("li", {}, make("span", {}, make("a", { href: `#item=${it.id}` }, it.title), make("small", { className: "quiet" }, length(it.duration_ms)))));
    write("found-items-note", typeof items === "string" ? items : tally(rows.length, false));
    byId("more-hits").hidden = limit >= MOST || ![titles, found].some((it) => typeof it !== "string" && it.more);
  };
  input.value = words;
  input.oninput = () => (clearTimeout(typing), (limit = FIRST), (typing = setTimeout(load, TYPING_MS)));
  byId("more-hits").onclick = () => ((limit = Math.min(MOST, 4 * limit)), load());
  news.addEventListener("change", () => redraw(), { signal });
  signal.addEventListener("abort", () => clearTimeout(typing));
  input.focus();
  load();
}
