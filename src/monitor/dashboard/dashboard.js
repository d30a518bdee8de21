// Fetches the status every two seconds and draws it.

import { chart } from "./charts.js";
import { ago, count, duration, element, short, words } from "./format.js";
import { receiverPanel } from "./receiver.js";

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{name: string, address: ?string, verdict: string, reach: number, problem: ?string,
 *   pulse_edges: ?string, receiver: ?import("./receiver.js").Health,
 *   authentication: ?string, last: ?{stratum: number, interval: number, age: number, offset: number, delay: number,
 *   jitter: number, bound: number}}} Source
 * @typedef {{state: string, summary: string, synchronised: boolean, unix_time: number, stratum: number,
 *   reference_id: string, offset: number, bound: number, likely_error: ?number,
 *   allan_deviation: [number, number][]}} Clock
 * @typedef {{count: number, p50: number, p99: number, bins: [number, number][], percentiles: [number, number][]}} Latency
 * @typedef {{replies: number, replies_per_second: number, clients: number, stamps: Counts, features: Counts,
 *   recent_latency: Latency}} Traffic
 * @typedef {{version: string, uptime: number, clock: Clock, sources: Source[], alarms: {text: string}[], traffic: Traffic,
 *   interfaces: Interface[], nts: ?{certificate_expires: number}}} Status
 * @typedef {{uptime: number, offset: ?number, bound: ?number, frequency_ppm: ?number,
 *   outcomes: Counts, versions: Counts, paths: Counts, source_offsets: (?number)[]}} Moment
 * @typedef {{sources: string[], points: Moment[]}} History
 * @typedef {{address: string, requests: number, limited: number, denied: number}} Client
 */

const REFRESH_MS = 2000;
const CLIENTS_SHOWN = 6;
const TIME_AXIS = { label: ago, zero: true, steps: [5, 10, 30, 60, 120, 300, 900, 1800, 3600, 10800, 21600] };
/** @type {Record<string, string>} */
const VERDICT_COLOURS = { selected: "good", combined: "good", falseticker: "bad", waiting: "warn" };

const part = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const span = /** @type {HTMLSelectElement} */ (part("span"));
const isoTime = (/** @type {number} */ unix) => new Date(unix * 1000).toISOString();

/**
 * @param {string} id
 * @param {string[][]} pairs
 */
function define(id, pairs) {
  part(id).replaceChildren(...pairs.map(([term, value]) => element("div", "", element("dt", "", term), element("dd", "", value))));
}

/**
 * @param {string} text
 * @param {string} colour
 */
function headline(text, colour) {
  Object.assign(part("summary"), { textContent: text, className: colour });
  document.title = `tockd: ${text}`;
}

/** @param {Status} status */
function showClock({ version, clock, alarms, traffic }) {
  part("version").textContent = version;
  headline(clock.summary, !clock.synchronised ? "bad" : clock.state === "locked" ? "good" : "warn");
  part("alarms").replaceChildren(...alarms.map((alarm) => element("li", "", alarm.text)));
  const known = (/** @type {string} */ text) => (clock.synchronised ? text : "–");
  define("figures", [
    [`UTC ${known(isoTime(clock.unix_time).slice(0, 10))}`, known(isoTime(clock.unix_time).slice(11, 19))],
    ["Stratum", known(`${clock.stratum}, ${clock.reference_id}`)],
    ["Offset", known(duration(clock.offset))],
    ["Likely error", clock.likely_error === null ? "–" : known(duration(clock.likely_error))],
    ["Error bound", known(duration(clock.bound))],
    ["Replies a second", count(traffic.replies_per_second)],
    ["Clients, last hour", `≈ ${count(traffic.clients)}`],
    ["Latency, p99", traffic.recent_latency.count ? duration(traffic.recent_latency.p99) : "–"],
  ]);
}

/** @param {Source} source */
function sourceRow({ name, address, verdict, reach, last, problem, pulse_edges, authentication }) {
  const notes = [address, pulse_edges, problem].filter((note) => note !== null).map((note) => element("small", "", note));
  const times = last ? [last.interval, Math.round(last.age), last.offset, last.delay, last.jitter, last.bound].map(duration) : Array(6).fill("–");
  const arrived = reach.toString(2).replaceAll("0", "").length;
  const cells = [
    element("td", "", name, ...notes),
    element("td", VERDICT_COLOURS[verdict] ?? "", verdict),
    ...[`${arrived}/8`, String(last?.stratum ?? "–"), ...times, authentication ?? "–"].map((text) => element("td", "", text)),
  ];
  // On a narrow screen the headings are hidden, and each cell shows its own.
  part("source-table").querySelectorAll("th").forEach((heading, index) => (cells[index].dataset.heading = heading.textContent ?? ""));
  return element("tr", "", ...cells);
}

/**
 * @typedef {{name: string, mode: string, reason: ?string, queues: number, dropped: number}} Interface
 * @param {Interface} one
 */
