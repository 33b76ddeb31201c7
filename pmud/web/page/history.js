// Any signals of any stations, over any span of the archive.
import { change, explain, get, parameter, poll, search, viewUrl } from "./api.js";
import { Chart, MARKS, lineColour } from "./chart.js";
import { button, element, labelled, redraw, select, setOptions } from "./dom.js";
import { durationText, isoText, readTime, timeText, zoneName } from "./format.js";
import { eventTable, link, messageLine, section, timeField } from "./parts.js";
import { Signals, kindOf, signalPicker } from "./signals.js";

const SPANS = [["60", "1 min"], ["600", "10 min"], ["3600", "1 h"], ["86400", "1 day"], ["all", "All"]];
const FORMATS = [["csv", "CSV"], ["parquet", "Parquet"], ["comtrade", "COMTRADE 2013"], ["1999", "COMTRADE 1999"]];
// An axis spans at least this much, so that noise does not look like an event.
const LEAST_SPANS = { Hz: 0.01, "Hz/s": 0.1, deg: 0.2 };
const [LEAST_SPAN_S, LAST_TIME_S, FOLLOW_MS, MARKED_EVENTS, LISTED_EVENTS] = [0.02, 2 ** 32 - 1, 2000, 500, 10];

// With no `from` and `to`, the view follows the newest frames.
function spanOf(streams, isLive) {
  const first = Math.min(...streams.map(({ from }) => from));
  // A daemon's newest second is not whole yet, and would look like a gap.
  const end = Math.max(first + 1, ...streams.map(({ to }) => to - (isLive ? 1 : 0)));
  const [from, to] = [readTime(parameter("from")), readTime(parameter("to"))];
  if (from < to) return { from, to, follows: false };
  const last = Number(parameter("last")) || (parameter("last") ? Infinity : 600);
  return { from: Math.max(first, end - last), to: end, follows: true };
}

function zoom(from, to) {
  const [middle, half] = [(from + to) / 2, Math.max(to - from, LEAST_SPAN_S) / 2];
  change({ from: isoText(Math.max(0, middle - half)), to: isoText(Math.min(LAST_TIME_S, middle + half)), last: null });
}

// One request for each stream. Gives a line for each signal.
async function fetchLines(signals, span, points, attempt) {
  const [lines, { chosen }, reference] = [new Map(), signals, signals.reference];
  const stations = [...new Set(chosen.map(({ station }) => station))];
  for (const stream of new Set(chosen.map((each) => each.stream))) {
    const own = chosen.filter((each) => each.stream === stream);
    const against = own.some(({ unit }) => unit === "deg") ? { reference: reference?.column, reference_stream: reference?.stream } : {};
    const query = { stream, column: own.map(({ column }) => column), from: isoText(span.from), to: isoText(span.to), points, ...against };
    const found = await get("api/v1/series", query, attempt);
    own.forEach((signal, k) => {
      // A station keeps its colour from chart to chart, unless a chart has several of its signals.
      const alike = chosen.filter((each) => kindOf(each) === kindOf(signal));
      const isByStation = new Set(alike.map(({ station }) => station)).size === alike.length;
      const colour = lineColour(isByStation ? stations.indexOf(signal.station) : alike.indexOf(signal));
      lines.set(signal, { ...found.series[k], name: signals.label(signal), colour, x: found.time, width: found.each_frame ? 0 : found.interval_s });
    });
  }
  return chosen.map((signal) => [signal, lines.get(signal)]);
}

function downloadControls(current, message) {
  const [stream, format] = [element("select"), select(FORMATS, "csv", () => {})];
  const streamField = labelled("Stream", stream);
  async function download() {
    const { from, to } = current();
    const kind = format.value === "1999" ? { format: "comtrade", revision: 1999 } : { format: format.value };
    const query = { stream: stream.value, from: isoText(from), to: isoText(to), ...kind };
    try {
      // A browser would save a refusal as a file, so it is asked for first.
      await get("api/v1/export", { ...query, dry_run: 1 });
      element("a", { href: `api/v1/export?${search(query)}`, download: "" }).click();
      message.say("");
    } catch (error) {
      message.say(explain(error));
    }
  }
  const controls = element("div", { className: "controls" }, streamField, labelled("Format", format), button("Download", download));
  controls.show = (names) => {
    setOptions(stream, names.map((name) => [name, name]));
    streamField.hidden = names.length < 2;
  };
  return controls;
}

