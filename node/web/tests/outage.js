// node outage.js URL START_OF_THE_PAST
// It prints a line when the node is to stop, and another when it is to start again.

import assert from "node:assert/strict";

import { shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];

await withPage({}, async (page) => {
  await page.goto(`${url}/#channel=news&at=${start + 20}`);
  await shows(page, 21, 40);
  await page.click("#full");
  await page.waitForFunction(() => document.fullscreenElement);
  await page.evaluate(() => {
    window.seen = [];
    setInterval(() => window.second() > 0 && window.seen.at(-1) !== window.second() && window.seen.push(window.second()), 50);
    document.querySelector("video").playbackRate = 4;
  });
  console.log("stop");
  await page.locator("#player #message", { hasText: "does not answer" }).waitFor();
  await page.waitForFunction(() => document.querySelector("video").readyState < 3);
  const last = await page.evaluate(() => window.seen.at(-1));
  console.log("start");
  await page.locator("#message", { hasText: "does not answer" }).waitFor({ state: "hidden" });
  await shows(page, last + 6);
  const after = await page.evaluate((last) => window.seen.slice(window.seen.indexOf(last)), last);
  assert(after.every((it, at) => at === 0 || Math.abs(it - after[at - 1]) <= 2), `it has shown ${after}`);
});
