// Plays a channel in a video element, by wall-clock time: with hls.js, the page's own player, or the browser's.

import { withToken } from "./data.js";
import { Feeder } from "./feeder.js";
import { FIRST_S, growingLoader } from "./growing.js";

/** @import { SlowLink } from "./data.js" */

/**
 * @typedef {typeof import("hls.js").default} HlsJs
 * @typedef {object} Reel
 * @property {string} base The channel's URL.
 * @property {string} list The name of one of its playlists.
 * @property {string | null} query That of `browser.m3u8`, unless the recording plays as it is.
 * @property {string} codecs
 * @typedef {(refusal?: string) => void} Failure With the node's words if that has no place for a conversion.
 * @typedef {object} Engine
 * @property {() => number | null} time What is being shown, once that is known.
 * @property {() => boolean} isAtEdge
 * @property {() => number} [reachS] How far from its start it can seek in its playlist for now.
 * @property {(time: number | null) => void} seek With null, to live.
 * @property {() => SlowLink | null} slowLink The link from the node, if that is slower than the video.
 * @property {() => string} trouble Why no video comes, in the node's words.
 * @property {() => boolean} [isCut] It has lost the node, and loads no more.
 * @property {(next: Reel) => Handover | undefined} [handOver] Before `stop`, if the next player can go on with its buffers.
 * @property {() => void} stop
 * @typedef {import("hls.js").AttachMediaSourceData} Handover
 */

/** Live play stays this many segments back, so that the next is there in time. */
const SEGMENTS_BACK = 3;
/** The rates are those of this many segments. */
const MEASURED = 3;
const CONVERTED_AHEAD_S = 12;
/** The node answers once it has converted a segment, or when an item's unit is due. It gives up by itself before this. */
export const PATIENCE = { maxTimeToFirstByteMs: 45_000, maxLoadTimeMs: 130_000 };
const SETTINGS = {
  autoStartLoad: false,
  backBufferLength: 60,
  // A worker takes longer to start than a segment takes to remux, and a far seek needs a new one.
  enableWorker: false,
  // There are none, and this would start loading again at a wrong place after a handover.
  interstitialsController: undefined,
  // Play begins with the best rung, and a slow link then lowers it.
  startLevel: -1,
  testBandwidth: false,
  abrEwmaDefaultEstimate: 1e8,
};
const UNDECODED = ["fragParsingError", "bufferAppendError", "bufferAppendingError", "bufferAddCodecError", "mediaSourceRequiresReset"];
const CATCH_UP_S = 0.6;
/** Video that follows a handover is put this far past the old, which hls.js then drops as back buffer. */
const APART_S = 100;
/** Each handover makes the element's timeline longer, up to this. */
const LONGEST_S = 200_000;
const RETRY_MS = 2000;
const PASS_MS = 100;
const SCRIPT_DEADLINE_MS = 10_000;

/** It is there if the node was built with it, and the browser can run it. @type {Promise<HlsJs | undefined>} */
export const library = new Promise((resolve) => {
  const done = () => resolve(Reflect.get(window, "Hls")?.isSupported() ? Reflect.get(window, "Hls") : undefined);
  document.head.append(Object.assign(document.createElement("script"), { src: "page/hls.js", onload: done, onerror: done }));
  setTimeout(done, SCRIPT_DEADLINE_MS);
});

/**
 * The page's own player takes nothing but renditions.
 * @returns {Promise<boolean>}
 */
export async function usesFeeder() {
  return !(await library) && window.MediaSource !== undefined;
}

/**
 * @returns {Promise<(...rest: [...Parameters<typeof native>, Handover?]) => Engine>}
 */
export async function chooseEngine() {
  const Hls = await library;
  return Hls ? (...rest) => withHlsJs(Hls, ...rest) : (await usesFeeder()) ? withFeeder : native;
}

/**
 * @param {Reel} reel
 * @param {number | null} start
 * @returns {string}
 */
function address({ base, list, query }, start) {
  const moment = start === null ? "" : `&utc=${Math.floor(start / 1000)}`;
  return withToken(query ? `${base}/browser.m3u8?list=${list}&${query}${moment}` : `${base}/${list}.m3u8`);
}

