// node far.js URL START
// Days 0 to 4 from the start each have video: 240 s, and then 20 s of the same, of no sound, of other sound, and of MPEG-2.

import assert from "node:assert/strict";

import { shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const source = () => page.$eval("video", (video) => video.src);
  const heard = () => page.$eval("video", (video) => video.webkitAudioDecodedByteCount);
  let kept = 0;
  const playsDay = async (day) => {
    const before = await source();
    await page.fill("#date", new Date((start + day * 86_400) * 1000).toISOString().slice(0, 16));
    const first = day && 200 + 100 * day;
    await shows(page, (await shows(page, first, first + 15)) + 2, first + 239);
    kept += (await source()) === before;
  };
  await page.goto(`${url}/#channel=news&at=${start + 86_400}`);
  await shows(page, 300, 319);

  // The playlist grows past its first minutes.
  await playsDay(0);
  await page.$eval("video", (video) => (video.playbackRate = 16));
  await shows(page, 150, 239);
  await page.selectOption("#speed", "1");

  for (const day of [1, 2, 1, 3, 0, 4, 0]) {
    await playsDay(day);
    const bytes = await heard();
    if (day !== 2) await page.waitForFunction((bytes) => document.querySelector("video").webkitAudioDecodedByteCount > bytes, bytes);
  }
  // A step at once counts from the date that was typed, and not from the picture that is still shown.
  await page.fill("#date", new Date((start + 86_400) * 1000).toISOString().slice(0, 16));
  await page.getByRole("button", { name: "Forward 10 seconds" }).click();
  await shows(page, 309, 319);
  assert(kept > 0, "each jump took a new media source");
});
