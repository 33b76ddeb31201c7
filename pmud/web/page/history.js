// Any signals of any stations, over any span of the archive.
import { change, explain, get, parameter, poll, Refusal, viewUrl } from "./api.js";
import { Chart, MARKS } from "./chart.js";
import { button, element, labelled, redraw, select, setOptions } from "./dom.js";
import { downloadControls } from "./download.js";
import { durationText, isoText, LAST_TIME_S, timeText, zoneName } from "./format.js";
import { eventTable, link, messageLine, section } from "./parts.js";
import { sortIntoCharts } from "./plots.js";
import { mainVoltage, Signals, signalPicker } from "./signals.js";
import { spanInUrl, timeField } from "./times.js";

const SPANS = [
  ["60", "1 min"],
  ["600", "10 min"],
  ["3600", "1 h"],
  ["86400", "1 day"],
  ["all", "All"],
];
const USUAL_SPAN = "600";
const LEAST_SPAN_S = 0.02;
const LEAST_FRAMES = 3;
const FOLLOW_MS = 2000;
const LONGEST_FOLLOW_MS = 30000;
// A daemon's newest frames are not yet on the disk, and would look like a gap.
const UNWRITTEN_S = 2;
const MARKED_EVENTS = 500;
const LISTED_EVENTS = 10;
// More names than this could make a request too long.
const MOST_EVENT_NAMES = 60;
// So many stations are tried as the reference, at so many points of the span.
const REFERENCE_CANDIDATES = 8;
const REFERENCE_POINTS = 20;
const UNSYNCHRONISED = 4;
const DEAD_SHARE = 0.05;
// With these conditions, values would pass for an event on the grid.
const MISTAKES = ["miswired", "wrong_nominal", "wrong_sample_rate"];

// A span that is too short to hold a few frames is widened around its middle.
function widened(from, to, intervalS) {
  const extra = Math.max(0, Math.max(LEAST_SPAN_S, LEAST_FRAMES * intervalS) - (to - from)) / 2;
  return { from: Math.max(0, from - extra), to: Math.min(LAST_TIME_S, to + extra) };
}

function presetInUrl() {
  const text = parameter("last") || USUAL_SPAN;
  const seconds = text === "all" ? Infinity : Number(text);
  if (!(seconds > 0)) throw new Refusal(`"${text}" in the URL is no span; write last=600 for 600 seconds, or last=all`);
  return seconds;
}

// With no `to`, the span ends at a daemon's `now`, and otherwise with the newest frames.
function spanOf(chosen, now, intervalS) {
  // A device whose clock has always been wrong must not take the view away from the others.
  const right = chosen.filter((stream) => !stream.wrong_time);
  const streams = right.length > 0 ? right : chosen;
  const first = Math.min(...streams.map(({ from }) => from));
  const newest = Math.max(...streams.map(({ to }) => to - (now ? 1 : 0)));
  const given = spanInUrl();
  const to = given.to ?? Math.max(first + 1, newest, now && right.length > 0 ? Math.floor(now) - UNWRITTEN_S : 0);
  const from = given.from ?? Math.max(first < to ? first : 0, to - presetInUrl());
  if (from >= to) throw new Refusal(`There are no frames after ${timeText(to)} ${zoneName(to)}`);
  return { ...widened(from, to, intervalS), follows: given.to === null, isPreset: !given.from && !given.to };
}

const timesOf = ({ from, to }) => ({ from: isoText(from), to: isoText(to) });

