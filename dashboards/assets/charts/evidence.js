// An event's waveforms, stack and location surface, as figures for a Plot.

import { fixed } from "../parts/format.js";
import { RADIAN } from "../science/geo.js";
import { plain, style, titled } from "./plot.js";

/** @typedef {import("./plot.js").Figure} Figure */

/** The peak within a window, in rows. */
const GAIN = 0.46;
/** Data outside the windows, such as another earthquake, is cut off at this many times that peak. */
const CLIP = 1.3;
/** Without a template, this much is shown after the last pick. */
const AFTER_ONSET_S = 3;

/**
 * One row for each channel, the nearest at the top.
 * @param {Evidence} evidence
 * @param {string} phase On which to align the rows; empty for the origin time
 * @param {boolean} isNarrow
 * @returns {Figure & {rows: number}}
 */
export function waveforms({ channels, rate_hz, stack }, phase, isNarrow) {
  const shown = channels.filter(
    (channel) => !phase || channel.windows.some((window) => window.phase === phase),
  );
  const [data, template, picks] = [0, 1, 2].map(() => ({
    x: /** @type {(number | null)[]} */ ([]),
    y: /** @type {(number | null)[]} */ ([]),
  }));
  const phases = {
    x: /** @type {number[]} */ ([]),
    y: /** @type {number[]} */ ([]),
    text: /** @type {string[]} */ ([]),
  };
  let [from, to] = [Infinity, -Infinity];
  const matches = shown.map((channel, row) => {
    const windows = channel.windows.filter((window) => !phase || window.phase === phase);
    const zero_s = phase ? windows[0].pick_s : 0;
    /** @type {(line: typeof data, trace: Trace) => void} */
    const add = (line, { start_s, samples }) => {
      samples.forEach((sample, i) => {
        line.x.push(start_s - zero_s + i / rate_hz);
        line.y.push(sample === null ? null : GAIN * Math.max(-CLIP, Math.min(CLIP, sample)) - row);
      });
      line.x.push(null);
      line.y.push(null);
    };
    add(data, channel.data);
    for (const window of windows) {
      add(template, window.template);
      const [at, start_s] = [window.pick_s - zero_s, window.template.start_s - zero_s];
      picks.x.push(at, at, null);
      picks.y.push(0.45 - row, -0.45 - row, null);
      if (stationOf(channel) !== stationOf(shown[row - 1])) {
        phases.x.push(at);
        phases.y.push(0.3 - row);
        phases.text.push(`${window.phase} `);
      }
      [from, to] = [
        Math.min(from, start_s),
        Math.max(to, start_s + (stack ? window.template.samples.length / rate_hz : AFTER_ONSET_S)),
      ];
    }
    if (!stack) return "";
    return windows.map((window) => `${window.phase} ${fixed(window.cc, 2)}`).join(isNarrow ? "<br>" : "   ");
  });
  const names = shown.map((channel, row) => {
    const isFirst = stationOf(channel) !== stationOf(shown[row - 1]);
    const name = plain(isNarrow ? channel.id.split(".").slice(1).join(".") : channel.id);
    return isFirst ? `${name}<br>${fixed(channel.distance_km, 1)} km` : name;
  });
  const tickvals = shown.map((_, row) => -row);
  /** @type {Span} */
  const y = [0.3 - shown.length, 0.7];
  const rows = {
    tickvals,
    showgrid: false,
    showline: false,
    zeroline: false,
    fixedrange: true,
    ticks: /** @type {const} */ ("outside"),
    tickcolor: "transparent",
    tickfont: { size: isNarrow ? 9 : 11 },
  };
  const room = (to - from) / 12;
  const isPaired = stack && !phase && !isNarrow && shown.some((channel) => channel.windows.length > 1);
  return {
    rows: shown.length,
    x: [from - room, to + room],
    y,
    traces: [
      { ...data, mode: "lines", line: { color: style("trace"), width: 1.1 }, hoverinfo: "skip" },
      {
        ...template,
        mode: "lines",
        line: { color: style("match"), width: 1.1 },
        opacity: 0.85,
        hoverinfo: "skip",
      },
      { ...picks, mode: "lines", line: { color: style("accent"), width: 1 }, hoverinfo: "skip" },
      {
        ...phases,
        mode: "text",
        textposition: "middle left",
        textfont: { color: style("accent") },
        hoverinfo: "skip",
        yaxis: "y2",
      },
    ],
    layout: {
      margin: { l: isNarrow ? 70 : 108, r: isPaired ? 96 : 52 },
      xaxis: titled(phase ? `Seconds after the ${phase} pick` : "Seconds after the origin time"),
      yaxis: { ...rows, ticktext: names },
      yaxis2: { ...rows, ticktext: matches, overlaying: "y", side: "right", range: [...y] },
    },
  };
}