export function historyView(main, signal, site) {
  let [signals, span, loading] = [null, null, null];
  const [message, downloadMessage, charts] = [messageLine(), messageLine(), new Map()];
  const group = { charts: [], zoom, describe: (time) => `${timeText(time, span.to - span.from < 3600)} ${zoneName(time)}` };
  const shift = (from, to) => () => zoom(span.from + from * (span.to - span.from), span.from + to * (span.to - span.from));
  // If one end is set beyond the other, the span keeps its length.
  const setFrom = (time) => Number.isFinite(time) && zoom(time, time < span.to ? span.to : time + span.to - span.from);
  const setTo = (time) => Number.isFinite(time) && zoom(time > span.from ? span.from : time - span.to + span.from, time);
  const fields = [timeField("From", setFrom), timeField("To", setTo)];
  const presets = SPANS.map(([last, text]) => button(text, () => change({ last, from: null, to: null })));
  const moves = [button("‹ Earlier", shift(-0.5, 0.5)), button("Zoom out", shift(-1.5, 2.5)), button("Later ›", shift(0.5, 1.5))];
  const [picker, downloads] = [signalPicker(() => signals), downloadControls(() => span, downloadMessage)];
  const referenceChoice = select([], "", (reference) => change({ reference }));
  const referenceField = labelled("Angles against", referenceChoice);
  const [plots, note, events] = [element("div", { id: "plots" }), element("p", { className: "soft" }), element("div", { id: "events" })];
  const key = element("ul", { className: "legend key" }, [...MARKS.map(([, name, text]) => [name, text]), ["event", "Event"]].map(([name, text]) => element("li", { className: name }, text)));
  const buttons = (list) => element("div", { className: "buttons" }, list);
  const content = element(
    "div",
    { hidden: true },
    section(null, element("div", { className: "controls" }, buttons(presets), fields, buttons(moves), referenceField), picker),
    section(null, plots, key, note),
    section("Events in this span", events),
    section("Download this span", downloads, downloadMessage),
  );
  main.append(element("h1", {}, "History"), message, content);

  function showCharts(lines, marked) {
    const reference = signals.reference;
    const titleOf = (each) => (each.unit === "deg" && reference ? `Angle against ${signals.label(reference)}` : kindOf(each));
    const titles = [...new Set(lines.map(([each]) => titleOf(each)))];
    for (const title of titles) if (!charts.has(title)) charts.set(title, new Chart(title, group));
    group.charts = titles.map((title) => charts.get(title));
    redraw(plots, titles, () => group.charts.map((chart) => chart.element));
    for (const title of titles) {
      const own = lines.filter(([each]) => titleOf(each) === title).map(([, line]) => line);
      const [{ unit }] = own;
      const leastSpan = LEAST_SPANS[unit] ?? Math.abs(own[0].mean.find((value) => value !== null) ?? 0) / 500;
      charts.get(title).show({ lines: own, unit, ...span, isTime: true, leastSpan, events: marked.map(({ time }) => [time, "event"]) });
    }
    const width = lines[0]?.[1].width;
    note.textContent = [
      `Times are in ${zoneName(span.from)}.`,
      width ? `Each point is the mean of ${durationText(width)}, in a band from the least value to the greatest.` : "Each point is one frame.",
      lines.some(([, line]) => line.sampled) && "Angle differences are one sample of each interval; zoom in to see them all.",
      "Drag to zoom. In a chart, ← and → move the cursor, and + and − zoom.",
    ].filter(Boolean).join(" ");
  }

  async function load(attempt) {
    if (!signals || !(readTime(parameter("from")) < readTime(parameter("to")))) {
      signals = new Signals((await get("api/v1/streams", {}, attempt)).streams, site.reference);
    }
    if (!signals.streams.length) return message.say("The archive holds no frames yet.");
    const { chosen } = signals;
    const used = signals.streams.filter(({ name }) => !chosen.length || chosen.some(({ stream }) => stream === name));
    const asked = spanOf(used, site.live);
    span = asked;
    content.hidden = false;
    fields.forEach((field, k) => field.show([span.from, span.to][k]));
    presets.forEach((each, k) => each.setAttribute("aria-pressed", span.follows && SPANS[k][0] === (parameter("last") ?? "600")));
    picker.show();
    downloads.show(used.map(({ name }) => name));
    referenceField.hidden = !chosen.some(({ unit }) => unit === "deg");
    setOptions(referenceChoice, [["none", "UTC (absolute)"], ...signals.angleOptions()], signals.reference?.key ?? "none");
    const lines = await fetchLines(signals, asked, Math.max(200, Math.min(1000, plots.clientWidth)), attempt);
    const times = { from: isoText(asked.from), to: isoText(asked.to) };
    // A station's events carry its name, its device's, or both with its IDCODE. Those of pmud itself carry none.
    const isOwn = ({ station }) => !station || chosen.some((each) => [each.station, each.stream].includes(station) || station.startsWith(`${each.station} (${each.stream} `));
    const found = await get("api/v1/events", { ...times, limit: MARKED_EVENTS }, attempt);
    const own = found.events.filter(isOwn);
    showCharts(lines, own);
    redraw(events, [own.slice(0, LISTED_EVENTS), found.total, span.follows || times], () => [
      eventTable(own.slice(0, LISTED_EVENTS), { hasHistory: true }),
      found.total > Math.min(own.length, LISTED_EVENTS) && link(`All ${found.total} events of every station`, viewUrl("events", times)),
    ]);
    message.say(found.next ? `Only the newest ${MARKED_EVENTS} events are marked.` : "");
  }

  let mustRetry = false;
  async function update() {
    loading?.abort();
    const own = (loading = new AbortController());
    mustRetry = false;
    main.setAttribute("aria-busy", true);
    try {
      await load(AbortSignal.any([signal, own.signal]));
      plots.classList.remove("lost");
    } catch (error) {
      if (own.signal.aborted || signal.aborted) return;
      mustRetry = error.mayPass;
      message.say(explain(error));
      plots.classList.add("lost");
    }
    loading = null;
    main.removeAttribute("aria-busy");
  }

  poll(signal, FOLLOW_MS, () => {
    const mustFollow = site.live && span?.follows && group.anchor === undefined;
    return !loading && (!span || mustRetry || mustFollow) && update();
  });
  return update;
}