// The first of the shown stations that is live and synchronised in most of the span. Only the archive decides this,
// so a URL shows the same under a daemon and under `pmud serve`.
async function usualReference(signals, span, attempt) {
  const withAngles = signals.distinct.filter((each) => mainVoltage(each, "angle_deg"));
  const angles = signals.chosen.filter(({ unit }) => unit === "deg");
  const shown = withAngles.filter((each) => angles.some(({ owner }) => owner.display_name === each.display_name));
  const candidates = (shown.length > 1 ? shown : withAngles).slice(0, REFERENCE_CANDIDATES);
  let best = { angle: undefined, share: -1 };
  for (const station of signals.distinct.length > 1 ? candidates : []) {
    const { stream, column, rated } = mainVoltage(station, "magnitude");
    const query = { stream, column, ...timesOf(span), points: REFERENCE_POINTS };
    const [{ mean, marks }] = (await get("api/v1/series", query, attempt)).series;
    const least = DEAD_SHARE * (rated ?? Math.max(...mean));
    const share = mean.filter((volts, k) => volts > least && !(marks[k] & UNSYNCHRONISED)).length / mean.length;
    if (share > best.share) best = { angle: mainVoltage(station, "angle_deg"), share };
    if (share > 0.5) break;
  }
  return best.angle;
}

// A station's events carry one of its names. Those of pmud itself carry none.
function fetchEvents(chosen, span, attempt) {
  const names = [...new Set(chosen.flatMap(({ owner }) => owner.event_names))];
  const filter = names.length <= MOST_EVENT_NAMES ? { station: names, general: 1 } : {};
  return get("api/v1/events", { ...timesOf(span), ...filter, limit: MARKED_EVENTS }, attempt);
}

// One request for each stream. Gives each signal with its line.
async function fetchLines(signals, reference, span, points, attempt) {
  const lines = new Map();
  const chosen = signals.chosen.filter((each) => isComparable(each, reference));
  for (const stream of new Set(chosen.map((each) => each.stream))) {
    const own = chosen.filter((each) => each.stream === stream);
    const against = own.some(({ unit }) => unit === "deg")
      ? { reference: reference?.column, reference_stream: reference?.stream }
      : {};
    const query = { stream, column: own.map(({ column }) => column), ...timesOf(span), points, ...against };
    const found = await get("api/v1/series", query, attempt);
    const axis = { x: found.time, intervalS: found.interval_s, width: found.each_frame ? 0 : found.interval_s };
    for (const [k, signal] of own.entries())
      lines.set(signal, { ...found.series[k], ...axis, name: signals.label(signal) });
  }
  // A channel may have had another unit in this span than it has now.
  return chosen.map((signal) => ({ signal: { ...signal, unit: lines.get(signal).unit }, line: lines.get(signal) }));
}

// An angle at 50 Hz has no fixed relation to one at 60 Hz.
const isComparable = ({ unit, nominalHz }, reference) =>
  unit !== "deg" || nominalHz === (reference?.nominalHz ?? nominalHz);

// Those that hold any of the shown stations, with the one that holds the most first.
function streamsToDownload({ streams, chosen }) {
  const shown = new Set(chosen.map(({ owner }) => owner.display_name));
  const held = ({ stations }) => stations.filter((each) => shown.has(each.display_name)).length;
  const isShown = ({ name }) => Number(chosen[0]?.stream === name);
  const useful = streams.filter((each) => !shown.size || held(each));
  return useful.toSorted((a, b) => held(b) - held(a) || isShown(b) - isShown(a)).map(({ name }) => name);
}

function eventWarnings({ events, damaged }) {
  const mistaken = new Set(events.filter(({ name }) => MISTAKES.includes(name)).map(({ station }) => station));
  return [
    damaged && "The event store is damaged, so events may be missing.",
    mistaken.size > 0 &&
      `In this span, a wrong set-up spoiled values of ${[...mistaken].join(", ")}. Its events say how.`,
  ]
    .filter(Boolean)
    .join(" ");
}

