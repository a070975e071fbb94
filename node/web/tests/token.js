// node token.js URL_WITH_TOKEN

import assert from "node:assert/strict";

import { shows, withPage } from "./browser.js";

await withPage({}, async (page) => {
  const refused = [];
  const [address, token] = process.argv[2].split("?token=");
  await page.goto(address);
  await page.fill("#token", "wrong");
  await page.keyboard.press("Enter");
  await page.getByText("That token is wrong").waitFor();
  await page.fill("#token", ` ${token} `);
  await Promise.all([page.waitForURL(process.argv[2], { waitUntil: "commit" }), page.keyboard.press("Enter")]);
  page.on("response", (response) => response.status() === 401 && refused.push(response.url()));
  await shows(page, 1, 9);
  assert.match(await page.locator("#lineup").getAttribute("href"), /\?token=\w+$/);
  await page.locator("a[href^='#item=']").first().click();
  await page.waitForFunction(() => document.querySelector("#item-video").currentTime > 1);
  assert.deepEqual(refused, []);
});
