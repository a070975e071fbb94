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
    setInterval(() => window.second() > 0 && window.seen.push([window.second(), performance.now() / 1000]), 50);
    document.querySelector("video").playbackRate = 4;
  });
  console.log("stop");
  await page.locator("#player #message", { hasText: "does not answer" }).waitFor();
  await page.waitForFunction(() => document.querySelector("video").readyState < 3);
  const [last] = await page.evaluate(() => {
    document.querySelector("video").playbackRate = 1;
    return (window.seen = window.seen.slice(-1))[0];
  });
  console.log("start");
  await page.locator("#message", { hasText: "does not answer" }).waitFor({ state: "hidden" });
  await shows(page, last + 6);
  const seen = await page.evaluate(() => window.seen);
  const jump = seen.findIndex(([second, time], at) => at > 0 && Math.abs(second - seen[at - 1][0]) > 2 + Math.min(3, time - seen[at - 1][1]));
  assert.equal(jump, -1, `it has shown ${seen[jump - 1]} and then ${seen[jump]}`);
});