function notes(signals, reference, span, fetched, leftOut) {
  const labels = (isWanted) =>
    [...new Set(signals.chosen.filter(isWanted).map((each) => signals.label(each)))].join(", ");
  const width = fetched[0]?.line.width;
  const foreign = labels((each) => !isComparable(each, reference));
  const derived = labels((each) => each.lacks_zero_sequence);
  const ended = signals.streamsInUse.filter(({ to }) => to <= span.from);
  return [
    ...ended.map(({ name, to }) => `The last frame of ${name} is from ${timeText(to - 1)}.`),
    `Times are in ${[...new Set([span.from, span.to].map(zoneName))].join(", and then in ")}.`,
    signals.stationsLeftOut > 0 &&
      `${signals.stationsLeftOut} more station(s) are not shown; add them under Choose signals.`,
    width
      ? `Each point is the mean of ${durationText(width)}, in a band from the least value to the greatest.`
      : "Each point is one frame.",
    fetched.some(({ line }) => line.sampled) &&
      "There was no time to read all the frames, so the bands of the angles may be too wide. Zoom in.",
    leftOut.length > 0 && `No usable angle in this span: ${leftOut.join(", ")}.`,
    foreign && `Angles left out, as their nominal frequency is not the reference's: ${foreign}.`,
    derived && `These come from two line-to-line VTs, and so lack the zero sequence: ${derived}.`,
    "Drag to zoom. In a chart, ← and → move the cursor, and + and − zoom.",
  ]
    .filter(Boolean)
    .join(" ");
}

