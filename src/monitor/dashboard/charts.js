// Line and bar charts in SVG.

import { element } from "./format.js";

/**
 * @typedef {[number, number]} Point
 * @typedef {{name?: string, shape?: "bars", points: Point[]}} Series
 * @typedef {{label: (value: number) => string, log?: boolean, zero?: boolean, steps?: number[]}} Axis
 */

const HEIGHT = 170;
const MARGIN = { left: 58, right: 22, top: 8, bottom: 20 };
const COLOURS = 6;

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children);
  return node;
}

/**
 * Maps values onto the pixels from `from` to `to`, and chooses round ones to mark.
 * @param {Axis} axis
 * @param {number[]} values
 * @param {number} from
 * @param {number} to
 */
function scale(axis, values, from, to) {
  const warp = axis.log ? Math.log10 : Number;
  const warped = [...values.map((value) => warp(value)), ...(axis.zero ? [0] : [])];
  let [low, high] = [Math.min(...warped), Math.max(...warped)];
  if (axis.log) [low, high] = [Math.floor(low), Math.max(Math.ceil(high), Math.floor(low) + 1)];
  if (low === high) high += 1;
  const rough = (high - low) / 5;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const steps = axis.steps ?? (axis.log ? [1, 2, 5] : [1, 2, 5, 10].map((step) => step * decade));
  const step = steps.find((candidate) => candidate >= rough) ?? rough;
  const ticks = [];
  for (let index = Math.ceil(low / step); index * step <= high && ticks.length < 8; index++) {
    ticks.push(axis.log ? 10 ** (index * step) : index * step + 0);
  }
  return { ticks, place: (/** @type {number} */ value) => from + ((warp(value) - low) / (high - low)) * (to - from) };
}

/**
 * @param {Series} series
 * @param {(value: number) => number} x
 * @param {(value: number) => number} y
 */
function outline({ shape: kind, points }, x, y) {
  if (kind === "bars") {
    // Each bin is a quarter of a doubling wide.
    return points.map(([top, height]) => `M${x(top / 1.16)},${y(0)}V${y(height)}H${x(top)}V${y(0)}Z`).join("");
  }
  return `M${points.map(([at, value]) => `${x(at)},${y(value)}`).join("L")}h0`;
}

/**
 * @param {HTMLElement} figure
 * @param {Series[]} series
 * @param {Axis} xAxis
 * @param {Axis} yAxis
 */
export function chart(figure, series, xAxis, yAxis) {
  const drawn = series.filter((one) => one.points.length > 0);
  if (drawn.length === 0) return figure.replaceChildren(element("p", "empty", "Nothing yet"));
  const width = figure.clientWidth;
  const points = drawn.flatMap((one) => one.points);
  const x = scale(xAxis, points.map(([at]) => at), MARGIN.left, width - MARGIN.right);
  const y = scale(yAxis, points.map(([, value]) => value), HEIGHT - MARGIN.bottom, MARGIN.top);
  const title = figure.previousElementSibling?.textContent ?? "";
  const svg = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": title });
  for (const tick of y.ticks) {
    const at = y.place(tick);
    svg.append(shape("path", { class: "grid", d: `M${MARGIN.left},${at}H${width - MARGIN.right}` }));
    svg.append(shape("text", { x: MARGIN.left - 6, y: at + 4, "text-anchor": "end" }, yAxis.label(tick)));
  }
  for (const tick of x.ticks) {
    svg.append(shape("text", { x: x.place(tick), y: HEIGHT - 4, "text-anchor": "middle" }, xAxis.label(tick)));
  }
  const legend = element("figcaption", "");
  drawn.forEach((one, index) => {
    const colour = `series-${index % COLOURS}`;
    svg.append(shape("path", { class: `${one.shape ?? "curve"} ${colour}`, d: outline(one, x.place, y.place) }));
    if (one.name) legend.append(element("span", colour, one.name), " ");
  });
  figure.replaceChildren(svg, legend);
}
