// The sequence at a glance.

import { Cloud, write } from "../charts/cloud.js";
import { EventMap } from "../charts/map.js";
import { Marks } from "../charts/marks.js";
import { Plot, extent, titled } from "../charts/plot.js";
import { againstTime, cumulative, frequency } from "../charts/sequence.js";
import { bank, catalogue, dataTime, health, server } from "../data/live.js";
import { stationHealth } from "../data/stations.js";
import { choice, field } from "../parts/controls.js";
import { badge, button, figure, fill, link, make, panel } from "../parts/dom.js";
import { FilterBar, isFiltered, period, selection, selectionKey, setPeriod } from "../parts/filters.js";
import { ABSENT, STANDING_TONES, duration, fixed, magnitude, standing, utc, whole } from "../parts/format.js";
import { detectionsHref, eventHref, route } from "../parts/route.js";
import { Table } from "../parts/table.js";
import { Line, longAxis } from "../science/geo.js";
import { FEWEST, distribution } from "../science/magnitudes.js";

const HOUR_MS = 3_600_000;
/** In magnitude, for the size of the largest mark. */
const HEADROOM = 0.3;

/** @type {import("../parts/table.js").Column<Quake>[]} */
const COLUMNS = [
  {
    title: "Origin time (UTC)",
    class: "text",
    key: (q) => q.time_ms,
    cell: (q) => link(eventHref(q.id), utc(q.time_ms)),
  },
  {
    title: "M",
    hint: "Magnitude",
    key: (q) => q.magnitude,
    cell: (q) => make("b", {}, fixed(q.magnitude, 1)),
  },
  {
    title: "Depth",
    hint: "Kilometres below sea level",
    key: (q) => q.depth_km,
    cell: (q) => fixed(q.depth_km, 1),
  },
  {
    title: "CC",
    hint: "Mean correlation coefficient",
    key: (q) => q.cc,
    cell: (q) => fixed(q.cc || null, 2),
  },
  { title: "Sta", hint: "Stations", class: "minor", key: (q) => q.stations, cell: (q) => `${q.stations}` },
  {
    title: "Template",
    class: "text minor name",
    key: (q) => q.template,
    cell: (q) =>
      q.template ? link(detectionsHref(q.template), q.template) : make("span", { class: "faint" }, "none"),
  },
  {
    title: "Status",
    class: "text",
    key: standing,
    cell: (q) => badge(standing(q), STANDING_TONES[standing(q)]),
  },
];

/** Lets the browser paint and take input between two charts. */
const breathe = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));

