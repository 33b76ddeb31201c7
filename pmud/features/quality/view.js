// Power quality: each circuit's spectrum, its ten-minute trends and its voltage events.
import { change, explain, get, parameter, poll, Refusal, viewUrl } from "../../web/page/api.js";
import { Chart, prepare, stroke } from "../../web/page/chart.js";
import { colour, signalColour } from "../../web/page/colours.js";
import { button, element, fillTable, labelled, redraw, select, setOptions } from "../../web/page/dom.js";
import { fixed, isoText, NONE, timeText, withUnit, words, zoneName } from "../../web/page/format.js";
import { badge, historyAround, link, messageLine, section, table } from "../../web/page/parts.js";
import { numberTicks } from "../../web/page/ticks.js";
import { timeField } from "../../web/page/times.js";

const INTERVAL_S = 600;
const DAY_S = 86400;
const LEFT = 74;
const TOP = 10;
const BOTTOM = 20;
const LISTED_ORDERS = 5;
const TRENDS = [
  ["rms", "RMS"],
  ["thd_percent", "THD"],
  ["pst", "Flicker, Pst"],
];
const INCOMPLETE = 1;
const CLIPPED = 2;
const FLAGGED = 4;
const MARKS = [
  [INCOMPLETE, "gap", "Incomplete"],
  [CLIPPED, "invalid", "Clipped"],
  [FLAGGED, "unsynchronised", "Flagged by an event"],
];
const phaseColour = (place) => signalColour("ABC"[place % 3]);
const percent = (value) => (value === null ? NONE : `${fixed(value, 2)} %`);

// Orders 2 to 50. Those that the sample rate cannot carry are shaded.
function drawSpectrum(canvas) {
  if (!canvas.phases || !canvas.clientWidth) return;
  const { pen, width, height } = prepare(canvas);
  const spectra = canvas.phases.map((phase) => phase.harmonics_percent.slice(1));
  const greatest = 1.1 * Math.max(0.5, ...spectra.flat());
  const step = (width - LEFT - 8) / spectra[0].length;
  const y = (value) => height - BOTTOM - ((height - BOTTOM - TOP) * value) / greatest;
  Object.assign(pen, { fillStyle: colour("soft"), textAlign: "right" });
  for (const [value, label] of numberTicks(0, greatest, 5, "%")) {
    stroke(pen, colour("rule"), 1, [
      [LEFT, y(value)],
      [width - 8, y(value)],
    ]);
    pen.fillText(label, LEFT - 6, y(value));
  }
  pen.textAlign = "center";
  spectra[0].forEach((_, k) => {
    const left = LEFT + step * k;
    pen.fillStyle = colour("soft");
    if ((k + 2) % (step > 18 ? 1 : 5) === 0) pen.fillText(k + 2, left + step / 2, height - 8);
    spectra.forEach((spectrum, n) => {
      const own = (0.8 * step) / spectra.length;
      const isKnown = spectrum[k] !== null;
      pen.fillStyle = colour(isKnown ? phaseColour(n) : "rule");
      const top = y(isKnown ? spectrum[k] : greatest);
      pen.fillRect(left + 0.1 * step + own * n, top, own, y(0) - top);
    });
  });
}

function valueTable({ phases, line_to_line: lines, kind }) {
  const rows = Object.entries({ ...phases, ...lines }).map(([name, { rms, thd_percent: thd }], n) => {
    const heading = element("td", {}, element("b", {}, name));
    heading.style.color = `var(--${phaseColour(n)})`;
    return element(
      "tr",
      {},
      heading,
      element("td", {}, withUnit(rms, kind === "voltage" ? "V" : "A")),
      element("td", {}, percent(thd)),
    );
  });
  return table(["Phase", "RMS", "THD"], element("tbody", {}, rows));
}

// The orders from 2 on that any phase has, with each phase's percent of the fundamental.
function orderRows(phases) {
  const spectra = Object.values(phases).map((phase) => phase.harmonics_percent);
  const rows = spectra[0].map((_, k) => ({ order: k + 1, values: spectra.map((spectrum) => spectrum[k]) }));
  return rows.filter(({ order, values }) => order > 1 && values.some((value) => value !== null));
}

// The spectrum's numbers: the largest orders, and on request all of them.
function orderTables() {
  const largest = element("div");
  const every = element("div");
  const all = element("details", {}, element("summary", {}, "Every order"), every);
  const tables = element("div", { className: "orders" }, largest, all);
  tables.show = (phases) => {
    const rows = orderRows(phases);
    const bySize = rows.toSorted((a, b) => Math.max(...b.values) - Math.max(...a.values));
    const tableOf = (heading, own) => {
      const body = element("tbody");
      fillTable(
        body,
        own.map(({ order, values }) => [order, ...values.map(percent)]),
      );
      return table([heading, ...Object.keys(phases)], body, "numbers");
    };
    tables.hidden = !rows.length;
    largest.replaceChildren(tableOf("Largest orders", bySize.slice(0, LISTED_ORDERS)));
    every.replaceChildren(tableOf("Order", rows));
  };
  return tables;
}

