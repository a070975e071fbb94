// Video on demand: the list of items, an item's player, and its grid of time against layer.

import { ask, withToken } from "./data.js";
import { byId, fill, length, make, place, rate, write } from "./dom.js";
import { PATIENCE, library, reason, usesFeeder } from "./engine.js";
import { Feeder } from "./feeder.js";
import { can, drawTracks, wishes } from "./tracks.js";

/** @import { Item, Tracks } from "./data.js" */

/** @type {Record<string, string>} */
const KINDS = { "#": "held", "+": "due", "~": "due", x: "missed" };
const RETRY_MS = 3000;

/**
 * @param {Item[]} items
 * @param {string | null} chosen
 * @returns {void}
 */
export function drawItems(items, chosen) {
  const isSearching = byId("search", HTMLInputElement).value !== "";
  byId("library").hidden = items.length === 0 && !isSearching && document.activeElement !== byId("search");
  write("no-match", items.length === 0 && isSearching ? "No item has all of those words." : "");
  const entries = items.map(({ id, title, duration_ms, metadata }) => ({
    id,
    title,
    about: [length(duration_ms), metadata.series].filter(Boolean).join(" · "),
    isChosen: id === chosen,
  }));
  fill(byId("items"), entries, ({ id, title, about, isChosen }) => {
    const link = { href: `#item=${id}`, ariaCurrent: String(isChosen) };
    return make("li", {}, make("a", link, make("b", {}, title), make("small", {}, about)));
  });
}

/**
 * @param {Item} item
 * @returns {void}
 */
export function drawItem({ id, title, duration_ms, layers, grid, peers, metadata, attachments }) {
  const video = byId("item-video", HTMLVideoElement);
  const rows = layers.map(({ width, height, bit_rate }, layer) => {
    const marks = grid[layer] ?? "";
    const bars = [...marks.matchAll(/([#+~x])\1*/g)].map(({ 0: run, 1: mark = "", index }) =>
      place(make("i", { className: KINDS[mark] }), [index, index + run.length], [0, marks.length]),
    );
    const now = place(make("i", { className: "now" }), [video.currentTime * 1000, 0], [0, duration_ms]);
    const name = height > 0 ? `${width}×${height} ` : `Layer ${layer + 1} `;
    const label = make("span", {}, name, make("small", { className: "quiet" }, rate(bit_rate)));
    const ariaLabel = `${marks.replaceAll(/[^#]/g, "").length} of ${marks.length} units are here`;
    return [label, make("div", { className: "lane", role: "img", ariaLabel }, ...bars, now)];
  });
  byId("grid").replaceChildren(...rows.reverse().flat());
  write("item-title", title);
  const { series, episode, genre, language, originator, released, minimum_age } = metadata;
  const facts = [series, episode, genre, originator, released, language, minimum_age && `${minimum_age}+`];
  write("item-facts", facts.filter(Boolean).join(" · "));
  write("item-synopsis", metadata.synopsis);
  const files = attachments.map((it) => ({ ...it, href: withToken(`vod/${id}/files/${encodeURIComponent(it.name)}`) }));
  const poster = files.find((it) => it.role === "image")?.href ?? "";
  if (video.getAttribute("poster") !== poster) video.setAttribute("poster", poster);
  const downloads = [{ label: "Download", name: `${title}.mp4`, href: withToken(`vod/${id}/video.mp4`) }, ...files.filter((it) => it.role === "file").map((it) => ({ ...it, label: it.name }))];
  fill(byId("item-files"), downloads, ({ label, name, href }) => make("a", { className: "button", href, download: name }, label));
  write("item-peers", `${peers} ${peers === 1 ? "peer" : "peers"}`);
}

/**
 * @param {Item} item
 * @param {number} start In seconds.
 * @param {AbortSignal} signal Ends it.
 * @returns {Promise<void>}
 */
export async function playItem(item, start, signal) {
  drawTracks("item-", null, () => undefined);
  /** @type {Tracks | null} */
  const tracks = await ask(`items/${item.id}/tracks?can=${can}`).catch(() => null);
  let playing = new AbortController();
  /** @type {(second: number) => void} */
  const open = (second) => {
    playing.abort();
    playing = new AbortController();
    play(item, tracks && wishes(tracks), second, playing.signal);
  };
  if (signal.aborted) return;
  signal.addEventListener("abort", () => playing.abort());
  drawTracks("item-", tracks, () => open(byId("item-video", HTMLVideoElement).currentTime));
  open(start);
}

/**
 * @param {Item} item
 * @param {string | null} query That of `browser.m3u8`, unless the item plays as it is.
 * @param {number} startPosition In seconds.
 * @param {AbortSignal} signal Ends it.
 * @returns {Promise<void>}
 */
async function play({ id, layers }, query, startPosition, signal) {
  const url = withToken(query ? `vod/${id}/browser.m3u8?${query}` : `vod/${id}/index.m3u8`);
  const [video, top] = [byId("item-video", HTMLVideoElement), layers.at(-1)];
  /** @type {(text: string) => void} */
  const say = (text) => {
    write("item-message", text);
    byId("item-message").hidden = text === "";
  };
  const unplayable = `This browser cannot play the item. mpv can: hindcast vod watch ${id}`;
  // The box has the top layer's shape, so the picture keeps its size whichever layers come.
  byId("item-screen").style.aspectRatio = top?.height ? `${top.width} / ${top.height}` : "";
  say("");
  const [Hls, hasFeeder] = [await library, await usesFeeder()];
  if (signal.aborted) return;
  if (Hls) {
    const fragLoadPolicy = { default: { ...PATIENCE, timeoutRetry: null, errorRetry: null } };
    const hls = new Hls({ startPosition, maxBufferLength: 8, maxMaxBufferLength: 8, fragLoadPolicy });
    hls.on(Hls.Events.FRAG_LOADED, () => say(""));
    hls.on(Hls.Events.ERROR, (_, error) => {
      const [fatal, isNetwork] = [error.fatal, error.type === Hls.ErrorTypes.NETWORK_ERROR];
      if (reason(error)) say(`No video comes: ${reason(error)}.`);
      else if (fatal) say(isNetwork ? "Nobody within reach seeds this part. Trying again…" : unplayable);
      if (fatal && isNetwork) setTimeout(() => signal.aborted || hls.startLoad(video.currentTime), RETRY_MS);
    });
    hls.attachMedia(video);
    hls.loadSource(url);
    signal.addEventListener("abort", () => hls.destroy());
  } else if (hasFeeder) {
    const feeder = new Feeder(video, url, startPosition);
    const timer = setInterval(() => say(video.error ? unplayable : feeder.trouble && `No video comes: ${feeder.trouble}.`), RETRY_MS);
    signal.addEventListener("abort", () => (clearInterval(timer), feeder.stop()));
  } else {
    video.addEventListener("error", () => say(unplayable), { signal });
    Object.assign(video, { src: url, currentTime: startPosition });
    signal.addEventListener("abort", () => (video.removeAttribute("src"), video.load()));
  }
  // Where the browser will not start it, the viewer does.
  await video.play().catch(() => undefined);
}