/** @implements {View} */
export class Overview {
  #figures = make("dl", { class: "figures" });
  #filters = new FilterBar();
  #map = new EventMap("Map of the events, templates and stations");
  #legend = make("footer", { class: "legend" });
  #section = new Cloud("Depth section");
  #strike = field("strike", "Strike in degrees; leave it empty to follow the epicentres", {
    type: "number",
    min: 0,
    max: 360,
    step: 5,
  });
  #magnitudes = new Cloud("Magnitude against time", setPeriod);
  #count = new Plot("Cumulative count and rate of events", setPeriod);
  #migration = new Cloud("Distance along strike against time", setPeriod);
  #frequency = new Plot("Number of events against magnitude");
  #fit = make("span", { class: "remark" });
  #table = new Table("Events", COLUMNS);
  #key = "";
  #mapKey = "";
  /** @type {Template[] | undefined} */
  #templates;
  /** @type {{marks: Marks, section: Point[]} | undefined} */
  #shown;

  element = make(
    "div",
    { class: "overview" },
    make("div", { class: "summary" }, this.#figures, this.#filters.element),
    panel(
      "map",
      "Map",
      [this.#extentChoice(), button("Reset", () => this.#map.zoomTo(null))],
      this.#map.element,
      this.#legend,
    ),
    panel("events", "Events", [], this.#table.element),
    panel(
      "magnitudes",
      "Magnitude",
      [make("span", { class: "remark mouse" }, "Drag to choose a period")],
      this.#magnitudes.element,
    ),
    panel("count", "Cumulative count and rate", [], this.#count.element),
    panel("migration", "Distance along strike", [], this.#migration.element),
    panel(
      "section",
      "Depth section",
      [
        choice("section", "Direction of the section", { "": "Along strike", across: "Across strike" }),
        make("label", {}, "Strike ", this.#strike),
      ],
      this.#section.element,
    ),
    panel("frequency", "Frequency–magnitude", [this.#fit], this.#frequency.element),
  );

  #extentChoice() {
    const select = choice("map", "Extent of the map", { "": "Fit the events", network: "Fit the network" });
    select.addEventListener("change", () => this.#map.zoomTo(null));
    return select;
  }

  async update() {
    this.#filters.update();
    const templates = bank.read()?.templates;
    catalogue.centreOn(templates?.length ? templates : (server.value?.stations ?? []));
    if (!catalogue.version) return;
    const key = selectionKey();
    if (key !== this.#key) {
      this.#key = key;
      await this.#chart(templates);
    }
    this.#showFigures();
    this.#showMap(templates);
  }

  /** @param {Template[] | undefined} templates */
  async #chart(templates) {
    const { query } = route();
    const [times, { listed, charted }] = [period(), selection()];
    const marks = new Marks(charted, times, query.get("colour") === "depth");
    const axis = longAxis(charted);
    const given = parseFloat(query.get("strike") ?? "");
    const strike = Number.isFinite(given) ? new Line(axis.middle, given) : axis;
    const cut = query.get("section") === "across" ? new Line(axis.middle, strike.azimuth_deg + 90) : strike;
    const ends = extent(charted, cut.along, 1);
    this.#shown = { marks, section: ends.map(cut.at) };
    this.#strike.placeholder = `${axis.azimuth_deg}°`;
    // Blasts and the like do not follow Gutenberg and Richter.
    const natural = charted.filter(
      (quake) => quake.magnitude !== null && (quake.event_type ?? "earthquake").includes("earthquake"),
    );
    const sizes = distribution(natural.map((quake) => quake.magnitude ?? 0));
    /** @param {Quake} quake */
    const x = (quake) => quake.time_ms;
    const steps = [
      () => {
        this.#table.show(
          listed.toReversed(),
          isFiltered()
            ? "No event passes these filters."
            : "No events yet. They appear here as they are detected.",
        );
        this.#showFigures();
      },
      () => this.#showMap(templates),
      () =>
        this.#magnitudes.scatter(
          againstTime(times, [marks.magnitudes[0], marks.magnitudes[1] + HEADROOM], "Magnitude"),
          { marks, x, y: (quake) => quake.magnitude ?? NaN },
        ),
      () => this.#count.draw(cumulative(charted, times, dataTime())),
      () =>
        this.#migration.scatter(againstTime(times, extent(charted, strike.along, 1), towards(strike)), {
          marks,
          x,
          y: strike.along,
        }),
      () => this.#showSection(marks, cut, ends),
      () => this.#showFrequency(sizes),
    ];
    for (const step of steps) {
      await breathe();
      step();
    }
  }

  /** @param {Template[] | undefined} templates */
  #showMap(templates) {
    if (!this.#shown || !server.value) return;
    const { projection } = catalogue;
    const stations = stationHealth(server.value.stations, health.value?.channels ?? []).flatMap(
      ({ id, state, site }) => (site ? [{ id, state, ...projection.point(site) }] : []),
    );
    const key = JSON.stringify([this.#key, stations, server.value.map_tiles]);
    if (key === this.#mapKey && templates === this.#templates) return;
    [this.#mapKey, this.#templates] = [key, templates];
    const points = (templates ?? []).map((template) => projection.point(template));
    const isWide = route().query.get("map") === "network";
    this.#map.show({ ...this.#shown, projection, stations, templates: points, isWide, server: server.value });
    const symbols = Object.entries({
      newest: "latest",
      hollow: "preliminary",
      diamond: "template",
      triangle: "station",
    });
    const others = symbols.map(([symbol, name]) => make("span", {}, make("i", { class: symbol }), name));
    fill(this.#legend, ...this.#shown.marks.legend(), ...others);
  }

  /**
   * @param {Marks} marks
   * @param {Line} cut
   * @param {Span} ends
   */
  #showSection(marks, cut, ends) {
    const [top, bottom] = marks.depths;
    this.#section.scatter(
      {
        x: ends,
        y: [bottom, top],
        isToScale: true,
        layout: { xaxis: titled(towards(cut)), yaxis: titled("Depth (km)"), dragmode: "pan" },
      },
      {
        marks,
        x: cut.along,
        y: (quake) => quake.depth_km,
        over: ({ pen, x }) => {
          write(pen, "A", x(ends[0]) + 3, 8, "left", "ink");
          write(pen, "A′", x(ends[1]) - 3, 8, "right", "ink");
        },
      },
    );
  }

  /** @param {ReturnType<typeof distribution>} sizes */
  #showFrequency(sizes) {
    this.#frequency.draw(frequency(sizes));
    const { fit, positive } = sizes ?? {};
    /** @type {(name: string, estimate: NonNullable<typeof fit>, title: string) => Child} */
    const told = (name, { b, error }, title) =>
      make("span", { title }, `${name} = `, make("b", {}, fixed(b, 2)), ` ± ${fixed(error, 2)}`);
    fill(
      this.#fit,
      fit
        ? told("b", fit, `By maximum likelihood, from the ${whole(fit.count)} events at or above Mc`)
        : `b needs ${FEWEST} events above Mc`,
      fit &&
        positive &&
        told(
          "b⁺",
          positive,
          `b-positive, from ${whole(positive.count)} rises in magnitude from one event to the next`,
        ),
    );
  }

  #showFigures() {
    const quakes = this.#shown?.marks.quakes ?? [];
    const { monitor, channels = [] } = health.value ?? {};
    const now = Math.min(dataTime(), period()[1]);
    /** @param {number} hours */
    const since = (hours) =>
      quakes.length - 1 - quakes.findLastIndex((quake) => quake.time_ms <= now - hours * HOUR_MS);
    let largest;
    for (const quake of quakes)
      if ((quake.magnitude ?? -Infinity) > (largest?.magnitude ?? -Infinity)) largest = quake;
    /** @type {(name: string, quake: Quake | undefined) => Child} */
    const event = (name, quake) => {
      if (!quake) return figure(name, ABSENT);
      const when = monitor
        ? `${duration((dataTime() - quake.time_ms) / 1000)} ago`
        : utc(quake.time_ms).slice(0, 16);
      return figure(name, link(eventHref(quake.id), magnitude(quake.magnitude)), when);
    };
    const [held, isOpenEnded] = [catalogue.quakes.length, monitor && !route().query.has("to")];
    const live = channels.filter((channel) => channel.state === "live").length;
    const outOf = catalogue.isPartial
      ? `of the newest ${whole(held)}`
      : quakes.length < held && `of ${whole(held)}`;
    // A period that begins later holds only part of the hour before.
    const before = period()[0] <= now - 2 * HOUR_MS && `${whole(since(2) - since(1))} the hour before`;
    fill(
      this.#figures,
      figure("Events", whole(quakes.length), outOf),
      isOpenEnded && figure("Last hour", whole(since(1)), before),
      event("Latest", quakes.at(-1)),
      event("Largest", largest),
      monitor &&
        figure(
          "Live channels",
          make("a", { href: "#/stations", class: live < channels.length && "warn" }, whole(live)),
          `of ${whole(channels.length)}`,
        ),
      bank.value && figure("Templates", link("#/templates", whole(bank.value.templates.length))),
    );
  }
}

/** @param {Line} line */
const towards = (line) => `km towards N${fixed(((line.azimuth_deg % 360) + 360) % 360, 0)}°E`;
