// The template bank, and the scans of the archive that are under way.

import { Poll, operate } from "../data/api.js";
import { bank, server } from "../data/live.js";
import { choice, field } from "../parts/controls.js";
import { badge, button, figure, fill, link, make, panel } from "../parts/dom.js";
import { ABSENT, counted, distance, duration, fixed, utc, whole } from "../parts/format.js";
import { detectionsHref, route, templateHref } from "../parts/route.js";
import { Table } from "../parts/table.js";

const TONES = { active: "good", pending: "warn", disabled: "", failed: "bad", retired: "" };
const STATES = {
  "": "Any state",
  active: "Active",
  pending: "Pending",
  disabled: "Disabled",
  failed: "Failed",
  retired: "Retired",
};
/** @type {Record<string, string>} */
const CAUSES = {
  template: "New template",
  "late-data": "Late data",
  outage: "Outage",
  shard: "Shard was away",
};

/** @param {BackfillJob} job */
function progress({ from, until, reached }) {
  const share = (Date.parse(reached) - Date.parse(from)) / (Date.parse(until) - Date.parse(from));
  return Math.max(0, Math.min(1, share || 0));
}

/** @type {import("../parts/table.js").Column<BackfillJob>[]} */
const JOBS = [
  { title: "Cause", class: "text", cell: (job) => CAUSES[job.cause] ?? job.cause },
  {
    title: "Template",
    class: "text name",
    cell: (job) => (job.template ? link(templateHref(job.template), job.template) : "all"),
  },
  { title: "From (UTC)", class: "text minor", cell: (job) => utc(job.from) },
  { title: "Until", class: "text minor", cell: (job) => utc(job.until) },
  {
    title: "Done",
    cell: (job) =>
      make("label", {}, make("progress", { value: progress(job) }), ` ${Math.floor(100 * progress(job))} %`),
  },
];

/** @param {Template} template */
function provenance({ source, lineage }) {
  if (!lineage) return source;
  if (!lineage.parent) return `${source} from backprojection`;
  const title = `Generation ${lineage.generation}; its place is uncertain by ${distance(lineage.uncertainty_km)}`;
  return make(
    "span",
    { title },
    `${source} from `,
    link(templateHref(lineage.parent), lineage.parent),
    make("span", { class: "faint" }, ` gen. ${lineage.generation}`),
  );
}

/** @implements {View} */
export class Templates {
  /** @type {Poll<{templates: Template[]}>} */
  #all = new Poll("templates?state=all", 3000);
  /** @type {Poll<Backfill>} */
  #backfill = new Poll("backfill", 2000);
  #figures = make("dl", { class: "figures" });
  #outcome = make("p", { class: "outcome", role: "status" });
  #jobs = new Table("Backfill", JOBS);
  /** @type {Table<Template>} */
  #table = new Table("Templates", [
    {
      title: "Template",
      class: "text prose",
      key: (t) => t.id,
      cell: (t) =>
        make("span", {}, make("b", {}, t.id), t.reason && make("div", { class: "faint" }, t.reason)),
    },
    { title: "State", class: "text", key: (t) => t.state, cell: (t) => badge(t.state, TONES[t.state]) },
    { title: "Origin time (UTC)", class: "text minor", key: (t) => t.time, cell: (t) => utc(t.time) },
    {
      title: "M",
      hint: "Magnitude",
      class: "minor",
      key: (t) => t.magnitude,
      cell: (t) => fixed(t.magnitude, 1),
    },
    {
      title: "Depth",
      hint: "Kilometres below sea level",
      class: "minor",
      key: (t) => t.depth_km,
      cell: (t) => fixed(t.depth_km, 1),
    },
    {
      title: "Stations",
      class: "minor",
      key: (t) => t.stations,
      cell: (t) => (t.stations ? whole(t.stations) : ABSENT),
    },
    {
      title: "SNR",
      hint: "Median over its windows",
      class: "minor",
      key: (t) => t.snr,
      cell: (t) => fixed(t.snr || null, 1),
    },
    {
      title: "Events",
      hint: "Those that it detected",
      key: (t) => t.detections,
      cell: (t) => link(detectionsHref(t.id), whole(t.detections)),
    },
    { title: "Source", class: "text minor", key: (t) => t.source, cell: provenance },
    {
      title: "Added (UTC)",
      class: "text minor",
      key: (t) => t.added,
      cell: (t) => (t.added ? utc(t.added) : ABSENT),
    },
    { title: "", cell: (t) => this.#controls(t) },
  ]);
  /** @type {unknown[]} */
  #shown = [];

  element = make(
    "div",
    { class: "sheet" },
    this.#figures,
    panel(
      "",
      "Backfill",
      [make("span", { class: "remark" }, "Scans of the archive, which run behind live detection")],
      this.#jobs.element,
    ),
    this.#outcome,
    panel(
      "",
      "Templates",
      [
        choice("state", "State", STATES),
        field("find", "Find a template", { type: "search", placeholder: "Template" }),
      ],
      this.#table.element,
    ),
  );

  update() {
    const [templates, backfill] = [this.#all.read()?.templates, this.#backfill.read()];
    const shown = [templates, backfill, location.hash, server.value?.editable];
    if (!templates || shown.every((part, i) => part === this.#shown[i])) return;
    this.#shown = shown;
    const counts = Object.entries(STATES)
      .slice(1)
      .map(([state, name]) => ({ name, count: templates.filter((t) => t.state === state).length }));
    fill(
      this.#figures,
      ...counts.map(({ name, count }, i) => (count > 0 || i === 0) && figure(name, whole(count))),
      backfill &&
        backfill.jobs.length > 0 &&
        figure(
          "Archive left to scan",
          duration(backfill.remaining_s),
          `in ${counted(backfill.jobs.length, "job")}`,
        ),
    );
    this.#jobs.show(backfill?.jobs ?? [], backfill ? "Nothing is waiting to be scanned." : "Not known now.");
    const { query } = route();
    const [state, find] = [query.get("state"), query.get("find")?.toLowerCase() ?? ""];
    const rows = templates.filter((t) => (!state || t.state === state) && t.id.toLowerCase().includes(find));
    rows.sort((a, b) => Number(a.time < b.time) - Number(a.time > b.time));
    this.#table.show(rows, templates.length ? "No template passes these filters." : "The bank is empty.");
  }

  /** @param {Template} template */
  #controls(template) {
    if (!server.value?.editable) return null;
    const { id } = template;
    /** @type {(method: string, body?: object) => Promise<void>} */
    const change = async (method, body) => {
      fill(this.#outcome, await operate(method, `templates/${encodeURIComponent(id)}`, body));
      for (const poll of [this.#all, bank]) poll.outdate();
    };
    const isOn = ["active", "pending"].includes(template.state);
    const toggle = isOn ? "Disable" : "Enable";
    return make(
      "span",
      { class: "actions" },
      button(toggle, () => change("PATCH", { enabled: !isOn }), { "aria-label": `${toggle} ${id}` }),
      button("Remove", () => confirm(`Remove the template ${id}?`) && change("DELETE"), {
        "aria-label": `Remove ${id}`,
      }),
    );
  }
}
