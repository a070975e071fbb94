// Plays a channel in a video element, by wall-clock time: with hls.js, or the browser's own HLS.

import { withToken } from "./data.js";
import { byId } from "./dom.js";

/** @import { SlowLink } from "./data.js" */

/**
 * @typedef {typeof import("hls.js").default} HlsJs
 * @typedef {object} Reel
 * @property {string} base The channel's URL.
 * @property {string} list The name of one of its playlists.
 * @property {string | null} query That of `browser.m3u8`, unless the recording plays as it is.
 * @property {string} codecs
 * @typedef {object} Engine
 * @property {() => number | null} time What is being shown, once that is known.
 * @property {() => boolean} isAtEdge
 * @property {(time: number | null) => void} seek With null, to live.
 * @property {() => SlowLink | null} slowLink The link from the node, if that is slower than the video.
 * @property {() => void} stop
 */

/** Live play stays this many segments back, so that the next is there in time. */
const SEGMENTS_BACK = 3;
/** The rates are those of this many segments. */
const MEASURED = 3;
const CONVERTED_AHEAD_S = 12;
/** Play begins with the best rung, and a slow link then lowers it. */
const BEST_FIRST = { startLevel: -1, testBandwidth: false, abrEwmaDefaultEstimate: 1e8 };
const CATCH_UP_S = 0.6;
const RETRY_MS = 2000;
const SCRIPT_DEADLINE_MS = 10_000;

/** @type {Promise<HlsJs | undefined>} */
export const library = new Promise((resolve) => {
  const { src, integrity } = byId("hls-js").dataset;
  const done = () => resolve(Reflect.get(window, "Hls"));
  const properties = { src, integrity, crossOrigin: "anonymous", onload: done, onerror: done };
  document.head.append(Object.assign(document.createElement("script"), properties));
  setTimeout(done, SCRIPT_DEADLINE_MS);
});

/**
 * @returns {Promise<typeof native>}
 */
export async function chooseEngine() {
  const Hls = await library;
  return Hls?.isSupported() ? (...rest) => withHlsJs(Hls, ...rest) : native;
}

/**
 * A seek within the playlist loads nothing but video.
 * @param {HlsJs} Hls
 * @param {HTMLVideoElement} video
 * @param {Reel} reel
 * @param {number | null} start
 * @param {() => void} onUnplayable
 * @returns {Engine}
 */
