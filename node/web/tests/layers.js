// node layers.js URL

import assert from "node:assert/strict";

import { withPage } from "./browser.js";

await withPage({}, async (page) => {
  // Each unit comes with other layers than the one before.
  await page.route(/\d+\.m4s/, (route) => {
    const url = new URL(route.request().url());
    url.searchParams.set("layers", [4, 1, 3, 2][Number(url.pathname.match(/(\d+)\.m4s/)[1]) % 4]);
    url.searchParams.set("player", url.searchParams.get("layers"));
    return route.continue({ url: url.href });
  });
  await page.goto(process.argv[2]);
  await page.$eval("#item-video", (video) => {
    window.sizes = [];
    video.onresize = () => window.sizes.push({ picture: video.videoHeight, box: video.clientHeight });
  });
  await page.getByRole("link", { name: "<i>film" }).click();
  const reaches = (second) =>
    page.waitForFunction((second) => document.querySelector("#item-video").currentTime > second, second);
  await reaches(11);
  const sizes = await page.evaluate(() => window.sizes);
  assert.deepEqual(sizes.slice(0, 5).map((size) => size.picture), [92, 46, 92, 46, 92]);
  assert.equal(new Set(sizes.map((size) => size.box)).size, 1);
  await page.$eval("#item-video", (video) => (video.currentTime = 18.5));
  await page.waitForFunction(() => document.querySelector("#item-video").ended);
  assert.equal(await page.getByRole("img", { name: "8 of 8 units are here" }).count(), 4);
});
