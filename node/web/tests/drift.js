// node drift.js URL CHANNEL SECOND
// A noise begins with each second of the picture. Plays from the start, and prints the
// milliseconds by which the noise follows the picture, for each of the 20 seconds after the given one.

import { listen, shows, withPage } from "./browser.js";

const [url, channel, second] = [process.argv[2], process.argv[3], Number(process.argv[4])];

await withPage({}, async (page) => {
  await page.goto(`${url}/#channel=${channel}`);
  await listen(page);
  for (let reached = 0; reached < second; reached += 10) await shows(page, reached);
  await shows(page, second);
  await page.$eval("video", (video) => {
    let last = window.second();
    window.offsets = [];
    const check = (_, { expectedDisplayTime }) => {
      const measure = () => {
        const [samples, now] = [window.samples(), performance.now()];
        window.offsets.push(now - (samples.length - samples.findIndex((it) => Math.abs(it) > 0.1)) / 48 - expectedDisplayTime);
      };
      if (last !== (last = window.second())) setTimeout(measure, 350);
      video.requestVideoFrameCallback(check);
    };
    video.requestVideoFrameCallback(check);
  });
  await page.waitForFunction(() => window.offsets.length >= 20, null, { polling: 500 });
  console.log((await page.evaluate(() => window.offsets)).join("\n"));
});
