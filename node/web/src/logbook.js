// What the node has logged around the picture: events for the scrub bar, and the subtitles as text to click.

import { ask } from "./data.js";
import { byId, clock, fill, make } from "./dom.js";
import { choice } from "./tracks.js";

/** @import { Incident, Line } from "./data.js" */

const PERIOD_MS = 2000;
/** Events are fetched in one round of so many, unless the viewer has jumped. */
const ROUNDS = 4;
/** The events are those of this long before the picture and after it, and the lines those of so long. */
const EVENTS_MS = 12 * 3_600_000;
const LINES_MS = { before: 120_000, after: 60_000 };

/**
 * Rows that come together are one cue.
 * @param {Line[]} lines
 * @returns {Line[]}
 */
function cues(lines) {
  /** @type {Map<number, Line>} */
  const all = new Map();
  for (const it of lines) all.set(it.start_ms, { ...it, text: [all.get(it.start_ms)?.text ?? [], it.text].flat().join(" ") });
  return [...all.values()];
}

export class Logbook {
  /** @type {Incident[]} */
  events = [];
  /** @type {Line[]} */
  #lines = [];
  /** @type {(time: number) => void} */
  #seek;

  /**
   * @param {string} channel
   * @param {() => { time: number, hasText: boolean }} shown
   * @param {(time: number) => void} seek
   * @param {AbortSignal} signal Ends it.
   */
  constructor(channel, shown, seek, signal) {
    this.#seek = seek;
    this.#follow(`channels/${channel}`, shown, signal);
  }

  /**
   * The player says it when the node does not answer.
   * @param {string} path
   * @param {() => { time: number, hasText: boolean }} shown
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #follow(path, shown, signal) {
    for (let [round, last] = [0, 0]; !signal.aborted; round++) {
      await new Promise((resolve) => setTimeout(resolve, round === 0 ? PERIOD_MS / 4 : PERIOD_MS));
      if (document.hidden || signal.aborted) continue;
      const { time, hasText } = shown();
      /** @type {(before: number, after: number) => string} */
      const span = (before, after) => `from=${Math.max(0, Math.floor(time - before))}&to=${Math.floor(time + after)}`;
      const language = encodeURIComponent(choice("text")?.split(" ")[0] ?? "");
      this.#lines = hasText ? await ask(`${path}/lines?${span(LINES_MS.before, LINES_MS.after)}&language=${language}`).then((all) => cues(/** @type {Line[]} */ (all)), () => this.#lines) : [];
      if (round % ROUNDS === 0 || Math.abs(time - last) > EVENTS_MS / 2) this.events = await ask(`${path}/events?${span(EVENTS_MS, EVENTS_MS)}`).catch(() => this.events);
      last = time;
    }
  }

  /**
   * @param {number} time What is being shown.
   * @returns {void}
   */
  draw(time) {
    const [list, skip] = [byId("said"), byId("skip-break")];
    const pause = this.events.find((it) => it.kind === "splice" && it.start_ms <= time && time < it.end_ms - 1000);
    Object.assign(skip, { hidden: !pause, onclick: () => pause && this.#seek(pause.end_ms) });
    list.hidden = this.#lines.length === 0;
    fill(list, this.#lines, (it) => make("li", {}, make("button", { className: "title", title: clock(it.start_ms), onclick: () => this.#seek(it.start_ms) }, it.text)));
    const [before, current] = [list.querySelector(".current"), list.children[this.#lines.findLastIndex((it) => it.start_ms <= time + 200)]];
    if (current === before) return;
    before?.classList.remove("current");
    current?.classList.add("current");
    if (current instanceof HTMLElement && !list.matches(":hover")) list.scrollTop = current.offsetTop - list.clientHeight / 2;
  }
}
