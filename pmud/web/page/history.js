// Any signals of any stations, over any span of the archive.
import { change, explain, get, parameter, poll, search, viewUrl } from "./api.js";
import { Chart, lineColour, MARKS } from "./chart.js";
import { button, element, labelled, redraw, select, setOptions } from "./dom.js";
import { durationText, isoText, LAST_TIME_S, readTime, timeText, zoneName } from "./format.js";
import { eventTable, link, messageLine, section, timeField } from "./parts.js";
import { kindOf, Signals, signalPicker } from "./signals.js";

const SPANS = [
  ["60", "1 min"],
  ["600", "10 min"],
  ["3600", "1 h"],
  ["86400", "1 day"],
  ["all", "All"],
];
const FORMATS = [
  ["csv", "CSV"],
  ["parquet", "Parquet"],
  ["comtrade", "COMTRADE 2013"],
  ["1999", "COMTRADE 1999"],
];
// An axis spans at least this much, so that noise does not look like an event.
const LEAST_SPANS = { Hz: 0.01, "Hz/s": 0.1, deg: 0.2 };
const [LEAST_SPAN_S, LEAST_FRAMES, FOLLOW_MS, MARKED_EVENTS, LISTED_EVENTS] = [0.02, 3, 2000, 500, 10];
// More names than this could make a request too long.
const MOST_EVENT_NAMES = 60;

// A span that is too short to hold a few frames is widened around its middle.
function widened(from, to, intervalS) {
  const extra = Math.max(0, Math.max(LEAST_SPAN_S, LEAST_FRAMES * intervalS) - (to - from)) / 2;
  return { from: Math.max(0, from - extra), to: Math.min(LAST_TIME_S, to + extra) };
}

// With no `from` and `to`, the view follows the newest frames.
function spanOf(chosen, isLive, intervalS) {
  // A device whose clock has always been wrong must not take the view away from the others.
  const right = chosen.filter((stream) => !stream.wrong_time);
  const streams = right.length > 0 ? right : chosen;
  const first = Math.min(...streams.map(({ from }) => from));
  // A daemon's newest second is not whole yet, and would look like a gap.
  const end = Math.max(first + 1, ...streams.map(({ to }) => to - (isLive ? 1 : 0)));
  const [from, to] = [readTime(parameter("from")), readTime(parameter("to"))];
  if (from < to) return { ...widened(from, to, intervalS), follows: false };
  const last = Number(parameter("last")) || (parameter("last") ? Infinity : 600);
  return { from: Math.max(first, end - last), to: end, follows: true };
}

// A station's events carry one of its names, or its device's. Those of pmud itself carry none.
async function fetchEvents(chosen, times, attempt) {
  const names = new Set(chosen.flatMap(({ owner }) => [...owner.event_names, owner.device]).filter(Boolean));
  const filter = names.size <= MOST_EVENT_NAMES ? { station: [...names], general: 1 } : {};
  const found = await get("api/v1/events", { ...times, ...filter, limit: MARKED_EVENTS }, attempt);
  return { own: found.events.filter(({ station }) => !station || names.has(station)), isCut: Boolean(found.next) };
}

