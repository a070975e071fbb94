// node views.js URL START_OF_THE_PAST
// Two channels of two groups. `news` has subtitles, and `late` a break from 6 s to 40 s.

import assert from "node:assert/strict";

import { assertAccessible, shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];

await withPage({ viewport: { width: 375, height: 740 }, hasTouch: true, isMobile: true }, async (page) => {
  const look = async () => {
    await assertAccessible(page);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);
  };
  await page.goto(`${url}/#search=harbour`);
  await page.locator("#hits-note", { hasText: "more than these 30" }).waitFor();
  await page.getByRole("button", { name: "Show more" }).tap();
  await page.waitForFunction(() => document.querySelectorAll("#hits li").length === 40 && document.querySelector("#hits img").naturalWidth > 0);
  await look();
  await page.getByRole("link", { name: "<b>Harbour 20", exact: true }).tap();
  await shows(page, 38, 50);
  await page.getByRole("button", { name: "Pause" }).tap();
  await page.locator("#said").getByRole("button", { name: "<b>Harbour 5", exact: true }).tap();
  await shows(page, 9, 20);
  await look();

  await page.click("#tab-guide");
  await page.locator("#lines").getByRole("link", { name: "Weather" }).waitFor({ state: "attached" });
  await look();
  await page.getByRole("button", { name: "Later" }).tap();
  await page.locator("#now[aria-pressed=false]").tap();
  await page.goto(`${url}/#channel=news&at=${start}`);
  for (let count = 0; count < 2; count++) {
    await shows(page, 4, 39);
    await page.getByRole("button", { name: "From the start: Weather" }).tap();
    await shows(page, 0, 3);
    assert((await page.locator("#video").boundingBox()).y >= 0, "the picture is out of sight");
  }

  await page.getByLabel("Filter the channels").first().fill("LÁT");
  await page.waitForFunction(() => document.querySelectorAll("#channels li").length === 1);
  await page.goto(`${url}/#channel=late&at=${start + 7}`);
  await page.locator("#events .is-splice").waitFor({ state: "attached" });
  await page.getByRole("button", { name: "Skip the break" }).tap();
  await shows(page, 339, 350);

  await page.getByRole("button", { name: "Favourite: late" }).tap();
  await page.goto("about:blank");
  await page.goto(url);
  await page.locator("#channels li:first-child .star[aria-pressed=true]").waitFor();
  await page.getByRole("button", { name: "Favourite: news" }).tap();
  await page.click("#tab-wall");
  await page.locator("#tiles .note", { hasText: "Off air" }).nth(1).waitFor();
  await page.fill("#wall-date", new Date((start + 60) * 1000).toISOString().slice(0, 16));
  const seconds = () => page.$$eval("#tiles video", (all) => all.map((it) => window.second(it) % 300));
  const together = (least, most) => page.waitForFunction(([least, most]) => [...document.querySelectorAll("#tiles video")].every((it) => window.second(it) % 300 >= least && window.second(it) % 300 <= most), [least, most]);
  await together(61, 99);
  await page.click("#wall-play");
  await page.getByRole("button", { name: "Back 1 minute" }).tap();
  await together(0, 45);
  const [one, other] = await seconds();
  assert(Math.abs(one - other) <= 1, `the wall shows ${one} and ${other}`);
  await look();
});
