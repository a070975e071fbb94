// Opens the page in a headless browser, on a channel whose pictures show their second in stripes.
// That is Chromium, or the program that FIREFOX names. WITHOUT_HLS_JS leaves the page to its own player.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

import axe from "axe-core";

// Today's Playwright sends commands that Firefox's long-term release does not know.
const { chromium, firefox } = await import(process.env.FIREFOX ? process.env.OLDER_PLAYWRIGHT : "playwright-core");

/** Live video counts from here, and the past from 0. */
export const LIVE = 500;

function findChromium() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const paths = process.env.PATH.split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)));
  return process.env.CHROMIUM ?? paths.find(existsSync);
}

/** As in a build without npm. */
export async function withoutHlsJs(page) {
  await page.route("**/hls.js", (route) => route.fulfill({ contentType: "text/javascript", body: "" }));
}

/** A line for each request for video that begins or ends. */
function noteRequests(page) {
  const lines = [];
  const note = (url, what) => /m3u8|segments/.test(url) && lines.push(`${new Date().toISOString()} ${what} ${url.replace(/.*?[0-9a-f]{64}/, "")}`);
  page.on("request", (it) => note(it.url(), "asked"));
  page.on("response", (it) => note(it.url(), it.status()));
  page.on("requestfailed", (it) => note(it.url(), "dropped"));
  return lines;
}

function describe(page) {
  const state = ({ currentTime, paused, seeking, readyState, error, buffered }) => {
    const ranges = Array.from({ length: buffered.length }, (_, at) => [buffered.start(at), buffered.end(at)]);
    return JSON.stringify({ says: document.querySelector("#message-text").textContent, currentTime, paused, seeking, readyState, error: error?.message, ranges });
  };
  return page.$eval("video", state).catch(String);
}

export async function withPage(options, steps) {
  const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 192.0.2.1"];
  const firefoxUserPrefs = { "media.autoplay.default": 0, "network.dns.forceResolve": "127.0.0.1", "network.proxy.type": 0 };
  const browser = process.env.FIREFOX
    ? await firefox.launch({ channel: "moz-firefox", executablePath: process.env.FIREFOX, firefoxUserPrefs })
    : await chromium.launch({ executablePath: findChromium(), args });
  try {
    const [page, faults] = [await browser.newPage({ timezoneId: "UTC", ...options }), []];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error));
    if (process.env.WITHOUT_HLS_JS) await withoutHlsJs(page);
    await page.addInitScript(() => {
      const canvas = new OffscreenCanvas(10, 1).getContext("2d", { willReadFrequently: true });
      canvas.imageSmoothingEnabled = false;
      window.second = (video = document.querySelector("video")) => {
        if (video.readyState < 2) return -1;
        canvas.drawImage(video, 0, 0, 10, 1);
        const { data } = canvas.getImageData(0, 0, 10, 1);
        return [...Array(10).keys()].reduce((sum, bit) => sum + (data[4 * bit] > 128) * 2 ** bit, 0);
      };
    });
    const requests = noteRequests(page);
    await steps(page).catch(async (error) => {
      console.error(`${error.message}\n${await describe(page)}\n${requests.slice(-10).join("\n")}`);
      throw error;
    });
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}

/** Waits until the picture shows a second within bounds, and returns it. */
export async function shows(page, least, most = 999) {
  for (const deadline = Date.now() + 60_000; ; await page.waitForTimeout(20)) {
    const second = await page.evaluate(() => window.second());
    if (least <= second && second <= most) return second;
    assert(Date.now() < deadline, `the picture shows ${second}, not ${least} to ${most}`);
  }
}

/** Fails on what axe-core finds serious in the view that is open. Subtitles are the channel's to give. */
export async function assertAccessible(page) {
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => window.axe.run({ preload: false, rules: { "video-caption": { enabled: false } } }));
  const serious = violations.filter((it) => ["serious", "critical"].includes(it.impact));
  assert.deepEqual(serious.map((it) => `${it.id}: ${it.nodes.slice(0, 4).map((node) => node.target)}`), []);
}

/** Clicks the scrub bar at a time in Unix seconds. */
export async function scrubTo(page, time) {
  const [least, most] = await page.$eval("#slider", ({ min, max }) => [Number(min), Number(max)]);
  const { x, y, width, height } = await page.locator("#track").boundingBox();
  await page.mouse.click(x + (width * (time - least)) / (most - least), y + height / 2);
}

/** Has `window.samples()` give the last 0.7 s of the page's sound. */
export async function listen(page) {
  await page.locator("h1").click();
  await page.$eval("video", (video) => {
    const context = new AudioContext({ sampleRate: 48_000 });
    const analyser = new AnalyserNode(context, { fftSize: 32_768 });
    context.createMediaElementSource(video).connect(analyser).connect(context.destination);
    video.muted = false;
    window.samples = () => {
      const samples = new Float32Array(analyser.fftSize);
      analyser.getFloatTimeDomainData(samples);
      return samples;
    };
  });
}

/** Returns the milliseconds from a click on the scrub bar until the picture shows a number, give or take 2. */
export async function timeSeek(page, time, numberAt) {
  await page.evaluate(() => {
    window.shown = [];
    addEventListener("pointerup", () => (window.clicked = performance.now()), { capture: true, once: true });
    document.querySelector("#slider").addEventListener("change", ({ target }) => (window.chosen = target.valueAsNumber), { once: true });
    const [video, note] = [document.querySelector("video"), () => window.shown.push([window.second(), performance.now()])];
    const check = () => (note(), video.requestVideoFrameCallback(check));
    // Where frames are seconds apart, the first can be shown before it can be read.
    if (!window.isWatching) (check(), setInterval(note, 10));
    window.isWatching = true;
  });
  await scrubTo(page, time);
  const number = numberAt(await page.evaluate(() => window.chosen));
  const found = await page.waitForFunction((number) => window.shown.find(([shown]) => Math.abs(shown - number) <= 2)?.[1] - window.clicked, number, { polling: 100 });
  return found.jsonValue();
}