export function historyView(main, signal, site) {
  let signals = null;
  let span = null;
  let frameIntervalS = 0;
  function zoom(from, to) {
    change({ ...timesOf(widened(from, to, frameIntervalS)), last: null });
  }
  const charts = new Map();
  const group = {
    charts: [],
    zoom,
    describe: (time) => `${timeText(time, span.to - span.from < 3600)} ${zoneName(time)}`,
  };
  const lengthS = () => (span ? span.to - span.from : Number(USUAL_SPAN));
  const shift = (from, to) => () => span && zoom(span.from + from * lengthS(), span.from + to * lengthS());
  // If one end is set beyond the other, the span keeps its length.
  const fromField = timeField("From", (time) => time && zoom(time, time < span?.to ? span.to : time + lengthS()));
  const toField = timeField("To", (time) => time && zoom(time > span?.from ? span.from : time - lengthS(), time));
  const presets = SPANS.map(([last, text]) => button(text, () => change({ last, from: null, to: null })));
  const moves = [
    button("‹ Earlier", shift(-0.5, 0.5)),
    button("Zoom out", shift(-1.5, 2.5)),
    button("Later ›", shift(0.5, 1.5)),
  ];
  const stationChoice = select([], "", (station) => station !== "?" && change({ station, signal: null }));
  const referenceChoice = select([], "", (reference) => change({ reference }));
  const referenceField = labelled("Angles against", referenceChoice);
  const picker = signalPicker(() => signals);
  const downloads = downloadControls(() => span);
  const message = messageLine();
  const plots = element("div", { id: "plots" });
  const note = element("p", { className: "soft" });
  const events = element("div", { id: "events" });
  const key = element(
    "ul",
    { className: "legend key" },
    [...MARKS.map(([, name, text]) => [name, text]), ["event", "Event"]].map(([name, text]) =>
      element("li", { className: name }, text),
    ),
  );
  const buttons = (list) => element("div", { className: "buttons" }, list);
  const controls = section(
    null,
    element("div", { className: "controls" }, buttons(presets), fromField, toField, buttons(moves), referenceField),
    picker,
  );
  const results = element(
    "div",
    {},
    section(null, plots, key, note),
    section("Events in this span", events),
    section("Download this span", downloads),
  );
  controls.hidden = results.hidden = true;
  const heading = element(
    "div",
    { className: "controls" },
    element("h1", {}, "History"),
    labelled("Station", stationChoice),
  );
  main.append(heading, message, controls, results);

  function showCharts(contents, marked) {
    for (const title of contents.keys()) if (!charts.has(title)) charts.set(title, new Chart(title, group));
    group.charts = [...contents.keys()].map((title) => charts.get(title));
    redraw(plots, [...contents.keys()], () => group.charts.map((chart) => chart.element));
    const marks = marked.map(({ time }) => [time, "event"]);
    for (const [title, content] of contents)
      charts.get(title).show({ ...content, ...span, isTime: true, events: marks });
  }

  function showEvents({ events: found, total }) {
    const listed = found.slice(0, LISTED_EVENTS);
    const unmarked = total > found.length ? ` Only the newest ${found.length} are marked in the charts.` : "";
    // The link has the span's start alone while its end moves on.
    const times = span.follows ? { from: isoText(Math.floor(span.from / 60) * 60) } : timesOf(span);
    redraw(events, [listed, total, times], () => [
      eventTable(listed, site),
      total > listed.length && element("p", {}, `These are the newest ${listed.length} of ${total}.${unmarked}`),
      link("All the events of this span, of every station", viewUrl("events", times)),
    ]);
  }

  function showChoices(reference) {
    const names = signals.distinct.map((each) => [each.display_name, each.display_name]);
    const other = parameter("signal") ? [["?", "Chosen signals"]] : [];
    setOptions(stationChoice, [...other, ["", "All"], ...names], other.length ? "?" : (parameter("station") ?? ""));
    picker.show();
    referenceField.hidden = !signals.chosen.some(({ unit }) => unit === "deg");
    setOptions(
      referenceChoice,
      [["none", "UTC (absolute)"], ...signals.angleOptions(reference)],
      reference?.key ?? "none",
    );
  }

  let now = null;
  async function load(attempt) {
    if (!signals || !parameter("to")) {
      const found = await get("api/v1/streams", {}, attempt);
      signals = new Signals(found.streams);
      now = found.now;
    }
    if (!signals.streams.length) throw Object.assign(new Refusal("The archive holds no frames yet"), { mayPass: true });
    controls.hidden = false;
    if (signals.complaint) {
      showChoices(undefined);
      throw new Refusal(signals.complaint);
    }
    const { chosen } = signals;
    const used = signals.streamsInUse;
    const usualIntervalS = Math.max(...used.map((each) => each.interval_s));
    const asked = spanOf(used, now, usualIntervalS);
    span = asked;
    fromField.show(span.from);
    toField.show(span.to);
    for (const [k, each] of presets.entries())
      each.setAttribute("aria-pressed", span.isPreset && SPANS[k][0] === (parameter("last") || USUAL_SPAN));
    const needsReference = !parameter("reference") && chosen.some(({ unit }) => unit === "deg");
    const reference = needsReference ? await usualReference(signals, asked, attempt) : signals.namedReference;
    showChoices(reference);
    downloads.show(streamsToDownload(signals));
    const points = Math.max(200, Math.min(1000, controls.clientWidth - 24));
    const fetched = await fetchLines(signals, reference, asked, points, attempt);
    // A stream may have been slower in this span than it has been at other times.
    frameIntervalS = Math.max(usualIntervalS, ...fetched.map(({ line }) => (line.width ? 0 : line.intervalS)));
    const found = await fetchEvents(chosen, asked, attempt);
    const { charts: contents, leftOut } = sortIntoCharts(fetched, signals, reference);
    results.hidden = false;
    showCharts(contents, found.events);
    note.textContent = notes(signals, reference, span, fetched, leftOut);
    showEvents(found);
    message.say(eventWarnings(found));
  }

  let loading = null;
  let dueMs = 0;
  async function update() {
    loading?.abort();
    const own = new AbortController();
    loading = own;
    main.setAttribute("aria-busy", true);
    try {
      await load(AbortSignal.any([signal, own.signal]));
      results.classList.remove("lost");
      // A long span changes only when a new point begins.
      const pauseMs = Math.min(LONGEST_FOLLOW_MS, span.to - span.from);
      dueMs = site.live && span.follows ? Date.now() + pauseMs : Infinity;
    } catch (error) {
      if (own.signal.aborted || signal.aborted) return;
      const isRefused = error instanceof Refusal;
      dueMs = isRefused && !error.mayPass ? Infinity : 0;
      message.say(explain(error));
      // What is drawn belongs to another URL.
      results.hidden ||= isRefused;
      results.classList.add("lost");
    }
    loading = null;
    main.removeAttribute("aria-busy");
  }

  poll(signal, FOLLOW_MS, () => !loading && Date.now() >= dueMs && group.anchor === undefined && update());
  return update;
}
