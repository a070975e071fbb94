// node rewind.js URL START_OF_THE_PAST PID_OF_A_RECORDER

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { LIVE, scrubTo, shows, withPage } from "./browser.js";

const [url, start, recorder] = [process.argv[2], ...process.argv.slice(3).map(Number)];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  await page.goto(url);
  const first = await shows(page, LIVE);
  await shows(page, first + 1);
  await page.locator("#live[aria-pressed=true]").waitFor();
  await page.locator("#channels", { hasText: "<img src=x>Evening News" }).waitFor();
  assert.equal(await page.locator("img[src=x]").count(), 0);
  assert.equal(await page.locator("#spans i").count(), 2, "the time off air is a gap");
  await page.locator("#map .lane").nth(4).waitFor();

  process.kill(recorder, "SIGKILL");
  await scrubTo(page, start + 50);
  await shows(page, (await shows(page, 48, 53)) + 1, 99);
  await page.locator("#health.short").waitFor();

  await page.keyboard.press(" ");
  await page.getByRole("button", { name: "Play", exact: true }).waitFor();
  const [held, lag] = [await shows(page, 48, 99), await page.textContent("#lag")];
  await page.locator("#lag", { hasNotText: lag }).waitFor();
  await page.locator("#health:not(.short)").waitFor();
  assert.equal(await page.locator("#map .lane").count(), 4, "three recorders and the sum are left");
  assert.equal(await shows(page, 0), held);
  const clock = Date.parse(`1970-01-01T${(await page.textContent("#clock")).slice(-8)}Z`) / 1000;
  assert([0, 1, 86_399].includes((start + held - clock) % 86_400), "the clock agrees with the picture");
  const link = await page.locator("#moment").evaluate((anchor) => anchor.href);
  await page.keyboard.press("i");
  await page.keyboard.press(" ");
  await shows(page, held + 1, held + 9);

  await page.getByRole("button", { name: "From the start: <img src=x>Evening News" }).click();
  await shows(page, 120, 125);
  await page.keyboard.press("o");
  const [download] = await Promise.all([page.waitForEvent("download"), page.click("#download")]);
  const clip = readFileSync(await download.path());
  assert(clip[0] === 0x47 && clip.length > 300_000 && download.suggestedFilename().endsWith(".ts"));
  await page.keyboard.press("Shift+ArrowLeft");
  await shows(page, 60, 99);

  await page.click("#live");
  await shows(page, first + 10);
  await page.locator("#live[aria-pressed=true]").waitFor();

  await page.goto("about:blank");
  await page.goto(link);
  assert(Math.abs((await shows(page, 0)) - held) <= 3, "the link opens at its moment");
});
