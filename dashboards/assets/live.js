// @ts-check
// The live page: a list of the newest events, kept current by the stream. Addresses are relative,
// so that it also works under a proxy's path.

/**
 * @typedef {object} Quake
 * @property {string} id
 * @property {"preliminary" | "final"} status
 * @property {string} time
 * @property {number} latitude
 * @property {number} longitude
 * @property {number} depth_km
 * @property {number | null} magnitude
 * @property {number} cc
 * @property {number} stations
 * @property {string} template
 */
/** @typedef {{seq: number, action: "create" | "update" | "delete", event: Quake}} Change */
/** @typedef {{events: Quake[], next: string | null, seq: number}} Page */
/** @typedef {{id: string, state: string, latest: string | null, gaps: number}} Channel */
/** @typedef {{server: string, connected: boolean, last_error: string | null, rejected_stations: string[]}} Source */
/** @typedef {{data_time: string | null, sources: Source[], problems: string[]}} Monitor */
/** @typedef {{channels: Channel[], monitor: Monitor | null}} Health */

const MOST_EVENTS = 500;
const DRAW_MS = 100;
const POLL_MS = 2000;
const TIMEOUT_MS = 10000;
const UNKNOWN_SEQ = 4000;

/** @type {Map<string, {event: Quake, row?: HTMLElement}>} */
const shown = new Map();
/** Whether the store has events older than those shown. */
let truncated = false;
/** @type {number | undefined} The last change applied; absent until the list is loaded. */
let seq;
/** @type {number | undefined} */
let drawTimer;
/** Gives up the current stream. */
let hangUp = () => {};

/** @param {string} id */
function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * Strings become text nodes, never markup.
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} state */
const badge = (state) => element("span", `badge ${state}`, state);

/** @param {number} ms */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @param {string} path */
async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!reply.ok) throw new Error(`${path}: ${reply.status}`);
  return reply.json();
}

/**
 * Leaves equal text alone, which a screen reader would otherwise announce again.
 * @param {string} id
 * @param {string} text
 */
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** @param {Quake} event */
function eventRow(event) {
  const link = element("a", "", event.time.slice(0, 22).replace("T", " "));
  link.setAttribute("href", `api/v1/events/${encodeURIComponent(event.id)}`);
  return element(
    "tr",
    event.status,
    element("td", "text", link),
    element("td", "", event.magnitude?.toFixed(2) ?? "–"),
    element("td", "medium", event.latitude.toFixed(4)),
    element("td", "medium", event.longitude.toFixed(4)),
    element("td", "medium", event.depth_km.toFixed(1)),
    element("td", "", event.cc.toFixed(2)),
    element("td", "wide", String(event.stations)),
    element("td", "wide text", event.template),
    element("td", "text", badge(event.status)),
  );
}

function drawEvents() {
  drawTimer = undefined;
  const entries = [...shown.values()].sort((a, b) => b.event.time.localeCompare(a.event.time));
  for (const { event } of entries.splice(MOST_EVENTS)) {
    shown.delete(event.id);
    truncated = true;
  }
  // Unchanged rows stay where they are, so that a selection or the keyboard's focus survives.
  const table = byId("events");
  const rows = new Set(entries.map((entry) => (entry.row ??= eventRow(entry.event))));
  for (const row of table.querySelectorAll("tr")) if (!rows.has(row)) row.remove();
  let next = table.firstElementChild;
  for (const row of rows) {
    if (row === next) next = row.nextElementSibling;
    else table.insertBefore(row, next);
  }
  const preliminary = entries.filter(({ event }) => event.status === "preliminary");
  say("event-count", `${entries.length}${truncated ? "+" : ""}`);
  say("preliminary-count", String(preliminary.length));
  byId("no-events").hidden = entries.length > 0;
}

async function loadEvents() {
  /** @type {Page} */
  const page = await get(`api/v1/events?limit=${MOST_EVENTS}`);
  shown.clear();
  for (const event of page.events) shown.set(event.id, { event });
  truncated = page.next !== null;
  seq = page.seq;
  drawEvents();
}

/** @param {Change} change */
function apply({ seq: number, action, event }) {
  if (action === "delete") shown.delete(event.id);
  else shown.set(event.id, { event });
  seq = number;
  drawTimer ??= setTimeout(drawEvents, DRAW_MS);
}

/** @param {boolean} connected */
function showConnection(connected) {
  say("connection", connected ? "Connected" : "Reconnecting");
  byId("connection").className = `badge ${connected ? "connected" : "down"}`;
  document.body.classList.toggle("stale", !connected);
}

/** @returns {Promise<void>} Settles when the stream has ended. */
function stream() {
  const url = new URL(`api/v1/stream?after=${seq}`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url);
  socket.onopen = () => showConnection(true);
  socket.onmessage = (message) => apply(JSON.parse(message.data));
  return new Promise((resolve) => {
    hangUp = () => {
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
      resolve();
    };
    socket.onclose = ({ code }) => {
      // The server now has another store, so the list is wrong too.
      if (code === UNKNOWN_SEQ) seq = undefined;
      resolve();
    };
  });
}

async function followEvents() {
  for (;;) {
    try {
      if (seq === undefined) await loadEvents();
      await stream();
    } catch (error) {
      console.warn(error);
    }
    showConnection(false);
    // Spread out, so that a restarted server is not met by all its pages at once.
    await sleep(POLL_MS * (0.5 + Math.random()));
  }
}

/** @param {Source} source */
function sourceItem({ server, connected, last_error, rejected_stations }) {
  const item = element("li", "", `${server} `, badge(connected ? "connected" : "down"));
  if (!connected && last_error) item.append(element("p", "", last_error));
  if (rejected_stations.length > 0) {
    item.append(element("p", "", `Rejected: ${rejected_stations.join(", ")}`));
  }
  return item;
}

/**
 * @param {Channel} channel
 * @param {string | null | undefined} now The network's data time.
 */
function channelRow({ id, state, latest, gaps }, now) {
  const behind = now && latest ? Math.max(0, Date.parse(now) - Date.parse(latest)) / 1000 : null;
  return element(
    "tr",
    "",
    element("td", "text", id),
    element("td", "", behind?.toFixed(1) ?? "–"),
    element("td", "", String(gaps)),
    element("td", "text", badge(state)),
  );
}

/** @param {Health} health */
function drawHealth({ channels, monitor }) {
  const live = channels.filter(({ state }) => state === "live");
  const troubled = channels.filter(({ state }) => state !== "live");
  const rows = [...troubled, ...live].map((channel) => channelRow(channel, monitor?.data_time));
  byId("channels").replaceChildren(...rows);
  byId("channel-table").hidden = rows.length === 0;
  byId("sources").replaceChildren(...(monitor?.sources ?? []).map(sourceItem));
  byId("no-monitor").hidden = monitor !== null;
  say("channel-count", monitor ? `${live.length} of ${channels.length}` : "–");
  say("data-time", monitor?.data_time?.slice(0, 19).replace("T", " ") ?? "–");
  const problems = monitor?.problems ?? [];
  byId("problems").hidden = problems.length === 0;
  say("problems", `Not detecting: ${problems.join("; ")}.`);
}

async function followHealth() {
  for (;;) {
    try {
      drawHealth(await get("api/v1/channels"));
    } catch (error) {
      // A script cannot see the stream's pings, so this is how it learns of a dead link.
      console.warn(error);
      hangUp();
    }
    await sleep(POLL_MS);
  }
}

followEvents();
followHealth();
