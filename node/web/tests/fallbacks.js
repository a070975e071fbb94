// node fallbacks.js URL START_OF_THE_PAST

import assert from "node:assert/strict";

import { LIVE, scrubTo, shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];
const phone = { viewport: { width: 375, height: 740 }, hasTouch: true, isMobile: true };

await withPage(phone, async (page) => {
  await page.goto(url);
  await shows(page, LIVE);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);
  await page.getByRole("link", { name: "<b>old" }).tap();
  await shows(page, (await shows(page, 300, 319)) + 1, 320);
});

await withPage(phone, async (page) => {
  await page.route("**/hls*.js", (route) => route.abort());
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
