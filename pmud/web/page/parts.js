// Parts that several views share.

import { viewUrl } from "./api.js";
import { element, redraw } from "./dom.js";
import { durationText, isoText, timeText, words, zoneName } from "./format.js";

const AROUND_S = 15;
const NAMED_OWNERS = 3;
// These are noticed only at the next inspection, so their milliseconds mean nothing.
const ROUGHLY_TIMED = ["condition", "oscillation", "start", "stop"];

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
export const dataBadge = ({ level, reasons }) => badge(level, reasons.join("; ") || "good");
// "Normal" is said only of what was judged.
export const gridBadge = ({ level, reasons, has_rated_voltage: isRated }) =>
  badge(level, reasons.join("; ") || (isRated ? "normal" : "normal in frequency"));
export const clockWords = (state) => (state === "holdover" ? "lock lost" : state);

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
      groups.map(({ name, severity, cases }) =>
        element(
          "details",
          {
            className: levelOf({ name, severity }),
            open: open.has(name) || (groups.length === 1 && cases.length <= NAMED_OWNERS && severity !== "notice"),
            "data-name": name,
          },
          element("summary"),
          element("div"),
        ),
      ),
  );
  groups.forEach(({ name, remedy, cases }, k) => {
    const owners = [...new Set(cases.map((each) => each.station || owner(each)).filter(Boolean))];
    const where = owners.length > NAMED_OWNERS ? `${owners.length} stations` : owners.join(", ");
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

function lastedText({ time, end, kind, cut_off: isCutOff, details }, isLive) {
  if (end === null && kind === "stop") return "it has not started since";
  if (end === null) return isLive ? "has not ended" : "its end is not in the archive";
  if (isCutOff) return "had not ended when pmud stopped watching it";
  // The text of a measured event has its duration.
  return end > time && !details.duration_s ? `lasted ${durationText(end - time)}` : "";
}

export function eventTable(events, site, { withStation = true } = {}) {
  if (!events.length) return element("p", { className: "soft" }, "No events.");
  const zone = zoneName(events[0].time);
  const rows = events.map((event) => {
    const { time, kind, title, station, stream, text, record } = event;
    const lasted = lastedText(event, site.live);
    // The hour that autumn repeats must not read the same twice.
    const ownZone = zoneName(time) === zone ? "" : ` ${zoneName(time)}`;
    return element(
      "tr",
      {},
      element("td", { className: "when" }, timeText(time, !ROUGHLY_TIMED.includes(kind)) + ownZone),
      withStation && element("td", { className: "name" }, station || (stream && `stream ${stream}`)),
      element(
        "td",
        { className: "what" },
        badge(kind === "record" ? "record" : levelOf(event), title),
        lasted && element("small", {}, ` ${lasted}`),
        element("p", {}, text),
      ),
      element(
        "td",
        { className: "links" },
        record && link("Waveforms", viewUrl("record", { name: record, station })),
        site.archive && link("History", historyAround(event)),
      ),
    );
  });
  const headings = [`Time, ${zone}`, ...(withStation ? ["Station"] : []), "Event", "Open"];
  return table(headings, element("tbody", {}, rows), "events");
}