// One request for each stream. Gives a line for each signal.
async function fetchLines(signals, span, points, attempt) {
  const [lines, reference] = [new Map(), signals.reference];
  const stations = [...new Set(signals.chosen.map(({ station, stream }) => `${stream}\n${station}`))];
  const placeOf = ({ station, stream }) => stations.indexOf(`${stream}\n${station}`);
  const chosen = signals.chosen.filter((each) => signals.isComparable(each));
  for (const stream of new Set(chosen.map((each) => each.stream))) {
    const own = chosen.filter((each) => each.stream === stream);
    const against = own.some(({ unit }) => unit === "deg")
      ? { reference: reference?.column, reference_stream: reference?.stream }
      : {};
    const query = {
      stream,
      column: own.map(({ column }) => column),
      from: isoText(span.from),
      to: isoText(span.to),
      points,
      ...against,
    };
    const found = await get("api/v1/series", query, attempt);
    own.forEach((signal, k) => {
      // A station keeps its colour from chart to chart, unless a chart has several of its signals.
      const alike = chosen.filter((each) => kindOf(each) === kindOf(signal));
      const isByStation = new Set(alike.map(placeOf)).size === alike.length;
      const colour = lineColour(isByStation ? placeOf(signal) : alike.indexOf(signal));
      lines.set(signal, {
        ...found.series[k],
        name: signals.label(signal),
        colour,
        x: found.time,
        intervalS: found.interval_s,
        width: found.each_frame ? 0 : found.interval_s,
      });
    });
  }
  // A channel may have had another unit in this span than it has now.
  return chosen.map((signal) => [{ ...signal, unit: lines.get(signal).unit }, lines.get(signal)]);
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
  const controls = element(
    "div",
    { className: "controls" },
    streamField,
    labelled("Format", format),
    button("Download", download),
  );
  controls.show = (names, first) => {
    setOptions(
      stream,
      names.map((name) => [name, name]),
      first,
    );
    streamField.hidden = names.length < 2;
  };
  return controls;
}

