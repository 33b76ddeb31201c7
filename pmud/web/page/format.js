// Numbers and times as people read them. Times are Unix seconds.
import { parameter } from "./api.js";

export const NONE = "–";
// A frame counts its seconds in 32 bits.
export const LAST_TIME_S = 2 ** 32 - 1;
export const isUtc = () => parameter("zone") === "utc";
export const fixed = (value, decimals) =>
  value
    .toFixed(decimals)
    .replace(/^-(?=[0.]*$)/, "")
    .replace("-", "−");
export const words = (name) => name.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());

/**
 * Frequencies and angles never get a prefix.
 * @returns {[number, string]}
 */
export function prefixFor(size, unit) {
  if (!["V", "A", "W", "var"].includes(unit)) return [1, ""];
  return size >= 1e6 ? [1e6, "M"] : size >= 1e3 ? [1e3, "k"] : [1, ""];
}

export function withUnit(value, unit) {
  if (value === null || value === undefined) return NONE;
  if (unit === "deg") return `${fixed(value, 2)}°`;
  const [factor, prefix] = prefixFor(Math.abs(value), unit);
  const decimals = { Hz: 4, "Hz/s": 3, "": Number.isInteger(value) ? 0 : 4 }[unit] ?? (prefix ? 3 : 2);
  return `${fixed(value / factor, decimals)} ${prefix}${unit}`.trim();
}

export const zoneOffsetS = (time) => (isUtc() ? 0 : -60 * new Date(time * 1000).getTimezoneOffset());

// In the chosen zone, like 2026-03-31 22:01:11.125.
export function clockText(time) {
  return new Date(Math.round((time + zoneOffsetS(time)) * 1000)).toISOString().slice(0, 23).replace("T", " ");
}

export function zoneName(time) {
  const minutes = zoneOffsetS(time) / 60;
  const hours = Math.floor(Math.abs(minutes) / 60);
  const rest = Math.abs(minutes) % 60;
  return minutes ? `UTC${minutes < 0 ? "−" : "+"}${hours}${rest ? `:${rest}` : ""}` : "UTC";
}

export const timeText = (time, withMs = false) => clockText(time).slice(0, withMs ? 23 : 19);
export const isoText = (time) => new Date(Math.round(time * 1000)).toISOString().replace(".000Z", "Z");

// Up to two minutes, it has the digits that the texts of events have.
export function durationText(seconds) {
  if (seconds < 0.9995) return `${Math.round(1000 * seconds)} ms`;
  if (seconds < 120) return `${Number(seconds.toFixed(2))} s`;
  /** @type {[number, string][]} */
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [size, unit] = units.find(([own]) => seconds >= 2 * own);
  return `${Number((seconds / size).toFixed(1))} ${unit}`;
}
