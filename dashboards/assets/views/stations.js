// The health of the sources, stations and channels.

import { health, server } from "../data/live.js";
import { STATION_TONES, stationHealth } from "../data/stations.js";
import { field } from "../parts/controls.js";
import { badge, figure, fill, make, panel } from "../parts/dom.js";
import { ABSENT, counted, duration, fixed, place, whole } from "../parts/format.js";
import { route } from "../parts/route.js";
import { Table } from "../parts/table.js";
import { quantile } from "../science/geo.js";

/** With their tones, the worst first. */
const STATES = { silent: "bad", waiting: "bad", masked: "warn", live: "good" };
const STATION_ORDER = ["down", "impaired", "live", "unmonitored"];

/** @param {Channel} channel */
const rank = (channel) => 2 * Object.keys(STATES).indexOf(channel.state) + (channel.fault ? 0 : 1);

/** @param {ChannelFault} fault */
function describe(fault) {
  switch (fault.kind) {
    case "clock":
      return `clock ${fixed(Math.abs(fault.offset_s), 2)} s ${fault.offset_s > 0 ? "late" : "early"}`;
    case "reversed":
      return "reversed";
    case "gain":
      return `gain × ${fixed(fault.ratio, 2)}`;
    case "dead":
      return `dead, ${fixed(100 * fault.ratio, 2)} % of its amplitude`;
  }
}

/** @param {number | null} seconds */
const delay = (seconds) =>
  seconds === null ? ABSENT : Math.abs(seconds) < 10 ? `${fixed(seconds, 1)} s` : duration(seconds);

/**
 * @param {string} title
 * @param {"gaps" | "late" | "duplicates" | "rejected" | "clock_steps" | "flat_samples" | "spike_samples" | "clipped_samples"} name
 * @param {string} hint
 * @returns {import("../parts/table.js").Column<Channel>}
 */
function faults(title, name, hint) {
  return {
    title,
    hint,
    class: name === "gaps" ? "" : "minor",
    key: (c) => c[name],
    cell: (c) => make(c[name] ? "b" : "span", { class: !c[name] && "faint" }, whole(c[name])),
  };
}

/** @type {import("../parts/table.js").Column<Channel>[]} */
const CHANNELS = [
  { title: "Channel", class: "text", key: (c) => c.id, cell: (c) => c.id },
  {
    title: "State",
    class: "text",
    key: rank,
    cell: (c) =>
      make(
        "span",
        {},
        badge(c.state, STATES[c.state]),
        c.fault && ` Left out: ${describe(c.fault)}.`,
        c.near_miss && ` Is it now ${c.near_miss}?`,
      ),
  },
  {
    title: "Delay",
    hint: "The age of its newest sample",
    key: (c) => c.delay_s,
    cell: (c) => delay(c.delay_s),
  },
  { title: "Records", class: "minor", key: (c) => c.records, cell: (c) => whole(c.records) },
  faults("Gaps", "gaps", "Breaks in the data"),
  faults("Late", "late", "Records that came after the monitor had stopped waiting"),
  faults("Repeated", "duplicates", "Records that held nothing new"),
  faults("Rejected", "rejected", "Records that could not be used"),
  faults("Clock steps", "clock_steps", "Jumps of its clock"),
  faults("Flat", "flat_samples", "Samples masked as flat"),
  faults("Spikes", "spike_samples", "Samples masked as spikes"),
  faults("Clipped", "clipped_samples", "Samples masked as clipped"),
];

/** @type {import("../parts/table.js").Column<Source>[]} */
const SOURCES = [
  { title: "Server", class: "text", cell: (s) => s.server },
  {
    title: "State",
    class: "text",
    cell: (s) => (s.connected ? badge("connected", "good") : badge("down", "bad")),
  },
  { title: "Reconnects", class: "minor", cell: (s) => whole(s.reconnects) },
  { title: "Last error", class: "text prose", cell: (s) => s.last_error ?? ABSENT },
  {
    title: "Refused",
    hint: "Stations that it does not serve",
    class: "text prose",
    cell: (s) => s.rejected_stations.join(", ") || ABSENT,
  },
];

