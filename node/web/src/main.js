// Shows what the address names, as `#channel=ID&at=UNIX_SECONDS` or `#item=ID`, or else the first.

import { drawChannels } from "./channels.js";
import { Refusal, poll, withToken } from "./data.js";
import { byId, write } from "./dom.js";
import { startGuide } from "./guide.js";
import { drawItem, drawItems, playItem } from "./item.js";
import { drawNetwork } from "./network.js";
import { Player } from "./player.js";
import { startRecordings } from "./recordings.js";

/** @import { Channel, Item, Network, Outline } from "./data.js" */
/** @typedef {{ id: string, player?: Player, end: AbortController }} View */

const PERIOD_MS = 2000;
const GRID_PERIOD_MS = 500;

/** @type {Outline[] | undefined} */
let channels;
/** @type {Item[]} */
let items = [];
/** @type {View | undefined} */
let open;

/**
 * Shows a channel, an item, or a sentence in their place.
 * @param {"channel" | "item" | "empty"} part
 * @param {string} text
 * @returns {void}
 */
function show(part, text) {
  for (const id of ["channel", "item", "empty"]) byId(id).hidden = id !== part;
  if (part === "empty") write("empty", text);
  else document.title = `${text} · Hindcast`;
  drawLists();
}

/** @returns {void} */
function drawLists() {
  drawChannels(channels ?? [], open?.id ?? null);
  drawItems(items, open?.id ?? null);
}

/**
 * @param {unknown} error
 * @returns {void}
 */
function showRefusal(error) {
  if (error instanceof Refusal) show("empty", error.message);
}

/**
 * @param {string} id
 * @returns {View}
 */
function replaceView(id) {
  open?.end.abort();
  scrollTo(0, 0);
  return (open = { id, end: new AbortController() });
}

/**
 * @param {string} name
 * @param {number | null} start
 * @returns {void}
 */
function openChannel(name, start) {
  const view = replaceView(name);
  const [path, signal] = [`channels/${encodeURIComponent(name)}`, view.end.signal];
  let isLive = false;
  /** @type {(channel: Channel) => void} */
  const update = (channel) => {
    [view.id, isLive] = [channel.id, channel.live];
    show("channel", channel.name);
    if (view.player) view.player.update(channel);
    else view.player = new Player(channel, start, signal);
  };
  poll(path, PERIOD_MS, signal, update, showRefusal);
  poll(`${path}/network`, PERIOD_MS, signal, (/** @type {Network} */ network) => drawNetwork(network, isLive));
}

/**
 * @param {string} name
 * @param {number} start In milliseconds from the item's beginning.
 * @returns {void}
 */
function openItem(name, start) {
  const view = replaceView(name);
  let isPlaying = false;
  /** @type {(item: Item) => void} */
  const update = (item) => {
    view.id = item.id;
    show("item", item.title);
    drawItem(item);
    if (!isPlaying) playItem(item, start / 1000, view.end.signal);
    isPlaying = true;
  };
  poll(`items/${encodeURIComponent(name)}`, GRID_PERIOD_MS, view.end.signal, update, showRefusal);
}

/** @returns {void} */
function route() {
  const address = new URLSearchParams(location.hash.slice(1));
  const [item, start] = [address.get("item"), Number(address.get("at")) * 1000 || null];
  const name = address.get("channel") ?? (channels?.find((channel) => channel.live) ?? channels?.[0])?.id;
  if (item !== null) openItem(item, start ?? 0);
  else if (name !== undefined && open?.player && open.id === name) open.player.seek(start);
  else if (name !== undefined) openChannel(name, start);
  // Playing an item makes the node fetch it, so that waits for a click.
  else if (items.length > 0) show("empty", "Choose something to watch.");
  else if (channels) show("empty", "This node has no channels yet. Make one with “hindcast publish”, or add one with “hindcast join”.");
}

/** @returns {void} */
function onLists() {
  byId("offline").hidden = true;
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
addEventListener("hashchange", route);
route();
poll("channels", PERIOD_MS, signal, (/** @type {Outline[]} */ list) => ((channels = list), onLists()), () => (byId("offline").hidden = false));
byId("search").oninput = search;
search();
startGuide();
startRecordings(signal);
byId("lineup", HTMLAnchorElement).href = withToken("playlist.m3u");
