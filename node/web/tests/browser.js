// Opens the page in headless Chromium, on a channel whose pictures show their second in stripes.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

import { chromium } from "playwright-core";

/** Live video counts from here, and the past from 0. */
export const LIVE = 500;

function findChromium() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const paths = process.env.PATH.split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)));
  return process.env.CHROMIUM ?? paths.find(existsSync);
}

export async function withPage(options, steps) {
  const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 192.0.2.1"];
  const browser = await chromium.launch({ executablePath: findChromium(), args });
  try {
    const [page, faults] = [await browser.newPage({ timezoneId: "UTC", ...options }), []];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error));
    await page.addInitScript(() => {
      const canvas = new OffscreenCanvas(10, 1).getContext("2d", { willReadFrequently: true });
      canvas.imageSmoothingEnabled = false;
      window.second = () => {
        const video = document.querySelector("video");
        if (video.readyState < 2) return -1;
        canvas.drawImage(video, 0, 0, 10, 1);
        const { data } = canvas.getImageData(0, 0, 10, 1);
        return [...Array(10).keys()].reduce((sum, bit) => sum + (data[4 * bit] > 128) * 2 ** bit, 0);
      };
    });
    await steps(page);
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

/** Clicks the scrub bar at a time in Unix seconds. */
export async function scrubTo(page, time) {
  const [least, most] = await page.$eval("#slider", ({ min, max }) => [Number(min), Number(max)]);
  const { x, y, width, height } = await page.locator("#track").boundingBox();
  await page.mouse.click(x + (width * (time - least)) / (most - least), y + height / 2);
}