function withHlsJs(Hls, video, reel, start, onUnplayable) {
  const [isQuick, moment] = [reel.list === "ll", start === null ? "" : `&utc=${Math.floor(start / 1000)}`];
  const url = withToken(reel.query ? `${reel.base}/browser.m3u8?list=${reel.list}&${reel.query}${moment}` : `${reel.base}/${reel.list}.m3u8`);
  // What is read ahead may have to be converted, and a seek would waste it.
  const maxMaxBufferLength = reel.query ? CONVERTED_AHEAD_S : 60;
  const hls = new Hls({ autoStartLoad: false, backBufferLength: 60, maxMaxBufferLength, lowLatencyMode: isQuick, liveSyncOnStallIncrease: isQuick ? 0.2 : 1, ...BEST_FIRST });
  /** @type {import("hls.js").LevelDetails | undefined} */
  let list;
  let [isStarted, retry, recoveries] = [false, 0, 0];
  const lag = () => SEGMENTS_BACK * (list?.averagetargetduration ?? 0);

  /** @type {(time: number | null) => number} */
  const position = (time) => {
    if (isQuick) return (isStarted && hls.liveSyncPosition) || -1;
    const edge = Math.max(list?.fragmentStart ?? 0, (list?.edge ?? 0) - lag());
    const part = list?.fragments.find((it) => time !== null && (it.endProgramDateTime ?? 0) > time);
    if (!part || time === null) return edge;
    return part.start + Math.max(0.01, (time - (part.programDateTime ?? 0)) / 1000);
  };

  // The source makes parts only once somebody watches, so play begins further behind than it need stay.
  const catchUp = () => {
    const [{ buffered, currentTime, paused, playbackRate }, place] = [video, hls.liveSyncPosition ?? 0];
    const isLoaded = buffered.length > 0 && buffered.end(buffered.length - 1) > place + 0.2;
    if (isLoaded && !paused && playbackRate >= 1 && place - currentTime > CATCH_UP_S) video.currentTime = place;
  };
  hls.on(Hls.Events.FRAG_BUFFERED, () => isQuick && catchUp());
  hls.on(Hls.Events.LEVEL_LOADED, (_, { details }) => {
    list = details;
    if (isStarted) return;
    isStarted = true;
    setTimeout(() => hls.url && hls.startLoad(isQuick ? -1 : position(start)));
  });
  // Only a media playlist says which times it has, and hls.js loads none of a master until it is started.
  hls.on(Hls.Events.MANIFEST_PARSED, () => {
    if (!reel.query) return;
    hls.startLoad();
    hls.pauseBuffering();
  });
  /** @type {{ bits: number, tookMs: number, playsMs: number }[]} */
  let loads = [];
  hls.on(Hls.Events.FRAG_LOADED, (_, { part, frag: { type, stats, duration } }) => {
    if (part || type !== "main") return;
    // The node answers once it has all of a segment, so the rest of the time is this link's.
    const load = { bits: 8 * stats.loaded, tookMs: stats.loading.end - stats.loading.first, playsMs: duration * 1000 };
    loads = [...loads, load].slice(-MEASURED);
  });
  hls.on(Hls.Events.FRAG_BUFFERED, () => (recoveries = video.readyState > 2 ? 0 : recoveries));
  hls.on(Hls.Events.ERROR, (_, { fatal, type, frag }) => {
    if (!fatal) return;
    if (type !== Hls.ErrorTypes.NETWORK_ERROR) return recoveries++ < 2 ? hls.recoverMediaError() : onUnplayable();
    // Video that no peer can supply is passed over.
    const resume = () => (isStarted ? hls.startLoad(frag?.end ?? video.currentTime) : hls.loadSource(url));
    retry = setTimeout(resume, RETRY_MS);
  });
  hls.attachMedia(video);
  hls.loadSource(url);

  return {
    time() {
      const part = list?.fragments.findLast((it) => it.start <= video.currentTime + 0.05);
      if (!part?.programDateTime || video.readyState === 0) return null;
      return part.programDateTime + (video.currentTime - part.start) * 1000;
    },
    isAtEdge: () => list !== undefined && list.edge - video.currentTime < 2 * lag(),
    slowLink() {
      /** @type {(key: keyof (typeof loads)[0]) => number} */
      const sum = (key) => loads.reduce((total, it) => total + it[key], 0);
      if (loads.length < MEASURED || sum("tookMs") <= sum("playsMs")) return null;
      return { link_bit_rate: (1000 * sum("bits")) / sum("tookMs"), channel_bit_rate: (1000 * sum("bits")) / sum("playsMs") };
    },
    seek(time) {
      start = time;
      if (video.readyState > 0) video.currentTime = Math.max(0, position(time));
      else if (isStarted) hls.startLoad(position(time));
    },
    stop() {
      clearTimeout(retry);
      hls.destroy();
    },
  };
}

/**
 * A browser's own player cannot seek in a live playlist, so each seek opens one that runs behind.
 * @param {HTMLVideoElement} video
 * @param {Reel} reel
 * @param {number | null} start
 * @param {() => void} onUnplayable
 * @returns {Engine}
 */
function native(video, { base, query }, start, onUnplayable) {
  /** @type {number | undefined} */
  let origin;
  let [from, isLive] = [0, false];
  /** @type {(time: number | null) => void} */
  const seek = (time) => {
    [from, isLive, origin] = [time ?? Date.now() - 6000, time === null, undefined];
    const second = Math.floor(from / 1000);
    video.src = withToken(query ? `${base}/browser.m3u8?${query}&utc=${second}` : `${base}/timeshift_abs-${second}.m3u8`);
  };
  video.onplaying = () => (origin ??= video.currentTime);
  video.onerror = onUnplayable;
  seek(start);
  return {
    time: () => (origin === undefined ? null : from + (video.currentTime - origin) * 1000),
    isAtEdge: () => (isLive &&= origin === undefined || !video.paused),
    slowLink: () => null,
    seek,
    stop() {
      video.onplaying = video.onerror = null;
      video.removeAttribute("src");
      video.load();
    },
  };
}
