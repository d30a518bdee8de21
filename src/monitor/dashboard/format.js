// Numbers as text, and text as elements. Nothing here or elsewhere parses HTML.

/** @param {number} value */
export const short = (value) => String(Number(value.toPrecision(3)));

/** @param {number} seconds */
export function duration(seconds) {
  const size = Math.abs(seconds);
  if (size === 0) return "0";
  if (size < 0.9995e-6) return `${short(seconds * 1e9)} ns`;
  if (size < 0.9995e-3) return `${short(seconds * 1e6)} µs`;
  return size < 0.9995 ? `${short(seconds * 1e3)} ms` : `${short(seconds)} s`;
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
export const count = (value) => compact.format(value);

/** @param {number} seconds before now, as a negative number */
export function ago(seconds) {
  if (seconds === 0) return "now";
  if (seconds > -120) return `${short(seconds)} s`;
  return seconds > -7200 ? `${short(seconds / 60)} min` : `${short(seconds / 3600)} h`;
}

/** @param {string} name */
export const words = (name) => name.replaceAll("_", " ");

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}
