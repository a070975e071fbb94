// The view of the guide: a grid of some hours of all channels.

import { why } from "./ask.js";
import { episode, isBooked, news, recordButton } from "./booking.js";
import { ask } from "./data.js";
import { byId, clock, drawTicks, fill, local, make, percent, place, write } from "./dom.js";

/** @import { Listings, Programme, Station } from "./data.js" */
/** @import { Span } from "./dom.js" */

const HOUR_MS = 3_600_000;
const STEP_MS = HOUR_MS / 4;
const PERIOD_MS = 10_000;
/** More channels are fetched by so many, as the end of the grid comes into sight. */
const ROWS = 24;

/**
 * One that has begun plays from its start, and one that is to come can be booked.
 * @param {Station} channel
 * @param {Programme} programme
 * @param {string} text
 * @returns {HTMLElement}
 */
export function entry({ id, name, oldest_ms }, programme, text) {
  const { start_ms, end_ms, title, description } = programme;
  const about = [clock(start_ms, false), title, episode(programme), description].filter(Boolean).join(" · ");
  if (end_ms <= Math.min(oldest_ms ?? Infinity, Date.now())) return make("div", { className: "entry quiet" }, make("span", { title: `No video · ${about}` }, text));
  const record = recordButton({ id, name }, programme);
  const link = start_ms > Date.now() ? make("button", { className: "title", title: about, onclick: record.onclick }, text) : make("a", { title: about, href: `#channel=${id}&at=${Math.floor(start_ms / 1000)}` }, text);
  return make("div", { className: "entry" }, link, record);
}

/**
 * All that an entry shows, which changes without its programme.
 * @param {Station} channel
 * @param {Programme} programme
 * @returns {unknown}
 */
export function looks({ id, oldest_ms }, programme) {
  return [isBooked(id, programme), programme.start_ms > Date.now(), programme.end_ms <= Math.min(oldest_ms ?? Infinity, Date.now())];
}

/**
 * @param {Listings} listings
 * @param {Span} span
 * @returns {void}
 */
function draw({ rows, more }, span) {
  /** @type {(row: Listings["rows"][0]) => HTMLElement} */
  const line = ({ channel, programmes }) => {
    const name = make("a", { className: "station", href: `#channel=${channel.id}` }, make("small", { className: "quiet" }, channel.number ?? ""), channel.name);
    const entries = programmes.map((it) => place(entry(channel, it, it.title), [it.start_ms, it.end_ms], span));
    return make("div", { className: "line" }, name, make("div", { className: "lane", role: "group", ariaLabel: channel.name }, ...entries));
  };
  fill(byId("lines"), rows, line, ({ channel, programmes }) => [span, channel.id, channel.name, channel.number, programmes, programmes.map((it) => looks(channel, it))]);
  const now = percent(Date.now(), span);
  byId("lines").style.setProperty("--now", now > 0 && now < 100 ? `${now}%` : "-9px");
  drawTicks(byId("hour-ticks"), span);
  write("grid-note", rows.length > 0 ? "" : "No channel has a programme in these hours.");
  byId("more-lines").hidden = !more;
}

/**
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
export function openGuide(signal) {
  /** Where the grid begins. Null follows the clock. @type {number | null} */
  let start = null;
  let [limit, turn, redraw] = [ROWS, 0, () => {}];
  const day = byId("day", HTMLInputElement);
  const width = () => (innerWidth < 700 ? 1 : 3) * HOUR_MS;
  const first = () => start ?? Math.floor((Date.now() - width() / 6) / STEP_MS) * STEP_MS;
  const load = async () => {
    /** @type {[number, Span]} */
    const [own, span] = [++turn, [first(), first() + width()]];
    if (day !== document.activeElement) day.value = local(start ?? Date.now()).slice(0, 10);
    byId("now").ariaPressed = String(start === null);
    /** @type {Listings | string} */
    const listings = await ask(`guide?from=${span[0]}&to=${span[1]}&limit=${limit}`).catch(why);
    if (own !== turn || signal.aborted) return;
    if (typeof listings === "string") write("grid-note", listings);
    else (redraw = () => draw(listings, span))();
  };
  /** @type {(time: number | null) => Promise<void>} */
  const go = (time) => ((start = time && Math.max(1, time)), load());
  byId("earlier").onclick = () => go(first() - (innerWidth < 700 ? 3 : 8) * STEP_MS);
  byId("later").onclick = () => go(first() + (innerWidth < 700 ? 3 : 8) * STEP_MS);
  byId("now").onclick = () => go(null);
  day.onchange = () => day.value >= "2000" && go(new Date(day.value + local(first()).slice(10)).getTime());
  byId("more-lines").onclick = () => ((limit += ROWS), load());
  const watcher = new IntersectionObserver(([it]) => it?.isIntersecting && byId("more-lines").click());
  const timer = setInterval(() => document.hidden || load(), PERIOD_MS);
  watcher.observe(byId("more-lines"));
  news.addEventListener("change", () => redraw(), { signal });
  addEventListener("resize", load, { signal });
  signal.addEventListener("abort", () => (clearInterval(timer), watcher.disconnect()));
  load();
}
