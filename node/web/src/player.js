// One channel's player: its buttons and keys, and what it says.

import { drawProgrammes } from "./channels.js";
import { withToken } from "./data.js";
import { Deck } from "./deck.js";
import { byId, clock, length, local, make, rate, write } from "./dom.js";
import { Logbook } from "./logbook.js";
import { Scrubber } from "./scrubber.js";

/** @import { Channel } from "./data.js" */
/** @import { Span } from "./dom.js" */

const REDRAW_MS = 250;
const NOTE_MS = 6000;
const CLIP_DEADLINE_MS = 1_800_000;
const TYPING_MS = 700;
/** A jump to nearer the newest video than this is one to live. */
const EDGE_MS = 4000;
const ICONS = {
  play: "M8 5v14l11-7z",
  pause: "M6 5h4v14H6zm8 0h4v14h-4z",
  sound: "M3 9h4l5-5v16l-5-5H3zm12-1a5 5 0 0 1 0 8zm1-4a9 9 0 0 1 0 16l-.6-1.8a7 7 0 0 0 0-12.4z",
  muted: "M3 9h4l5-5v16l-5-5H3zm11.5 1 1.5-1.5 2 2 2-2 1.5 1.5-2 2 2 2-1.5 1.5-2-2-2 2-1.5-1.5 2-2z",
};

export class Player {
  #video = byId("video", HTMLVideoElement);
  /** @type {Scrubber} */
  #scrubber;
  /** @type {AbortSignal} */
  #signal;
  /** @type {Deck} */
  #deck;
  /** @type {Channel} */
  #channel;
  #heardAt = performance.now();
  #isStarting = false;
  /** What is being shown, or is about to be. Null is live. @type {number | null} */
  #time;
  /** @type {[number | null, number | null]} */
  #marks = [null, null];
  #note = { text: "", until: 0 };
  /** Why the node does not describe the channel. */
  #loss = "";
  /** Some video has failed to come since the last seek. */
  #hasMissed = false;
  /** @type {Logbook} */
  #logbook;

