// The scrub bar: the window from its oldest video to now, with gaps, programmes and marks.

import { byId, clock, drawTicks, fill, make, percent, place } from "./dom.js";

/** @import { Channel } from "./data.js" */
/** @import { Span } from "./dom.js" */

export class Scrubber {
  #slider = byId("slider", HTMLInputElement);
  #hover = byId("hover");
  #isDragging = false;
  /** @type {Channel | undefined} */
  #channel;
  /** @type {Span} */
  #span = [0, 1];
  /** @type {(time: number) => void} */
  #playFrom;

  /**
   * @param {(time: number) => void} seek
   * @param {(time: number) => void} playFrom
   * @param {AbortSignal} signal
   */
  constructor(seek, playFrom, signal) {
    this.#playFrom = playFrom;
    const slider = this.#slider;
    const release = () => ([this.#isDragging, this.#hover.hidden] = [false, true]);
    slider.addEventListener("pointerdown", () => (this.#isDragging = true), { signal });
    slider.addEventListener("input", () => this.#point(slider.valueAsNumber * 1000), { signal });
    slider.addEventListener("change", () => seek(slider.valueAsNumber * 1000), { signal });
    slider.addEventListener("pointermove", (event) => this.#isDragging || this.#point(this.#timeAt(event.clientX)), { signal });
    for (const end of ["change", "pointerleave", "pointercancel", "blur"]) slider.addEventListener(end, release, { signal });
    // A click that moves nothing brings no `change`.
    slider.addEventListener("pointerup", () => setTimeout(release, 50), { signal });
  }

  /**
   * @param {number} x
   * @returns {number}
   */
  #timeAt(x) {
    const [{ left, right }, [from, to]] = [byId("track").getBoundingClientRect(), this.#span];
    return from + (percent(x, [left, right]) / 100) * (to - from);
  }

  /**
   * Says what is at a time, and while it is dragged moves the thumb there.
   * @param {number} time
   * @returns {void}
   */
  #point(time) {
    const at = percent(time, this.#span);
    const isGap = !this.#channel?.spans.some(([from, to]) => from - 1000 <= time && time <= to + 5000);
    Object.assign(this.#hover, { hidden: false, textContent: `${clock(time)}${isGap ? " · off air" : ""}` });
    Object.assign(this.#hover.style, { left: `${at}%`, transform: `translateX(-${at}%)` });
    if (this.#isDragging) byId("thumb").style.left = `${at}%`;
  }

  /**
   * @param {Channel} channel
   * @param {number} now
   * @param {number} time What is being shown.
   * @param {Span | null} stretch What is marked.
   * @returns {void}
   */
  draw(channel, now, time, stretch) {
    if (this.#isDragging) return;
    /** @type {Span} */
    const span = [channel.oldest_ms ?? now - 60_000, now];
    [this.#channel, this.#span] = [channel, span];
    const seconds = { min: Math.floor(span[0] / 1000), max: Math.ceil(now / 1000), value: Math.round(time / 1000) };
    Object.assign(this.#slider, seconds, { ariaValueText: clock(time) });
    byId("thumb").style.left = `${percent(time, span)}%`;
    drawTicks(byId("ticks"), span);

    // The segment that is still being cut is no gap.
    const last = channel.spans.at(-1);
    const bars = channel.spans.map((it) => place(make("i", {}), channel.live && it === last ? [it[0], now] : it, span));
    byId("spans").replaceChildren(...bars);
    place(byId("stretch"), stretch ?? [0, 0], span).hidden = stretch === null;

    const shown = channel.programmes.filter((it) => it.end_ms > span[0] && it.start_ms < now);
    fill(byId("marks"), shown.map((it) => ({ ...it, id: channel.id })), ({ title, start_ms }) => {
      // The list of programmes has the same for the keyboard.
      const properties = { title: `${title}: from the start`, tabIndex: -1, onclick: () => this.#playFrom(start_ms) };
      return make("button", properties, title);
    });
    shown.forEach(({ start_ms, end_ms }, number) => {
      const mark = /** @type {HTMLElement} */ (byId("marks").children[number]);
      place(mark, [start_ms, end_ms], span).classList.toggle("current", start_ms <= time && time < end_ms);
    });
  }
}