function describeInterface({ mode, reason, queues, dropped }) {
  const how =
    mode === "sockets"
      ? "UDP sockets in place of AF_XDP"
      : `AF_XDP in ${mode} mode, queues: ${queues}, dropped: ${count(dropped)}`;
  return reason ? `${how}; ${reason}` : how;
}

/** @param {Status} status */
function showServing({ interfaces, traffic, nts }) {
  const listing = (/** @type {Counts} */ counts) =>
    Object.entries(counts).filter(([, n]) => n > 0).map(([name, n]) => `${words(name)} ${count(n)}`).join(", ") || "none";
  define("serving", [
    ["Replies since the start", count(traffic.replies)],
    ...interfaces.map((one) => [one.name, describeInterface(one)]),
    ["Arrivals stamped by", listing(traffic.stamps)],
    ["Signed or interleaved", listing(traffic.features)],
    ...(nts ? [["NTS certificate ends", isoTime(nts.certificate_expires).slice(0, 10)]] : []),
  ]);
}

/**
 * @param {Status} status
 * @param {History} history
 */
function showCharts({ uptime, clock, traffic }, { sources, points: history }) {
  /** @type {(value: (moment: Moment) => ?number) => [number, number][]} */
  const over = (value) => history.filter((moment) => value(moment) !== null).map((moment) => [moment.uptime - uptime, Number(value(moment))]);
  chart(part("offset"), [{ points: over((moment) => moment.offset) }], TIME_AXIS, { label: duration, zero: true });
  chart(part("bound"), [{ points: over((moment) => moment.bound || null) }], TIME_AXIS, { label: duration, log: true });
  const offsets = sources.map((name, place) => ({ name, points: over((moment) => moment.source_offsets[place]) }));
  chart(part("source-offsets"), offsets, TIME_AXIS, { label: duration, zero: true });
  chart(part("frequency"), [{ points: over((moment) => moment.frequency_ppm) }], TIME_AXIS, { label: (ppm) => String(Number(ppm.toFixed(4))) });
  const allan = clock.allan_deviation.filter(([, deviation]) => deviation > 0);
  chart(part("allan"), [{ points: allan }], { label: duration, log: true }, { label: (value) => value.toExponential(0), log: true });
  for (const group of /** @type {const} */ (["outcomes", "versions", "paths"])) {
    const names = [...new Set(history.flatMap((moment) => Object.keys(moment[group])))];
    const series = names.map((name) => ({ name: words(name), points: over((moment) => moment[group][name] ?? 0) }));
    // With one version or one path, that chart would only repeat the chart of outcomes.
    const section = /** @type {HTMLElement} */ (part(group).parentElement);
    section.hidden = group !== "outcomes" && names.length < 2;
    chart(part(group), section.hidden ? [] : series, TIME_AXIS, { label: count, zero: true });
  }
  const { bins, percentiles } = traffic.recent_latency;
  chart(part("histogram"), [{ shape: "bars", points: bins }], { label: duration, log: true }, { label: count, zero: true });
  const tail = { label: (/** @type {number} */ oneIn) => (oneIn < 1000 ? `${short(100 - 100 / oneIn)}%` : `${100 - 100 / oneIn}%`), log: true };
  const curve = percentiles.filter(([, value]) => value > 0);
  chart(part("percentiles"), [{ points: curve.map(([quantile, value]) => [1 / (1 - quantile), value]) }], tail, { label: duration, log: true });
}

/** @param {string} route */
async function load(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(2 * REFRESH_MS) });
  return response.json();
}

async function showClients() {
  const response = await fetch("clients.json", { signal: AbortSignal.timeout(2 * REFRESH_MS) });
  /** @type {Client[]} */
  const clients = response.ok ? (await response.json()).clients : [];
  const row = (/** @type {Client} */ { address, requests, limited, denied }) =>
    element("tr", "", ...[address, count(requests), count(limited + denied)].map((text) => element("td", "", text)));
  part("clients").replaceChildren(...clients.slice(0, CLIENTS_SHOWN).map(row));
  part("clients-note").textContent = response.ok ? "" : await response.text();
}

async function refresh() {
  const answers = await Promise.all([load("status.json"), load(`history.json${span.value}`)]).catch(() => null);
  document.body.classList.toggle("stale", answers === null);
  if (answers === null) return headline("The server does not answer; what follows is out of date", "bad");
  const [status, history] = /** @type {[Status, History]} */ (answers);
  showClock(status);
  part("sources").replaceChildren(...status.sources.map(sourceRow));
  part("receivers").replaceChildren(...status.sources.flatMap(({ name, receiver }) => (receiver ? [receiverPanel(name, receiver)] : [])));
  showServing(status);
  showCharts(status, history);
  await showClients();
}

span.addEventListener("change", refresh);
setInterval(refresh, REFRESH_MS);
refresh();
