// A chart of every event. Plotly draws the axes and takes the zoom, and the events go on a canvas
// beneath: as SVG they would be too slow, and WebGL is missing from some displays.

import { fill, make } from "../parts/dom.js";
import { fixed, magnitude, standing, utc } from "../parts/format.js";
import { eventHref } from "../parts/route.js";
import { RAMP } from "./marks.js";
import { Plot, style } from "./plot.js";

/** Once a square this wide holds so many marks, it is covered, and only larger ones are drawn. */
const [CELL_PX, PILED] = [2, 3];
/** Smaller marks are squares, which look the same and are several times quicker. */
const ROUND_FROM_PX = 1.7;
/** How far outside its mark an event can be pointed at. */
const REACH_PX = 6;

/**
 * @typedef {object} Sheet A canvas whose origin is the frame's top left.
 * @property {CanvasRenderingContext2D} pen
 * @property {import("./plot.js").Frame} frame
 * @property {(value: number) => number} x
 * @property {(value: number) => number} y
 *
 * @typedef {object} Layers
 * @property {import("./marks.js").Marks} marks
 * @property {(quake: Quake) => number} x
 * @property {(quake: Quake) => number} y NaN leaves the event out.
 * @property {(sheet: Sheet) => void} [under]
 * @property {(sheet: Sheet) => void} [over]
 */

export class Cloud extends Plot {
  #canvas = make("canvas");
  #tip = make("div", { class: "tip", hidden: true });
  /** @type {Layers | null} */
  #layers = null;
  /** @type {number[]} The index, x and y of each mark drawn, from the top of the pile down. */
  #drawn = [];
  #isDue = false;