function eventRow(event, station, hasHistory) {
  const { start, duration_s: lasted, kind, text, goes_on: goesOn, record } = event;
  const state = goesOn && element("small", {}, " has not ended");
  return element(
    "tr",
    {},
    element("td", { className: "when" }, timeText(start, true)),
    element(
      "td",
      { className: "what" },
      badge(kind === "rapid_change" ? "notice" : "warning", words(kind)),
      state,
      ` ${text}`,
    ),
    element(
      "td",
      { className: "links" },
      record && link("Waveforms", viewUrl("record", { name: record, station })),
      hasHistory && link("History", historyAround({ time: start, end: start + lasted, station })),
    ),
  );
}

function eventList({ events, event_count: count }, station, hasHistory) {
  if (!count)
    return element(
      "p",
      { className: "soft" },
      "No dips, swells, interruptions or rapid changes in the time that was measured.",
    );
  const rows = events.map((event) => eventRow(event, station, hasHistory));
  const more =
    count > events.length && element("p", { className: "soft" }, `These are the newest ${events.length} of ${count}.`);
  return [table([`Time, ${zoneName(events[0].start)}`, "Event", "Open"], element("tbody", {}, rows), "events"), more];
}

// The chart takes an interval to last until the next one starts, so an empty one stands in each gap.
function trendLine(trend, values, name, lineColour) {
  const points = trend.start.flatMap((start, k) => {
    const mark =
      (trend.missing[k] || trend.untracked[k] ? INCOMPLETE : 0) |
      (trend.clipped[k] ? CLIPPED : 0) |
      (trend.flagged[k] ? FLAGGED : 0);
    return [
      [start, values[k], mark],
      ...(trend.start[k + 1] <= start + INTERVAL_S ? [] : [[start + INTERVAL_S, null, 0]]),
    ];
  });
  const [x, mean, marks] = [0, 1, 2].map((column) => points.map((point) => point[column]));
  return { name, colour: lineColour, x, min: mean, mean, max: mean, marks, width: INTERVAL_S };
}

// A ten-minute value cannot be cut, so the aggregate may reach beyond the span that was asked for.
function valuesText(values, isLive) {
  const [first, last] = values.sampled ?? [values.start, values.start + values.duration_s];
  const span = isLive
    ? "The last 3 s."
    : `The aggregate of the ten-minute values from ${timeText(first)} to ${timeText(last)} ${zoneName(last)}.`;
  const exchanged = values.reversed_rotation ? ", with the positive and the negative sequence exchanged" : "";
  const unbalance = values.unbalance_percent ?? null;
  return unbalance === null ? span : `${span} Unbalance is ${percent(unbalance)}${exchanged}.`;
}

