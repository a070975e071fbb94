// The view of several channels at one time, which rewind together.

import { why } from "./ask.js";
import { poll } from "./data.js";
import { Deck } from "./deck.js";
import { byId, clock, length, local, make, write } from "./dom.js";

/** @import { Channel } from "./data.js" */

export const TILES = 9;
const PERIOD_MS = 2000;
const REDRAW_MS = 250;
/** A picture that plays this far from the wall's time is moved to it. */
const APART_MS = 2500;
/** A time that is nearer the present is live. */
const EDGE_MS = 5000;

class Tile {
  #video = make("video", { muted: true, playsInline: true });
  #name = make("a", {});
  #note = make("p", { className: "note", role: "status" });
  element = make("figure", {}, this.#video, this.#note, make("figcaption", {}, this.#name));
  /** @type {Channel | undefined} */
  channel;
  /** @type {Deck | undefined} */
  #deck;
  #trouble = "";
  /** It has been moved, and has shown no picture since. */
  #isSeeking = true;

  /**
   * @param {string} id
   * @param {() => number | null} time
   * @param {AbortSignal} signal Ends it.
   */
  constructor(id, time, signal) {
    /** @type {(channel: Channel) => void} */
    const update = (channel) => {
      this.channel = channel;
      if (!this.#deck && channel.oldest_ms !== null) (this.#deck = new Deck(this.#video, () => this.channel ?? channel, () => undefined, signal, null)).start(time());
      this.#deck?.mend(this.#trouble !== "");
      this.#trouble = "";
    };
    this.#video.addEventListener("playing", () => (this.#isSeeking = false));
    poll(`channels/${encodeURIComponent(id)}`, PERIOD_MS, signal, update, (error) => (this.#trouble = why(error)));
  }

  /**
   * @param {number | null} time Null is live.
   * @returns {void}
   */
  seek(time) {
    this.#isSeeking = this.#video.paused;
    this.#deck?.seek(time);
  }

  /**
   * @param {number | null} time
   * @param {boolean} isPaused
   * @returns {void}
   */
  draw(time, isPaused) {
    const [channel, video, deck] = [this.channel, this.#video, this.#deck];
    const hasVideo = time === null ? channel?.live : channel?.spans.some(([from, to]) => from - 1000 <= time && time < to + (channel.live && to === channel.newest_ms ? 2 * EDGE_MS : 0));
    const shown = deck?.engine?.time();
    const isApart = time !== null && Math.abs((shown ?? time) - time) > APART_MS;
    if (hasVideo && isApart && !isPaused && !this.#isSeeking && video.readyState > 2) this.seek(time);
    if (isPaused || !hasVideo) video.pause();
    else if (video.paused && deck?.engine) video.play().catch(() => undefined);
    const absent = channel && !hasVideo && (time === null ? "Off air" : "No video of this time");
    const text = this.#trouble || absent || (deck?.isRefused ? "This browser cannot play the channel." : deck?.refusal || deck?.engine?.trouble() || "");
    if (this.#note.textContent !== text) this.#note.textContent = text;
    video.style.visibility = hasVideo && !isApart ? "" : "hidden";
    this.#name.href = `#channel=${channel?.id}${time === null ? "" : `&at=${Math.floor(time / 1000)}`}`;
    if (this.#name.textContent !== (channel?.name ?? "…")) this.#name.textContent = channel?.name ?? "…";
  }
}

/**
 * @param {string[]} ids
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
export function openWall(ids, signal) {
  /** The time that was chosen, and when it began to play. Null is live, and paused. @type {[number | null, number | null]} */
  let [chosen, since] = [null, performance.now()];
  const time = () => chosen && chosen + (since === null ? 0 : performance.now() - since);
  const tiles = ids.slice(0, TILES).map((id) => new Tile(id, time, signal));
  const now = () => Math.max(Date.now() - PERIOD_MS, ...tiles.map((it) => it.channel?.now_ms ?? 0));
  const date = byId("wall-date", HTMLInputElement);
  const draw = () => {
    const at = time();
    tiles.forEach((it) => it.draw(at, since === null));
    write("wall-clock", clock(at ?? now()));
    write("wall-lag", at === null ? "" : `${length(now() - at)} ago`);
    write("wall-play", since === null ? "Play" : "Pause");
    byId("wall-live").ariaPressed = String(at === null);
    if (date !== document.activeElement) date.value = local(at ?? now());
  };
  /** @type {(to: number | null, isPaused?: boolean) => void} */
  const go = (to, isPaused = since === null) => {
    const edge = now() - EDGE_MS;
    [chosen, since] = [to !== null && to < edge ? to : isPaused ? edge : null, isPaused ? null : performance.now()];
    tiles.forEach((it) => it.seek(chosen));
    draw();
  };
  for (const button of byId("view-wall").querySelectorAll("[data-jump]")) {
    button.addEventListener("click", () => go((time() ?? now()) + 1000 * Number(button.getAttribute("data-jump"))), { signal });
  }
  byId("wall-play").onclick = () => go(time(), since !== null);
  byId("wall-live").onclick = () => go(null, false);
  date.onchange = () => date.value >= "2000" && go(new Date(date.value).getTime());
  byId("tiles").replaceChildren(...tiles.map((it) => it.element));
  byId("tiles").style.setProperty("--columns", String(Math.ceil(Math.sqrt(tiles.length))));
  write("wall-note", ids.length > TILES ? `These are the first ${TILES} of ${ids.length}.` : "The wall has the favourites, or else the channels that are listed first.");
  const timer = setInterval(draw, REDRAW_MS);
  signal.addEventListener("abort", () => (clearInterval(timer), byId("tiles").replaceChildren()));
  draw();
}
