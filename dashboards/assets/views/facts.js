// What is known of one event, in words.

import { link, make } from "../parts/dom.js";
import { counted, distance, duration, fixed, place } from "../parts/format.js";
import { eventHref, templateHref } from "../parts/route.js";

/** @type {Record<string, string>} */
const FLAGS = {
  "grid-edge": "The best place is on the edge of the search, so the source may lie beyond it.",
  "epicentre-unresolved": "These stations cannot resolve the epicentre in one direction.",
  "depth-unresolved": "These stations cannot resolve the depth.",
  "noise-limited": "The signal is near the noise, so the magnitude is an upper bound.",
  clipped: "Channels clipped. If too few stayed on scale, the magnitude is a lower bound.",
  overlapping: "It was measured after a stronger earthquake was subtracted. The traces here still hold both.",
  unbonded: "Relocation could tie it to no other event.",
};

const HELD = ", held at the template's";

/** @param {number} perDay */
function falseAlarms(perDay) {
  if (perDay >= 1) return `${fixed(perDay, 1)} times a day`;
  return perDay < 1 / 36_525 ? "less than once a century" : `once in ${duration(86_400 / perDay)}`;
}

/**
 * The terms and definitions of a `dl`.
 * @param {FullEvent} event
 */
export function facts(event) {
  const { uncertainty: region, relocation, repeater } = event;
  const isDetected = event.method !== "catalog";
  const isMatched = isDetected && event.method !== "backprojection";
  const local = event.magnitude_type !== "ML" && event.magnitude_local;
  const isPinned = event.method === "matched-filter" && !event.origins;
  const isLevel =
    isPinned || (isMatched && region && !event.origins && !event.flags.includes("depth-unresolved"));
  const family = repeater && `#/families?find=${encodeURIComponent(repeater.family)}`;
  /** @type {[string, ...Child[]][]} */
  const rows = [
    [
      "Magnitude",
      event.magnitude_type && `${event.magnitude_type} ${fixed(event.magnitude, 2)}`,
      typeof local === "number" && `, ML ${fixed(local, 2)}`,
    ],
    ["Epicentre", place(event), isPinned && HELD],
    [
      "Depth",
      `${fixed(event.depth_km, 2)} km`,
      region?.depth_km ? ` ± ${distance(region.depth_km)}` : isLevel && HELD,
    ],
    [
      "Ellipse",
      region &&
        `± ${distance(region.semi_major_km)} towards N${region.azimuth_deg}°E, ± ${distance(region.semi_minor_km)} across`,
    ],
    ["Type", event.event_type],
    [
      "Template",
      isMatched
        ? link(templateHref(event.template), event.template)
        : isDetected && "none; it was found by its onsets",
    ],
    [
      "Mean CC",
      isMatched && `${fixed(event.cc, 2)}, which is ${fixed(event.mad_ratio, 1)} MADs above the noise`,
    ],
    ["By chance", isDetected && falseAlarms(event.false_alarms_per_day)],
    [
      "Found by",
      isDetected && `${event.method}, ${event.band_hz.join("–")} Hz`,
      event.backfilled && ", in the archive",
    ],
    [
      "Recorded",
      isDetected && counted(event.stations, "station"),
      isMatched && `, ${counted(event.channels, "window")}`,
      event.supporting_stations !== undefined && `; ${event.supporting_stations} stations show it`,
    ],
    [
      "Relocated",
      relocation && !relocation.reason && `${relocation.method}, ${counted(relocation.bonds, "bond")}`,
    ],
    [
      "Repeats",
      repeater && link(eventHref(repeater.of), repeater.of),
      family && " in ",
      family && link(family, "its family"),
    ],
    ["Catalogue id", event.catalog_id],
    ["Id", event.id],
  ];
  return rows.flatMap(([term, ...parts]) =>
    parts[0] ? [make("dt", {}, term), make("dd", {}, ...parts)] : [],
  );
}

/** @param {FullEvent} event */
export const cautions = (event) => event.flags.map((flag) => make("li", {}, FLAGS[flag] ?? flag));

/**
 * What a change did, given the one before it.
 * @param {Change} change
 * @param {Change | undefined} before
 */
export function difference({ action, event }, before) {
  if (action === "delete") return "deleted";
  if (!before) return action === "create" ? "detected" : "updated";
  const old = before.event;
  if (event.verdict !== old.verdict) return event.verdict ?? "verdict withdrawn";
  if (event.status !== old.status) return `made ${event.status}`;
  if (JSON.stringify(event.relocation) !== JSON.stringify(old.relocation)) return "relocated";
  if (event.repeater && !old.repeater) return "found to repeat";
  return event.template === old.template ? "updated" : "other template";
}
