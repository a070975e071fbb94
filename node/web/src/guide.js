// The guide of all channels: a grid of some hours, or the programmes that a search finds.

import { ask } from "./data.js";
import { byId, clock, drawTicks, fill, make, place, write } from "./dom.js";
import { episode, recordButton } from "./recordings.js";

/** @import { Programme } from "./data.js" */
/** @import { Span } from "./dom.js" */
/** @typedef {{ id: string, name: string, oldest_ms: number | null, programmes: Programme[] }} Row */

const HOUR_MS = 3_600_000;

/** Where the grid ends. Null follows the clock. @type {number | null} */
let end = null;
let turn = 0;

/** @type {() => number} */
const width = () => (byId("all-programmes").clientWidth < 600 ? 1 : 3) * HOUR_MS;
/** @type {() => number} */
const lastShown = () => end ?? Date.now() + (width() * 2) / 3;

/**
 * One that has begun plays from its start, and one that is to come can be booked.
 * @param {Omit<Row, "programmes">} channel
 * @param {Programme} programme
 * @param {string} text
 * @returns {HTMLElement}
 */
function entry({ id, name, oldest_ms }, programme, text) {
  const { start_ms, end_ms, title, description } = programme;
  const about = [clock(start_ms, false), title, episode(programme), description].filter(Boolean).join(" · ");
  if (end_ms <= Math.min(oldest_ms ?? Infinity, Date.now())) return make("div", { className: "entry quiet" }, make("span", { title: `No video · ${about}` }, text));
  const record = recordButton({ id, name }, programme);
  const link = start_ms > Date.now() ? make("button", { className: "title", title: about, onclick: record.onclick }, text) : make("a", { title: about, href: `#channel=${id}&at=${Math.floor(start_ms / 1000)}` }, text);
  return make("div", { className: "entry" }, link, record);
}

/** @returns {Promise<void>} */
async function draw() {
  const [own, search, to] = [++turn, byId("title-search", HTMLInputElement).value.trim(), lastShown()];
  /** @type {Span} */
  const span = search ? [0, Number.MAX_SAFE_INTEGER] : [to - width(), to];
  /** @type {Row[] | null} */
  const rows = await ask(`guide?from=${span[0]}&to=${span[1]}&search=${encodeURIComponent(search)}`).catch(() => null);
  if (own !== turn) return;
  write("grid-note", rows?.length ? "" : rows ? "No programme is found." : "The node does not answer.");
  byId("hours").hidden = search !== "";
  const found = search ? (rows ?? []).flatMap(({ programmes, ...channel }) => programmes.map((it) => ({ channel, it }))) : [];
  found.sort((one, other) => one.it.start_ms - other.it.start_ms);
  fill(byId("found"), found, ({ channel, it }) => make("li", {}, entry(channel, it, [it.title, episode(it), channel.name, clock(it.start_ms, false)].filter(Boolean).join(" · "))));
  if (search) return;
  const now = Date.now();
  const lines = (rows ?? []).flatMap((row) => {
    const entries = row.programmes.map((it) => place(entry(row, it, it.title), [it.start_ms, it.end_ms], span));
    const line = span[0] < now && now < span[1] ? place(make("i", { className: "now" }), [now, now], span) : "";
    return [make("b", {}, row.name), make("div", { className: "lane", role: "group", ariaLabel: row.name }, ...entries, line)];
  });
  byId("lines").replaceChildren(...lines);
  drawTicks(byId("hour-ticks"), span);
}

/** @returns {void} */
export function startGuide() {
  /** @type {(direction: number) => void} */
  const step = (direction) => ((end = lastShown() + (direction * width() * 2) / 3), void draw());
  byId("earlier").onclick = () => step(-1);
  byId("later").onclick = () => step(1);
  byId("title-search").oninput = draw;
  byId("all-programmes").ontoggle = () => ((end = null), draw());
}
