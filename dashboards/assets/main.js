// Shows the view that the address names, and says whether it is current.

import { news } from "./data/api.js";
import { connection, health, maintain, retry, server } from "./data/live.js";
import { askForToken, token } from "./data/token.js";
import { followAddress } from "./parts/controls.js";
import { byId, fill, link, make } from "./parts/dom.js";
import { duration, utc } from "./parts/format.js";
import { route } from "./parts/route.js";
import { EventView } from "./views/event.js";
import { Families } from "./views/families.js";
import { Overview } from "./views/overview.js";
import { Space } from "./views/space.js";
import { Stations } from "./views/stations.js";
import { Templates } from "./views/templates.js";

/** @type {Map<string, new () => View>} */
const KINDS = new Map(
  Object.entries({
    overview: Overview,
    "3d": Space,
    event: EventView,
    stations: Stations,
    templates: Templates,
    families: Families,
  }),
);
/** These two share their filters, which their links keep while another view is shown. */
const FILTERED = ["overview", "3d"];
/** The header says so when even the freshest channel is older than this. */
const LAG_S = 30;
const TICK_MS = 1000;
/** After drawing, the page rests for as long as that took, within these bounds. */
const REST_MS = [100, 2000];

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
/** @type {Map<string, View>} Made when first shown, and then kept with their zoom and order. */
const views = new Map();
const nowhere = {
  element: make("p", { class: "empty" }, "There is no such view. ", link("#/", "Go to the overview.")),
  update() {},
};
/** @type {View} */
let current = nowhere;
let path = "";
let [isDrawing, isDue] = [false, false];
/** @type {string | null | undefined} The token, or the lack of one, that the user was told will not do. */
let refused;
/** @type {string | undefined} */
let pageVersion;
/** Ends a rest early. */
let wake = () => {};

function navigate() {
  const { view, name, query } = route();
  const Kind = view === "event" && !name ? undefined : KINDS.get(view);
  if (Kind && !views.has(view)) views.set(view, new Kind());
  current = (Kind && views.get(view)) ?? nowhere;
  const isOtherView = main.firstChild !== current.element;
  if (isOtherView) main.replaceChildren(current.element);
  if (isOtherView && path) main.focus({ preventScroll: true });
  if (path !== `${view}/${name}`) scrollTo(0, 0);
  path = `${view}/${name}`;
  document.title = "aftermatch";
  for (const tab of document.querySelectorAll("nav a")) {
    const own = tab.getAttribute("data-view") ?? "";
    tab.ariaCurrent = own === view ? "page" : null;
    if (own === view) document.title = `${tab.textContent} · aftermatch`;
    if (FILTERED.includes(own) && FILTERED.includes(view)) {
      tab.setAttribute("href", `${tab.getAttribute("href")?.split("?")[0]}${query.size ? `?${query}` : ""}`);
    }
  }
  followAddress();
  void draw();
  wake();
}

/** Brings the view up to date. Calls that come while it is at work make one more round. */
async function draw() {
  isDue = true;
  if (isDrawing || document.hidden) return;
  isDrawing = true;
  try {
    while (isDue) {
      isDue = false;
      const [started, address] = [performance.now(), location.hash];
      await current.update();
      if (address !== location.hash) continue;
      await new Promise((resolve) => {
        wake = () => resolve(null);
        setTimeout(wake, Math.max(REST_MS[0], Math.min(REST_MS[1], performance.now() - started)));
      });
    }
  } finally {
    isDrawing = false;
  }
}

/** @param {string} reason */
async function signIn(reason) {
  (await askForToken(reason))?.keep();
  retry();
}

function showStatus() {
  const { state, current_ms } = connection();
  const monitor = health.value?.monitor;
  const problems = monitor?.problems ?? [];
  const shaking = monitor?.shaking.at(-1);
  const impairment = problems.length ? `The monitor may be missing earthquakes: ${problems.join("; ")}.` : "";
  const since = current_ms
    ? ` since ${utc(current_ms)} UTC, ${duration((Date.now() - current_ms) / 1000)} ago. What is shown is stale`
    : "";
  const [text, tone, warning] = {
    connecting: ["Connecting", "", ""],
    locked: [
      "Locked",
      "bad",
      token() ? "The server does not take that token." : "This monitor needs a token to be read.",
    ],
    streamless: [
      "Stale",
      "bad",
      "The server answers, but its stream will not open, so new events are not shown. A proxy must pass WebSockets, and a browser can send a token only if it has no / or =.",
    ],
    stale: ["Stale", "bad", `No contact with the server${since}. Trying again…`],
    current: !monitor
      ? ["Stored catalogue", "", ""]
      : shaking
        ? ["Strong shaking", "warn", `${shaking.text}. ${impairment}`]
        : impairment
          ? ["Impaired", "warn", impairment]
          : ["Live", "good", ""],
  }[state];
  fill(byId("connection"), text);
  byId("connection").className = `badge ${tone}`;
  // The age changes every second, which a screen reader should not repeat.
  Object.assign(byId("warning"), {
    hidden: !warning,
    className: tone,
    ariaLive: byId("warning").hidden ? "assertive" : "off",
  });
  fill(byId("warning"), warning);
  main.classList.toggle("stale", tone === "bad");
  const delay_s =
    health.value?.channels.reduce(
      (least, channel) => Math.min(least, channel.delay_s ?? Infinity),
      Infinity,
    ) ?? Infinity;
  const lag = delay_s > LAG_S && delay_s < Infinity && make("b", {}, `, ${duration(delay_s)} behind`);
  fill(byId("clock"), monitor?.data_time && `Data to ${utc(monitor.data_time)} UTC`, lag);
  byId("sign-in").hidden = !(server.value?.editable || state === "locked" || token());
  fill(byId("sign-in"), token() ? "Change token" : "Enter token");
  if (state !== "locked" || server.secret !== token() || refused === token()) return;
  refused = token();
  void signIn(warning);
}

function tick() {
  maintain();
  // A display that is left for months takes up an upgrade by itself.
  pageVersion ??= server.value?.page;
  if (server.value && server.value.page !== pageVersion) location.reload();
  showStatus();
  void draw();
}

byId("sign-in").addEventListener("click", () =>
  signIn("With the operator's token you can review events and change templates."),
);
news.addEventListener("change", () => queueMicrotask(tick));
addEventListener("hashchange", navigate);
addEventListener("online", retry);
document.addEventListener("visibilitychange", tick);
// The charts hold the old colours. Without a server, a reload would leave an error page for good.
matchMedia("(prefers-color-scheme: dark)").addEventListener(
  "change",
  () => connection().state === "current" && location.reload(),
);
setInterval(tick, TICK_MS);
navigate();
tick();
