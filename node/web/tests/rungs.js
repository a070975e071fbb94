// node rungs.js URL
// The channel needs 2 Mbit/s, and the link drops to 1 Mbit/s.

import { shows, withPage } from "./browser.js";

await withPage({}, async (page) => {
  await page.goto(process.argv[2]);
  await shows(page, 1);
  const link = await page.context().newCDPSession(page);
  await link.send("Network.emulateNetworkConditions", { offline: false, latency: 30, downloadThroughput: 125_000, uploadThroughput: 125_000 });
  await page.keyboard.press("Shift+ArrowRight");
  await page.keyboard.press("Shift+ArrowRight");
  const since = Date.now();
  await page.waitForFunction(() => document.querySelector("video").videoHeight === 360, null, { timeout: 100_000 });
  console.log((Date.now() - since) / 1000);
  const [first, from] = [await shows(page, 0), Date.now()];
  await shows(page, first + 30);
  console.log(Math.max(0, (Date.now() - from) / 1000 - 30));
});
