// node seek.js URL START_OF_THE_PAST
// Prints the milliseconds from each click on the scrub bar to the picture of that time.

import { LIVE, scrubTo, shows, withPage } from "./browser.js";

const [url, start] = [process.argv[2], Number(process.argv[3])];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  await page.goto(url);
  await shows(page, LIVE);
  await page.evaluate(() => addEventListener("pointerup", () => (window.clicked = performance.now()), true));
  // Backwards, so that no target has been read ahead.
  for (let second = 185; second > 0; second -= 20) {
    const shown = page.evaluate(
      (second) =>
        new Promise((resolve) => {
          const check = () => {
            if (Math.abs(window.second() - second) <= 2) resolve(performance.now() - window.clicked);
            else document.querySelector("video").requestVideoFrameCallback(check);
          };
          check();
        }),
      second,
    );
    await scrubTo(page, start + second);
    console.log(await shown);
    await shows(page, second + 2);
  }
});
