// One event, the evidence for it, and the operator's verdict.

import { stack, surface, waveforms } from "../charts/evidence.js";
import { Plot } from "../charts/plot.js";
import { Poll, announce, news, operate } from "../data/api.js";
import { catalogue, server } from "../data/live.js";
import { choice } from "../parts/controls.js";
import { badge, button, fill, link, make, panel } from "../parts/dom.js";
import { STANDING_TONES, fixed, magnitude, utc } from "../parts/format.js";
import { eventHref, route, templateHref } from "../parts/route.js";
import { Table } from "../parts/table.js";
import { cautions, difference, facts } from "./facts.js";

const ROW_PX = 30;
const NARROW_PX = 560;
/** The stack shown and the detector's may differ by this much CC without a word. */
const AGREEMENT = 0.01;

/** @type {import("../parts/table.js").Column<FullEvent & {what: string}>[]} */
const REVISIONS = [
  { title: "No.", cell: (e) => `${e.revision}` },
  { title: "Change", class: "text", cell: (e) => e.what },
  { title: "Time", class: "minor", cell: (e) => utc(e.time, 2).slice(11) },
  { title: "Latitude", class: "minor", cell: (e) => fixed(e.latitude, 4) },
  { title: "Longitude", class: "minor", cell: (e) => fixed(e.longitude, 4) },
  { title: "Depth", cell: (e) => fixed(e.depth_km, 2) },
  { title: "M", cell: (e) => fixed(e.magnitude, 2) },
  { title: "CC", cell: (e) => fixed(e.cc || null, 2) },
  { title: "Sta", hint: "Stations", cell: (e) => `${e.stations}` },
];

