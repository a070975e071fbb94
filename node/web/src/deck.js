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
const LEAD_S = 60;
/** The oldest video of the recent playlist would slide out of it during a pause. */
const MARGIN_S = 600;
const CHECK_MS = 5000;
const RETRY_MS = 3000;

export class Deck {
  /** @type {Engine | undefined} */
  engine;
  /** @type {Tracks | null} */
  tracks = null;
  /** The browser has refused what it was given. */
  isRefused = false;
  /** Why the node converts nothing for now. */
  refusal = "";
  /** @type {HTMLVideoElement} */
  #video;
  /** @type {() => Channel} */
  #channel;
  /** @type {() => void} */
  #play;
  /** @type {AbortSignal} */
  #signal;
  /** @type {Awaited<ReturnType<typeof chooseEngine>> | undefined} */
  #create;
  /** @type {(Reel & { start: number | null }) | undefined} */
  #reel;
  /** The moment that was asked for or shown last. Null is live. @type {number | null} */
  #wanted = null;
  #turn = 0;
  /** Live was asked for, and the viewer has not paused since. */
  #isFollowing = false;
  /** What the ids of its lists of tracks begin with, if it has any. @type {string | null} */
  #lists;
  /** The link is too slow for the recording, or the browser has failed on it. */
  #needsRenditions = false;

  /**
   * @param {HTMLVideoElement} video
   * @param {() => Channel} channel
   * @param {() => void} play
   * @param {AbortSignal} signal Ends it.
   * @param {string | null} lists
   */
  constructor(video, channel, play, signal, lists) {
    [this.#video, this.#channel, this.#play, this.#signal, this.#lists] = [video, channel, play, signal, lists];
    if (lists !== null) drawTracks(lists, null, () => undefined);
    const timer = setInterval(() => video.paused || this.#check(), CHECK_MS);
    video.addEventListener("ended", () => this.#goOn(), { signal });
    video.addEventListener("timeupdate", () => video.seeking || (this.#wanted = this.#moment()), { signal });
    video.addEventListener("playing", () => (this.refusal = ""), { signal });
    signal.addEventListener("abort", () => (clearInterval(timer), this.engine?.stop()));
  }

  /**
   * @param {number | null} time Null is live.
   * @returns {Promise<void>}
   */
  async start(time) {
    [this.#wanted, this.#isFollowing] = [time, time === null];
    [this.#create] = await Promise.all([chooseEngine(), this.#learn(time)]);
    this.#open(this.#wanted, true);
  }

  /**
   * @param {number | null} time Null is live.
   * @returns {void}
   */
  seek(time) {
    [this.#wanted, this.#isFollowing] = [time, time === null];
    if (!this.#reel) return;
    if (this.#isSame(this.#choose(time))) this.engine?.seek(time);
    else this.#open(time, !this.#video.paused);
    this.#check(time);
  }

  /** @returns {boolean} */
  isLive() {
    return this.#isFollowing && this.engine?.isAtEdge() === true;
  }

  /** @returns {void} */
  pause() {
    this.#isFollowing = false;
    this.#video.pause();
  }

  /**
   * The node answers. If it had stopped, this goes on from the same picture, or from live.
   * @param {boolean} wasLost
   * @returns {void}
   */
  mend(wasLost) {
    if (this.#reel && (wasLost || this.engine?.isCut?.())) this.#open(this.#isFollowing ? null : this.#moment(), !this.#video.paused);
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
    const time = this.engine?.time() ?? null;
    return time === null ? this.#wanted : this.isLive() ? null : time;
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
    if (this.#lists !== null) drawTracks(this.#lists, tracks, () => this.#open(this.#moment(), !this.#video.paused));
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
    if (query !== this.#reel.query || codecs !== this.#reel.codecs) this.#open(time, !this.#video.paused);
  }

  /**
   * Keeps the place, and asks again in a while.
   * @param {string} refusal
   * @returns {void}
   */
  #wait(refusal) {
    [this.refusal, this.#wanted, this.#reel] = [refusal, this.#moment(), undefined];
    this.engine?.stop();
    this.engine = undefined;
    setTimeout(() => this.#reel || this.start(this.#wanted), RETRY_MS);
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
    const { id, live, on_demand, now_ms, newest_ms, window_ms } = this.#channel();
    const [base, query] = [`channels/${id}`, this.tracks && wishes(this.tracks, this.#needsRenditions)];
    // A master playlist names the tracks of one moment.
    const codecs = query ? JSON.stringify(this.tracks) : "";
    if (time === null && (live || on_demand) && !query) return { base, query, codecs, list: "ll", start: null };
    const second = Math.floor((time ?? (newest_ms ?? now_ms) - 1000) / 1000);
    if (window_ms <= RECENT_S * 1000) return { base, query, codecs, list: "index", start: null };
    if (second > now_ms / 1000 - RECENT_S + MARGIN_S) return { base, query, codecs, list: `rewind-${RECENT_S}`, start: null };
    const [old, lengthS] = [this.#reel?.start, Math.min(HOUR_S, this.engine?.reachS?.() ?? Infinity)];
    const start = old && old <= second && second < old + lengthS ? old : second - LEAD_S;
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
   * It changes the player at once, so that the old one's time is not taken for the new place.
   * @param {number | null} time
   * @param {boolean} isPlaying
   * @returns {void}
   */
  #open(time, isPlaying) {
    const create = this.#create;
    if (!create || this.#signal.aborted) return;
    // A new player starts from the moment, wherever the old one's playlist began.
    this.#reel = undefined;
    const reel = (this.#reel = this.#choose(time));
    /** @type {import("./engine.js").Failure} */
    const refuse = (refusal) => {
      if (this.#reel !== reel) return undefined;
      if (refusal) return this.#wait(refusal);
      if (reel.query || !this.tracks) return void (this.isRefused = true);
      this.#needsRenditions = true;
      return void this.#open(this.#moment(), true);
    };
    const handover = this.engine?.handOver?.(reel);
    this.engine?.stop();
    [this.engine, this.#wanted, this.isRefused] = [create(this.#video, reel, time, refuse, handover), time, false];
    if (isPlaying) this.#play();
  }
}
