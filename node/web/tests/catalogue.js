// node catalogue.js URL

import assert from "node:assert/strict";

import { withPage } from "./browser.js";

await withPage({}, async (page) => {
  const count = (wanted) => page.waitForFunction((n) => document.querySelectorAll("#items a").length === n, wanted);
  await page.goto(process.argv[2]);
  await count(2);
  await page.locator("#search").fill("no such thing");
  await page.getByText("No item has all of those words.").waitFor();
  await page.locator("#search").fill("adriatic");
  await count(1);
  await page.locator("#items a").click();
  await page.getByText("on the Adriatic.").waitFor();
  assert.equal(await page.locator("#item-title").textContent(), 'Tom & <b>"Jörg"</b>');
  assert.match(await page.locator("#item-facts").textContent(), /Lighthouses.*Documentary.*12\+/);
  assert.match(await page.locator("#item-video").getAttribute("poster"), /poster\.png$/);

  // Going to attached HTML saves it, and shows nothing.
  const [download, url] = [page.waitForEvent("download"), await page.getByRole("link", { name: "extra.html" }).evaluate((it) => it.href)];
  await assert.rejects(page.goto(url));
  assert.equal((await download).suggestedFilename(), "extra.html");
});
