// Builds elements from text, never from markup, and spells times.

/** @typedef {[from: number, to: number]} Span */

const DAY_MS = 86_400_000;

/**
 * @template {Element} [T=HTMLElement]
 * @param {string} id
 * @param {new () => T} [kind]
 * @returns {T}
 */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof (kind ?? HTMLElement))) throw new Error(`the page has no #${id}`);
  return /** @type {T} */ (/** @type {Element} */ (found));
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Partial<HTMLElementTagNameMap[K]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @type {WeakMap<Element, string>} */
const drawn = new WeakMap();

/**
 * Fills an element anew if its data has changed, and leaves the focus at the same place in it.
 * @template T
 * @param {Element} parent
 * @param {T[]} items
 * @param {(item: T) => Node} build
 * @param {(item: T) => unknown} [looks] All that an item shows, where that is not the item itself.
 * @returns {void}
 */
export function fill(parent, items, build, looks) {
  const key = JSON.stringify(looks ? items.map(looks) : items);
  if (drawn.get(parent) === key) return;
  drawn.set(parent, key);
  const stops = () => [.../** @type {NodeListOf<HTMLElement>} */ (parent.querySelectorAll("a, button"))];
  const focused = stops().findIndex((stop) => stop === document.activeElement);
  parent.replaceChildren(...items.map(build));
  stops()[focused]?.focus({ preventScroll: true });
}

/**
 * Marks the child that stands for the programme at a time. Hundreds are not built anew for that.
 * @param {Element} parent
 * @param {{ start_ms: number, end_ms: number }[]} programmes One for each child.
 * @param {number} time
 * @returns {void}
 */
export function markCurrent(parent, programmes, time) {
  programmes.forEach((it, number) => parent.children[number]?.classList.toggle("current", it.start_ms <= time && time < it.end_ms));
}

/**
 * Sets text only if it differs, as a screen reader announces every change.
 * @param {string} id
 * @param {string} text
 * @returns {void}
 */
export function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/**
 * How far into a span a time lies, from 0 to 100.
 * @param {number} time
 * @param {Span} span
 * @returns {number}
 */
export function percent(time, [from, to]) {
  return Math.min(100, Math.max(0, (100 * (time - from)) / Math.max(1, to - from)));
}

/**
 * Lays an element over its part of a span.
 * @template {HTMLElement} T
 * @param {T} element
 * @param {Span} part
 * @param {Span} span
 * @returns {T}
 */
export function place(element, [from, to], span) {
  // Rounded, so that a span of months that moves by a second leaves the layout as it is.
  const [left, right] = [Math.round(100 * percent(from, span)), Math.round(100 * percent(to, span))];
  element.style.left = `${left / 100}%`;
  element.style.width = `${(right - left) / 100}%`;
  return element;
}

/**
 * The time of day, with the weekday if that is not today, and the date if it is not in this week.
 * @param {number} time
 * @param {boolean} [withSeconds]
 * @returns {string}
 */
export function clock(time, withSeconds = true) {
  const isToday = new Date(time).toDateString() === new Date().toDateString();
  const isFar = Math.abs(Date.now() - time) > 6 * DAY_MS;
  return new Date(time).toLocaleString([], {
    day: isFar ? "numeric" : undefined,
    month: isFar ? "short" : undefined,
    weekday: isToday || isFar ? undefined : "short",
    hour: "2-digit",
    minute: "2-digit",
    second: withSeconds ? "2-digit" : undefined,
    hourCycle: "h23",
  });
}

/**
 * A time as a date picker has it.
 * @param {number} time
 * @returns {string}
 */
export function local(time) {
  return new Date(time).toLocaleString("sv").replace(" ", "T").slice(0, 16);
}

/**
 * @param {number} lengthMs
 * @returns {string}
 */
export function length(lengthMs) {
  const seconds = Math.max(0, Math.round(lengthMs / 1000));
  const minutes = Math.floor(seconds / 60);
  /** @type {(large: string, count: number, unit: string) => string} */
  const both = (large, count, unit) => (count > 0 ? `${large} ${count} ${unit}` : large);
  if (lengthMs >= 2 * DAY_MS) return both(`${Math.floor(lengthMs / DAY_MS)} days`, Math.floor(minutes / 60) % 24, "h");
  if (minutes >= 60) return both(`${Math.floor(minutes / 60)} h`, minutes % 60, "min");
  return minutes > 0 ? both(`${minutes} min`, seconds % 60, "s") : `${seconds} s`;
}

/** @type {(time: number) => string} */
const day = (time) => new Date(time + DAY_MS / 2).toLocaleDateString([], { day: "numeric", month: "short" });

const TICK_SECONDS = [5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400, 172_800, 604_800, 1_209_600, 2_419_200];
const TICK_PIXELS = 100;

/**
 * Writes round local times along an axis.
 * @param {HTMLElement} axis
 * @param {Span} span
 * @returns {void}
 */
export function drawTicks(axis, span) {
  const [from, to] = span;
  const least = ((to - from) * TICK_PIXELS) / Math.max(TICK_PIXELS, axis.clientWidth);
  const step = 1000 * (TICK_SECONDS.find((seconds) => seconds * 1000 >= least) ?? 9_676_800);
  const offset = new Date(from).getTimezoneOffset() * 60_000;
  const ticks = [];
  for (let time = Math.ceil((from - offset) / step) * step + offset; time < to; time += step) {
    const tick = make("span", {}, step >= DAY_MS ? day(time) : clock(time, step < 60_000));
    tick.style.left = `${percent(time, span)}%`;
    if (Math.abs(percent(time, span) - 50) < 47) ticks.push(tick);
  }
  axis.replaceChildren(...ticks);
}

/**
 * @param {number} bitRate
 * @returns {string}
 */
export function rate(bitRate) {
  return `${Math.floor(bitRate / 1000)} kbit/s`;
}

/**
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(2))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}
