// node loss.js URL
// It prints a line when the only recorder is to die.

import { shows, withPage } from "./browser.js";

await withPage({}, async (page) => {
  await page.goto(process.argv[2]);
  await shows(page, 0, 19);
  await page.locator("#health", { hasText: "Every slice has 1 copy" }).waitFor();
  console.log("die");
  await page.locator("#health", { hasText: "no copy within reach" }).waitFor();
});
