// Values, times and qualities in words.

import { badge } from "./dom.js";

export const SERVERS = { opcua: "OPC UA", modbus: "Modbus", web: "Web" };

export const words = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
export const count = (number) => number.toLocaleString("en");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.floor(seconds))} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/** Hides the noise in a float's last digits, but no digit of a large counter. */
export function plain(value) {
  if (typeof value !== "number") return String(value ?? "–");
  return String(Number(Math.abs(value) < 1000 ? value.toPrecision(6) : value.toFixed(3)));
}

export function valueText({ value, state }, unit) {
  if (value == null) return "–";
  if (state) return typeof value === "boolean" ? state : `${state} (${value})`;
  return `${plain(value)} ${unit}`.trim();
}

export function qualityBadge(quality) {
  const tone = { good: "good", stale: "warn", waiting: "idle" }[quality] ?? "bad";
  return badge(tone, words(quality));
}
