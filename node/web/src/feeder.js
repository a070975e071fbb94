// Plays the node's playlists with no library, for a build that lacks hls.js. The node gives it MP4.

/** @typedef {{ url: string, time: number, duration: number }} Entry Its times are in seconds. */
/** @typedef {{ url: string, rate: number }} Rung */

const AHEAD_S = 10;
const BEHIND_S = 60;
/** Where the node puts the start of a segment in its MP4. */
const LEAD_S = 10;
const TICKS = 90_000;
const WRAP_S = 2 ** 33 / TICKS;
/** Live play begins this many segments before the end. */
const SEGMENTS_BACK = 3;
/** Longer than any playlist lasts. */
const ENDLESS_S = 1e7;
const DEADLINE_MS = 130_000;
const RETRY_MS = 2000;

/** @type {(ms: number) => Promise<void>} */
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
/** @type {(target: EventTarget, event: string) => Promise<unknown>} */
const once = (target, event) => new Promise((resolve) => target.addEventListener(event, resolve, { once: true }));

/**
 * @param {string} url
 * @param {AbortSignal} signal
 * @returns {Promise<Response>}
 */
async function load(url, signal) {
  const response = await fetch(url, { signal: AbortSignal.any([signal, AbortSignal.timeout(DEADLINE_MS)]) });
  if (!response.ok) throw Object.assign(new Error((await response.json()).error), { status: response.status });
  return response;
}

/**
 * A channel's times are Unix seconds, and an item's count from its start.
 * @param {string} text
 * @returns {Entry[]}
 */
function entries(text) {
  let end = 0;
  const all = [...text.matchAll(/(?:DATE-TIME:(.*)\n)?#EXTINF:(.*),\n(.*)/g)].map(([, date, seconds, url = ""]) => {
    const [time, duration] = [date ? Date.parse(date) / 1000 : end, Number(seconds)];
    end = time + duration;
    return { url, time, duration };
  });
  return all.filter(({ url }) => !url.startsWith("segments/gap."));
}

export class Feeder {
  /** Why no video comes, in the node's words. */
  trouble = "";
  /** @type {HTMLVideoElement} */
  #video;
  #source = new MediaSource();
  #opened = once(this.#source, "sourceopen");
  #url = "";
  /** The best first. @type {Rung[]} */
  #rungs = [];
  /** The playlists of the sound and the subtitles. @type {(string | undefined)[]} */
  #others = [];
  /** @type {SourceBuffer[]} */
  #buffers = [];
  /** @type {TextTrack | undefined} */
  #text;
  /** @type {Entry[]} */
  #entries = [];
  #isEnded = false;
  /** The playlist's time at the video's 0. @type {number | undefined} */
  #origin;
  /** What has been fed since the last seek. @type {(Entry & { position: number, clock: number })[]} */
  #fed = [];
  #bitRate = Infinity;
  #run = new AbortController();
  #running = Promise.resolve();

