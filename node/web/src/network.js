// The operator's view: the recorders, the channels with their feeds, and who holds what.

import { action, agree, sentence, tell, why } from "./ask.js";
import { Refusal, isSignedIn, json, operate, poll, signIn } from "./data.js";
import { byId, clock, fill, length, make, size, write } from "./dom.js";
import { drawMap } from "./map.js";
import { onSubmit, openSetup, windowOf } from "./setup.js";

/** @import { Member, Network, Status } from "./data.js" */

const PERIOD_MS = 3000;
/** Of more channels, those with trouble are listed first, and the rest by a filter. */
const LISTED = 50;
/** @type {Record<string, string>} */
const FEEDS = { waiting: "Waits for its feed", recording: "Recording", standby: "Stands by", silent: "Its feed is silent", ended: "Its feed has ended", idle: "Not tuned" };

/** @type {(all: string[]) => HTMLElement[]} */
const remarks = (all) => all.map((it) => make("small", { className: "remark" }, sentence(it)));

/**
 * @param {Member} member
 * @returns {string[]}
 */
function facts({ peer_id, state, is_own, version, zone, disks, stored_bytes, room_bytes, clock_ahead_ms, seen_ms, awaited_until_ms }) {
  const apart = Math.abs(clock_ahead_ms ?? 0) >= 1000 && `its clock is ${length(Math.abs(clock_ahead_ms ?? 0))} ${(clock_ahead_ms ?? 0) > 0 ? "ahead" : "behind"}`;
  const all = [sentence(state).slice(0, -1), is_own && "this node", seen_ms && `last heard ${clock(seen_ms, false)}`, awaited_until_ms && `its old video waits until ${clock(awaited_until_ms, false)}`];
  const kept = version ? [`version ${version}`, zone && `zone ${zone}`, `${size(stored_bytes)} of video on ${disks} ${disks === 1 ? "disk" : "disks"}`, `${size(room_bytes)} free`] : [];
  return [...all, ...kept, apart, `…${peer_id.slice(-6)}`].filter((it) => typeof it === "string");
}

/**
 * @param {Member[]} members
 * @returns {void}
 */
function drawMembers(members) {
  /** @type {(member: Member) => HTMLElement} */
  const row = (member) => {
    const { name, peer_id, warnings, clock_ahead_ms } = member;
    const retire = action(async () => {
      if (!(await agree(`Is “${name}” gone for good? What the other recorders have of its video is then copied at once. What it alone had cannot be.`, "Retire"))) return;
      await operate(`cluster/${peer_id}/retire`, json({}));
      tell([`Retired “${name}”.`]);
    });
    const button = clock_ahead_ms === null ? make("button", { ariaLabel: `Retire: ${name}`, onclick: retire }, "Retire") : "";
    return make("li", {}, make("span", {}, make("b", { title: peer_id }, name), make("small", { className: "quiet" }, facts(member).join(" · ")), ...remarks(warnings)), button);
  };
  fill(byId("members"), members, row, (it) => [it.name, facts(it), it.warnings]);
}

/**
 * @param {Status["channels"][0]} channel
 * @returns {void}
 */
function offerWindow({ name, window_ms }) {
  const dialog = byId("window", HTMLDialogElement);
  write("window-title", `How long “${name}” is kept`);
  write("window-now", `That is now ${length(window_ms)}. With a shorter window, the older video no longer plays, and is deleted later.`);
  byId("window-close").onclick = () => dialog.close();
  onSubmit("window-form", async (fields) => {
    /** @type {{ notices?: string[] }} */
    const { notices = [] } = await operate("channel", json({ name, window_ms: windowOf(fields) }));
    dialog.close();
    tell([`“${name}” is kept for ${length(windowOf(fields))}.`, ...notices], action(() => operate("channel", json({ name, window_ms }))));
  });
  dialog.showModal();
}

/**
 * @param {Status} status
 * @param {(id: string) => void} showMap
 * @returns {void}
 */
