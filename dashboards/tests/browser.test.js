// The page in Chromium, against the binary that $AFTERMATCH names.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { PATIENCE_MS, launch, run, start, watchedPage } from "./rig.js";

/** @typedef {import("playwright-core").Page} Page */

const HOSTILE = "<script>alert(1)</script>";
const TILE = '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>';

/**
 * Tries `check` until it stops throwing, since the page follows the server a moment later.
 * @template Value
 * @param {() => Value | Promise<Value>} check
 */
async function eventually(check) {
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(200)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** @type {(page: Page, text: string) => Promise<void>} */
const status = (page, text) => page.locator("#connection", { hasText: text }).waitFor();

/** @type {(page: Page, count: number) => Promise<void>} */
const counts = (page, count) =>
  page
    .locator(".overview .figures dd")
    .first()
    .filter({ hasText: new RegExp(`^${count}\\b`) })
    .waitFor();

/** @type {(page: Page, name: string) => Promise<void>} */
const visit = (page, name) => page.getByRole("navigation").getByRole("link", { name }).click();

/** @type {(page: Page, token: string) => Promise<void>} */
async function enterToken(page, token) {
  await page.getByRole("dialog").getByLabel("Token", { exact: true }).fill(token);
  await page.keyboard.press("Enter");
}

/**
 * How much of the map's canvas has the colour of the newest events.
 * @param {Page} page
 */
const redPixels = (page) =>
  page.locator(".map canvas").evaluate((/** @type {HTMLCanvasElement} */ canvas) => {
    const pixels = canvas.getContext("2d")?.getImageData(0, 0, canvas.width, canvas.height).data ?? [];
    return [...pixels].filter((red, i) => i % 4 === 0 && red > pixels[i + 2] + 130).length;
  });

/** @param {Record<string, string | number>} settings */
const overrides = (settings) =>
  Object.entries(settings).flatMap(([key, value]) => ["--set", `${key}=${JSON.stringify(value)}`]);

/**
 * Whether a Web Mercator tile holds the simulator's centre, 42.5°N 13.25°E.
 * @param {string} path
 */
function holdsCentre(path) {
  const [z, x, y] = path.split("/").slice(1).map(parseFloat);
  return x === Math.floor(0.5368056 * 2 ** z) && y === Math.floor(0.3693407 * 2 ** z);
}

describe("the dashboard", { concurrency: true }, () => {
  /** @type {import("playwright-core").Browser} */
  let browser;
  before(async () => (browser = await launch()));
  after(() => browser.close());

  test("an event of the demo arrives live, and opens on its waveforms", async (t) => {
    const demo = await start("demo", "--listen", "127.0.0.1:0");
    t.after(demo.stop);
    const { page, faults } = await watchedPage(browser);
    /** @type {Change[]} */
    const changes = [];
    page.on("websocket", (socket) =>
      socket.on("framereceived", ({ payload }) => changes.push(JSON.parse(`${payload}`))),
    );
    await page.goto(demo.url);
    await status(page, "Live");

    // The mainshock has no template, and shows its waveforms alone.
    const mainshock = await eventually(
      () => changes.find(({ event }) => (event.magnitude ?? 0) > 5)?.event ?? assert.fail("no mainshock"),
    );
    await page.locator(`.events a[href$="/${mainshock.id}"]`).click();
    await page.getByText("found by its onsets").waitFor();
    await page.locator(".waveforms g.ytick").first().waitFor();
    await visit(page, "Overview");

    await eventually(async () => {
      const { templates } = await (await page.request.get(`${demo.url}api/v1/templates`)).json();
      assert.ok(templates.length, "the bank has not grown");
    });

    // One that a template has matched, and that will not be withdrawn.
    const { id } = await eventually(() => {
      const created = changes.find(({ event }) => event.cc > 0 && event.status === "final");
      return created?.event ?? assert.fail("no event arrived");
    });
    await eventually(async () => assert.ok((await redPixels(page)) > 10, "no event is on the map"));
    await page.locator(`.events a[href$="/${id}"]`).click();
    await page.locator(".surface image").waitFor();
    await eventually(async () => {
      /** @type {FullEvent} */
      const event = await (await page.request.get(`${demo.url}api/v1/events/${id}`)).json();
      const traces = await page.locator(".waveforms .scatterlayer .trace").all();
      const [data, windows] = await Promise.all(traces.map((trace) => trace.locator("path").count()));
      const channels = await page.locator(".waveforms g.ytick").count();
      assert.ok(channels >= 9 && data >= channels, `${data} traces on ${channels} channels`);
      assert.equal(windows, event.channels, "a template's window is drawn for each that matched");
      assert.equal(
        await page.locator(".stack .annotation").textContent(),
        `threshold ${event.threshold_cc?.toFixed(2)}`,
      );
    });

    await visit(page, "Stations");
    await page.locator(".cards li.good").first().waitFor();
    await visit(page, "Templates");
    await page.getByRole("table", { name: "Templates" }).getByText("active").first().waitFor();
    await page
      .getByRole("region", { name: "Backfill" })
      .getByText(/Nothing is waiting|%/)
      .first()
      .waitFor();
    await visit(page, "Repeaters");
    await page.getByText("Repeating events").waitFor();
    await visit(page, "3-D");
    await page.getByText("has no WebGL").waitFor();
    assert.deepEqual(faults, []);
    await page.close();
  });

  test("a stored catalogue is reviewed with tokens, keeps names as text, and outlasts a restart", async (t) => {
    const folder = await mkdtemp(join(tmpdir(), "aftermatch-"));
    /** @type {string[]} */
    const tilesAsked = [];
    const tiles = createServer((request, reply) => {
      tilesAsked.push(request.url ?? "");
      reply.writeHead(200, { "Content-Type": "image/svg+xml" }).end(TILE);
    });
    /** @type {Awaited<ReturnType<typeof start>> | undefined} */
    let server;
    t.after(async () => {
      tiles.close();
      await server?.stop();
      await rm(folder, { recursive: true });
    });
    await once(tiles.listen(0, "127.0.0.1"), "listening");
    const size = "--stations 4 --templates 1 --duration-s 240 --events-per-hour 150 --radius-km 0.3";
    await run("simulate", folder, ...size.split(" "));
    const known = (await readFile(join(folder, "catalog.csv"), "utf8")).split("\n")[1].split(",")[0];
    for (const file of ["catalog.csv", "picks.csv"].map((name) => join(folder, name))) {
      await writeFile(file, (await readFile(file, "utf8")).replaceAll(`\n${known},`, `\n${HOSTILE},`));
    }
    const settings = ["-c", join(folder, "monitor.toml")];
    const scan = () => run("scan", join(folder, "waveforms"), ...settings, "--format", "jsonl");
    const found = (await scan()).stdout.trim().split("\n").length;
    const loosely = {
      "repeaters.rule": "similarity",
      "repeaters.max_magnitude_difference": 5,
      "repeaters.min_cc": 0.5,
    };
    await run("repeaters", ...settings, ...overrides(loosely));
    const tilePort = /** @type {import("node:net").AddressInfo} */ (tiles.address()).port;
    const http = overrides({
      "http.token": "operator",
      "http.read_token": "reader",
      "http.map_tiles": `http://127.0.0.1:${tilePort}/{z}/{x}/{y}.svg`,
    });
    /** @param {string} address */
    const serve = (address) => start("serve", ...settings, ...http, ...overrides({ "http.listen": address }));
    server = await serve("127.0.0.1:0");

    const { page, faults } = await watchedPage(browser, { viewport: { width: 390, height: 800 } });
    const fits = async () =>
      assert.equal(
        await page.evaluate(() => document.documentElement.scrollWidth),
        390,
        `${page.url()} is wider than a phone`,
      );
    await page.goto(server.url);
    await enterToken(page, "reader");
    await counts(page, found);
    await eventually(() => assert.ok(tilesAsked.some(holdsCentre), `${tilesAsked}`));
    await fits();
    await visit(page, "Templates");
    await page.getByRole("cell", { name: HOSTILE, exact: true }).waitFor();
    await fits();
    await visit(page, "Repeaters");
    await page.locator("g.ytick", { hasText: HOSTILE.slice(-21) }).waitFor();
    await fits();

    // By keyboard alone, from the table to a verdict.
    await visit(page, "Overview");
    await page.locator(".events tbody a").first().press("Enter");
    await page.getByRole("link", { name: HOSTILE }).first().waitFor();
    await page.locator(".surface image").waitFor();
    await fits();
    await page.getByRole("button", { name: "Make template" }).press("Enter");
    await enterToken(page, "mistyped");
    await page.getByText("That token was refused").waitFor();
    await enterToken(page, "operator");
    await page.getByRole("link", { name: "the templates" }).press("Enter");
    const added = page.getByRole("table", { name: "Templates" }).getByRole("row").filter({ hasText: /^am/ });
    await added.getByRole("button", { name: "Disable" }).press("Enter");
    await added.getByText("disabled", { exact: true }).waitFor();
    await page.goBack();
    await page.getByRole("button", { name: "Reject" }).press("Enter");
    await page.locator(".heading .badge", { hasText: "rejected" }).waitFor();
    await visit(page, "Overview");
    await counts(page, found - 1);
    assert.equal(await page.locator("main script").count(), 0);

    // The verdict survives a scan, and the page a restart.
    await server.stop();
    await status(page, "Stale");
    await page.getByRole("alert").getByText("What is shown is stale").waitFor();
    await scan();
    server = await serve(server.address);
    await status(page, "Stored catalogue");
    const newest = await page
      .locator(".events tbody tr", { hasText: "rejected" })
      .getByRole("link")
      .first()
      .getAttribute("href");
    await page.request.put(`${server.url}api/v1/events/${newest?.split("/").pop()}/verdict`, {
      headers: { Authorization: "Bearer operator" },
      data: { verdict: "confirmed" },
    });
    await counts(page, found);
    await page.close();

    const graphic = await launch(true);
    t.after(() => graphic.close());
    const space = await watchedPage(graphic, { viewport: { width: 500, height: 500 } });
    await space.page.goto(`${server.url}#/3d`);
    await enterToken(space.page, "reader");
    await space.page.getByText(`${found} events, to scale`).waitFor();
    await space.page.locator(".gl-container canvas").waitFor();

    // The browser itself logs the refusals and the outage that this test brought about.
    assert.deepEqual(
      [...faults, ...space.faults].filter(
        (fault) => !/status of 401|ERR_CONNECTION_|ERR_EMPTY_RESPONSE/.test(fault),
      ),
      [],
    );
  });
});
