// node truth.js URL START_OF_THE_PAST
// What the player says is what its picture shows.

import assert from "node:assert/strict";

import { LIVE, assertAccessible, shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];
const minute = (second) => new Date(second * 1000).toISOString().slice(0, 16);

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const says = (text) => page.locator("#message", { hasText: text }).waitFor();
  const press = (name) => page.getByRole("button", { name }).click();
  /** Lets the page be drawn anew for longer than the node takes to describe the channel again. */
  const hearTwice = async () => {
    for (let count = 0; count < 2; count++) await page.waitForResponse((it) => /page\/channels\/\w+$/.test(it.url()));
  };
  await page.goto(url);
  await shows(page, LIVE + 16);
  await page.locator("#live[aria-pressed=true]").waitFor();
  await assertAccessible(page);

  await press("Pause");
  await press("Forward 10 seconds");
  await says("no newer video");
  const named = () => Promise.all([page.textContent("#clock"), page.getAttribute("#moment", "href")]);
  const before = await named();
  await hearTwice();
  assert.deepEqual(await named(), before, "the clock runs on in a pause");

  await page.click("#live");
  await page.locator("#live[aria-pressed=true]").waitFor();
  await press("Back 10 seconds");
  await page.locator("#lag", { hasText: "s ago" }).waitFor();
  await page.selectOption("#speed", "1.5");
  await hearTwice();
  assert.deepEqual([await page.inputValue("#speed"), await page.getAttribute("#live", "aria-pressed")], ["1.5", "false"]);
  await page.selectOption("#speed", "1");

  await page.goto(`${url}/#channel=news&at=${start + 20}`);
  await shows(page, 19, 40);
  await press("Pause");
  const paused = await shows(page, 19, 60);
  await page.focus("#speed");
  await page.keyboard.press("ArrowRight");
  await shows(page, paused + 9, paused + 11);
  assert.equal(await page.inputValue("#speed"), "1");

  await page.fill("#date", minute(start - 86_400));
  await says("There is no video of");
  await page.fill("#date", minute(start + 86_400));
  await says("still to come");

  await page.goto(`${url}/#channel=news&at=${start + 195}`);
  await shows(page, 194, 199);
  await page.click("#mark-in");
  await says("are left out");
  await shows(page, LIVE);
  await page.click("#mark-out");
  assert.match(await page.textContent("#download"), /^Download (\d|1\d|2\d) s$/, "the gap has 40 s");
  await press("Clear the marks");
  await page.locator("#download").waitFor({ state: "hidden" });
});
