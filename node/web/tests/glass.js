// node glass.js URL
// Prints each second that live video shows, with the Unix milliseconds at which it appeared.

import { LIVE, shows, withPage } from "./browser.js";

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  await page.goto(process.argv[2]);
  const first = await shows(page, LIVE);
  await page.evaluate(() => {
    const check = () => {
      (window.seen ??= {})[window.second()] ??= Date.now();
      document.querySelector("video").requestVideoFrameCallback(check);
    };
    check();
  });
  await shows(page, first + 30);
  for (const [second, time] of Object.entries(await page.evaluate(() => window.seen))) {
    if (second > first) console.log(second, time);
  }
});
