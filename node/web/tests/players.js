// node players.js URL START_OF_THE_PAST [SCRIPT_OF_SHAKA_PLAYER]
// Plays live and the past, with picture and sound: in the page, or in Shaka Player.

import { LIVE, listen, scrubTo, shows, withPage } from "./browser.js";

const [url, start, shaka] = [process.argv[2], Number(process.argv[3]), process.argv[4]];

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const plays = async (least, most) => {
    await shows(page, (await shows(page, least, most)) + 5, most);
    await page.waitForFunction(() => window.samples().some((it) => Math.abs(it) > 0.01));
  };
  if (!shaka) {
    await page.goto(url);
    await listen(page);
    await plays(LIVE, 999);
    await scrubTo(page, start + 50);
    return plays(47, 70);
  }
  await page.route("**/shaka", (route) => route.fulfill({ contentType: "text/html", body: "<h1>Shaka</h1><video autoplay></video>" }));
  await page.goto(`${url}/shaka`);
  await page.addScriptTag({ path: shaka });
  await listen(page);
  await page.evaluate(() => (window.player = new window.shaka.Player()).attach(document.querySelector("video")));
  for (const [list, least, most] of JSON.parse(process.env.LISTS)) {
    await page.evaluate((list) => window.player.load(`channels/news/${list}`), list);
    await plays(least, most);
  }
});