  /** @param {ConstructorParameters<typeof Plot>} parameters */
  constructor(...parameters) {
    super(...parameters);
    this.element.prepend(this.#canvas);
    this.element.append(this.#tip);
    this.element.addEventListener("mousemove", (event) => this.#point(event));
    this.element.addEventListener("mouseleave", () => (this.#tip.hidden = true));
    this.element.addEventListener("click", (event) => {
      const quake = this.#at(event);
      if (quake) location.hash = eventHref(quake.id);
    });
  }

  /**
   * @param {import("./plot.js").Figure} figure
   * @param {Layers} layers
   */
  scatter(figure, layers) {
    [this.#layers, this.#drawn] = [layers, []];
    // Plotly draws no axes for a chart without a trace.
    this.draw({ traces: [{ x: [], y: [] }], ...figure });
  }

  paint() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      const [frame, layers, canvas] = [this.frame, this.#layers, this.#canvas];
      const pen = canvas.getContext("2d");
      if (!frame || !layers || !pen) return;
      const { left, top, width, height } = frame;
      Object.assign(canvas.style, {
        left: `${left}px`,
        top: `${top}px`,
        width: `${width}px`,
        height: `${height}px`,
      });
      [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.font = `11px ${style("font")}`;
      const [[x0, x1], [y0, y1]] = [frame.x, frame.y];
      /** @type {Sheet} */
      const sheet = {
        pen,
        frame,
        x: (x) => ((x - x0) / (x1 - x0)) * width,
        y: (y) => ((y1 - y) / (y1 - y0)) * height,
      };
      layers.under?.(sheet);
      this.#drawn = visible(sheet, layers);
      stipple(sheet, layers, this.#drawn);
      layers.over?.(sheet);
    });
  }

  /** @param {MouseEvent} event */
  #at({ clientX, clientY }) {
    const { left, top } = this.#canvas.getBoundingClientRect();
    const [drawn, marks] = [this.#drawn, this.#layers?.marks];
    let [nearest, least] = [-1, Infinity];
    for (let i = 0; marks && i < drawn.length; i += 3) {
      const squared = (clientX - left - drawn[i + 1]) ** 2 + (clientY - top - drawn[i + 2]) ** 2;
      if (squared < least && squared < (marks.radii[drawn[i]] + REACH_PX) ** 2)
        [nearest, least] = [drawn[i], squared];
    }
    return marks?.quakes[nearest];
  }

  /** @param {MouseEvent} event */
  #point(event) {
    const quake = this.#at(event);
    this.#tip.hidden = !quake;
    this.element.classList.toggle("pointing", Boolean(quake));
    if (!quake) return;
    const facts = `${fixed(quake.depth_km, 1)} km deep, CC ${fixed(quake.cc || null, 2)}, ${standing(quake)}`;
    fill(this.#tip, make("b", {}, magnitude(quake.magnitude)), ` ${utc(quake.time_ms)}`, make("br"), facts);
    this.#tip.style.left = `${Math.min(event.clientX + 12, innerWidth - this.#tip.offsetWidth - 20)}px`;
    this.#tip.style.top = `${event.clientY - this.#tip.offsetHeight - 10}px`;
  }
}

/**
 * @param {Sheet} sheet
 * @param {Layers} layers
 */
function visible(sheet, { marks, x, y }) {
  const { width, height } = sheet.frame;
  const columns = Math.ceil(width / CELL_PX);
  const covered = new Float32Array(Math.max(0, columns * Math.ceil(height / CELL_PX)));
  const drawn = [];
  for (const i of marks.pile) {
    const across = sheet.x(x(marks.quakes[i]));
    const down = sheet.y(y(marks.quakes[i]));
    if (!(across >= 0 && across < width && down >= 0 && down < height)) continue;
    const cell = Math.floor(down / CELL_PX) * columns + Math.floor(across / CELL_PX);
    if (marks.radii[i] <= covered[cell]) continue;
    covered[cell] += marks.radii[i] / (PILED - 0.5);
    drawn.push(i, across, down);
  }
  return drawn;
}

/**
 * Preliminary events are hollow, and the newest has a ring.
 * @param {Sheet} sheet
 * @param {Layers} layers
 * @param {number[]} drawn
 */
function stipple(sheet, { marks, x, y }, drawn) {
  const { pen } = sheet;
  let shade = -1;
  pen.globalAlpha = 0.85;
  for (let at = drawn.length - 3; at >= 0; at -= 3) {
    const [i, across, down] = [drawn[at], drawn[at + 1], drawn[at + 2]];
    const [radius, isHollow] = [marks.radii[i], marks.quakes[i].status === "preliminary"];
    if (shade !== marks.shades[i]) pen.fillStyle = RAMP[(shade = marks.shades[i])];
    if (radius < ROUND_FROM_PX && !isHollow) {
      pen.fillRect(across - radius, down - radius, 2 * radius, 2 * radius);
      continue;
    }
    pen.beginPath();
    pen.arc(across, down, radius, 0, 2 * Math.PI);
    if (!isHollow) pen.fill();
    if (isHollow || radius > 2.5) {
      [pen.strokeStyle, pen.lineWidth] = isHollow ? [RAMP[shade], 1.5] : [style("panel"), 0.7];
      pen.stroke();
    }
  }
  pen.globalAlpha = 1;
  const newest = marks.quakes.at(-1);
  if (!newest) return;
  [pen.strokeStyle, pen.lineWidth] = [style("ink"), 1.5];
  pen.beginPath();
  pen.arc(sheet.x(x(newest)), sheet.y(y(newest)), marks.radii[marks.radii.length - 1] + 4, 0, 2 * Math.PI);
  pen.stroke();
}

/**
 * Text that stays legible over whatever is beneath it.
 * @param {CanvasRenderingContext2D} pen
 * @param {string} text
 * @param {number} x
 * @param {number} y
 * @param {CanvasTextAlign} align
 */
export function write(pen, text, x, y, align, colour = "muted") {
  pen.save();
  Object.assign(pen, { textAlign: align, textBaseline: "middle", lineWidth: 3, lineJoin: "round" });
  [pen.strokeStyle, pen.fillStyle] = [style("panel"), style(colour)];
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
  pen.restore();
}
