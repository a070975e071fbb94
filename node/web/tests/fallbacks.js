// node fallbacks.js URL START_OF_THE_PAST URL_OF_A_NODE_THAT_CONVERTS_NOTHING

import assert from "node:assert/strict";

import { LIVE, scrubTo, shows, withPage, withoutHlsJs } from "./browser.js";

const [url, start, busy] = [process.argv[2], Number(process.argv[3]), process.argv[4]];
const phone = { viewport: { width: 375, height: 740 }, hasTouch: true, isMobile: true };

await withPage(phone, async (page) => {
  await page.goto(url);
  await shows(page, LIVE);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);
  // H.264 is followed by MPEG-2, and the page turns to renditions as soon as it has read ahead into that.
  await Promise.all([page.waitForRequest(/browser\.m3u8/), page.getByRole("link", { name: "<b>old" }).tap()]);
  await shows(page, 260, 298);
  await scrubTo(page, start - 57);
  await shows(page, (await shows(page, 300, 319)) + 1, 320);
  const isToldWhy = () => page.locator("#message", { hasText: "all places are taken" }).waitFor();
  await page.goto(busy);
  await isToldWhy();

  await withoutHlsJs(page);
  await page.reload();
  await isToldWhy();
  await page.goto(url);
  await shows(page, (await shows(page, LIVE)) + 3);
  assert.match(await page.$eval("video", (video) => video.src), /^blob:/);
  await scrubTo(page, start + 50);
  await shows(page, (await shows(page, 46, 54)) + 3, 70);
  assert(await page.$eval("video", (video) => video.webkitAudioDecodedByteCount > 0));
  await page.getByRole("link", { name: "Kept" }).tap();
  await page.waitForFunction(() => document.querySelector("#item-video").currentTime > 1);
  await page.$eval("#item-video", (video) => (video.currentTime = 38));
  await page.waitForFunction(() => document.querySelector("#item-video").ended);
});

await withPage(phone, async (page) => {
  await page.addInitScript(() => delete window.MediaSource);
  await page.goto(url);
  if (!(await page.$eval("video", (video) => video.canPlayType("application/vnd.apple.mpegurl")))) {
    await page.locator("#vlc").waitFor();
    const list = await page.request.get(await page.locator("#vlc").evaluate((anchor) => anchor.href));
    return assert.equal((await list.text()).match(/mpegts/g).length, 1);
  }
  await shows(page, LIVE);
  await scrubTo(page, start + 50);
  await shows(page, 44, 56);
});
