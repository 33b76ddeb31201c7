// Times that people give, in a URL or in a field. They are Unix seconds.
import { parameter, Refusal } from "./api.js";
import { element, labelled } from "./dom.js";
import { clockText, LAST_TIME_S, zoneName, zoneOffsetS } from "./format.js";

const DAY_S = 86400;
// A plus sign that was not escaped arrives as a space.
const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[-+ ]\d\d:?\d\d)?)?$/i;

function readIso(text) {
  const [, date, clock = "00:00", zone = "Z"] = ISO.exec(text) ?? [];
  // The browser would take the 31st of February for a day in March.
  if (!date || !new Date(`${date}T00:00Z`).toJSON()?.startsWith(date)) return NaN;
  return Date.parse(`${date}T${clock}${zone.replace(" ", "+").toUpperCase()}`) / 1000;
}

// Unix seconds, or ISO 8601 in UTC unless it names a zone. NaN if it is neither, or no frame could have it.
export function readTime(text) {
  const time = /^\d+(\.\d*)?$/.test(text) ? Number(text) : readIso(text);
  return time >= 0 && time <= LAST_TIME_S ? time : NaN;
}

// The URL's `from` and `to`. One that it lacks is null.
export function spanInUrl() {
  const [from, to] = ["from", "to"].map((name) => {
    const text = parameter(name);
    const time = text ? readTime(text) : null;
    if (Number.isNaN(time)) throw new Refusal(`"${text}" in the URL is no time; write ${name}=2026-03-31T22:01:11Z`);
    return time;
  });
  if (from !== null && to !== null && from >= to) throw new Refusal("From must come before To");
  return { from, to };
}

// In the hour that autumn repeats, a clock's reading has two instants. This gives the one nearer to `near`.
function instantOf(onClock, near) {
  const instants = [-DAY_S, DAY_S].map((shift) => onClock - zoneOffsetS(onClock + shift));
  const possible = instants.filter((time) => time + zoneOffsetS(time) === onClock);
  if (possible.length < 2) return possible[0] ?? instants[0];
  return possible.find((time) => zoneOffsetS(time) === zoneOffsetS(near)) ?? possible[0];
}

// A field for a time in the chosen zone. `onTime` gets null when it is cleared.
export function timeField(text, onTime) {
  // With a latest time, the year takes four digits and no more.
  const input = element("input", { type: "datetime-local", step: 1, min: "1970-01-02T00:00", max: "2106-01-01T00:00" });
  const zone = element("small");
  let shown = { text: "", time: null };
  let isBeingTyped = false;

  function submit() {
    if (!input.validity.valid) return;
    isBeingTyped = false;
    if (input.value === shown.text) return;
    shown = { text: input.value, time: input.value ? instantOf(readTime(input.value), shown.time) : null };
    onTime(shown.time);
  }

  // Each digit that is typed makes a valid time, so the field counts only when it is left or Enter is pressed.
  input.addEventListener("blur", submit);
  input.addEventListener("input", () => {
    isBeingTyped = true;
  });
  input.addEventListener("keydown", ({ key }) => {
    if (key !== "Enter") isBeingTyped = true;
    else if (input.reportValidity()) submit();
  });
  const field = element("div", { className: "time" }, labelled(text, input), zone);
  field.show = (time) => {
    if (isBeingTyped && document.activeElement === input) return;
    const value = time === null ? "" : clockText(time).slice(0, 19).replace(" ", "T");
    // Setting the same value again would end the typing of a number. The field leaves out seconds that are zero.
    if (![input.value, `${input.value}:00`].includes(value) || !input.validity.valid) input.value = value;
    shown = { text: input.value, time };
    zone.textContent = zoneName(time ?? Date.now() / 1000);
  };
  return field;
}
