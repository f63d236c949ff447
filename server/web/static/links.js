// The links view: each link's counters, and the last frames of one.

import { get } from "./api.js";
import { badge, byId, facts, h, show } from "./dom.js";
import { clock, count } from "./format.js";

let wanted = ""; // as in the address, so URL-encoded
let paused = false;

byId("pause").addEventListener("click", () => pause(!paused));

export function enter(subject) {
  wanted = subject || wanted;
  pause(false);
}

export async function refresh({ links }) {
  const chosen = links.find((link) => encodeURIComponent(link.name) === wanted) ?? links[0];
  show(byId("link-list"), links.map((link) => linkCard(link, link === chosen)));
  if (paused) return;
  const frames = chosen ? await get("trace", { link: chosen.name }) : [];
  if (paused) return;
  byId("trace-title").textContent = chosen ? `Last frames on ${chosen.name}` : "Last frames";
  show(byId("trace"), frames.map(frameItem));
}

function pause(value) {
  paused = value;
  byId("pause").ariaPressed = String(paused);
  byId("pause").textContent = paused ? "Resume" : "Pause";
}

function linkCard(link, chosen) {
  return h(
    link.open ? "a.card" : "a.card.offline",
    { href: `#links/${encodeURIComponent(link.name)}`, "aria-current": chosen ? "true" : null },
    h("div.title", h("h3", link.name), link.open ? badge("good", "Open") : badge("bad", "Closed")),
    h("p.muted", link.where),
    facts("dl.counters", [
      [`Sent ${link.counts}`, count(link.sent)],
      [`Received ${link.counts}`, count(link.received)],
      ["Times opened", count(link.opens)],
    ]),
    link.failure && h("p.error", link.failure),
  );
}

function frameItem({ time, direction, hex }) {
  const milliseconds = String(new Date(time * 1000).getMilliseconds()).padStart(3, "0");
  return h(
    `li.${direction}`,
    h("span.muted", `${clock(time)}.${milliseconds}`),
    h("b", direction.toUpperCase()),
    h("code", hex),
  );
}
