// node window.js URL START SECONDS
// The picture shows the two minutes of its day, and a day begins every 86,401 s.
// Prints the bytes that came before the first picture, video aside, and then the milliseconds of each seek.

import { shows, timeSeek, withPage } from "./browser.js";

const [url, start, seconds] = [process.argv[2], ...process.argv.slice(3).map(Number)];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  await page.goto(`${url}/#channel=news&at=${start + seconds - 60}`);
  await shows(page, 0);
  const loads = await page.evaluate(() => performance.getEntries().map(({ name, transferSize }) => [name, transferSize ?? 0]));
  console.log(loads.reduce((sum, [name, size]) => sum + (name.includes("/segments/") ? 0 : size), 0));
  for (let step = 1; step <= 15; step++) {
    await page.waitForTimeout(1000);
    const time = start + seconds * (0.02 + 0.94 * ((step * 0.382) % 1));
    console.log(await timeSeek(page, time, (time) => Math.floor(((time - start) % 86_401) / 120)));
  }
});
