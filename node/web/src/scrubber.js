// The scrub bar: the window or a part of it, with gaps, programmes, marks and a still.

import { withToken } from "./data.js";
import { byId, clock, drawTicks, fill, make, markCurrent, percent, place } from "./dom.js";

/** @import { Channel, Incident } from "./data.js" */
/** @import { Span } from "./dom.js" */

const NARROWEST_MS = 30_000;
/** A still would compete with the seek that a click brings. */
const STILL_DELAY_MS = 200;

export class Scrubber {
  #slider = byId("slider", HTMLInputElement);
  #hover = byId("hover");
  #still = byId("still", HTMLImageElement);
  /** The still that is wanted. One is fetched at a time, as the node has to decode each. */
  #stillUrl = "";
  #stillTimer = 0;
  #isDragging = false;
  /** @type {Incident[]} */
  #events = [];
  /** How much time it spans. Null is the whole window. @type {number | null} */
  #width = null;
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
    slider.addEventListener("wheel", (event) => event.ctrlKey && (event.preventDefault(), this.zoom(2 ** (event.deltaY / 100))), { signal });
    for (const end of ["load", "error"]) {
      this.#still.addEventListener(end, () => ((this.#still.hidden = end === "error"), this.#fetchStill()), { signal });
    }
    // A click that moves nothing brings no `change`.
    slider.addEventListener("pointerup", () => setTimeout(release, 50), { signal });
  }

  /**
   * @param {number} factor What the time that it spans is multiplied by.
   * @returns {void}
   */
  zoom(factor) {
    this.#width = Math.max(NARROWEST_MS, factor * (this.#width ?? this.#span[1] - this.#span[0]));
  }

  /**
   * What it spans. That stays where it is for as long as the time is well inside it.
   * @param {Span} whole
   * @param {number} time
   * @returns {Span}
   */
  #view([oldest, now], time) {
    const [width, [from, to]] = [this.#width, this.#span];
    if (width === null || width >= now - oldest) return ((this.#width = null), [oldest, now]);
    const isKept = Math.abs(to - from - width) < 1 && Math.abs(percent(time, this.#span) - 50) < 45;
    const start = Math.min(Math.max(oldest, isKept ? from : time - width / 2), now - width);
    return [start, start + width];
  }

  /** @returns {void} */
  #fetchStill() {
    if (!this.#hover.hidden && this.#still.complete && this.#still.getAttribute("src") !== this.#stillUrl) this.#still.src = this.#stillUrl;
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
    this.#hover.hidden = false;
    const kinds = this.#events.filter((it) => it.start_ms <= time && time <= it.end_ms).map((it) => (it.kind === "splice" ? "break" : it.kind));
    byId("hover-text").textContent = [clock(time), ...(isGap && !kinds.includes("erased") ? ["off air"] : kinds)].join(" · ");
    this.#stillUrl = withToken(`channels/${this.#channel?.id}/${Math.floor(time / 1000)}-preview.jpg`);
    if (isGap) this.#still.hidden = true;
    else if (this.#stillTimer === 0) this.#stillTimer = setTimeout(() => ((this.#stillTimer = 0), this.#fetchStill()), STILL_DELAY_MS);
    Object.assign(this.#hover.style, { left: `${at}%`, transform: `translateX(-${at}%)` });
    if (this.#isDragging) byId("thumb").style.left = `${at}%`;
  }

  /**
   * @param {Channel} channel
   * @param {number} now
   * @param {number} time What is being shown.
   * @param {Span | null} stretch What is marked.
   * @param {Incident[]} events
   * @returns {void}
   */
  draw(channel, now, time, stretch, events) {
    if (this.#isDragging) return;
    const span = this.#view([channel.oldest_ms ?? now - 60_000, now], time);
    [this.#channel, this.#span, this.#events] = [channel, span, events];
    const seconds = { min: Math.floor(span[0] / 1000), max: Math.ceil(span[1] / 1000), value: Math.round(time / 1000) };
    Object.assign(this.#slider, seconds, { ariaValueText: clock(time) });
    byId("thumb").style.left = `${percent(time, span)}%`;
    drawTicks(byId("ticks"), span);

    // The segment that is still being cut is no gap.
    const last = channel.spans.at(-1);
    const spans = channel.spans.map((it) => /** @type {Span} */ (channel.live && it === last ? [it[0], now] : it));
    const bars = spans.filter(([from, to]) => to > span[0] && from < span[1]).map((it) => place(make("i", {}), it, span));
    byId("spans").replaceChildren(...bars);
    const marked = events.filter((it) => it.kind !== "imported" && it.end_ms >= span[0] && it.start_ms < span[1]);
    byId("events").replaceChildren(...marked.map((it) => place(make("i", { className: `is-${it.kind}` }), [it.start_ms, it.end_ms], span)));
    place(byId("stretch"), stretch ?? [0, 0], span).hidden = stretch === null;

    const shown = channel.programmes.filter((it) => it.end_ms > span[0] && it.start_ms < span[1]);
    fill(byId("marks"), shown.map((it) => ({ ...it, id: channel.id })), ({ title, start_ms }) => {
      // The list of programmes has the same for the keyboard.
      const properties = { title: `${title}: from the start`, tabIndex: -1, onclick: () => this.#playFrom(start_ms) };
      return make("button", properties, title);
    });
    shown.forEach((it, number) => place(/** @type {HTMLElement} */ (byId("marks").children[number]), [it.start_ms, it.end_ms], span));
    markCurrent(byId("marks"), shown, time);
  }
}
