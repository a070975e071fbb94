// node token.js URL_WITH_TOKEN

import assert from "node:assert/strict";

import { shows, withPage } from "./browser.js";

await withPage({}, async (page) => {
  const refused = [];
  page.on("response", (response) => response.status() === 401 && refused.push(response.url()));
  await page.goto(process.argv[2]);
  await shows(page, 1, 9);
  assert.match(await page.locator("#lineup").getAttribute("href"), /\?token=\w+$/);
  await page.locator("a[href^='#item=']").first().click();
  await page.waitForFunction(() => document.querySelector("#item-video").currentTime > 1);
  assert.deepEqual(refused, []);
});
