// A receiver's health, with a plot of the satellites in its sky.

import { shape } from "./charts.js";
import { element } from "./format.js";

/**
 * @typedef {{system: string, number: number, elevation: ?number, azimuth: ?number, signal_dbhz: ?number,
 *   used: boolean}} Satellite
 * @typedef {{fix: ?string, satellites_used: ?number, satellites_seen: ?number, signal_dbhz: ?number, antenna: ?string,
 *   jamming: ?string, spoofing: ?string, satellites: Satellite[]}} Health
 */

const HORIZON = 100;
const ELEVATION_RINGS = [0, 30, 60];
const SOUND_STATES = { Fix: "satellite", Antenna: "ok", Jamming: "none", Spoofing: "none" };

const radius = (/** @type {number} */ elevation) => (HORIZON * (90 - Math.max(elevation, 0))) / 90;

/**
 * North is up, and the zenith is in the middle.
 * @param {number} distance
 * @param {number} azimuth
 */
function place(distance, azimuth) {
  const angle = (azimuth * Math.PI) / 180;
  return { x: distance * Math.sin(angle), y: -distance * Math.cos(angle) };
}

/** @param {Satellite} satellite */
function marker({ system, number, elevation, azimuth, signal_dbhz, used }) {
  const { x, y } = place(radius(elevation ?? 0), azimuth ?? 0);
  const name = `${system}${number}`;
  const signal = signal_dbhz === null ? "not tracked" : `${signal_dbhz} dBHz`;
  return shape(
    "g",
    { class: used ? "satellite used" : "satellite" },
    shape("title", {}, `${name}, ${signal}`),
    shape("circle", { cx: x, cy: y, r: Math.max(2, (signal_dbhz ?? 0) / 8) }),
    shape("text", { x, y: y + 14, "text-anchor": "middle" }, name),
  );
}

/** @param {Satellite[]} satellites */
function skyPlot(satellites) {
  const compass = [..."NESW"].map((letter, quarter) => {
    const { x, y } = place(HORIZON + 9, 90 * quarter);
    return shape("text", { x, y: y + 4, "text-anchor": "middle" }, letter);
  });
  return shape(
    "svg",
    { viewBox: "-118 -118 236 236", role: "img", "aria-label": "Satellites in view" },
    ...ELEVATION_RINGS.map((elevation) => shape("circle", { class: "grid", r: radius(elevation) })),
    ...compass,
    ...satellites.filter((one) => one.elevation !== null && one.azimuth !== null).map(marker),
  );
}

/**
 * @param {string} name
 * @param {Health} health
 */
export function receiverPanel(name, health) {
  const fact = (/** @type {string} */ term, /** @type {string} */ value, colour = "") =>
    element("div", "", element("dt", "", term), element("dd", colour, value));
  const state = (/** @type {keyof SOUND_STATES} */ term, /** @type {?string} */ value) =>
    value === null ? fact(term, "not reported") : fact(term, value, value === SOUND_STATES[term] ? "good" : "bad");
  const facts = element(
    "dl",
    "",
    state("Fix", health.fix),
    fact("Satellites", `${health.satellites_used ?? "?"} used of ${health.satellites_seen ?? "?"}`),
    fact("Mean signal", health.signal_dbhz === null ? "–" : `${health.signal_dbhz.toFixed(0)} dBHz`),
    state("Antenna", health.antenna),
    state("Jamming", health.jamming),
    state("Spoofing", health.spoofing),
  );
  const caption = element("figcaption", "", "Filled if used; larger if stronger");
  const plot = element("figure", "", skyPlot(health.satellites), caption);
  return element("section", "", element("h2", "", `The sky of ${name}`), element("div", "receiver", plot, facts));
}
