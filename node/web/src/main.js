// Shows the view that the address names: `#channel=ID&at=UNIX_SECONDS`, `#item=ID&at=SECONDS`, `#wall=ID,ID`, `#guide`,
// `#recordings`, `#search=WORDS` or `#network`. Any other shows the first channel.

import { why } from "./ask.js";
import { RECORDINGS, noteRecordings } from "./booking.js";
import { drawChannels, listed, startChannels } from "./channels.js";
import { Refusal, poll, withToken } from "./data.js";
import { byId, write } from "./dom.js";
import { openGuide } from "./guide.js";
import { drawItem, drawItems, playItem } from "./item.js";
import { drawMap } from "./map.js";
import { openNetwork } from "./network.js";
import { Player } from "./player.js";
import { openRecordings } from "./recordings.js";
import { openSearch } from "./search.js";
import { openWall } from "./wall.js";

/** @import { Channel, Item, Network, Outline } from "./data.js" */
/** @typedef {{ id: string, player?: Player, end: AbortController }} View */

const PERIOD_MS = 2000;
const GRID_PERIOD_MS = 500;
const VIEWS = ["watch", "wall", "guide", "recordings", "search", "network", "token"];

/** @type {Outline[] | undefined} */
let channels;
/** @type {Item[]} */
let items = [];
/** Undefined while the address needs the lists. @type {View | undefined} */
let open;

/**
 * @param {string} name
 * @param {string} [id] That of its channel or its item.
 * @returns {View}
 */
function replaceView(name, id = "") {
  open?.end.abort();
  byId("told").hidden = true;
  for (const it of VIEWS) byId(`view-${it}`).hidden = it !== name;
  for (const tab of byId("tabs").children) tab.ariaCurrent = tab.id === `tab-${name}` ? "page" : null;
  document.title = `${name.replace(/^./, (it) => it.toUpperCase())} · Hindcast`;
  return (open = { id, end: new AbortController() });
}

/**
 * Shows a channel, an item, or a sentence in their place.
 * @param {"channel" | "item" | "empty" | "first"} part
 * @param {string} [text]
 * @returns {void}
 */
function show(part, text = "") {
  for (const id of ["channel", "item", "empty", "first"]) byId(id).hidden = id !== part;
  if (part === "empty") write("empty", text);
  else if (text) document.title = `${text} · Hindcast`;
  drawLists();
}

/** @returns {void} */
function drawLists() {
  if (byId("view-watch").hidden) return;
  drawChannels(channels ?? [], open?.id ?? null);
  drawItems(items, open?.id ?? null);
}

/**
 * @param {unknown} error
 * @returns {boolean} Whether it was for want of a token.
 */
function askForToken(error) {
  const isWanted = error instanceof Refusal && error.status === 401;
  if (!isWanted || !byId("view-token").hidden) return isWanted;
  replaceView("token");
  write("token-note", new URLSearchParams(location.search).has("token") ? "That token is wrong, or is no longer good." : "");
  byId("token").focus();
  return true;
}

/**
 * @param {string} name
 * @param {number | null} start
 * @returns {void}
 */
function openChannel(name, start) {
  const view = replaceView("watch", name);
  const [path, signal] = [`channels/${encodeURIComponent(name)}`, view.end.signal];
  let isLive = false;
  /** @type {(channel: Channel) => void} */
  const update = (channel) => {
    [view.id, isLive] = [channel.id, channel.live];
    byId("tab-watch", HTMLAnchorElement).href = `#channel=${channel.id}`;
    show("channel", channel.name);
    if (view.player) view.player.update(channel);
    else view.player = new Player(channel, start, signal);
  };
  show("empty", "Opening…");
  poll(path, PERIOD_MS, signal, update, (error) => askForToken(error) || (view.player ? view.player.lose(why(error)) : show("empty", why(error))));
  poll(`${path}/network`, PERIOD_MS, signal, (/** @type {Network} */ network) => drawMap(network, isLive), () => write("health", ""));
}

/**
 * @param {string} name
 * @param {number} start In milliseconds from the item's beginning.
 * @returns {void}
 */
function openItem(name, start) {
  const view = replaceView("watch", name);
  let isPlaying = false;
  /** @type {(item: Item) => void} */
  const update = (item) => {
    view.id = item.id;
    show("item", item.title);
    drawItem(item);
    if (!isPlaying) playItem(item, start / 1000, view.end.signal);
    isPlaying = true;
  };
  show("empty", "Opening…");
  poll(`items/${encodeURIComponent(name)}`, GRID_PERIOD_MS, view.end.signal, update, (error) => askForToken(error) || (error instanceof Refusal && show("empty", why(error))));
}

/** @returns {void} */
function route() {
  const address = new URLSearchParams(location.hash.slice(1));
  const [item, wall, start] = [address.get("item"), address.get("wall"), Number(address.get("at")) * 1000 || null];
  const name = address.get("channel") ?? (channels?.find((channel) => channel.live) ?? channels?.[0])?.id;
  /** @type {(name: string) => AbortSignal} */
  const view = (name) => replaceView(name).end.signal;
  scrollTo(0, 0);
  if (address.has("guide")) openGuide(view("guide"));
  else if (address.has("recordings")) openRecordings(view("recordings"));
  else if (address.has("search")) openSearch(address.get("search") ?? "", view("search"));
  else if (address.has("network")) openNetwork(view("network"));
  else if (wall || (wall !== null && channels?.length)) openWall(wall ? wall.split(",") : listed(channels ?? []), view("wall"));
  else if (item !== null) openItem(item, start ?? 0);
  else if (name !== undefined && open?.player && open.id === name) open.player.seek(start);
  else if (name !== undefined) openChannel(name, start);
  else {
    replaceView("watch");
    open = undefined;
    // Playing an item makes the node fetch it, so that waits for a click.
    if (channels && items.length === 0) show("first");
    else show("empty", channels ? "Choose something to watch." : "Opening…");
  }
}

/** @returns {void} */
function onLists() {
  if (!open) route();
  drawLists();
}

let searching = new AbortController();

/** @returns {void} */
function search() {
  searching.abort();
  searching = new AbortController();
  const path = `items?search=${encodeURIComponent(byId("search", HTMLInputElement).value)}`;
  poll(path, 2 * PERIOD_MS, searching.signal, (/** @type {Item[]} */ list) => ((items = list), onLists()));
}

const { signal } = new AbortController();
byId("skip").onclick = () => byId(byId("item").hidden ? "play" : "item-video").focus();
byId("view-token").onsubmit = (event) => {
  event.preventDefault();
  location.search = `token=${encodeURIComponent(byId("token", HTMLInputElement).value.trim())}`;
};
addEventListener("hashchange", route);
// A link to the address that is open already changes nothing by itself.
addEventListener("click", ({ target, defaultPrevented }) => !defaultPrevented && target instanceof Element && target.closest("a")?.href === location.href && route());
startChannels(drawLists);
route();
poll(
  "channels",
  PERIOD_MS,
  signal,
  (/** @type {Outline[]} */ list) => ((channels = list), write("offline", ""), onLists()),
  (error) => write("offline", askForToken(error) ? "" : `${why(error)} Trying again…`),
);
poll(RECORDINGS, 2 * PERIOD_MS, signal, noteRecordings);
byId("search").oninput = search;
search();
byId("lineup", HTMLAnchorElement).href = withToken("playlist.m3u");
