// Chooses the playlist for a moment of a channel, and changes it when the moment or its codecs need another.

import { ask } from "./data.js";
import { chooseEngine } from "./engine.js";
import { can, drawTracks, wishes } from "./tracks.js";

/** @import { Channel, Tracks } from "./data.js" */
/** @import { Engine, Reel } from "./engine.js" */

/** One playlist covers this much before now. Older video is played an hour at a time. */
const RECENT_S = 7200;
const HOUR_S = 3600;
/** Such an hour begins this long before the moment that was asked for. */
const LEAD_S = 600;
const CHECK_MS = 5000;

export class Deck {
  /** @type {Engine | undefined} */
  engine;
  /** @type {Tracks | null} */
  tracks = null;
  /** The browser has refused what it was given. */
  isRefused = false;
  /** @type {HTMLVideoElement} */
  #video;
  /** @type {() => Channel} */
  #channel;
  /** @type {() => void} */
  #play;
  /** @type {AbortSignal} */
  #signal;
  /** @type {(Reel & { start: number | null }) | undefined} */
  #reel;
  /** The moment that was asked for last. Null is live. @type {number | null} */
  #wanted = null;
  #turn = 0;
  /** The link is too slow for the recording, or the browser has failed on it. */
  #needsRenditions = false;

  /**
   * @param {HTMLVideoElement} video
   * @param {() => Channel} channel
   * @param {() => void} play
   * @param {AbortSignal} signal Ends it.
   */
  constructor(video, channel, play, signal) {
    [this.#video, this.#channel, this.#play, this.#signal] = [video, channel, play, signal];
    drawTracks("", null, () => undefined);
    const timer = setInterval(() => video.paused || this.#check(), CHECK_MS);
    video.addEventListener("ended", () => this.#goOn(), { signal });
    signal.addEventListener("abort", () => (clearInterval(timer), this.engine?.stop()));
  }

  /**
   * @param {number | null} time Null is live.
   * @returns {Promise<void>}
   */
  async start(time) {
    this.#wanted = time;
    await Promise.all([chooseEngine(), this.#learn(time)]);
    await this.#open(this.#wanted, true);
  }

  /**
   * @param {number | null} time Null is live.
   * @returns {void}
   */
  seek(time) {
    this.#wanted = time;
    if (!this.#reel) return;
    if (this.#isSame(this.#choose(time))) this.engine?.seek(time);
    else this.#open(time, !this.#video.paused);
    this.#check(time);
  }

  /**
   * The playlist of the live edge is too short to be paused in.
   * @returns {boolean}
   */
  canResume() {
    return this.#reel?.list !== "ll";
  }

  /** @returns {number | null} */
  #moment() {
    return this.engine?.isAtEdge() ? null : (this.engine?.time() ?? this.#wanted);
  }

  /**
   * @param {number | null} time
   * @returns {Promise<boolean>} Whether nothing else has been asked for meanwhile.
   */
  async #learn(time) {
    const [turn, at] = [++this.#turn, time === null ? "" : `&at=${Math.floor(time)}`];
    /** @type {Tracks | null} */
    const tracks = await ask(`channels/${this.#channel().id}/tracks?can=${can}${at}`).catch(() => this.tracks);
    if (turn !== this.#turn || this.#signal.aborted) return false;
    this.tracks = tracks;
    drawTracks("", tracks, () => this.#open(this.#moment(), !this.#video.paused));
    return true;
  }

  /**
   * @param {number | null} [time]
   * @returns {Promise<void>}
   */
  async #check(time = this.#moment()) {
    this.#needsRenditions ||= Boolean(this.engine?.slowLink());
    if (!this.#reel || !(await this.#learn(time))) return;
    const { query, codecs } = this.#choose(time);
    if (query !== this.#reel.query || codecs !== this.#reel.codecs) await this.#open(time, !this.#video.paused);
  }

  /**
   * The hour has played to its end.
   * @returns {void}
   */
  #goOn() {
    const start = this.#reel?.start;
    if (!start) return;
    const end = (start + HOUR_S) * 1000;
    const next = this.#channel().spans.find(([, to]) => to > end);
    if (next) this.#open(Math.max(end, next[0]), true);
  }

  /**
   * @param {number | null} time
   * @returns {Reel & { start: number | null }}
   */
  #choose(time) {
    const { id, live, now_ms, newest_ms, window_ms } = this.#channel();
    const [base, query] = [`channels/${id}`, this.tracks && wishes(this.tracks, this.#needsRenditions)];
    // A master playlist names the tracks of one moment.
    const codecs = query ? JSON.stringify(this.tracks) : "";
    if (time === null && live && !query) return { base, query, codecs, list: "ll", start: null };
    const second = Math.floor((time ?? (newest_ms ?? now_ms) - 1000) / 1000);
    if (window_ms <= RECENT_S * 1000) return { base, query, codecs, list: "index", start: null };
    if (second > now_ms / 1000 - RECENT_S + LEAD_S) return { base, query, codecs, list: `rewind-${RECENT_S}`, start: null };
    const old = this.#reel?.start;
    const start = old && old <= second && second < old + HOUR_S ? old : second - LEAD_S;
    return { base, query, codecs, list: `archive-${start}-${HOUR_S}`, start };
  }

  /**
   * @param {Reel} reel
   * @returns {boolean}
   */
  #isSame({ list, query }) {
    return list === this.#reel?.list && query === this.#reel.query;
  }

  /**
   * @param {number | null} time
   * @param {boolean} isPlaying
   * @returns {Promise<void>}
   */
  async #open(time, isPlaying) {
    const create = await chooseEngine();
    if (this.#signal.aborted) return;
    const reel = (this.#reel = this.#choose(time));
    const refuse = () => {
      if (reel.query || !this.tracks) return void (this.isRefused = true);
      this.#needsRenditions = true;
      return void this.#open(this.#moment(), true);
    };
    this.engine?.stop();
    [this.engine, this.#wanted, this.isRefused] = [create(this.#video, reel, time, refuse), time, false];
    if (isPlaying) this.#play();
  }
}