export function historyView(main, signal, site) {
  let [signals, span, loading, frameIntervalS] = [null, null, null, 0];
  function zoom(from, to) {
    const wanted = widened(from, to, frameIntervalS);
    change({ from: isoText(wanted.from), to: isoText(wanted.to), last: null });
  }
  const [message, downloadMessage, charts] = [messageLine(), messageLine(), new Map()];
  const group = {
    charts: [],
    zoom,
    describe: (time) => `${timeText(time, span.to - span.from < 3600)} ${zoneName(time)}`,
  };
  const shift = (from, to) => () =>
    zoom(span.from + from * (span.to - span.from), span.from + to * (span.to - span.from));
  // If one end is set beyond the other, the span keeps its length.
  const setFrom = (time) => Number.isFinite(time) && zoom(time, time < span.to ? span.to : time + span.to - span.from);
  const setTo = (time) =>
    Number.isFinite(time) && zoom(time > span.from ? span.from : time - span.to + span.from, time);
  const fields = [timeField("From", setFrom), timeField("To", setTo)];
  const presets = SPANS.map(([last, text]) => button(text, () => change({ last, from: null, to: null })));
  const moves = [
    button("‹ Earlier", shift(-0.5, 0.5)),
    button("Zoom out", shift(-1.5, 2.5)),
    button("Later ›", shift(0.5, 1.5)),
  ];
  const [picker, downloads] = [signalPicker(() => signals), downloadControls(() => span, downloadMessage)];
  const referenceChoice = select([], "", (reference) => change({ reference }));
  const referenceField = labelled("Angles against", referenceChoice);
  const [plots, note, events] = [
    element("div", { id: "plots" }),
    element("p", { className: "soft" }),
    element("div", { id: "events" }),
  ];
  const key = element(
    "ul",
    { className: "legend key" },
    [...MARKS.map(([, name, text]) => [name, text]), ["event", "Event"]].map(([name, text]) =>
      element("li", { className: name }, text),
    ),
  );
  const buttons = (list) => element("div", { className: "buttons" }, list);
  const content = element(
    "div",
    { hidden: true },
    section(
      null,
      element("div", { className: "controls" }, buttons(presets), fields, buttons(moves), referenceField),
      picker,
    ),
    section(null, plots, key, note),
    section("Events in this span", events),
    section("Download this span", downloads, downloadMessage),
  );
  main.append(element("h1", {}, "History"), message, content);

  function showCharts(every, marked) {
    const reference = signals.reference;
    // The strips of a station with no usable angle would seem to be about the others. If none has one, they say why.
    const angles = every.filter(([{ unit }]) => unit === "deg");
    const empty = angles.filter(([, { min }]) => min.every((value) => value === null));
    const leftOut = empty.length < angles.length ? empty : [];
    const lines = every.filter((each) => !leftOut.includes(each));
    const foreign = signals.chosen.filter((each) => !signals.isComparable(each)).map((each) => signals.label(each));
    const titleOf = (each) =>
      each.unit === "deg" && reference ? `Angle against ${signals.label(reference)}` : kindOf(each);
    const titles = [...new Set(lines.map(([each]) => titleOf(each)))];
    for (const title of titles) if (!charts.has(title)) charts.set(title, new Chart(title, group));
    group.charts = titles.map((title) => charts.get(title));
    redraw(plots, titles, () => group.charts.map((chart) => chart.element));
    for (const title of titles) {
      const own = lines.filter(([each]) => titleOf(each) === title).map(([, line]) => line);
      const [{ unit }] = own;
      const leastSpan = LEAST_SPANS[unit] ?? Math.abs(own[0].mean.find((value) => value !== null) ?? 0) / 500;
      charts.get(title).show({
        lines: own,
        unit,
        ...span,
        isTime: true,
        leastSpan,
        events: marked.map(({ time }) => [time, "event"]),
      });
    }
    const width = lines[0]?.[1].width;
    note.textContent = [
      `Times are in ${zoneName(span.from)}.`,
      width
        ? `Each point is the mean of ${durationText(width)}, in a band from the least value to the greatest.`
        : "Each point is one frame.",
      lines.some(([, line]) => line.sampled) &&
        "Angle differences are one sample of each interval; zoom in to see them all.",
      leftOut.length > 0 && `No usable angle in this span: ${leftOut.map(([, { name }]) => name).join(", ")}.`,
      foreign.length > 0 &&
        `Angles left out, as their nominal frequency is not the reference's: ${foreign.join(", ")}.`,
      "Drag to zoom. In a chart, ← and → move the cursor, and + and − zoom.",
    ]
      .filter(Boolean)
      .join(" ");
  }

  async function load(attempt) {
    if (!signals || !(readTime(parameter("from")) < readTime(parameter("to")))) {
      signals = new Signals((await get("api/v1/streams", {}, attempt)).streams, site.reference);
    }
    if (!signals.streams.length) return message.say("The archive holds no frames yet.");
    const { chosen } = signals;
    const used = signals.streams.filter(({ name }) => !chosen.length || chosen.some(({ stream }) => stream === name));
    const usualIntervalS = Math.max(...used.map((each) => each.interval_s));
    const asked = spanOf(used, site.live, usualIntervalS);
    span = asked;
    content.hidden = false;
    for (const [k, field] of fields.entries()) field.show([span.from, span.to][k]);
    for (const [k, each] of presets.entries())
      each.setAttribute("aria-pressed", span.follows && SPANS[k][0] === (parameter("last") ?? "600"));
    picker.show();
    downloads.show(
      used.map(({ name }) => name),
      chosen[0]?.stream,
    );
    referenceField.hidden = !chosen.some(({ unit }) => unit === "deg");
    setOptions(
      referenceChoice,
      [["none", "UTC (absolute)"], ...signals.angleOptions()],
      signals.reference?.key ?? "none",
    );
    const lines = await fetchLines(signals, asked, Math.max(200, Math.min(1000, plots.clientWidth)), attempt);
    const times = { from: isoText(asked.from), to: isoText(asked.to) };
    // A stream may have been slower in this span than it has been at other times.
    frameIntervalS = Math.max(usualIntervalS, ...lines.map(([, { width, intervalS }]) => (width ? 0 : intervalS)));
    const { own, isCut } = await fetchEvents(chosen, times, attempt);
    showCharts(lines, own);
    redraw(events, [own.slice(0, LISTED_EVENTS), span.follows || times], () => [
      eventTable(own.slice(0, LISTED_EVENTS), site),
      link("The events of every station", viewUrl("events", times)),
    ]);
    const isUnknown = parameter("station") && !parameter("signal") && !chosen.length;
    const cutText = isCut ? `Only the newest ${MARKED_EVENTS} events are marked.` : "";
    message.say(isUnknown ? `The archive has no station "${parameter("station")}".` : cutText);
  }

  let mustRetry = false;
  async function update() {
    loading?.abort();
    const own = new AbortController();
    loading = own;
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
