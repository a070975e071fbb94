// Shows the channel that the address names, as `#channel=ID&at=UNIX_SECONDS`, or else the first.

import { drawChannels } from "./channels.js";
import { Refusal, poll } from "./data.js";
import { byId, write } from "./dom.js";
import { drawNetwork } from "./network.js";
import { Player } from "./player.js";

/** @import { Channel, Network, Outline } from "./data.js" */

const PERIOD_MS = 2000;

/** @type {Outline[]} */
let channels = [];
/** @type {{ name: string, id: string, player?: Player, end: AbortController } | undefined} */
let open;

/**
 * Shows a sentence in place of a channel, or with none the channel.
 * @param {string} text
 * @returns {void}
 */
function showInstead(text) {
  write("empty", text);
  byId("empty").hidden = text === "";
  byId("channel").hidden = text !== "";
}

/**
 * @param {string} name
 * @param {number | null} start
 * @returns {void}
 */
function openChannel(name, start) {
  open?.end.abort();
  scrollTo(0, 0);
  /** @type {NonNullable<typeof open>} */
  const view = (open = { name, id: name, end: new AbortController() });
  const [path, signal] = [`channels/${encodeURIComponent(name)}`, view.end.signal];
  let isLive = false;
  /** @type {(channel: Channel) => void} */
  const show = (channel) => {
    showInstead("");
    [view.id, isLive, document.title] = [channel.id, channel.live, `${channel.name} · Hindcast`];
    if (view.player) view.player.update(channel);
    else view.player = new Player(channel, start, signal);
    drawChannels(channels, view.id);
  };
  poll(path, PERIOD_MS, signal, show, (error) => error instanceof Refusal && showInstead(error.message));
  poll(`${path}/network`, PERIOD_MS, signal, (/** @type {Network} */ network) => drawNetwork(network, isLive));
}

/** @returns {void} */
function route() {
  const address = new URLSearchParams(location.hash.slice(1));
  const name = address.get("channel") ?? (channels.find((channel) => channel.live) ?? channels[0])?.id;
  const start = Number(address.get("at")) * 1000 || null;
  if (name === undefined) showInstead("This node has no channels yet. Make one with “hindcast publish”, or add one with “hindcast join”.");
  else if (open?.player && open.id === name) open.player.seek(start);
  else openChannel(name, start);
}

/**
 * @param {Outline[]} list
 * @returns {void}
 */
function showChannels(list) {
  [channels, byId("offline").hidden] = [list, true];
  if (!open) route();
  drawChannels(channels, open?.id ?? null);
}

byId("skip").onclick = () => byId("play").focus();
addEventListener("hashchange", route);
if (location.hash) route();
poll("channels", PERIOD_MS, new AbortController().signal, showChannels, () => (byId("offline").hidden = false));
