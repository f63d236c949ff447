// The overview: totals, devices, alarms, writes and clients.

import { badge, byId, facts, h, show } from "./dom.js";
import { SERVERS, clock, count, duration, plain, plural, words } from "./format.js";

const STATE_TONES = { offline: "bad", connecting: "idle", online: "good" };
const HIGH_SEVERITY = 700;

export function refresh(state) {
  const online = state.devices.filter((device) => device.state === "online").length;
  const broken = Object.entries(state.broken).map(brokenCard);
  const open = state.links.filter((link) => link.open).length;
  show(byId("totals"), [
    share("Devices online", online, state.devices.length + broken.length),
    share("Links open", open, state.links.length),
    total("Active alarms", count(state.alarm_count), state.alarm_count > 0),
    total("Tags", count(state.tag_count)),
    total("Clients", count(state.client_count)),
  ]);
  const offlineFirst = (a, b) => (b.state === "offline") - (a.state === "offline");
  show(byId("devices"), [...broken, ...state.devices.sort(offlineFirst).map(deviceCard)]);
  show(byId("alarms"), state.alarms.map((alarm) => alarmItem(alarm, state.time)));
  show(byId("writes"), state.writes.map(writeItem));
  show(byId("clients"), state.clients.map((client) => clientItem(client, state.time)));
  byId("more-alarms").textContent = more(state.alarm_count - state.alarms.length);
  byId("more-clients").textContent = more(state.client_count - state.clients.length);
}

const more = (number) => (number > 0 ? `and ${count(number)} more` : "");
const share = (label, part, all) => total(label, `${part} of ${all}`, part < all);
const tagLink = (path) => h("a", { href: `#tags/${path}` }, path);

function total(label, text, trouble = false) {
  return h(trouble ? "div.total.trouble" : "div.total", h("span", label), h("strong", text));
}

function deviceCard(device) {
  const { name, state, link, modbus_unit: unit, last_error: error } = device;
  return h(
    `article.card.${state}`,
    h("div.title", h("h3", tagLink(name)), badge(STATE_TONES[state], words(state))),
    h(
      "p.muted",
      device.plugin,
      link && [" on ", h("a", { href: `#links/${encodeURIComponent(link)}` }, link)],
      unit && ` · Modbus unit ${unit}`,
      ` · ${plural(device.tag_count, "tag")}`,
    ),
    facts("dl.counters", [
      ["Data age", duration(device.data_age)],
      ["Requests", count(device.requests)],
      ["Time-outs", count(device.timeouts)],
      ["Bad frames", count(device.bad_frames)],
      ["Losses", count(device.losses)],
    ]),
    error && h("p.error", state === "online" ? `Last error: ${error}` : error),
  );
}

function brokenCard([name, cause]) {
  const title = h("div.title", h("h3", name), badge("bad", "Not running"));
  return h("article.card.offline", title, h("p.error", cause));
}

function item(title, mark, ...details) {
  return h("li", h("div.title", h("strong", title), mark), h("p.muted", ...details));
}

function alarmItem({ message, severity, path, quality, acknowledged, changed }, now) {
  return item(
    message,
    badge(severity >= HIGH_SEVERITY ? "bad" : "warn", `Severity ${severity}`),
    tagLink(path),
    ` · changed ${duration(now - changed)} ago`,
    acknowledged && " · acknowledged",
    quality !== "good" && " · last known state",
  );
}

function writeItem(write) {
  const given = Object.entries(write.arguments ?? {}).map(([key, one]) => `${key} ${plain(one)}`);
  const tone = { confirmed: "good", clamped: "warn" }[write.outcome] ?? "bad";
  const parts = [
    write.event === "write" ? `${plain(write.old)} → ${plain(write.new)}` : given.join(", "),
    clock(Date.parse(write.time) / 1000),
    `${write.user ?? write.address} by ${SERVERS[write.via]}`,
    write.detail,
  ];
  return item(write.tag, badge(tone, words(write.outcome)), parts.filter(Boolean).join(" · "));
}

function clientItem({ via, address, user, since, detail }, now) {
  const parts = [user ?? "anonymous", `for ${duration(now - since)}`, detail];
  return item(address, badge("idle", SERVERS[via]), parts.filter(Boolean).join(" · "));
}