function drawChannels({ channels, asleep }, showMap) {
  const words = byId("channel-filter", HTMLInputElement).value.toLowerCase();
  const all = channels.filter((it) => it.name.toLowerCase().includes(words)).map((channel) => {
    const { feed, live, recorders, replicas, window_ms, access, warnings } = channel;
    const state = feed ? (FEEDS[feed.state] ?? feed.state) : live ? "On air" : "Off air";
    const about = [state, feed?.source, `kept for ${length(window_ms)}`, `${Math.min(recorders, replicas)} of ${replicas} copies`, access].filter(Boolean).join(" · ");
    const problem = feed?.problem && !warnings.some((it) => it.includes(feed.problem ?? "")) ? [feed.problem] : [];
    return { channel, about, troubles: [...problem, ...warnings] };
  });
  all.sort((one, other) => Math.sign(other.troubles.length) - Math.sign(one.troubles.length));
  /** @type {(listed: (typeof all)[0]) => HTMLElement} */
  const row = ({ channel, about, troubles }) => {
    /** @type {(text: string, onclick: () => void) => HTMLElement} */
    const button = (text, onclick) => make("button", { ariaLabel: `${text}: ${channel.name}`, onclick }, text);
    const text = make("span", {}, make("a", { href: `#channel=${channel.id}` }, channel.name), make("small", { className: "quiet" }, about), ...remarks(troubles));
    return make("li", {}, text, button("Map", () => showMap(channel.id)), button("Change the window", () => offerWindow(channel)));
  };
  fill(byId("feeds"), all.slice(0, LISTED), row, (it) => [it.channel.id, it.about, it.troubles]);
  byId("channel-filter").hidden = channels.length < 8;
  const rest = [all.length > LISTED && `${all.length - LISTED} more are found by the filter.`, asleep > 0 && `${asleep} are asleep until they are watched.`];
  write("feeds-note", channels.length + asleep === 0 ? "There is no channel yet. Add a channel or a list below." : rest.filter(Boolean).join(" "));
}

/**
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
function run(signal) {
  /** @type {Status | undefined} */
  let status;
  let [names, mapped] = [new Map(), new AbortController()];
  /** @type {(id: string) => void} */
  const showMap = (id) => {
    mapped.abort();
    mapped = new AbortController();
    /** @type {(network: Network) => void} */
    const draw = (network) => {
      const [channel, isNew] = [status?.channels.find((it) => it.id === id), !byId("map-place").hasChildNodes()];
      byId("map-place").append(...(isNew ? [byId("network")] : []));
      drawMap(network, channel?.live ?? false, names);
      write("map-title", `Who holds what of “${channel?.name}”`);
      if (isNew) byId("network").scrollIntoView({ block: "nearest" });
    };
    poll(`channels/${id}/network`, PERIOD_MS, AbortSignal.any([signal, mapped.signal]), draw, (error) => write("health", why(error)));
  };
  const draw = () => status && drawChannels(status, showMap);
  /** @type {(error: unknown) => void} */
  const fail = (error) => {
    if (error instanceof Refusal && error.status === 401) (signIn(null), dispatchEvent(new HashChangeEvent("hashchange")));
    else write("members-note", why(error));
  };
  byId("channel-filter").oninput = draw;
  poll(() => operate("status"), PERIOD_MS, signal, (/** @type {Status} */ it) => ((status = it), draw(), write("members-note", it.notes.map(sentence).join(" "))), fail);
  poll(() => operate("cluster"), PERIOD_MS, signal, (/** @type {Member[]} */ all) => ((names = new Map(all.map((it) => [it.peer_id, it.name]))), drawMembers(all)), fail);
  openSetup(signal);
}

/**
 * @param {AbortSignal} signal Ends it.
 * @returns {void}
 */
export function openNetwork(signal) {
  const reopen = () => dispatchEvent(new HashChangeEvent("hashchange"));
  [byId("sign-in").hidden, byId("operator").hidden] = [isSignedIn(), !isSignedIn()];
  byId("sign-out").onclick = () => (signIn(null), reopen());
  onSubmit("sign-in", async (fields) => {
    signIn(String(fields.get("token")).trim());
    await operate("status").catch((error) => (signIn(null), Promise.reject(error)));
    reopen();
  });
  signal.addEventListener("abort", () => (byId("view-watch").append(byId("network")), write("map-title", "Who holds what")));
  if (isSignedIn()) run(signal);
}
