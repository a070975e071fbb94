// node operator.js URL API_TOKEN FEED
// It prints a link to record, and a line when the second recorder, `attic`, is to die.

import assert from "node:assert/strict";

import { assertAccessible, shows, withPage } from "./browser.js";

const [url, token, feed] = process.argv.slice(2);

await withPage({ viewport: { width: 1280, height: 900 } }, async (page) => {
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  const send = async (id, fields) => {
    for (const [name, value] of Object.entries(fields)) await page.locator(`#${id} [name=${name}]`).fill(value);
    await page.locator(`#${id} button.strong`).click();
  };
  await page.goto(url);
  await page.getByRole("link", { name: "Add the first one" }).click();
  await send("sign-in", { token: "wrong" });
  await page.locator("#sign-in output", { hasText: "missing or wrong" }).waitFor();
  await send("sign-in", { token });
  await page.locator("#members", { hasText: "<b>cellar" }).waitFor();

  await send("add-channel", { name: "broken", source: "carrier-pigeon://home" });
  await page.locator("#add-channel .remark").waitFor();
  await send("add-channel", { name: "news", source: feed });
  await page.getByRole("link", { name: "Watch “news”" }).click();
  await shows(page, 500);
  await page.click("#tab-network");
  await press("Change the window: news");
  await send("window-form", { count: "3" });
  await page.locator("#feeds", { hasText: "kept for 3 h" }).waitFor();

  await send("add-channel", { name: "news", source: "udp://127.0.0.1:9" });
  await press("No");
  await page.locator("#add-channel output", { hasText: "Nothing is changed" }).waitFor();

  await page.locator("#add-invitation select").selectOption("record");
  await send("add-invitation", { name: "upstairs" });
  console.log(await page.locator("#add-invitation output input").inputValue());
  await page.locator("#members li", { hasText: "attic" }).getByText("Present").waitFor();
  await press("Map: news");
  await page.locator("#map", { hasText: "attic" }).waitFor();
  await send("add-viewer", { name: "child" });
  const address = await page.locator("#add-viewer output input").inputValue();
  assert.equal((await page.request.get(address)).status(), 200);
  await assertAccessible(page);

  console.log("die");
  await press("Retire: attic");
  await press("Retire");
  await page.locator("#members li", { hasText: "attic" }).waitFor({ state: "detached" });
  await press("Revoke: upstairs");
  await press("Revoke");
  await page.locator("#told", { hasText: "Revoked" }).waitFor();
  await press("Remove: child");
  await press("Remove");
  await page.locator("#viewers li").waitFor({ state: "detached" });

  await page.goto(address);
  await page.getByText("That token is wrong, or is no longer good.").waitFor();
  await assertAccessible(page);
});
