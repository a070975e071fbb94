// node months.js URL START_OF_THE_PAST

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { scrubTo, shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const hearsGerman = () => page.waitForResponse((it) => it.ok() && it.url().includes("/sound1/segments/"));
  await page.goto(`${url}/#channel=news&at=${Math.floor(Date.now() / 1000) - 290}`);
  await shows(page, 300, 360);
  await page.waitForFunction(() => document.querySelector("#channels img").naturalWidth > 0);

  await page.fill("#date", new Date((start + 60) * 1000).toISOString().slice(0, 16));
  await shows(page, (await shows(page, 59, 75)) + 2, 119);
  await Promise.all([hearsGerman(), page.selectOption("#sound", { label: "German" })]);
  await page.waitForFunction(() => document.querySelector("video").webkitAudioDecodedByteCount > 0);
  await shows(page, 60, 119);

  await page.click("#play");
  await page.fill("#date", new Date(start * 1000).toISOString().slice(0, 16));
  await shows(page, 0, 1);
  assert(await page.$eval("video", (video) => video.paused), "the date has ended the pause");
  for (let step = 0; step < 7; step++) await page.click("#zoom-in");
  await page.waitForFunction(() => document.querySelector("#slider").max - document.querySelector("#slider").min < 130);
  await scrubTo(page, start + 70);
  await shows(page, 68, 72);
  await page.hover("#slider");
  await page.waitForFunction(() => document.querySelector("#still").naturalWidth > 0);
  await page.click("#mark-in");
  await page.getByRole("button", { name: "Forward 10 seconds" }).click();
  await page.click("#mark-out");
  const [download] = await Promise.all([page.waitForEvent("download"), page.click("#clip")]);
  assert.equal(readFileSync(await download.path()).toString("latin1", 4, 8), "ftyp");
  await page.selectOption("#speed", "2");
  assert.equal(await page.$eval("video", (video) => video.playbackRate), 2);

  await page.click("#tab-search");
  await page.getByLabel("Search titles and spoken words").pressSequentially("film");
  await page.locator("#found").getByRole("link", { name: "<i>Late Film" }).click();
  await shows(page, 90, 119);
  await Promise.all([hearsGerman(), page.reload()]);
  await shows(page, 89, 119);

  await page.getByRole("link", { name: "Kept" }).click();
  await page.waitForFunction(() => document.querySelector("#item-video").getVideoPlaybackQuality().totalVideoFrames > 50);
  assert.equal(await page.inputValue("#item-sound"), "de 1");
});
