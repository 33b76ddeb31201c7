// Round ticks for the charts' axes. Each function gives a list of [value, label].
import { clockText, fixed, prefixFor, zoneOffsetS } from "./format.js";

const MINUTE = 60;
const HOUR = 3600;
const DAY = 86400;
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30]
  .flatMap((step) => [step, step * MINUTE])
  .concat([1, 2, 3, 6, 12].map((step) => step * HOUR))
  .sort((a, b) => a - b);

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least * 0.9999);
}

function multiples(from, to, step) {
  const first = Math.ceil(from / step - 1e-9);
  return Array.from({ length: Math.max(0, Math.floor(to / step + 1e-9) - first + 1) }, (_, k) => (first + k) * step);
}

export function numberTicks(from, to, most, unit) {
  const step = roundStep((to - from) / most);
  const [factor, prefix] = prefixFor(Math.max(Math.abs(from), Math.abs(to)), unit);
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step / factor) + 1e-9)));
  const suffix = unit === "deg" ? "°" : ` ${prefix}${unit}`.trimEnd();
  return multiples(from, to, step).map((value) => [value, fixed(value / factor, decimals) + suffix]);
}

// They are round in the chosen zone, also across a change to or from summer time.
export function timeTicks(from, to, most) {
  const least = (to - from) / most;
  const step =
    least < 0.5
      ? roundStep(Math.max(least, 0.001))
      : (CLOCK_STEPS.find((each) => each >= least) ?? DAY * roundStep(least / DAY));
  const [start, end] = step < 1 ? [11, step < 0.01 ? 23 : step < 0.1 ? 22 : 21] : [11, step < MINUTE ? 19 : 16];
  const label = (time) => {
    const isDate = step >= HOUR && (time + zoneOffsetS(time)) % DAY === 0;
    return isDate ? clockText(time).slice(step > 60 * DAY ? 0 : 5, 10) : clockText(time).slice(start, end);
  };
  const timesWith = (offsetS) =>
    multiples(from + offsetS, to + offsetS, step)
      .map((onClock) => onClock - offsetS)
      .filter((time) => zoneOffsetS(time) === offsetS);
  const offsetsS = new Set([from, ...multiples(from, to, step), to].map(zoneOffsetS));
  return [...offsetsS].flatMap(timesWith).map((time) => [time, label(time)]);
}