/** @param {ReturnType<typeof stationHealth>[number]} station */
function card({ id, site, channels, state }) {
  const delays = channels.flatMap((channel) => channel.delay_s ?? []);
  const chips = channels.map((channel) => {
    const name = channel.id.slice(id.length + 1).replace(/^\./, "");
    if (channel.fault && channel.state === "live") return badge(`${name} ${describe(channel.fault)}`, "warn");
    return badge(channel.state === "live" ? name : `${name} ${channel.state}`, STATES[channel.state]);
  });
  return make(
    "li",
    { class: STATION_TONES[state] },
    make(
      "header",
      {},
      make("b", {}, id),
      delays.length > 0 && make("span", { title: "Its longest delay" }, delay(Math.max(...delays))),
    ),
    chips.length > 0 && make("div", {}, ...chips),
    site && make("small", {}, `${place(site)}, ${fixed(-1000 * site.depth_km, 0)} m`),
  );
}

/** @implements {View} */
export class Stations {
  #figures = make("dl", { class: "figures" });
  #cards = make("ul", { class: "cards" });
  #note = make("p", { class: "note" });
  #sources = new Table("Sources", SOURCES);
  #channels = new Table("Channels", CHANNELS);
  #monitored = [
    panel("", "Sources", [], this.#sources.element),
    panel(
      "",
      "Channels",
      [make("span", { class: "remark" }, "Counts are since the monitor started")],
      this.#channels.element,
    ),
  ];
  element = make(
    "div",
    { class: "sheet" },
    this.#figures,
    panel(
      "",
      "Stations",
      [field("find", "Find a station", { type: "search", placeholder: "Station" })],
      this.#note,
      this.#cards,
    ),
    ...this.#monitored,
  );

  update() {
    if (!health.value || !server.value) return;
    const { monitor, channels } = health.value;
    const stations = stationHealth(server.value.stations, channels);
    const find = route().query.get("find")?.toUpperCase() ?? "";
    /** @param {string} state */
    const count = (state) => stations.filter((station) => station.state === state).length;
    const live = channels.filter((channel) => channel.state === "live");
    const delays = live.flatMap((channel) => channel.delay_s ?? []);
    const sources = monitor?.sources ?? [];
    const figures = [
      figure(
        "Live stations",
        whole(count("live") + count("impaired")),
        `of ${whole(stations.length - count("unmonitored"))}`,
      ),
      figure("Live channels", whole(live.length), `of ${whole(channels.length)}`),
      figure("Median delay", delay(delays.length ? quantile(delays, 0.5) : null)),
      figure(
        "Live sources",
        whole(sources.filter((source) => source.connected).length),
        `of ${sources.length}`,
      ),
    ];
    fill(this.#figures, ...(monitor ? figures : [figure("Stations", whole(stations.length))]));
    const unused =
      count("unmonitored") > 0 && `No template uses the ${counted(count("unmonitored"), "station")} in grey.`;
    fill(this.#note, monitor ? unused : "No monitor runs here, so there is no health to report.");
    const found = stations.filter((station) => station.id.includes(find));
    fill(
      this.#cards,
      ...found.sort((a, b) => STATION_ORDER.indexOf(a.state) - STATION_ORDER.indexOf(b.state)).map(card),
    );
    for (const part of this.#monitored) part.hidden = !monitor;
    this.#sources.show(sources, "The monitor is starting.");
    const rows = channels
      .filter((channel) => channel.id.includes(find))
      .sort((a, b) => rank(a) - rank(b) || a.id.localeCompare(b.id));
    this.#channels.show(rows, find ? "No channel has that in its name." : "No channel is monitored yet.");
  }
}
