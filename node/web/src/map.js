// The map of time against recorder, and the list of peers.

import { byId, clock, drawTicks, fill, make, place, write } from "./dom.js";

/** @import { Network, Slice } from "./data.js" */
/** @import { Span } from "./dom.js" */

/**
 * A lane in which neighbouring slices of one kind are one bar.
 * @param {Slice[]} slices
 * @param {Span} span
 * @param {(slice: Slice) => string} kindOf
 * @returns {HTMLElement}
 */
function lane(slices, span, kindOf) {
  /** @type {{ kind: string, part: Span }[]} */
  const runs = [];
  for (const slice of slices) {
    const [kind, last] = [kindOf(slice), runs.at(-1)];
    if (last?.kind === kind && last.part[1] === slice.start_ms) last.part[1] = slice.end_ms;
    else if (kind) runs.push({ kind, part: [slice.start_ms, slice.end_ms] });
  }
  const bars = runs.map(({ kind, part }) => place(make("i", { className: kind, title: part.map((it) => clock(it)).join(" to ") }), part, span));
  return make("div", { className: "lane" }, ...bars);
}

/**
 * What a recorder has of a slice, as the classes of its bar.
 * @param {Slice} slice
 * @param {string} id
 * @returns {string}
 */
function part(slice, id) {
  if (slice.in_bucket.includes(id)) return "held stowed";
  if (slice.holders.includes(id)) return "held";
  if (slice.shards.some((it) => it.holder === id)) return "held shard";
  return slice.owners.includes(id) ? "due" : "";
}

/**
 * @param {Network} network
 * @param {boolean} isLive
 * @param {Map<string, string>} [names] Those of the recorders, which the operator knows.
 * @returns {void}
 */
export function drawMap({ own, peers, source, replicas, slices }, isLive, names) {
  /** @type {Span} */
  const span = [slices[0]?.start_ms ?? 0, slices.at(-1)?.end_ms ?? 0];
  const recorders = [...new Set(slices.flatMap((slice) => [...slice.holders, ...slice.owners, ...slice.shards.map((it) => it.holder)]))].sort();
  // The newest slice is still being written, so it is no fault that it is not everywhere yet.
  const growing = isLive ? slices.at(-1) : undefined;
  const rows = recorders.flatMap((id) => {
    const isAway = id !== own && !peers.includes(id);
    const role = [id === own && "this node", id === source && "source", isAway && "away"].filter(Boolean).join(", ");
    const label = make("span", { title: id }, `${names?.get(id) ?? `…${id.slice(-6)}`} `, make("small", { className: "quiet" }, role));
    const bars = lane(slices, span, (it) => part(it, id));
    const held = slices.filter((slice) => part(slice, id).startsWith("held")).length;
    return [label, Object.assign(bars, { role: "img", ariaLabel: `holds ${held} of ${slices.length} slices` })];
  });

  const closed = slices.filter((slice) => slice !== growing);
  const copies = lane(closed, span, (it) => (!it.is_short ? "held" : it.copies > 0 ? "due" : "lost"));
  byId("map").replaceChildren(...rows, make("span", { className: "quiet" }, "All copies"), copies);
  drawTicks(byId("map-ticks"), span);

  const short = closed.filter((slice) => slice.is_short).length;
  const lost = closed.filter((slice) => slice.is_short && slice.copies === 0).length;
  const wanted = replicas === 1 ? "1 copy" : `${replicas} copies`;
  const troubles = [lost > 0 && `${lost} of ${closed.length} slices have no copy within reach, and cannot be played`, short > lost && `${short - lost} of ${closed.length} slices are short of ${wanted}`];
  const health = troubles.filter(Boolean).join("; ") || `Every slice has ${wanted}${closed.some((it) => it.parity) ? ", or all its shards" : ""}`;
  write("health", closed.length > 0 ? health : "");
  byId("health").classList.toggle("short", short > 0);
  write("peer-count", `${peers.length} ${peers.length === 1 ? "peer" : "peers"} connected`);
  const entries = peers.map((id) => `${id}${recorders.includes(id) ? " (recorder)" : ""}`);
  fill(byId("peers"), entries, (entry) => make("li", {}, entry));
}