  /**
   * @param {Channel} channel
   * @param {number | null} start
   * @param {AbortSignal} signal Ends it.
   */
  constructor(channel, start, signal) {
    [this.#channel, this.#time, this.#signal] = [channel, start, signal];
    this.#scrubber = new Scrubber((time) => this.#move(time), (time) => this.seek(time), signal);
    this.#deck = new Deck(this.#video, () => this.#channel, () => this.#play(), signal, "");
    this.#logbook = new Logbook(channel.id, () => ({ time: this.#shown(), hasText: Boolean(this.#deck.tracks?.texts.length) }), (time) => this.seek(time), signal);
    // Live video begins with a keyframe, and the next can be seconds away.
    if (start === null && channel.live) this.#video.poster = withToken(`channels/${channel.id}/preview.jpg?at=${channel.newest_ms}`);
    this.#video.addEventListener("loadeddata", () => this.#video.removeAttribute("poster"), { signal });
    signal.addEventListener("abort", () => this.#video.removeAttribute("poster"));
    this.#listen();
    const timer = setInterval(() => this.#draw(), REDRAW_MS);
    signal.addEventListener("abort", () => clearInterval(timer));
    this.update(channel);
  }

  /**
   * @param {Channel} channel
   * @returns {void}
   */
  update(channel) {
    [this.#channel, this.#heardAt] = [channel, performance.now()];
    this.#deck.mend(this.#loss !== "");
    this.#loss = "";
    if (channel.oldest_ms !== null && !this.#isStarting) this.#start();
    this.#draw();
  }

  /**
   * @param {string} why
   * @returns {void}
   */
  lose(why) {
    this.#loss = why;
  }

  /**
   * @param {number | null} time Null is live.
   * @returns {void}
   */
  seek(time) {
    this.#play();
    this.#move(time);
  }

  /**
   * A seek that leaves a pause as it is, so that a moment can be found and marked.
   * @param {number | null} time
   * @returns {void}
   */
  #move(time) {
    const wasPlaying = !this.#video.paused || this.#video.ended;
    this.#say("", 0);
    let reached = this.#reachable(time);
    this.#hasMissed = false;
    // Live is no moment to pause at.
    if (reached === null && !wasPlaying && time !== null) {
      reached = (this.#channel.newest_ms ?? 0) - EDGE_MS;
      this.#say("There is no newer video yet.");
      if (reached <= this.#shown()) return this.#draw();
    }
    this.#time = reached;
    this.#deck.seek(this.#time);
    // A browser's own player pauses when it is given another playlist.
    if (wasPlaying) this.#play();
    this.#draw();
  }

  /** @returns {void} */
  #start() {
    this.#isStarting = true;
    const { live, oldest_ms } = this.#channel;
    // A channel that is off air has nothing live to show.
    this.#time = this.#reachable(this.#time ?? (live ? null : oldest_ms));
    this.#deck.start(this.#time);
  }

  /**
   * The nearest time that has video. It says so where that is another.
   * @param {number | null} time
   * @returns {number | null}
   */
  #reachable(time) {
    const { spans, live, newest_ms } = this.#channel;
    if (time === null || time > (newest_ms ?? 0) - (live ? EDGE_MS : 0)) return null;
    const next = spans.find(([, to]) => to > time);
    if (!next || next[0] - 1500 <= time) return time;
    this.#say(next === spans[0] ? `The oldest video is from ${clock(next[0])}.` : `The channel was off air until ${clock(next[0])}.`);
    return next[0];
  }

  /**
   * @param {number} seconds
   * @returns {void}
   */
  #skip(seconds) {
    const time = this.#shown() + seconds * 1000;
    // A step back into a gap goes on to the video before it, or it would land where it began.
    const before = this.#channel.spans.findLast(([from]) => from <= time);
    this.#move(seconds < 0 && before && before[1] < time ? Math.max(before[0], before[1] - 5000) : time);
  }

  /** @returns {Promise<void>} */
  async #play() {
    await this.#video.play().catch((error) => {
      if (error.name !== "NotAllowedError" || this.#video.muted) return undefined;
      // Browsers start only silent video by themselves.
      this.#video.muted = true;
      this.#say("The sound is off. The loudspeaker button turns it on.");
      return this.#play();
    });
  }

  /** @returns {void} */
  #toggle() {
    const { oldest_ms, now_ms, window_ms } = this.#channel;
    if (!this.#video.paused) return (this.#time = this.#deck.engine?.time() ?? this.#shown()), this.#deck.pause();
    if (this.#shown() >= (oldest_ms ?? 0)) return this.#deck.canResume() ? void this.#play() : this.seek(this.#shown());
    // Anything older would expire while it plays.
    const oldest = Math.max(oldest_ms ?? 0, now_ms - window_ms + EDGE_MS);
    this.seek(oldest);
    this.#say(`The pause outlasted the window. Playing from its oldest point, ${clock(oldest)}.`);
  }

  /** @returns {Promise<void>} */
  async #copyLink() {
    const link = byId("moment", HTMLAnchorElement).href;
    history.replaceState(null, "", link);
    // There is no clipboard on plain HTTP.
    const isCopied = await navigator.clipboard?.writeText(link).then(() => true, () => false);
    this.#say(`The link to ${clock(this.#shown())} is ${isCopied ? "copied" : "in the address bar"}.`);
  }

  /**
   * A browser shows no reason for a download that fails, so the node is first asked for a byte of it.
   * @returns {Promise<void>}
   */
  async #saveClip() {
    const { href, download } = byId("clip", HTMLAnchorElement);
    this.#say("The clip is being made…", Infinity);
    const signal = AbortSignal.any([this.#signal, AbortSignal.timeout(CLIP_DEADLINE_MS)]);
    const response = await fetch(href, { headers: { range: "bytes=0-0" }, signal }).catch(() => null);
    if (response?.ok) make("a", { href, download }).click();
    const why = response?.ok ? "" : ((await response?.json().catch(() => null))?.error ?? "the node does not answer");
    this.#say(why ? `There is no clip: ${why}.` : "The clip is ready.", why ? 3 * NOTE_MS : NOTE_MS);
  }

  /**
   * @param {0 | 1} end
   * @returns {void}
   */
  #mark(end) {
    this.#marks[end] = this.#shown();
    this.#draw();
  }

  /** @returns {unknown} */
  #fillScreen() {
    // An iPhone gives its screen to a video alone.
    if (!document.fullscreenEnabled) return Reflect.get(this.#video, "webkitEnterFullscreen")?.call(this.#video);
    return document.fullscreenElement ? document.exitFullscreen() : byId("player").requestFullscreen();
  }

  /**
   * @param {string} text As a date picker has it, which is to the minute.
   * @returns {void}
   */
  #goToDate(text) {
    const [time, { oldest_ms, now_ms }] = [new Date(text).getTime(), this.#channel];
    if (time > now_ms) this.#say(`${clock(time, false)} is still to come.`);
    else if (oldest_ms !== null && time < oldest_ms - 60_000) this.#say(`There is no video of ${clock(time, false)}. The oldest is from ${clock(oldest_ms)}.`);
    else this.#move(time);
  }

  /**
   * Says so when the picture has played over a gap, or over video that nobody could supply.
   * @param {number} from
   * @param {number} to
   * @returns {void}
   */
  #noteGap(from, to) {
    const { spans } = this.#channel;
    const at = spans.findLastIndex(([start]) => start <= to + 100);
    const [[, end = 0] = [], [start = 0] = []] = [spans[at - 1], spans[at]];
    this.#hasMissed ||= Boolean(this.#deck.engine?.trouble());
    if (this.#hasMissed && to - from > 3000) this.#say(`No recorder within reach has the video from ${clock(from)} to ${clock(to)}, so that is left out.`);
    if (from < start - 100 && Math.abs(from - end) < 3000 && to < start + 3000) this.#say(`There is no video from ${clock(end)} to ${clock(start)}, so ${length(start - end)} are left out.`);
  }

  /** @returns {void} */
  #listen() {
    const [video, options] = [this.#video, { signal: this.#signal }];
    /** @type {[id: string, keys: string[], action: () => unknown][]} */
    const actions = [
      ["play", [" ", "k"], () => this.#toggle()],
      ["video", [], () => this.#toggle()],
      ["live", ["l", "end"], () => this.seek(null)],
      ["mute", ["m"], () => (video.muted = !video.muted)],
      ["full", ["f"], () => this.#fillScreen()],
      ["zoom-in", ["+", "="], () => this.#scrubber.zoom(1 / 4)],
      ["zoom-out", ["-"], () => this.#scrubber.zoom(4)],
      ["moment", [], () => this.#copyLink()],
      ["clip", [], () => this.#saveClip()],
      ["mark-in", ["i"], () => this.#mark(0)],
      ["mark-out", ["o"], () => this.#mark(1)],
      ["unmark", ["x"], () => ((this.#marks = [null, null]), this.#draw())],
    ];
    for (const [id, , action] of actions) {
      byId(id).addEventListener("click", (event) => void (event.preventDefault(), action()), options);
    }
    for (const button of byId("player").querySelectorAll("[data-skip]")) {
      button.addEventListener("click", () => this.#skip(Number(button.getAttribute("data-skip"))), options);
    }
    const [speed, date] = [byId("speed", HTMLSelectElement), byId("date", HTMLInputElement)];
    speed.addEventListener("change", () => this.#setSpeed(Number(speed.value)), options);
    this.#setSpeed(1);
    // A date that is half typed is a date too.
    let typing = 0;
    const goToDate = () => {
      clearTimeout(typing);
      typing = 0;
      if (date.value >= "2000") this.#goToDate(date.value);
    };
    date.addEventListener("change", () => (clearTimeout(typing), (typing = setTimeout(goToDate, TYPING_MS))), options);
    date.addEventListener("blur", () => typing && goToDate(), options);
    // After a click with the mouse, Space is for pausing and not for that button again.
    document.addEventListener("click", ({ detail, target }) => {
      if (detail > 0 && target instanceof Element) target.closest("button")?.blur();
    }, options);
    byId("full").hidden = !document.fullscreenEnabled && !("webkitEnterFullscreen" in video);
    document.addEventListener("keydown", (event) => {
      const isPressing = event.key === " " && event.target instanceof Element && event.target.matches("button, summary");
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      // A list keeps its letters, and the arrows up and down.
      const isTyping = event.target instanceof Element && event.target.matches(`input:not([type=range]), dialog, dialog *${step ? "" : ", select"}`);
      if (event.ctrlKey || event.metaKey || event.altKey || isPressing || isTyping) return;
      const action = step ? () => this.#skip(step * (event.shiftKey ? 60 : 10)) : actions.find(([, keys]) => keys.includes(event.key.toLowerCase()))?.[2];
      if (action) event.preventDefault();
      action?.();
    }, options);
  }

  /**
   * @param {number} speed
   * @returns {void}
   */
  #setSpeed(speed) {
    this.#video.defaultPlaybackRate = this.#video.playbackRate = speed;
    byId("speed", HTMLSelectElement).value = String(speed);
  }

  /**
   * @param {string} text
   * @param {number} [forMs]
   * @returns {void}
   */
  #say(text, forMs = NOTE_MS) {
    this.#note = { text, until: performance.now() + forMs };
  }

  /** @returns {number} */
  #shown() {
    return this.#time ?? this.#channel.newest_ms ?? this.#channel.now_ms;
  }

  /** @returns {string} */
  #message() {
    const { live, on_demand, newest_ms } = this.#channel;
    if (this.#loss) return `${this.#loss} Trying again…`;
    if (this.#deck.isRefused) return "This browser cannot play the channel.";
    if (performance.now() < this.#note.until) return this.#note.text;
    if (on_demand && !live && this.#shown() > (newest_ms ?? 0) - 2000) return this.#deck.refusal || this.#deck.engine?.trouble() || "Tuning…";
    if (newest_ms === null) return "Nothing is recorded yet. It plays here as soon as the feed arrives, and Network shows the operator why that has not.";
    if (!live && this.#shown() > newest_ms - 2000) return `The channel has been off air since ${clock(newest_ms)}.`;
    const trouble = this.#deck.refusal || this.#deck.engine?.trouble();
    if (trouble) return `No video comes: ${trouble}.`;
    const slow = this.#deck.engine?.slowLink() ?? this.#channel.slow_link;
    if (slow) return `Playing will pause now and then: the link brings ${rate(slow.link_bit_rate)}, and the channel needs ${rate(slow.channel_bit_rate)}.`;
    return this.#deck.tracks?.picture === null ? `This channel is sound only${this.#video.muted ? ", and the sound is off" : ""}.` : "";
  }

  /** @returns {void} */
  #draw() {
    const [channel, video] = [this.#channel, this.#video];
    // While it is paused, the playlist can slide away from under the picture.
    const before = this.#shown();
    if (!video.paused) this.#time = this.#deck.engine?.time() ?? this.#time;
    this.#noteGap(before, this.#shown());
    const [time, now] = [this.#shown(), channel.now_ms + performance.now() - this.#heardAt];
    const isLive = channel.live && !video.paused && !this.#loss && this.#deck.isLive();
    if (channel.live && !video.paused && video.playbackRate > 1 && (isLive || time > (channel.newest_ms ?? 0) - EDGE_MS / 2)) {
      this.#setSpeed(1);
      if (!isLive) this.seek(null);
      return this.#say("This is live, which plays no faster.");
    }
    const [from, to] = [this.#marks[0] ?? time, this.#marks[1] ?? time];
    /** @type {Span | null} */
    const stretch = this.#marks.some(Boolean) ? [Math.min(from, to), Math.max(from, to)] : null;

    this.#scrubber.draw(channel, now, time, stretch, this.#logbook.events);
    this.#logbook.draw(time);
    drawProgrammes(channel, time, (start) => this.seek(start));
    const programme = channel.programmes.find((it) => it.start_ms <= time && time < it.end_ms);
    write("name", channel.name);
    write("showing", [programme?.title, programme?.description].filter(Boolean).join(" · "));
    write("clock", clock(time));
    write("lag", isLive || channel.newest_ms === null ? "" : `${length(now - time)} ago`);
    write("message-text", this.#message());
    byId("message").hidden = this.#message() === "";
    Object.assign(byId("vlc"), { hidden: !this.#deck.isRefused, href: withToken(`playlist.m3u?channel=${channel.id}`), download: `${channel.name}.m3u` });
    byId("live").ariaPressed = String(isLive);
    byId("play").ariaLabel = video.paused ? "Play" : "Pause";
    byId("mute").ariaLabel = video.muted ? "Turn the sound on" : "Mute";
    byId("play-icon", SVGPathElement).setAttribute("d", video.paused ? ICONS.play : ICONS.pause);
    byId("mute-icon", SVGPathElement).setAttribute("d", video.muted ? ICONS.muted : ICONS.sound);
    byId("moment", HTMLAnchorElement).href = `#channel=${channel.id}&at=${Math.floor(time / 1000)}`;
    const date = byId("date", HTMLInputElement);
    if (date !== document.activeElement) Object.assign(date, { min: local(channel.oldest_ms ?? now), max: local(now), value: local(time) });
    this.#drawDownload(stretch);
  }

  /**
   * @param {Span | null} stretch
   * @returns {void}
   */
  #drawDownload(stretch) {
    const [from, to] = stretch ?? [0, 0];
    const [start, seconds] = [Math.floor(from / 1000), Math.ceil(to / 1000) - Math.floor(from / 1000)];
    const name = `${this.#channel.name} ${new Date(from).toLocaleString("sv").replaceAll(":", ".")}`;
    for (const [id, kind] of Object.entries({ download: "ts", clip: "mp4" })) {
      const href = withToken(`channels/${this.#channel.id}/archive-${start}-${seconds}.${kind}`);
      Object.assign(byId(id), { hidden: stretch === null, href, download: `${name}.${kind}` });
    }
    const videoMs = this.#channel.spans.reduce((sum, span) => sum + Math.max(0, Math.min(to, span[1]) - Math.max(from, span[0])), 0);
    byId("unmark").hidden = stretch === null;
    write("download", `Download ${length(videoMs)}`);
  }
}
