// node seek.js URL START_OF_THE_PAST
// Prints the milliseconds from each click on the scrub bar to the picture of that time.

import { LIVE, shows, timeSeek, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  await page.goto(url);
  await shows(page, LIVE);
  // Backwards, so that no target has been read ahead.
  for (let second = 185; second > 0; second -= 20) {
    console.log(await timeSeek(page, start + second, (time) => time - start));
    await shows(page, second + 2);
  }
});
