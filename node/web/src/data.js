// What the node tells the page. Times are Unix milliseconds on the channel's clock.

/**
 * @typedef {{ start_ms: number, end_ms: number, title: string, description: string,
 *   episode_title?: string, season?: number, episode?: number, categories?: string[] }} Programme
 * @typedef {{ id: string, booking: string, title: string, episode: string, channel: string, channel_id: string, start_ms: number,
 *   end_ms: number, state: string, series: boolean, keep: number | null, before_ms: number, after_ms: number, item?: string,
 *   gaps: { start_ms: number, end_ms: number }[], problem: string | null, notices?: string[], removed_by?: string,
 *   restorable_until_ms?: number }} Recording
 * @typedef {{ id: string, name: string, number: string | null, oldest_ms: number | null }} Station
 * @typedef {{ rows: { channel: Station, programmes: Programme[] }[], more: boolean }} Listings
 * @typedef {{ hits: { channel: string, channel_id: string, time_ms: number, text: string, source: string, link: string }[], more: boolean,
 *   uncovered: { channel: string, start_ms: number, end_ms: number, recording: string | null }[] }} Found
 * @typedef {{ kind: string, start_ms: number, end_ms: number }} Incident
 * @typedef {{ text: string, start_ms: number, end_ms: number }} Line
 * @typedef {{ name: string, peer_id: string, state: string, is_own: boolean, version: string, zone: string | null, disks: number,
 *   stored_bytes: number, room_bytes: number, clock_ahead_ms: number | null, seen_ms: number | null, awaited_until_ms: number | null,
 *   warnings: string[] }} Member
 * @typedef {{ asleep: number, notes: string[], channels: { id: string, name: string, live: boolean, recorders: number, replicas: number,
 *   window_ms: number, access: string, warnings: string[], feed: { source: string, state: string, problem: string | null } | null }[] }} Status
 * @typedef {{ id: string, name: string, subject: string | null, subject_id: string, kind: string, right: string, state: string,
 *   expires_ms: number | null, peers: string[], link?: string }} Invitation
 * @typedef {{ id: string, name: string, only: string[], no_booking: boolean, token?: string }} Viewer
 * @typedef {{ link_bit_rate: number, channel_bit_rate: number }} SlowLink
 * @typedef {{ id: string, name: string, group?: string, live: boolean, on_demand: boolean, oldest_ms: number | null,
 *   newest_ms: number | null, on_now: Programme | null }} Outline
 * @typedef {Outline & { now_ms: number, window_ms: number, spans: [number, number][], programmes: Programme[],
 *   slow_link: SlowLink | null }} Channel
 * @typedef {{ start_ms: number, end_ms: number, bytes: number, holders: string[], owners: string[], in_bucket: string[],
 *   parity: string | null, shards: { number: number, holder: string }[], copies: number, is_short: boolean }} Slice
 * @typedef {{ series: string, episode: string, synopsis: string, genre: string, language: string,
 *   originator: string, released: string, minimum_age: number | null }} Metadata
 * @typedef {{ id: string, title: string, duration_ms: number, peers: number, grid: string[],
 *   metadata: Metadata, attachments: { name: string, role: string }[],
 *   layers: { width: number, height: number, bit_rate: number }[] }} Item
 * @typedef {{ picture: string | null, sounds: (string | null)[], texts: (string | null)[], is_plain: boolean }} Tracks
 * @typedef {{ own: string, peers: string[], source: string | null, replicas: number, slices: Slice[] }} Network
 */

const DEADLINE_MS = 15_000;
const CHANGE_DEADLINE_MS = 45_000;

/**
 * Passes on the viewing token that the page was opened with.
 * @param {string} url
 * @returns {string}
 */
export function withToken(url) {
  const token = new URLSearchParams(location.search).get("token");
  return token ? `${url}${url.includes("?") ? "&" : "?"}token=${encodeURIComponent(token)}` : url;
}

/** The node's refusal, in its words. */
export class Refusal extends Error {
  status = 0;
}

/**
 * @template T
 * @param {string} url
 * @param {RequestInit | undefined} options
 * @param {number} deadlineMs
 * @returns {Promise<T>}
 */
async function request(url, options, deadlineMs) {
  const silence = () => Promise.reject(new Error("the node does not answer"));
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(deadlineMs) }).catch(silence);
  const body = await response.json().catch(silence);
  if (!response.ok) throw Object.assign(new Refusal(body.error), { status: response.status });
  return body;
}

/**
 * @template T
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<T>}
 */
export function ask(path, options) {
  return request(withToken(`page/${path}`), options, options?.method ? CHANGE_DEADLINE_MS : DEADLINE_MS);
}

/**
 * @param {unknown} value
 * @returns {RequestInit}
 */
export function json(value) {
  return { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(value) };
}

/** The API's token. It is in no URL and no storage, so it goes when the page does. @type {string | null} */
let operator = null;

/** @type {(token: string | null) => void} */
export const signIn = (token) => void (operator = token);
/** @type {() => boolean} */
export const isSignedIn = () => operator !== null;

/**
 * Calls the control API.
 * @template T
 * @param {string} path
 * @param {RequestInit} [options]
 * @param {number} [deadlineMs]
 * @returns {Promise<T>}
 */
export function operate(path, options, deadlineMs = CHANGE_DEADLINE_MS) {
  const headers = { ...options?.headers, authorization: `Bearer ${operator?.replace(/[^ -~]/g, "?")}` };
  return request(`api/v1/${path}`, { ...options, headers }, deadlineMs);
}

/**
 * Asks again and again until `signal` ends it, and rests while the page is hidden.
 * @template T
 * @param {string | (() => Promise<T>)} what A path, or a way to ask.
 * @param {number} periodMs
 * @param {AbortSignal} signal
 * @param {(value: T) => void} use
 * @param {(error: unknown) => void} [fail]
 * @returns {Promise<void>}
 */
export async function poll(what, periodMs, signal, use, fail) {
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    if (isFirst || !document.hidden) {
      await /** @type {Promise<T>} */ (typeof what === "string" ? ask(what) : what()).then(
        (value) => signal.aborted || use(value),
        (error) => signal.aborted || fail?.(error),
      );
    }
    await new Promise((resolve) => setTimeout(resolve, periodMs));
  }
}