/** @param {ChannelEvidence} [channel] */
const stationOf = (channel) => channel?.id.split(".", 2).join(".");

/**
 * @param {Trace} trace
 * @param {number} rate_hz
 * @param {number | undefined} threshold
 * @returns {Figure}
 */
export function stack({ start_s, samples }, rate_hz, threshold) {
  const values = samples.map((sample) => sample ?? 0);
  const top = Math.max(...values, threshold ?? 0) * 1.12;
  /** @type {PlotLayout} */
  const layout = {
    xaxis: titled("Shift of the origin time (s)"),
    yaxis: { ...titled("Mean CC"), fixedrange: true },
  };
  if (threshold !== undefined) {
    const color = style("match");
    layout.shapes = [
      {
        type: "line",
        xref: "paper",
        x0: 0,
        x1: 1,
        y0: threshold,
        y1: threshold,
        line: { color, width: 1.2, dash: "dash" },
      },
    ];
    layout.annotations = [
      {
        text: `threshold ${fixed(threshold, 2)}`,
        xref: "paper",
        x: 1,
        xanchor: "right",
        y: threshold,
        yanchor: "bottom",
        showarrow: false,
        font: { color },
      },
    ];
  }
  const x = samples.map((_, i) => start_s + i / rate_hz);
  return {
    x: [start_s, -start_s],
    y: [Math.min(...values) - top / 12, top],
    traces: [
      {
        x,
        y: samples,
        mode: "lines",
        line: { color: style("trace"), width: 1.3 },
        hovertemplate: "%{y:.2f} at %{x:.2f} s<extra></extra>",
      },
    ],
    layout,
  };
}

/**
 * @param {Surface} surface
 * @param {Uncertainty | null} uncertainty
 * @param {boolean} isSection
 * @returns {Figure}
 */
export function surface({ step_km, map, section, template_km }, uncertainty, isSection) {
  const z = isSection ? section : map;
  const km = z.map((_, i) => (i - (z.length - 1) / 2) * step_km);
  const half = km[km.length - 1];
  /** @type {PlotData[]} */
  const traces = [
    {
      type: "heatmap",
      x: km,
      y: km,
      z,
      zsmooth: "best",
      zmin: Math.max(0, Math.min(...z.flat())),
      zmax: Math.max(...z.flat()),
      colorscale: [
        [0, "#101c3a"],
        [0.35, "#24548f"],
        [0.65, "#2fa3a8"],
        [0.87, "#c6dd7a"],
        [1, "#fff3b8"],
      ],
      colorbar: { thickness: 9, outlinewidth: 0, xpad: 4, ypad: 0 },
      hovertemplate: "Mean CC %{z:.2f}<extra></extra>",
    },
    {
      x: [template_km[0]],
      y: [template_km[isSection ? 2 : 1]],
      mode: "markers",
      marker: { symbol: "diamond", size: 9, color: "#fff", line: { color: "#000", width: 1 } },
      hovertemplate: "Template<extra></extra>",
    },
    {
      x: [0],
      y: [0],
      mode: "markers",
      marker: { symbol: "cross-thin", size: 8, line: { color: "#d6281a", width: 1.5 } },
      hovertemplate: "Event<extra></extra>",
    },
  ];
  const region = uncertainty && outline(uncertainty, isSection);
  if (region)
    traces.push({ ...region, mode: "lines", line: { color: "#f0402c", width: 1.8 }, hoverinfo: "skip" });
  const axis = { showgrid: false, showline: false, fixedrange: true };
  return {
    x: [-half, half],
    y: isSection ? [half, -half] : [-half, half],
    isSquare: true,
    traces,
    layout: {
      margin: { r: 56 },
      xaxis: { ...axis, ...titled("km east") },
      yaxis: { ...axis, ...titled(isSection ? "km down" : "km north") },
    },
  };
}

/**
 * The ellipse on the map. In the section it is the depth's interval, since the tilt is not known.
 * @param {Uncertainty} uncertainty
 * @param {boolean} isSection
 */
function outline({ semi_major_km, semi_minor_km, azimuth_deg, depth_km }, isSection) {
  if (isSection) return depth_km === null ? null : { x: [0, 0], y: [-depth_km, depth_km] };
  const [east, north] = [Math.sin(azimuth_deg * RADIAN), Math.cos(azimuth_deg * RADIAN)];
  const axes = Array.from({ length: 61 }, (_, i) => [
    semi_major_km * Math.cos(6 * i * RADIAN),
    semi_minor_km * Math.sin(6 * i * RADIAN),
  ]);
  return {
    x: axes.map(([along, across]) => along * east + across * north),
    y: axes.map(([along, across]) => along * north - across * east),
  };
}