function circuitPanel(name, group) {
  const state = element("p");
  const numbers = element("div");
  const events = element("div");
  const canvas = element("canvas", { role: "img", "aria-label": `Harmonics of ${name}` });
  new ResizeObserver(() => drawSpectrum(canvas)).observe(canvas);
  canvas.addEventListener("themechange", () => drawSpectrum(canvas));
  const spectrum = element(
    "figure",
    { className: "chart" },
    element("figcaption", {}, element("h3", {}, "Harmonics, by order"), "Grey orders are not measured"),
    canvas,
  );
  const orders = orderTables();
  const charts = [...TRENDS.map(([, title]) => title), "Unbalance"].map((title) => new Chart(title, group));
  const waiting = element(
    "p",
    { className: "soft" },
    "The trends have one value for each ten minutes, and this span has none yet.",
  );
  group.charts.push(...charts);
  const panel = section(
    name,
    state,
    numbers,
    spectrum,
    orders,
    waiting,
    element(
      "div",
      { className: "row" },
      charts.slice(0, 2).map((each) => each.element),
    ),
    element(
      "div",
      { className: "row" },
      charts.slice(2).map((each) => each.element),
    ),
    events,
  );
  panel.classList.add("quality");
  panel.show = (circuit, { from, to, station }, hasHistory) => {
    const { values, trend } = circuit;
    const isVoltage = values?.kind !== "current";
    const phases = Object.entries(trend.phases);
    const marks = [
      ["flagged", "Flagged by an event"],
      ["missing", "Samples missing"],
      ["meter_restarted", "The meter was restarted"],
      ["clipped", "Samples clipped"],
      ["untracked", "No frequency to follow"],
      ["reversed_rotation", "Reversed rotation or an inverted phase"],
    ].filter(([key]) => values?.[key]);
    const ongoing = new Set(circuit.events.filter((each) => each.goes_on).map(({ kind }) => kind));
    state.replaceChildren(
      ...[...ongoing].map((kind) => badge("critical", `${words(kind)} going on`)),
      ...marks.map(([, text]) => badge("warning", text)),
      values ? valuesText(values, circuit.is_live) : "No values in this span.",
    );
    numbers.replaceChildren(...(values ? [valueTable(values)] : []));
    spectrum.hidden = !values;
    waiting.hidden = trend.start.length > 0;
    canvas.phases = values && Object.values(values.phases);
    drawSpectrum(canvas);
    if (values) orders.show(values.phases);
    else orders.hidden = true;
    const lines = TRENDS.map(([key]) =>
      phases.map(([phase, own], n) => trendLine(trend, own[key], phase, phaseColour(n))),
    );
    lines.push([trendLine(trend, trend.unbalance_percent, "Negative sequence", "line3")]);
    const dots = circuit.events.map(({ start }) => [start, "event"]);
    charts.forEach((chart, k) => {
      chart.element.hidden = !trend.start.length || (k === 2 && !isVoltage) || (k === 3 && phases.length < 3);
      const unit = [isVoltage ? "V" : "A", "%", "", "%"][k];
      const leastSpan = k ? 0.1 : (values?.declared_v ?? 0) / 100;
      chart.show({
        lines: lines[k],
        unit,
        from,
        to: Math.max(to, trend.start.at(-1) + INTERVAL_S || to),
        isTime: true,
        leastSpan,
        events: dots,
        markKinds: MARKS,
      });
    });
    redraw(events, [circuit.events, isVoltage], () => isVoltage && eventList(circuit, station, hasHistory));
  };
  return panel;
}

function qualityView(main, signal, site) {
  const message = messageLine();
  const content = element("div");
  const stations = select([], "", (station) => change({ station }));
  const times = ["from", "to"].map((name) =>
    timeField(words(name), (time) => change({ [name]: time && isoText(time) })),
  );
  let found = null;
  let panels = [];
  // The span that is shown may end in the past, so the end is asked for.
  async function last(days) {
    const latest =
      days > 1 && (await get("api/v1/quality", { station: parameter("station") }, signal).catch(() => null));
    change({ from: latest?.to ? isoText(latest.to - days * DAY_S) : null, to: null });
  }
  const zoom = (from, to) => change({ from: isoText(from), to: isoText(Math.max(to, from + INTERVAL_S)) });
  const buttons = element(
    "div",
    { className: "buttons" },
    button("Last day", () => last(1)),
    button("Last week", () => last(7)),
  );
  main.append(
    section(
      null,
      element(
        "div",
        { className: "controls" },
        element("h1", {}, "Power quality"),
        labelled("Station", stations),
        times,
        buttons,
      ),
    ),
    message,
    content,
  );

  function showStations(names, chosen) {
    setOptions(
      stations,
      names.map((name) => [name, name]),
      chosen,
    );
  }

  async function update(until = signal) {
    const url = location.search;
    try {
      const reply = await get(
        "api/v1/quality",
        Object.fromEntries(["station", "from", "to"].map((key) => [key, parameter(key)])),
        until,
      );
      if (url !== location.search) return;
      found = reply;
    } catch (error) {
      if (signal.aborted) return;
      message.say(explain(error));
      content.classList.add("lost");
      if (!(error instanceof Refusal)) return;
      // What is drawn belongs to another URL. The other stations are still offered.
      content.hidden = true;
      const others = await get("api/v1/quality", {}, until).catch(() => ({ stations: [] }));
      return showStations(others.stations, parameter("station"));
    }
    const mistakes = found.mistakes?.length ? `The set-up spoils these values: ${found.mistakes.join("; ")}.` : "";
    message.say(found.stopped ? `Nothing is being measured: ${found.stopped}.` : mistakes);
    content.hidden = false;
    content.classList.remove("lost");
    showStations(found.stations, found.station);
    for (const [k, time] of [found.from, found.to].entries()) times[k].show(time > 0 ? time : null);
    const names = found.circuits.map(({ name }) => name);
    redraw(content, [found.station, names], () => {
      const group = { charts: [], zoom, describe: (time) => timeText(time) };
      panels = names.map((name) => circuitPanel(name, group));
      const reason = found.station
        ? "Nothing was measured in this span."
        : "No station measures power quality. Add the table [pmu.power_quality] to one.";
      return panels.length ? panels : section(null, reason);
    });
    for (const [k, panel] of panels.entries()) panel.show(found.circuits[k], found, site.archive);
  }

  poll(signal, 2000, update);
  return () => update();
}

export const views = [{ name: "quality", title: "Quality", show: qualityView }];
