// Plays a channel in a video element, by wall-clock time: with hls.js, or the browser's own HLS.

import { withToken } from "./data.js";
import { byId } from "./dom.js";

/** @import { SlowLink } from "./data.js" */

/**
 * @typedef {typeof import("hls.js").default} HlsJs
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
const RETRY_MS = 2000;
const SCRIPT_DEADLINE_MS = 10_000;

/** How a browser is asked about each codec that hls.js can take out of MPEG-TS. */
const TYPES = new Map([
  ["H.264", 'video/mp4; codecs="avc1.42E01E"'],
  ["HEVC", 'video/mp4; codecs="hvc1.1.6.L93.B0"'],
  ["AAC", 'audio/mp4; codecs="mp4a.40.2"'],
  ["AC-3", 'audio/mp4; codecs="ac-3"'],
  ["MPEG audio", "audio/mpeg"],
]);
const DATA = /data|teletext|subtitles|SCTE/;

/**
 * @param {string} codec
 * @returns {boolean}
 */
export function isVideo(codec) {
  return /H\.264|HEVC|video|VVC|AV[S1]|VC-1/.test(codec);
}

/**
 * The codecs of the picture and of the first sound track, where this browser cannot play them.
 * @param {string[]} codecs
 * @param {HTMLVideoElement} video
 * @returns {{ picture?: string, sound?: string }}
 */
export function unplayable(codecs, video) {
  /** @type {(codec: string | undefined) => string | undefined} */
  const unless = (codec) => (video.canPlayType(TYPES.get(codec ?? "") ?? "") ? undefined : codec);
  const sound = codecs.find((codec) => !isVideo(codec) && !DATA.test(codec));
  return { picture: unless(codecs.find(isVideo)), sound: unless(sound) };
}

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
 * One playlist covers the whole window, so a seek loads nothing but video.
 * @param {HlsJs} Hls
 * @param {HTMLVideoElement} video
 * @param {string} base
 * @param {number | null} start
 * @param {() => void} onUnplayable
 * @returns {Engine}
 */
function withHlsJs(Hls, video, base, start, onUnplayable) {
  const hls = new Hls({ autoStartLoad: false, backBufferLength: 60, maxMaxBufferLength: 60, lowLatencyMode: false });
  /** @type {import("hls.js").LevelDetails | undefined} */
  let list;
  let [isStarted, retry, recoveries] = [false, 0, 0];
  const lag = () => SEGMENTS_BACK * (list?.averagetargetduration ?? 0);

  /** @type {(time: number | null) => number} */
  const position = (time) => {
    const edge = Math.max(list?.fragmentStart ?? 0, (list?.edge ?? 0) - lag());
    const part = list?.fragments.find((it) => time !== null && (it.endProgramDateTime ?? 0) > time);
    if (!part || time === null) return edge;
    return part.start + Math.max(0.01, (time - (part.programDateTime ?? 0)) / 1000);
  };

  hls.on(Hls.Events.LEVEL_LOADED, (_, { details }) => {
    list = details;
    if (isStarted) return;
    isStarted = true;
    setTimeout(() => hls.url && hls.startLoad(position(start)));
  });
  /** @type {{ bits: number, tookMs: number, playsMs: number }[]} */
  let loads = [];
  hls.on(Hls.Events.FRAG_LOADED, (_, { frag: { stats, duration } }) => {
    // The node answers once it has all of a segment, so the rest of the time is this link's.
    const load = { bits: 8 * stats.loaded, tookMs: stats.loading.end - stats.loading.first, playsMs: duration * 1000 };
    loads = [...loads, load].slice(-MEASURED);
  });
  hls.on(Hls.Events.FRAG_BUFFERED, () => (recoveries = video.readyState > 2 ? 0 : recoveries));
  hls.on(Hls.Events.ERROR, (_, { fatal, type, frag }) => {
    if (!fatal) return;
    if (type !== Hls.ErrorTypes.NETWORK_ERROR) return recoveries++ < 2 ? hls.recoverMediaError() : onUnplayable();
    // Video that no peer can supply is passed over.
    const resume = () => (isStarted ? hls.startLoad(frag?.end ?? video.currentTime) : hls.loadSource(withToken(`${base}/index.m3u8`)));
    retry = setTimeout(resume, RETRY_MS);
  });
  hls.attachMedia(video);
  hls.loadSource(withToken(`${base}/index.m3u8`));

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
      if (video.readyState > 0) video.currentTime = position(time);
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
 * @param {string} base
 * @param {number | null} start
 * @param {() => void} onUnplayable
 * @returns {Engine}
 */
function native(video, base, start, onUnplayable) {
  /** @type {number | undefined} */
  let origin;
  let [from, isLive] = [0, false];
  /** @type {(time: number | null) => void} */
  const seek = (time) => {
    [from, isLive, origin] = [time ?? Date.now() - 6000, time === null, undefined];
    video.src = withToken(`${base}/timeshift_abs-${Math.floor(from / 1000)}.m3u8`);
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
