// The guide of all channels: a grid of some hours, or the programmes that a search finds.

import { ask } from "./data.js";
import { byId, clock, drawTicks, fill, make, place, write } from "./dom.js";

/** @import { Programme } from "./data.js" */
/** @import { Span } from "./dom.js" */
/** @typedef {{ id: string, name: string, programmes: Programme[] }} Row */

const WIDTH_MS = 3 * 3_600_000;

/** Where the grid ends. Null follows the clock. @type {number | null} */
let end = null;
let turn = 0;

/**
 * One that has begun plays from its start.
 * @param {string} id
 * @param {Programme} programme
 * @param {string} text
 * @returns {HTMLElement}
 */
function entry(id, { start_ms, title, description }, text) {
  const about = [clock(start_ms, false), title, description].filter(Boolean).join(" · ");
  if (start_ms > Date.now()) return make("span", { title: about }, text);
  return make("a", { title: about, href: `#channel=${id}&at=${Math.floor(start_ms / 1000)}` }, text);
}

/** @returns {Promise<void>} */
async function draw() {
  const [own, search, to] = [++turn, byId("title-search", HTMLInputElement).value.trim(), end ?? Date.now() + WIDTH_MS / 3];
  /** @type {Span} */
  const span = search ? [0, Number.MAX_SAFE_INTEGER] : [to - WIDTH_MS, to];
  /** @type {Row[] | null} */
  const rows = await ask(`guide?from=${span[0]}&to=${span[1]}&search=${encodeURIComponent(search)}`).catch(() => null);
  if (own !== turn) return;
  write("grid-note", rows?.length ? "" : rows ? "No programme is found." : "The node does not answer.");
  byId("hours").hidden = search !== "";
  const found = search ? (rows ?? []).flatMap(({ id, name, programmes }) => programmes.map((it) => ({ id, name, ...it }))) : [];
  fill(byId("found"), found, (it) => make("li", {}, entry(it.id, it, `${it.title} · ${it.name} · ${clock(it.start_ms, false)}`)));
  if (search) return;
  const lines = (rows ?? []).flatMap(({ id, name, programmes }) => {
    const entries = programmes.map((it) => place(entry(id, it, it.title), [it.start_ms, it.end_ms], span));
    return [make("b", {}, name), make("div", { className: "lane", role: "group", ariaLabel: name }, ...entries)];
  });
  byId("lines").replaceChildren(...lines);
  drawTicks(byId("hour-ticks"), span);
}

/** @returns {void} */
export function startGuide() {
  /** @type {(direction: number) => void} */
  const step = (direction) => ((end = (end ?? Date.now() + WIDTH_MS / 3) + (direction * WIDTH_MS * 2) / 3), void draw());
  byId("earlier").onclick = () => step(-1);
  byId("later").onclick = () => step(1);
  byId("title-search").oninput = draw;
  byId("all-programmes").ontoggle = () => ((end = null), draw());
}
