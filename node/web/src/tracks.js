// What this browser decodes, and the viewer's choice of sound and subtitles, which it remembers.

import { byId, fill, make } from "./dom.js";
import { usesFeeder } from "./engine.js";

/** @import { Tracks } from "./data.js" */

/** The pictures that some browsers decode, by the node's names for them. All decode plain H.264. */
const PROFILES = { hevc: "hvc1.1.6.L123.B0", hevc10: "hvc1.2.4.L123.B0", avc10: "avc1.6E0028", avc422: "avc1.7A0028" };

/** What broadcasters mean by these codes. @type {Record<string, string>} */
const PRIVATE = { qaa: "Original language", qad: "Audio description", nar: "Audio description" };

const hasFeeder = await usesFeeder();

export const can = Object.entries(hasFeeder ? {} : PROFILES)
  .filter(([, codec]) => {
    const type = `video/mp4; codecs="${codec}"`;
    return window.MediaSource?.isTypeSupported(type) ?? document.createElement("video").canPlayType(type) === "probably";
  })
  .map(([name]) => name)
  .join(".");

/** @type {Record<string, string | null>} */
const chosen = {};

/**
 * Reads the choice of a kind, or sets it. A browser that keeps nothing has it until the page closes.
 * @param {string} kind
 * @param {string} [value]
 * @returns {string | null}
 */
export function choice(kind, value) {
  if (value !== undefined) chosen[kind] = value;
  try {
    if (value !== undefined) localStorage.setItem(kind, value);
    return localStorage.getItem(kind);
  } catch {
    return chosen[kind] ?? null;
  }
}

/**
 * Each track's language and its count among those of that language, which hold for other channels too.
 * @param {(string | null)[]} languages
 * @returns {string[]}
 */
function keys(languages) {
  return languages.map((tag, at) => `${tag ?? ""} ${languages.slice(0, at + 1).filter((it) => it === tag).length}`);
}

/**
 * @param {string} key
 * @returns {string}
 */
function label(key) {
  const [tag, count] = key.split(" ");
  if (!tag) return `Track ${count}`;
  const name = PRIVATE[tag] ?? (/^[a-z]{2,3}$/.test(tag) ? new Intl.DisplayNames([], { type: "language" }).of(tag) : tag);
  return count === "1" ? `${name}` : `${name} ${count}`;
}

/**
 * The query of `browser.m3u8` for the viewer's choice, or null where the recording plays as it is.
 * @param {Tracks} tracks
 * @param {boolean} [isNeeded]
 * @returns {string | null}
 */
export function wishes({ sounds, texts, is_plain }, isNeeded = false) {
  const sound = Math.max(0, keys(sounds).indexOf(choice("sound") ?? ""));
  const text = keys(texts).indexOf(choice("text") ?? "");
  if (is_plain && sound === 0 && text < 0 && !isNeeded && !hasFeeder) return null;
  return `can=${can}&sound=${sound}${text < 0 ? "" : `&text=${text}`}`;
}

/**
 * Fills the two lists whose ids begin with `prefix`.
 * @param {string} prefix
 * @param {Tracks | null} tracks
 * @param {() => void} onChange
 * @returns {void}
 */
export function drawTracks(prefix, tracks, onChange) {
  const lists = { sound: keys(tracks?.sounds ?? []), text: ["", ...keys(tracks?.texts ?? [])] };
  for (const [kind, values] of Object.entries(lists)) {
    const select = byId(prefix + kind, HTMLSelectElement);
    fill(select, values, (value) => make("option", { value }, value ? (kind === "text" ? "Subtitles: " : "") + label(value) : "No subtitles"));
    select.selectedIndex = Math.max(0, values.indexOf(choice(kind) ?? ""));
    select.hidden = values.length < 2;
    select.onchange = () => (choice(kind, select.value), onChange());
  }
}
