// The tag tree. Folders load when opened, and only the rows on the screen ask for values.

import { get } from "./api.js";
import * as detail from "./detail.js";
import { byId, h, show } from "./dom.js";
import { count, duration, plural, qualityBadge, valueText } from "./format.js";

const BATCH = 40; // names in one request: even the longest then fit a URL
const MARGIN = 200; // pixels beyond the screen whose rows are kept live
const DEEPEST_INDENT = 6;
const FINDS = "?"; // the search's place among the folders

const tree = byId("tree");
const search = byId("search");
const listings = new Map([["", emptyListing()]]); // the open folders; "" holds the devices
let rows = [];
let readings = { time: 0, values: {} };
let layout = null; // tells the tags that exist now from those that did before
let toReveal = "";
let asked = 0;

function emptyListing(text = "") {
  return { text, entries: [], total: 0, wanted: 1, current: false };
}

export function enter(subject) {
  toReveal = subject;
}

export async function refresh(state) {
  if (layout !== (layout = `${state.started} ${state.generation}`)) {
    for (const listing of listings.values()) listing.current = false;
    await detail.reload();
  }
  if (toReveal) await reveal(toReveal);
  await update();
}

/** Open every folder down to `path`, and choose it if it is a tag. */
async function reveal(path) {
  toReveal = search.value = "";
  listings.delete(FINDS);
  const parts = path.split(".");
  const lineage = parts.map((_, index) => parts.slice(0, index + 1).join("."));
  for (const folder of lineage) if (!listings.has(folder)) listings.set(folder, emptyListing());
  await update();
  const index = rows.findIndex((row) => row.entry?.path === path);
  tree.children[index]?.scrollIntoView({ block: "nearest" });
  await detail.find(path);
}

async function update() {
  await Promise.all([...listings].map(([folder, listing]) => load(folder, listing)));
  draw();
  const turn = ++asked;
  const paths = [...new Set([...detail.paths(), ...pathsOnScreen()])];
  const requests = [];
  for (let start = 0; start < paths.length; start += BATCH) {
    requests.push(get("values", paths.slice(start, start + BATCH).map((path) => ["tag", path])));
  }
  const answers = await Promise.all(requests);
  if (turn < readings.turn) return;
  const values = Object.assign({}, ...answers.map((answer) => answer.values));
  readings = { turn, time: answers.at(-1)?.time, values };
  detail.refresh(readings);
  draw();
}

/** Fetch what `listing` lacks. Callers that come meanwhile wait for the same fetch. */
function load(folder, listing) {
  listing.loading ??= fetchPages(folder, listing).finally(() => (listing.loading = null));
  return listing.loading;
}

async function fetchPages(folder, listing) {
  const query = folder === FINDS ? { search: listing.text } : { folder };
  const entries = listing.current ? [...listing.entries] : [];
  const before = layout;
  let total = listing.current ? listing.total : Infinity;
  while (entries.length < Math.min(listing.wanted, total)) {
    const page = await get("tags", { ...query, offset: entries.length });
    entries.push(...page.entries);
    total = page.total;
  }
  Object.assign(listing, { entries, total, current: before === layout });
}

function* flatten(folder, depth) {
  const listing = listings.get(folder);
  for (const entry of listing.entries) {
    yield { entry, depth, name: folder === FINDS ? entry.path : entry.path.split(".").at(-1) };
    if ("size" in entry && listings.has(entry.path)) yield* flatten(entry.path, depth + 1);
  }
  if (listing.entries.length < listing.total) yield { listing, depth };
}

function draw() {
  const finds = listings.get(FINDS);
  if (finds && !finds.current && !finds.total) return; // keep the old rows until it has answered
  rows = [...flatten(finds ? FINDS : "", 0)];
  byId("found").textContent = finds ? plural(finds.total, "tag") : "";
  show(tree, rows.map(rowElement));
}

function rowElement({ entry, listing, depth, name }) {
  const row = `button.row.depth${Math.min(depth, DEEPEST_INDENT)}`;
  if (listing) {
    const rest = count(listing.total - listing.entries.length);
    return h(`${row}.more`, h("span.name", `Show more (${rest} left)`));
  }
  const { path, label, modbus: [place] = [] } = entry;
  const title = h("span.name", { title: entry.description }, name, label && h("small", label));
  if ("size" in entry) {
    const state = { "data-path": path, "aria-expanded": String(listings.has(path)) };
    return h(`${row}.folder`, state, title, h("span.value.muted", plural(entry.size, "tag")));
  }
  const reading = readings.values[path];
  const value = reading?.quality === "good" ? "span.value" : "span.value.muted";
  return h(
    row,
    { "data-path": path, "aria-current": detail.paths().includes(path) ? "true" : null },
    title,
    h(value, reading && valueText(reading, entry.unit)),
    h("span.quality", reading && qualityBadge(reading.quality)),
    h("span.age.muted", reading?.time && duration(readings.time - reading.time)),
    h("code.node.muted", { title: entry.node_id }, entry.node_id),
    h("code.modbus.muted", place && `${place.unit}:${place.address}`),
  );
}

function* pathsOnScreen() {
  for (const [index, { entry }] of rows.entries()) {
    const { top, bottom, height } = tree.children[index].getBoundingClientRect();
    if (top > innerHeight + MARGIN) return;
    if (height && bottom > -MARGIN && entry?.node_id) yield entry.path;
  }
}

function close(folder) {
  for (const path of listings.keys()) {
    if (path === folder || path.startsWith(`${folder}.`)) listings.delete(path);
  }
}

/** The regular refresh repeats the attempt, and reports a failure. */
const updateNow = () => update().catch(() => {});

let timer;
function updateSoon() {
  clearTimeout(timer);
  timer = setTimeout(updateNow, 120);
}

tree.addEventListener("click", (event) => {
  const { entry, listing } = rows[[...tree.children].indexOf(event.target.closest(".row"))] ?? {};
  if (listing) listing.wanted = listing.entries.length + 1;
  else if (entry?.node_id) detail.choose(entry);
  else if (entry && listings.has(entry.path)) close(entry.path);
  else if (entry) listings.set(entry.path, emptyListing());
  updateNow();
});

search.addEventListener("input", () => {
  const text = search.value.trim();
  if (text) listings.set(FINDS, emptyListing(text));
  else listings.delete(FINDS);
  updateSoon();
});

addEventListener("scroll", () => byId("tags").hidden || updateSoon(), { passive: true });
