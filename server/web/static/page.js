// Chooses the view, and refreshes it every second.

import { get } from "./api.js";
import { byId, h, show } from "./dom.js";
import { SERVERS, clock, duration } from "./format.js";
import * as links from "./links.js";
import * as overview from "./overview.js";
import * as tags from "./tags.js";

const PERIOD_MS = 1000;
const VIEWS = new Map(Object.entries({ overview, tags, links }));

let view = overview;
let lastAnswer = null;
let wake = () => {};

/** The address is `#view`, or `#view/subject` with a tag, a folder or a link. */
function navigate() {
  const [wanted, subject = ""] = location.hash.slice(1).split("/");
  const current = VIEWS.has(wanted) ? wanted : "overview";
  for (const name of VIEWS.keys()) {
    byId(name).hidden = name !== current;
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === current ? "page" : null;
  }
  view = VIEWS.get(current);
  view.enter?.(subject);
  wake();
}

async function refresh() {
  let failure = null;
  try {
    const state = await get("overview");
    await view.refresh(state);
    showAbout(state);
    const problem = state.history_problem;
    warn("history", problem && `History is not being recorded: ${problem}`);
    lastAnswer = state.time;
    document.body.classList.add("answered");
  } catch (error) {
    failure = error;
  }
  // What is on the screen must never pass for current when it is not.
  document.body.classList.toggle("cut-off", Boolean(failure));
  byId("pulse").textContent = failure ? "No connection" : `Live ${clock(lastAnswer)}`;
  const age = lastAnswer ? ` What you see is from ${clock(lastAnswer)}.` : "";
  warn("outage", failure && `No data from the gateway (${failure.message}).${age}`);
}

function warn(id, text) {
  show(byId(id), [text && new Text(text)]);
}

function showAbout(state) {
  const servers = Object.entries(state.servers).filter(([name]) => name !== "web");
  show(byId("about"), [
    h("span", `Tagbridge ${state.version}`),
    h("span", `Running for ${duration(state.time - state.started)}`),
    ...servers.map(([name, url]) => h("span", `${SERVERS[name] ?? name} `, h("code", url))),
  ]);
}

addEventListener("hashchange", navigate);
addEventListener("visibilitychange", () => wake());
navigate();
for (;;) {
  const next = new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, PERIOD_MS);
  });
  await refresh();
  await next;
}
