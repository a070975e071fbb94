// node bookings.js URL

import assert from "node:assert/strict";

import { withPage } from "./browser.js";

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const book = async (title, kind) => {
    await page.locator("#found").getByRole("button", { name: `Record: ${title}` }).click();
    await page.getByLabel("Minutes before").fill("0");
    await page.getByLabel("Minutes after").fill("0");
    await page.getByRole("dialog").getByRole("button", { name: kind, exact: true }).click();
    await page.getByRole("dialog").waitFor({ state: "hidden" });
  };
  await page.goto(process.argv[2]);
  await page.getByText("Guide of all channels").click();
  await page.getByLabel("Search the programmes").fill("late");
  await book("Late", "Record the series");
  await page.getByRole("button", { name: "End the series: Late" }).click();
  await page.locator("#recordings-card").waitFor({ state: "hidden" });

  await page.getByLabel("Search the programmes").fill("quiz");
  await book("<i>Quiz", "Record");
  await page.locator("#recordings").getByRole("link", { name: "<i>Quiz" }).click();
  await page.waitForFunction(() => document.querySelector("#item-video").getVideoPlaybackQuality().totalVideoFrames > 10);
  assert.equal(Math.round(await page.$eval("#item-video", (video) => video.duration)), 20);
});