  /**
   * @param {HTMLVideoElement} video
   * @param {string} url A master playlist, or one of fragmented MP4.
   * @param {number | null} start Null is live.
   */
  constructor(video, url, start) {
    [this.#video, this.#url] = [video, new URL(url, location.href).href];
    video.src = URL.createObjectURL(this.#source);
    // The browser's own controls seek too.
    video.onseeking = () => {
      const [first, last, at] = [this.#fed[0], this.#fed.at(-1), video.currentTime];
      if (first && last && (at < first.position - 0.5 || at > last.position + last.duration)) this.seek(at + (this.#origin ?? 0));
    };
    this.seek(start);
  }

  /**
   * @param {number | null} time
   * @returns {void}
   */
  seek(time) {
    this.#run.abort();
    const { signal } = (this.#run = new AbortController());
    this.#fed = [];
    this.#running = this.#running.then(() => this.#feed(time, signal));
  }

  /** @returns {number | null} */
  time() {
    const entry = this.#fed.findLast((it) => it.position <= this.#video.currentTime + 0.05);
    return entry && this.#video.readyState > 0 ? entry.time + this.#video.currentTime - entry.position : null;
  }

  /** @returns {boolean} */
  isAtEdge() {
    return !this.#isEnded && (this.time() ?? 0) >= (this.#entries.at(-2 * SEGMENTS_BACK)?.time ?? 1);
  }

  /** @returns {void} */
  stop() {
    this.#run.abort();
    if (this.#text) this.#text.mode = "disabled";
    this.#video.onseeking = null;
    URL.revokeObjectURL(this.#video.src);
    this.#video.removeAttribute("src");
    this.#video.load();
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #open(signal) {
    const text = await (await load(this.#url, signal)).text();
    /** @type {(pattern: RegExp) => string | undefined} */
    const find = (pattern) => text.match(pattern)?.slice(1).map((it) => new URL(it, this.#url).href)[0];
    const [map, sound] = [find(/MAP:URI="(.*)"/), find(/=AUDIO.*=YES,URI="(.*)"/)];
    const header = map ? await (await load(map, signal)).arrayBuffer() : null;
    const rungs = [...text.matchAll(/BANDWIDTH=(\d+).*\n(.*)/g)].map(([, rate, url = ""]) => ({ url: new URL(url, this.#url).href, rate: Number(rate) }));
    const layered = header && `vp09.00.41.08${new TextDecoder("latin1").decode(header).includes("Opus") ? ",opus" : ""}`;
    const codecs = layered ? [layered] : text.includes("avc1") ? ["avc1.640028", ...(sound ? ["mp4a.40.2"] : [])] : ["mp4a.40.2"];
    await this.#opened;
    this.#buffers = codecs.map((it) => this.#source.addSourceBuffer(`${it.startsWith("mp4a") ? "audio" : "video"}/mp4; codecs="${it}"`));
    this.#others = [codecs.length > 1 ? sound : undefined, find(/=SUBTITLES.*=YES,URI="(.*)"/)];
    this.#rungs = header ? [{ url: this.#url, rate: 0 }] : rungs;
    if (this.#others[1]) (this.#text = this.#video.addTextTrack("subtitles")).mode = "showing";
    if (header) await this.#change((buffer) => buffer.appendBuffer(header));
  }

  /**
   * @param {(buffer: SourceBuffer, number: number) => void} change
   * @returns {Promise<void>}
   */
  async #change(change) {
    await Promise.all(this.#buffers.map((buffer, number) => (change(buffer, number), once(buffer, "updateend"))));
  }

  /**
   * The first entry that is mostly after a time, once there is one.
   * @param {number | null} time
   * @param {number} share How much of the entry may lie before that time.
   * @param {AbortSignal} signal
   * @returns {Promise<Entry | undefined>} None if the playlist has ended.
   */
  async #next(time, share, signal) {
    const find = () => (time === null ? (this.#entries.at(-SEGMENTS_BACK) ?? this.#entries[0]) : this.#entries.find((it) => it.time + it.duration * share > time));
    for (let round = 0; !this.#isEnded && (!find() || (time === null && round === 0)); round++) {
      if (round > 0) await pause(700);
      const text = await (await load(this.#rungs[0]?.url ?? "", signal)).text();
      [this.#entries, this.#isEnded] = [entries(text), text.includes("#EXT-X-ENDLIST")];
    }
    return find();
  }

  /**
   * @param {number | null} start
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #feed(start, signal) {
    for (let [time, isFirst] = [start, true]; !signal.aborted; this.#passHole()) {
      /** @type {Entry | undefined} */
      let entry;
      try {
        if (this.#rungs.length === 0) await this.#open(signal);
        const last = this.#fed.at(-1);
        if (last && last.position - this.#video.currentTime > AHEAD_S) {
          await pause(100);
          continue;
        }
        entry = await this.#next(time, isFirst ? 1 : 0.5, signal);
        if (!entry) return last && this.#source.endOfStream();
        if (!last) await this.#clear(entry, time, signal);
        await this.#append(entry, signal);
        this.trouble = "";
      } catch (error) {
        if (signal.aborted) return;
        this.trouble = error instanceof Error && "status" in error ? error.message : "";
        await Promise.race([pause(RETRY_MS), once(signal, "abort")]);
        // A channel's video that no peer can supply is passed over.
        if (!this.#origin || !this.trouble || this.trouble.includes("--conversions")) continue;
      }
      if (entry) [time, isFirst] = [entry.time + entry.duration, false];
    }
  }

  /**
   * @param {Entry} entry
   * @param {number | null} time
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #clear(entry, time, signal) {
    const [first = entry, last = entry] = [this.#entries[0], this.#entries.at(-1)];
    this.#origin ??= first.time && first.time - LEAD_S;
    if (this.#source.duration > 0) await this.#change((buffer) => buffer.remove(0, Infinity));
    signal.throwIfAborted();
    for (const cue of [...(this.#text?.cues ?? [])]) this.#text?.removeCue(cue);
    this.#source.duration = this.#origin ? ENDLESS_S : last.time + last.duration;
    this.#video.currentTime = Math.max(time ?? 0, entry.time) - this.#origin;
  }

  /**
   * @param {Entry} entry
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #append(entry, signal) {
    const rung = this.#rungs.find((it) => it.rate <= this.#bitRate) ?? this.#rungs.at(-1);
    const parts = [rung?.url, ...this.#others].map(async (list, number) => {
      if (!list) return null;
      const response = await load(new URL(entry.url.replace(".ts", number === 2 ? ".vtt" : ".mp4"), list).href, signal);
      const [since, bytes] = [performance.now(), await response.arrayBuffer()];
      if (number === 0) this.#bitRate = (8000 * bytes.byteLength) / (performance.now() - since);
      return { bytes, start: response.headers.get("hindcast-start") };
    });
    const [all, last] = [await Promise.all(parts), this.#fed.at(-1)];
    // Segments that continue each other are joined by their own clock, to the tick.
    const [start, clock] = [all[0]?.start, Number(all[0]?.start) / TICKS];
    const step = last ? (clock - last.clock + WRAP_S) % WRAP_S : 0;
    const position = last ? last.position + (Math.abs(step - last.duration) < 0.2 ? step : last.duration) : entry.time - (this.#origin ?? 0);
    await this.#change((buffer, number) => {
      if (start) buffer.timestampOffset = position - LEAD_S;
      buffer.appendBuffer(all[number]?.bytes ?? new ArrayBuffer(0));
    });
    signal.throwIfAborted();
    this.#addCues(new TextDecoder().decode(all[2]?.bytes), position - clock);
    const keptFrom = this.#video.currentTime - BEHIND_S;
    this.#fed = [...this.#fed.filter((it) => it.position > keptFrom), { ...entry, position, clock }];
    if (keptFrom > BEHIND_S) await this.#change((buffer) => buffer.remove(0, keptFrom - BEHIND_S));
  }

  /**
   * @param {string} text WebVTT, as the node writes it.
   * @param {number} offset
   * @returns {void}
   */
  #addCues(text, offset) {
    /** @type {(time: string) => number} */
    const position = (time) => time.split(":").reduce((sum, part) => 60 * sum + Number(part), 0) + offset;
    for (const [, from = "", to = "", words = ""] of text.matchAll(/(\S+) --> (\S+)\n((?:.+\n?)+)/g)) {
      this.#text?.addCue(new VTTCue(position(from), position(to), words.trim()));
    }
  }

  /**
   * A browser stops where one track begins a little after the other.
   * @returns {void}
   */
  #passHole() {
    const { buffered, currentTime, readyState } = this.#video;
    const ranges = Array.from({ length: buffered.length }, (_, at) => ({ from: buffered.start(at), to: buffered.end(at) }));
    const next = ranges.find(({ to }) => to > currentTime + 0.3);
    if (this.#fed.length > 0 && readyState < 3 && next && next.from > currentTime) this.#video.currentTime = next.from + 0.01;
  }
}
