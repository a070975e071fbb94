// node bookings.js URL API_TOKEN

import assert from "node:assert/strict";

import { assertAccessible, withPage } from "./browser.js";

const [url, token] = process.argv.slice(2);

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  const told = (text) => page.locator("#told", { hasText: text }).waitFor();
  const book = async (title, kind, keep) => {
    await page.goto(`${url}/#search=${title.slice(-4)}`);
    await page.locator("#found").getByRole("button", { name: `Record: ${title}` }).click();
    await page.getByLabel("Minutes before").fill("0");
    await page.getByLabel("Minutes after").fill("0");
    if (keep) await page.getByLabel("Episodes to keep").fill(keep);
    await page.getByRole("dialog").getByRole("button", { name: kind, exact: true }).click();
    await told(`Booked “${title}”`);
  };
  const card = (title) => page.locator("#recordings section", { hasText: title });

  await book("Late", "Record the series", "2");
  await told("has no source");
  await page.locator("#found").getByRole("button", { name: "Booked: Late" }).waitFor();
  await book("Soap", "Record the series");
  await book("Film", "Record");
  await book("Void", "Record");
  await book("<i>Quiz", "Record");
  await page.click("#tab-guide");
  await page.locator("#lines").getByRole("button", { name: "Booked: Late" }).waitFor({ state: "attached" });
  await assertAccessible(page);

  await page.click("#tab-recordings");
  await card("Late").getByText("keeps the last 2").waitFor();
  await card("Soap").getByText("keeps all").waitFor();
  await card("Void").locator(".remark", { hasText: /no video/i }).waitFor();
  await card("Quiz").getByRole("link", { name: "Download" }).waitFor();
  assert.match(await page.locator("#recordings section").first().textContent(), /Quiz/);
  await assertAccessible(page);

  await page.getByRole("button", { name: "Cancel: Film" }).dblclick({ delay: 150 });
  await told("Cancelled “Film”");
  await press("Undo");
  await told("Restored “Film”");
  await press("Change: Late");
  assert.equal(await page.getByLabel("Minutes before").inputValue(), "0");
  await page.getByLabel("Episodes to keep").fill("5");
  await press("Change the series");
  await card("Late").getByText("keeps the last 5").waitFor();
  await press("End the series: Soap");
  await told("Ended the series “Soap”");

  await press("Delete: <i>Quiz");
  await told("Only the operator");
  await page.click("#tab-network");
  await page.locator("#sign-in input").fill(token);
  await press("Sign in");
  await page.locator("#members li").waitFor();
  await page.click("#tab-recordings");
  await press("Delete: <i>Quiz");
  await press("Delete");
  await press("Restore: <i>Quiz");

  await page.locator("#recordings").getByRole("link", { name: "<i>Quiz", exact: true }).click();
  await page.waitForFunction(() => document.querySelector("#item-video").getVideoPlaybackQuality().totalVideoFrames > 10);
  assert.equal(Math.round(await page.$eval("#item-video", (video) => video.duration)), 20);
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Download" }).click()]);
  assert.equal(await download.failure(), null);
});
