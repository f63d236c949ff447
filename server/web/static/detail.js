// The chosen tag: its addresses, and a trend of what this page has seen of it.

import { get } from "./api.js";
import { byId, facts, h, show } from "./dom.js";
import { clock, duration, plain, qualityBadge, valueText } from "./format.js";

const LONGEST_SPAN = 300; // seconds
const SHORTEST_SPAN = 30;
const LONGEST_GAP = 5; // no line is drawn across a time when the page was not looking
const PLOT = { left: 4, right: 316, top: 18, bottom: 112 };

const panel = byId("detail");
let tag = null;
let samples = []; // [time, number or null]

export const paths = () => (tag ? [tag.path] : []);

export function choose(chosen) {
  if (chosen?.path !== tag?.path) samples = [];
  tag = chosen;
  refresh({ values: {} });
}

/** Choose the tag `path`, and say whether there is one. */
export async function find(path) {
  const { entry } = await get("tag", { path });
  if (entry) choose(entry);
  return Boolean(entry);
}

/** The chosen tag may have gone, or changed its unit or address. */
export async function reload() {
  if (tag && !(await find(tag.path))) choose(null);
}

export function refresh({ time, values }) {
  panel.classList.toggle("chosen", Boolean(tag));
  if (!tag) {
    show(panel, [h("p.hint", "Choose a tag to see its trend and addresses.")]);
    return;
  }
  const reading = values[tag.path];
  const hasTrend = !["String", "ByteString", "DateTime"].includes(tag.type);
  if (reading && hasTrend) {
    samples.push([time, reading.quality === "good" ? Number(reading.value) : null]);
    samples = samples.filter(([then]) => time - then <= LONGEST_SPAN);
  }
  show(panel, [
    h("div.title", h("h3", tag.path), h("button.close", { "aria-label": "Close" }, "×")),
    h("p.muted", tag.description),
    h(
      "div.title",
      h(hasTrend ? "strong.reading" : "strong.reading.text", valueText(reading ?? {}, tag.unit)),
      reading && qualityBadge(reading.quality),
    ),
    hasTrend && trend(),
    facts("dl.facts", [
      ["NodeId", h("code", tag.node_id)],
      ...tag.modbus.map((place) => ["Modbus", placeText(place)]),
      ["Type", tag.type],
      ["Range", tag.range && `${tag.range.join(" to ")} ${tag.unit}`],
      ["Access", (tag.writable ? "read and write" : "read") + (tag.dangerous ? ", dangerous" : "")],
      ["Read at", reading?.time && `${clock(reading.time)}, ${duration(time - reading.time)} ago`],
    ]),
  ]);
}

function placeText({ unit, address, bit, type, scale }) {
  const where = `unit ${unit}, address ${address}${bit == null ? "" : `, bit ${bit}`}`;
  return `${where}, ${type}${scale === 1 ? "" : ` × ${scale}`}`;
}

function trend() {
  const { left, right, top, bottom } = PLOT;
  const numbers = samples.map(([, value]) => value).filter((value) => value != null);
  const [low, high] = [Math.min(...numbers), Math.max(...numbers)];
  const [now, latest] = samples.at(-1) ?? [0, null];
  const span = Math.max(SHORTEST_SPAN, now - (samples[0]?.[0] ?? now));
  const x = (time) => (right - ((now - time) / span) * (right - left)).toFixed(1);
  const share = (value) => (high > low ? (value - low) / (high - low) : 0.5);
  const y = (value) => (bottom - share(value) * (bottom - top)).toFixed(1);
  const steps = samples.map(([time, value], index) => {
    const [before, previous] = samples[index - 1] ?? [];
    if (value == null) return "";
    if (previous == null || time - before > LONGEST_GAP) return `M${x(time)} ${y(value)}`;
    return tag.type === "Double" ? `L${x(time)} ${y(value)}` : `H${x(time)}V${y(value)}`;
  });
  const rule = (at) => h("line", { x1: left, x2: right, y1: at, y2: at });
  return h(
    "svg.trend",
    { viewBox: "0 0 320 130", role: "img", "aria-label": `Trend of ${tag.path}` },
    [top, (top + bottom) / 2, bottom].map(rule),
    h("path", { d: steps.join("") }),
    h("text", { x: left, y: top - 6 }, numbers.length ? `max ${plain(high)}` : "no good value yet"),
    h("text", { x: left, y: bottom + 14 }, numbers.length ? `min ${plain(low)}` : ""),
    h("text", { x: right, y: bottom + 14, "text-anchor": "end" }, `last ${duration(span)}`),
    latest != null && h("circle", { cx: x(now), cy: y(latest), r: 3 }),
  );
}

panel.addEventListener("click", (event) => event.target.closest(".close") && choose(null));
choose(null);