/** @implements {View} */
export class EventView {
  #heading = make("div", { class: "heading" });
  #actions = make("div", { class: "actions" });
  #steps = make("div", { class: "actions" });
  #outcome = make("p", { class: "outcome", role: "status" });
  #facts = make("dl", { class: "facts" });
  #cautions = make("ul", { class: "cautions" });
  #revisions = new Table("Revisions", REVISIONS);
  #absent = make("p", { class: "empty" });
  #waveforms = new Plot("The data on each channel, with its picks and any template");
  #stack = new Plot("The stack and its threshold");
  #stackNote = make("p", { class: "note" });
  #surface = new Plot("The stack around the event's place");
  #surfaceNote = make("p", { class: "note" });
  #align = choice("align", "Alignment", { "": "From the origin time", P: "Aligned on P", S: "Aligned on S" });
  #key = make(
    "span",
    { class: "legend" },
    make("span", {}, make("i", { class: "stroke data" }), "data"),
    make("span", {}, make("i", { class: "stroke template" }), "template, with its CC"),
  );
  #charts = [
    panel("stack", "Stack", [], this.#stack.element, this.#stackNote),
    panel(
      "surface",
      "Location",
      [choice("plane", "Plane", { "": "Map", section: "East–west section" })],
      this.#surface.element,
      this.#surfaceNote,
    ),
  ];
  #columns = make(
    "div",
    { class: "columns" },
    panel("waveforms", "Waveforms", [this.#key, this.#align], this.#absent, this.#waveforms.element),
    make(
      "div",
      { class: "side" },
      panel("origin", "Origin", [], this.#facts, this.#cautions),
      ...this.#charts,
      panel("revisions", "Revisions", [], this.#revisions.element),
    ),
  );
  element = make(
    "div",
    { class: "event" },
    make("div", { class: "title" }, this.#heading, this.#actions, this.#steps),
    this.#outcome,
    this.#columns,
  );

  #name = "";
  /** @type {Poll<EventHistory> | undefined} */
  #history;
  /** @type {Poll<{evidence?: Evidence, absent?: string}> | undefined} */
  #finding;
  /** What the evidence depends on. */
  #detection = "";
  #drawn = "";

  constructor() {
    news.addEventListener("revised", (told) => {
      /** @type {FullEvent | null} */
      const event = /** @type {CustomEvent} */ (told).detail;
      if (!event || event.id === this.#name || event.catalog_id === this.#name) this.#history?.outdate();
    });
  }

  update() {
    const { name } = route();
    const path = `dashboard/events/${encodeURIComponent(name)}`;
    if (name !== this.#name || !this.#history) {
      [this.#name, this.#history, this.#detection] = [name, new Poll(path, 60_000), ""];
      fill(this.#outcome);
    }
    const history = this.#history.read();
    const event = history?.event ?? history?.revisions[0]?.event;
    this.#columns.hidden = !event;
    fill(this.#steps, ...neighbours(event?.id ?? name));
    if (!history || !event) {
      const absence = history
        ? `There is no event ${name}`
        : this.#history.error
          ? "The event cannot be fetched now"
          : "Loading…";
      fill(this.#heading, make("h1", {}, absence));
      return fill(this.#actions);
    }
    const isDeleted = !history.event;
    document.title = `${magnitude(event.magnitude)}, ${utc(event.time)} · aftermatch`;
    fill(
      this.#heading,
      make("h1", {}, magnitude(event.magnitude), make("span", {}, ` ${utc(event.time, 2)} UTC`)),
      isDeleted ? badge("deleted", "bad") : badge(event.status, STANDING_TONES[event.status]),
      event.verdict && badge(event.verdict, STANDING_TONES[event.verdict]),
    );
    fill(this.#actions, ...(isDeleted ? [] : this.#verdicts(event)));
    fill(this.#facts, ...facts(event));
    fill(this.#cautions, ...cautions(event));
    const revisions = history.revisions.map((change, i) => ({
      ...change.event,
      what: difference(change, history.revisions[i + 1]),
    }));
    this.#revisions.show(revisions, "It stands as its catalogue has it.");

    const detection = JSON.stringify([
      event.id,
      isDeleted,
      event.status,
      event.template,
      event.cc,
      event.channels,
      server.value?.started,
    ]);
    if (detection !== this.#detection)
      [this.#detection, this.#finding] = [detection, new Poll(`${path}/evidence`, Infinity)];
    this.#showEvidence(event, isDeleted);
  }

  /** @param {FullEvent} event */
  #verdicts(event) {
    if (!server.value?.editable)
      return [make("span", { class: "remark" }, "Set http.token to review events here")];
    if (event.method === "catalog") return [];
    /** @type {(verdict: "confirmed" | "rejected", text: string) => Child} */
    const verdict = (verdict, text) => {
      const isGiven = event.verdict === verdict;
      const give = async () => {
        fill(
          this.#outcome,
          await operate("PUT", `events/${encodeURIComponent(event.id)}/verdict`, {
            verdict: isGiven ? null : verdict,
          }),
        );
        this.#history?.outdate();
      };
      const title = isGiven && "Press again to withdraw the verdict";
      return button(text, give, {
        class: STANDING_TONES[verdict],
        "aria-pressed": `${isGiven}`,
        "data-event": event.id,
        title,
      });
    };
    const adopt = async () => {
      const refusal = await operate("POST", "templates", { event: event.id });
      fill(
        this.#outcome,
        ...(refusal ? [refusal] : ["It is being added to ", link(templateHref(""), "the templates"), "."]),
      );
      announce();
    };
    const obstacle =
      event.status !== "final"
        ? "Only a final event can be a template"
        : event.verdict === "rejected" && "It is rejected";
    return [
      verdict("confirmed", "Confirm"),
      verdict("rejected", "Reject"),
      button("Make template", adopt, {
        "data-event": event.id,
        disabled: Boolean(obstacle),
        title: obstacle,
      }),
    ];
  }

  /**
   * @param {FullEvent} event
   * @param {boolean} isDeleted
   */
  #showEvidence(event, isDeleted) {
    const { evidence, absent } =
      (isDeleted ? { absent: "This event was deleted, and has no waveforms." } : this.#finding?.read()) ?? {};
    for (const part of [this.#waveforms.element, this.#align]) part.hidden = !evidence;
    for (const part of [this.#key, ...this.#charts]) part.hidden = !evidence?.stack;
    this.#absent.hidden = Boolean(evidence);
    fill(
      this.#absent,
      absent ?? (this.#finding?.error ? "The waveforms cannot be fetched now." : "Loading…"),
    );
    const { query } = route();
    const isNarrow = this.element.clientWidth < NARROW_PX;
    const drawn = `${this.#detection} ${query} ${isNarrow}`;
    if (!evidence || drawn === this.#drawn) return;
    this.#drawn = drawn;

    /** @param {string} phase */
    const has = (phase) =>
      evidence.channels.some((channel) => channel.windows.some((window) => window.phase === phase));
    for (const option of this.#align.options) option.disabled = option.value !== "" && !has(option.value);
    const align = query.get("align") ?? "";
    const traces = waveforms(evidence, has(align) ? align : "", isNarrow);
    this.#waveforms.element.style.minHeight = `${50 + ROW_PX * Math.max(traces.rows, 6)}px`;
    const isSection = query.get("plane") === "section";
    const { uncertainty } = event.origins?.[0] ?? event;
    this.#waveforms.draw(traces, true);
    if (!evidence.stack || !evidence.surface) return;
    this.#stack.draw(stack(evidence.stack, evidence.rate_hz, event.threshold_cc), true);
    this.#surface.draw(surface(evidence.surface, uncertainty, isSection), true);

    const windows = evidence.channels.reduce((sum, channel) => sum + channel.windows.length, 0);
    const peak = evidence.stack.samples[(evidence.stack.samples.length - 1) / 2] ?? 0;
    fill(
      this.#stackNote,
      windows !== event.channels &&
        `This is the mean of the ${windows} windows shown; the detector's had ${event.channels}. `,
      windows === event.channels &&
        Math.abs(peak - event.cc) > AGREEMENT &&
        `The detector measured ${fixed(event.cc, 2)}; it subtracts stronger earthquakes nearby, and this does not. `,
      event.method === "association" &&
        "It was found by associating single stations' picks, which needs no stack to pass. ",
      event.method === "weak" &&
        "It was found by a stack of widened peaks; here the stations are aligned on their picks. ",
      event.threshold_cc === undefined && "No threshold was stored with this event.",
    );
    const isBounded = isSection ? uncertainty?.depth_km : uncertainty;
    fill(
      this.#surfaceNote,
      `The stack's mean CC around the event (+) ${event.origins ? "before it was relocated" : "as detected"}${isBounded ? ", with its uncertainty in red" : ""}. ◇ is the template.`,
    );
  }
}

/** @param {string} id */
function neighbours(id) {
  const held = catalogue.byId.get(id);
  if (!held) return [];
  const at = catalogue.quakes.lastIndexOf(held);
  const { query } = route();
  /** @type {(text: string, quake: Quake | undefined) => Child} */
  const step = (text, quake) =>
    make(
      "a",
      { class: "button", href: quake && eventHref(quake.id) + (query.size ? `?${query}` : "") },
      text,
    );
  return [step("← Earlier", catalogue.quakes[at - 1]), step("Later →", catalogue.quakes[at + 1])];
}