/**
 * The reason in a refusal that hls.js has got.
 * @param {import("hls.js").ErrorData} error
 * @returns {string}
 */
export function reason({ response, networkDetails }) {
  try {
    return response?.code === 503 && networkDetails instanceof XMLHttpRequest ? JSON.parse(new TextDecoder().decode(networkDetails.response)).error : "";
  } catch {
    return "";
  }
}

/** @type {typeof native} */
function withFeeder(video, reel, start, onUnplayable) {
  const feeder = new Feeder(video, address(reel, start), start && start / 1000);
  video.onerror = () => onUnplayable();
  return {
    time: () => (feeder.time() ?? 0) * 1000 || null,
    isAtEdge: () => feeder.isAtEdge(),
    slowLink: () => null,
    trouble: () => feeder.trouble,
    seek: (time) => feeder.seek(time && time / 1000),
    stop: () => ((video.onerror = null), feeder.stop()),
  };
}

/**
 * A seek within the playlist loads nothing but video.
 * @param {HlsJs} Hls
 * @param {HTMLVideoElement} video
 * @param {Reel} reel
 * @param {number | null} start
 * @param {Failure} onUnplayable
 * @param {Handover} [handover]
 * @returns {Engine}
 */
function withHlsJs(Hls, video, reel, start, onUnplayable, handover) {
  const [isQuick, isArchive, url] = [reel.list === "ll", reel.list.startsWith("archive-"), address(reel, start)];
  let isGrowing = isArchive && !reel.query;
  const pLoader = isGrowing ? growingLoader(Hls, () => (isGrowing = false)) : undefined;
  // What is read ahead may have to be converted, and a seek would waste it.
  const maxMaxBufferLength = reel.query ? CONVERTED_AHEAD_S : 60;
  const timelineOffset = handover ? Math.ceil(video.duration) + APART_S : 0;
  const fragLoadPolicy = { default: { ...Hls.DefaultConfig.fragLoadPolicy.default, ...(reel.query && PATIENCE) } };
  const hls = new Hls({ pLoader, fragLoadPolicy, timelineOffset, maxMaxBufferLength, lowLatencyMode: isQuick, liveSyncOnStallIncrease: isQuick ? 0.2 : 1, ...SETTINGS });
  /** @type {import("hls.js").LevelDetails | undefined} */
  let list;
  let [isStarted, isCut, retry, recoveries, trouble] = [false, false, 0, 0, ""];
  const attached = new Promise((resolve) => hls.once(Hls.Events.MEDIA_ATTACHED, resolve));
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
    if (handover) return hls.startLoad((video.currentTime = position(start)) - timelineOffset);
    // Started before the video element is ready, it would idle until its next tick, a tenth of a second later.
    attached.then(() => setTimeout(() => hls.url && hls.startLoad(isQuick ? -1 : position(start))));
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
    trouble = "";
    // The node answers once it has all of a segment, so the rest of the time is this link's.
    const load = { bits: 8 * stats.loaded, tookMs: stats.loading.end - stats.loading.first, playsMs: duration * 1000 };
    loads = [...loads, load].slice(-MEASURED);
  });
  // hls.js drops a track that it cannot read, such as MPEG-2, without a word.
  let tracks = 0;
  hls.on(Hls.Events.FRAG_BUFFERED, (_, { part, frag: { elementaryStreams } }) => {
    if (part || reel.query) return;
    const count = [elementaryStreams.audio, elementaryStreams.video].filter(Boolean).length;
    if (count < tracks) onUnplayable();
    tracks = count;
  });
  hls.on(Hls.Events.FRAG_BUFFERED, () => (recoveries = video.readyState > 2 ? 0 : recoveries));
  hls.on(Hls.Events.ERROR, (_, error) => {
    const { fatal, type, frag, details } = error;
    trouble = reason(error) || trouble;
    if (trouble.includes("--conversions")) return onUnplayable(trouble);
    // It has read ahead into other codecs. Left to itself, it would begin again and again.
    if (!reel.query && UNDECODED.includes(details)) return onUnplayable();
    // A node that comes back may number its playlist anew, so what is buffered plays out, and the deck then opens it again.
    if (type === Hls.ErrorTypes.NETWORK_ERROR && [0, 502].includes(error.response?.code ?? -1)) return (isCut = true), hls.stopLoad();
    // Before its first picture, hls.js would take a segment that fails as a reason to go to live.
    if (frag && trouble && !isQuick && video.readyState < 2 && error.response?.code === 503) {
      hls.stopLoad();
      clearTimeout(retry);
      return (retry = setTimeout(() => hls.startLoad(frag.end + 0.01 - timelineOffset), PASS_MS));
    }
    if (!fatal) return;
    if (type !== Hls.ErrorTypes.NETWORK_ERROR) return recoveries++ < 2 ? hls.recoverMediaError() : onUnplayable();
    // Video that no peer can supply is passed over.
    const resume = () => (isStarted ? hls.startLoad((frag?.end ?? video.currentTime) - timelineOffset) : hls.loadSource(url));
    retry = setTimeout(resume, RETRY_MS);
  });
  if (handover?.mediaSource) {
    handover.mediaSource.duration = timelineOffset + FIRST_S;
    video.currentTime = timelineOffset;
    // hls.js takes a new media source after all if the tracks differ, and that pauses the element.
    const playOn = () => void video.play().catch(() => undefined);
    hls.once(Hls.Events.FRAG_LOADING, () => video.paused || hls.once(Hls.Events.BUFFER_CODECS, playOn));
  }
  hls.loadSource(url);
  hls.attachMedia(handover ?? video);

  return {
    time() {
      const part = list?.fragments.findLast((it) => it.start <= video.currentTime + 0.05);
      if (!part?.programDateTime || video.readyState < 2) return null;
      return part.programDateTime + (video.currentTime - part.start) * 1000;
    },
    isAtEdge: () => !isArchive && list !== undefined && list.edge - video.currentTime < 2 * lag(),
    reachS: () => (isGrowing ? FIRST_S : Infinity),
    trouble: () => trouble,
    isCut: () => isCut,
    slowLink() {
      /** @type {(key: keyof (typeof loads)[0]) => number} */
      const sum = (key) => loads.reduce((total, it) => total + it[key], 0);
      if (loads.length < MEASURED || sum("tookMs") <= sum("playsMs")) return null;
      return { link_bit_rate: (1000 * sum("bits")) / sum("tookMs"), channel_bit_rate: (1000 * sum("bits")) / sum("playsMs") };
    },
    seek(time) {
      start = time;
      if (list && video.readyState > 0) video.currentTime = Math.max(0, position(time));
      else if (isStarted) hls.startLoad(position(time) - timelineOffset);
    },
    // A new media source takes as long to start as all the rest of a seek, and shows black meanwhile.
    handOver(next) {
      const isFit = !reel.query && !next.query && next.list.startsWith("archive-") && !video.error && video.readyState > 1;
      const handover = isFit && video.duration < LONGEST_S ? hls.transferMedia() : null;
      const buffers = [...(handover?.mediaSource?.sourceBuffers ?? [])];
      if (!handover || buffers.length === 0 || buffers.some((it) => it.updating)) return undefined;
      // This opens a media source again whose playlist has ended.
      for (const buffer of buffers) buffer.timestampOffset = 0;
      return handover;
    },
    stop() {
      clearTimeout(retry);
      hls.destroy();
      // A seek that the element has not begun would otherwise be made in the next playlist.
      if (video.readyState === 0) video.currentTime = 0;
    },
  };
}

/**
 * A browser's own player cannot seek in a live playlist, so each seek opens one that runs behind.
 * @param {HTMLVideoElement} video
 * @param {Reel} reel
 * @param {number | null} start
 * @param {Failure} onUnplayable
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
  video.onerror = () => onUnplayable();
  seek(start);
  return {
    time: () => (origin === undefined ? null : from + (video.currentTime - origin) * 1000),
    isAtEdge: () => (isLive &&= origin === undefined || !video.paused),
    slowLink: () => null,
    trouble: () => "",
    seek,
    stop() {
      video.onplaying = video.onerror = null;
      video.removeAttribute("src");
      video.load();
    },
  };
}
