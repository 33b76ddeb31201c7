// Parts that several views share.

import { viewUrl } from "./api.js";
import { element, labelled, redraw } from "./dom.js";
import { clockText, durationText, isoText, readTime, timeText, words, zoneName, zoneOffsetS } from "./format.js";

const AROUND_S = 15;
// These are noticed only at the next inspection, so their milliseconds mean nothing.
const ROUGHLY_TIMED = ["condition", "oscillation", "start"];

export const link = (text, href) => element("a", { href }, text);
export const section = (title, ...children) => element("section", {}, title && element("h2", {}, title), ...children);
export const table = (headings, body, className = "") =>
  element(
    "table",
    { className },
    element(
      "thead",
      {},
      element(
        "tr",
        {},
        headings.map((each) => element("th", {}, each)),
      ),
    ),
    body,
  );

// The words carry the meaning, and the colour repeats it.
export const badge = (level, text) => element("span", { className: `badge ${level}` }, text);
export const stateBadge = ({ level, reasons }, whenGood) => badge(level, reasons.join(", ") || whenGood);

// An oscillation alarm makes the grid's state critical, so it has that colour in every view.
const levelOf = ({ name, severity }) => (name === "oscillation_alarm" ? "critical" : severity);

export function messageLine() {
  const line = element("p", { className: "message", role: "alert", hidden: true });
  line.say = (text) => line.textContent === text || Object.assign(line, { textContent: text, hidden: !text });
  return line;
}

// One line for each kind of condition. It opens to show each case and the remedy.
export function showConditions(target, groups) {
  const owner = ({ station, stream }) => [station, stream && `stream ${stream}`].filter(Boolean).join(", ");
  const open = new Set([...target.querySelectorAll("details[open]")].map((each) => each.dataset.name));
  redraw(
    target,
    groups.map(({ name }) => name),
    () =>
      groups.map(({ name, severity }) =>
        element(
          "details",
          {
            className: levelOf({ name, severity }),
            open: open.has(name) || (groups.length === 1 && severity !== "notice"),
            "data-name": name,
          },
          element("summary"),
          element("div"),
        ),
      ),
  );
  groups.forEach(({ name, remedy, cases }, k) => {
    const owners = [...new Set(cases.map((each) => each.station || owner(each)).filter(Boolean))];
    const where = owners.length > 3 ? `${owners.length} stations` : owners.join(", ");
    const [summary, body] = target.children[k].children;
    redraw(summary, where, () => [element("b", {}, words(name)), where && `: ${where}`]);
    redraw(body, cases, () => [
      element("p", {}, remedy),
      element(
        "ul",
        {},
        cases.map((each) => element("li", {}, [owner(each), each.detail].filter(Boolean).join(": "))),
      ),
    ]);
  });
}

export function historyAround({ time, end = null, station }) {
  const span = { from: isoText(time - AROUND_S), to: isoText((end ?? time) + AROUND_S) };
  return viewUrl("history", { station, ...span });
}

function lastedText({ time, end, cut_off: isCutOff }, isLive) {
  if (end === null) return isLive ? "has not ended" : "its end is not in the archive";
  if (isCutOff) return "its end is unknown, as pmud was stopped";
  return end > time ? `lasted ${durationText(end - time)}` : "";
}

export function eventTable(events, site, { withStation = true } = {}) {
  if (!events.length) return element("p", { className: "soft" }, "No events.");
  const rows = events.map((event) => {
    const { time, kind, name, station, stream, text, record } = event;
    const lasted = lastedText(event, site.live);
    const title = { record: `Record: ${name}`, trigger: `Trigger: ${name}`, start: name }[kind] ?? words(name);
    return element(
      "tr",
      {},
      element("td", { className: "when" }, timeText(time, !ROUGHLY_TIMED.includes(kind))),
      withStation && element("td", { className: "name" }, station || (stream && `stream ${stream}`)),
      element(
        "td",
        { className: "what" },
        badge(record ? "record" : levelOf(event), title),
        lasted && element("small", {}, ` ${lasted}`),
        element("p", {}, text),
      ),
      element(
        "td",
        { className: "links" },
        record && link("Waveforms", viewUrl("record", { name: record })),
        site.archive && link("History", historyAround(event)),
      ),
    );
  });
  const headings = [`Time, ${zoneName(events[0].time)}`, ...(withStation ? ["Station"] : []), "Event", "Open"];
  return table(headings, element("tbody", {}, rows), "events");
}

// A field for a time in the chosen zone. `onTime` gets NaN when it is cleared.
export function timeField(text, onTime) {
  const input = element("input", { type: "datetime-local", step: 1 });
  let shown = "";
  const submit = () => {
    if (input.value === shown) return;
    shown = input.value;
    const onClock = readTime(input.value);
    onTime(onClock - zoneOffsetS(onClock - zoneOffsetS(onClock)));
  };
  // Each digit that is typed makes a valid time, so the field counts only when it is left or Enter is pressed.
  input.onblur = submit;
  input.onkeydown = ({ key }) => key === "Enter" && submit();
  const field = labelled(text, input);
  field.show = (time) => {
    if (document.activeElement === input && input.value !== shown) return;
    input.value = Number.isFinite(time) ? clockText(time).slice(0, 19).replace(" ", "T") : "";
    shown = input.value;
  };
  return field;
}
