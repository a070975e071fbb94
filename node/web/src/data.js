// What the node tells the page. Times are Unix milliseconds on the channel's clock.

/**
 * @typedef {{ start_ms: number, end_ms: number, title: string, description: string,
 *   episode_title?: string, season?: number, episode?: number, categories?: string[] }} Programme
 * @typedef {{ id: string, booking: string, title: string, episode: string, channel: string, start_ms: number, state: string,
 *   series: boolean, item?: string, gaps: { start_ms: number, end_ms: number }[] }} Recording
 * @typedef {{ link_bit_rate: number, channel_bit_rate: number }} SlowLink
 * @typedef {{ id: string, name: string, live: boolean, on_demand: boolean, oldest_ms: number | null,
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
export class Refusal extends Error {}

/**
 * @template T
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<T>}
 */
export async function ask(path, options) {
  const response = await fetch(withToken(`page/${path}`), { ...options, signal: AbortSignal.timeout(DEADLINE_MS) });
  const body = await response.json();
  if (!response.ok) throw new Refusal(body.error);
  return body;
}

/**
 * Asks again and again until `signal` ends it, and rests while the page is hidden.
 * @template T
 * @param {string} path
 * @param {number} periodMs
 * @param {AbortSignal} signal
 * @param {(value: T) => void} use
 * @param {(error: unknown) => void} [fail]
 * @returns {Promise<void>}
 */
export async function poll(path, periodMs, signal, use, fail) {
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    if (isFirst || !document.hidden) {
      await /** @type {Promise<T>} */ (ask(path)).then(
        (value) => signal.aborted || use(value),
        (error) => signal.aborted || fail?.(error),
      );
    }
    await new Promise((resolve) => setTimeout(resolve, periodMs));
  }
}
