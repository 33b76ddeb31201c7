// Power quality: each circuit's spectrum, its ten-minute trends and its voltage events.
import { change, explain, get, parameter, poll } from "../../web/page/api.js";
import { Chart, colour, prepare, stroke } from "../../web/page/chart.js";
import { button, element, labelled, redraw, select, setOptions } from "../../web/page/dom.js";
import { durationText, fixed, isoText, NONE, timeText, withUnit, words, zoneName } from "../../web/page/format.js";
import { badge, historyAround, link, messageLine, section, table, timeField } from "../../web/page/parts.js";
import { signalColour } from "../../web/page/phasors.js";
import { numberTicks } from "../../web/page/ticks.js";

const [INTERVAL_S, DAY_S] = [600, 86400];
const [LEFT, TOP, BOTTOM] = [74, 10, 20];
const TRENDS = [
  ["rms", "RMS"],
  ["thd_percent", "THD"],
  ["pst", "Flicker, Pst"],
];
const [INCOMPLETE, CLIPPED, FLAGGED] = [1, 2, 4];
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
  const [greatest, step] = [1.1 * Math.max(0.5, ...spectra.flat()), (width - LEFT - 8) / spectra[0].length];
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
      const [own, isKnown] = [(0.8 * step) / spectra.length, spectrum[k] !== null];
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

function eventList({ events, event_count: count }, station, hasHistory) {
  if (!count)
    return element("p", { className: "soft" }, "No dips, swells, interruptions or rapid changes in this span.");
  const rows = events.map(
    ({
      start,
      duration_s: lasted,
      kind,
      extreme_percent: extreme,
      phases,
      has_begun: hasBegun,
      has_ended: hasEnded,
      missing,
    }) =>
      element(
        "tr",
        {},
        element("td", { className: "when" }, timeText(start, true)),
        element(
          "td",
          { className: "what" },
          badge(kind === "rapid_change" ? "notice" : "warning", words(kind)),
          ` ${phases.join(", ")} at ${fixed(extreme, 1)} % for ${durationText(lasted)}${hasBegun && hasEnded ? "" : " or more"}${missing ? ", with samples missing" : ""}`,
        ),
        element(
          "td",
          { className: "links" },
          hasHistory && link("History", historyAround({ time: start, end: start + lasted, station })),
        ),
      ),
  );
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

function circuitPanel(name, group) {
  const [state, numbers, events] = [element("p"), element("div"), element("div")];
  const canvas = element("canvas", { role: "img", "aria-label": `Harmonics of ${name}` });
  new ResizeObserver(() => drawSpectrum(canvas)).observe(canvas);
  canvas.addEventListener("themechange", () => drawSpectrum(canvas));
  const spectrum = element(
    "figure",
    { className: "chart" },
    element("figcaption", {}, element("h3", {}, "Harmonics, by order"), "Grey orders are not measured"),
    canvas,
  );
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
    const [isVoltage, phases] = [values?.kind !== "current", Object.entries(trend.phases)];
    const marks = [
      ["flagged", "Flagged by an event"],
      ["missing", "Samples missing"],
      ["meter_restarted", "The meter was restarted"],
      ["clipped", "Samples clipped"],
      ["untracked", "No frequency to follow"],
      ["reversed_rotation", "Reversed rotation"],
    ].filter(([key]) => values?.[key]);
    const unbalance = values?.unbalance_percent == null ? "" : ` Unbalance is ${percent(values.unbalance_percent)}.`;
    const span = circuit.is_live ? "The last 3 s." : "The aggregate of this span.";
    state.replaceChildren(
      ...marks.map(([, text]) => badge("warning", text)),
      values ? span + unbalance : "No values yet.",
    );
    numbers.replaceChildren(...(values ? [valueTable(values)] : []));
    [spectrum.hidden, waiting.hidden, canvas.phases] = [
      !values,
      trend.start.length > 0,
      values && Object.values(values.phases),
    ];
    drawSpectrum(canvas);
    const lines = TRENDS.map(([key]) =>
      phases.map(([phase, own], n) => trendLine(trend, own[key], phase, phaseColour(n))),
    );
    lines.push([trendLine(trend, trend.unbalance_percent, "Negative sequence", "line3")]);
    const dots = circuit.events.map(({ start }) => [start, "event"]);
    charts.forEach((chart, k) => {
      chart.element.hidden = !trend.start.length || (k === 2 && !isVoltage) || (k === 3 && phases.length < 3);
      const [unit, leastSpan] = [[isVoltage ? "V" : "A", "%", "", "%"][k], k ? 0.1 : (values?.declared_v ?? 0) / 100];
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
  const [message, content, stations] = [
    messageLine(),
    element("div"),
    select([], "", (station) => change({ station })),
  ];
  const times = ["from", "to"].map((name) =>
    timeField(words(name), (time) => change({ [name]: Number.isFinite(time) ? isoText(time) : null })),
  );
  let [found, panels] = [null, []];
  const last = (days) => change({ from: days > 1 && found?.to ? isoText(found.to - days * DAY_S) : null, to: null });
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
      content.classList.add("lost");
      return message.say(explain(error));
    }
    message.say("");
    content.classList.remove("lost");
    setOptions(
      stations,
      found.stations.map((name) => [name, name]),
      found.station,
    );
    for (const [k, time] of [found.from, found.to].entries()) times[k].show(time > 0 ? time : NaN);
    const names = found.circuits.map(({ name }) => name);
    redraw(content, [found.station, names], () => {
      const group = { charts: [], zoom, describe: (time) => timeText(time) };
      panels = names.map((name) => circuitPanel(name, group));
      const reason = found.station
        ? "There are no values in this span yet."
        : "No station measures power quality. Add the table [pmu.power_quality] to one.";
      return panels.length ? panels : section(null, reason);
    });
    for (const [k, panel] of panels.entries()) panel.show(found.circuits[k], found, site.archive);
  }

  poll(signal, 3000, update);
  return () => update();
}

export const views = [{ name: "quality", title: "Quality", show: qualityView }];
