// One station, for commissioning: its phasors, waveforms, trends, quality and events.
import { change, explain, get, parameter, poll, viewUrl } from "./api.js";
import { Chart } from "./chart.js";
import { signalColour } from "./colours.js";
import { element, fillTable, labelled, redraw, select, setOptions } from "./dom.js";
import { fixed, NONE, timeText, withUnit, zoneName } from "./format.js";
import {
  clockWords,
  dataBadge,
  eventTable,
  gridBadge,
  link,
  messageLine,
  section,
  showConditions,
  table,
} from "./parts.js";
import { drawPhasors } from "./phasors.js";

const LISTED_EVENTS = 5;
const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
const evenly = (count, from) => Array.from({ length: count }, (_, k) => from * (1 - k / (count - 1)));

function circuitPanel() {
  const heading = element("span", { className: "name" });
  const outputs = element("span", { className: "derived" });
  const title = element("h2", {}, heading, outputs);
  const caption = element("figcaption");
  const body = element("tbody");
  const diagram = element("canvas", { role: "img", "aria-label": "Phasor diagram" });
  const chart = new Chart("The last two cycles");
  const numbers = table(["Signal", "RMS", "Angle", "Hz", "State"], body, "numbers");
  const derivation = element(
    "p",
    { className: "soft" },
    "A, B and C are worked out from two line-to-line VTs, so they lack the zero sequence. They do not show a phase's voltage to earth. The waveforms are AB and BC.",
  );
  const panel = element(
    "section",
    { className: "circuit" },
    title,
    element("div", { className: "row" }, element("figure", {}, diagram, caption), numbers, chart.element),
    derivation,
  );
  panel.show = (circuit, reference, nominalHz) => {
    const derived = circuit.derived.map(({ name, value, unit }) =>
      element("output", {}, `${name} ${withUnit(value, unit)}`),
    );
    redraw(heading, circuit.name, () => circuit.name);
    outputs.replaceChildren(...derived);
    const hasPhases =
      circuit.name === reference?.circuit &&
      ["A", "pos"].includes(reference.signal) &&
      circuit.signals.some(({ name }) => name === "B");
    const against = reference ? `Angles against ${reference.circuit} ${reference.signal}.` : "No signal has an angle.";
    caption.textContent = hasPhases ? `${against} B and C belong at the dots.` : against;
    derivation.hidden = !circuit.is_line_to_line;
    const zero = reference?.angle ?? 0;
    const degrees = (angle) => (Math.atan2(Math.sin(angle - zero), Math.cos(angle - zero)) * 180) / Math.PI;
    fillTable(
      body,
      circuit.signals.map((signal) => [
        signal.name,
        withUnit(signal.magnitude, circuit.unit),
        signal.angle === null || !reference ? NONE : `${fixed(degrees(signal.angle), 1)}°`,
        signal.frequency_hz?.toFixed(3) ?? NONE,
        signal.flags.join(", ") || (circuit.is_line_to_line && signal.name.length === 1 ? "no zero sequence" : "good"),
      ]),
    );
    for (const [k, { name }] of circuit.signals.entries())
      body.rows[k].cells[0].style.color = `var(--${signalColour(name)})`;
    drawPhasors(diagram, reference ? circuit.signals : [], zero, hasPhases);
    chart.element.hidden = !circuit.waveforms.length;
    const from = -2 / nominalHz;
    const lines = circuit.waveforms.map((line, k) => ({
      colour: signalColour("ABC"[k]),
      x: evenly(line.length, from),
      min: line,
      max: line,
    }));
    chart.show({ lines, unit: circuit.unit, from, to: 0 });
  };
  return panel;
}

function trendPanel(title) {
  const chart = new Chart(title);
  const show = ({ least, greatest }, unit, spanS, leastSpan) => {
    const now = least.at(-1) === null ? null : (least.at(-1) + greatest.at(-1)) / 2;
    chart.readout.textContent = withUnit(now, unit);
    const lines = [{ colour: "line3", x: evenly(least.length, -spanS), min: least, max: greatest }];
    chart.show({ lines, unit, from: -spanS, to: 0, leastSpan: leastSpan(now ?? 0) });
  };
  return Object.assign(section(null, chart.element), { show });
}

function frameTime({ time_s: seconds, time_error_s: errorS, has_stopped: hasStopped }) {
  if (!seconds) return "no frame yet";
  const moment = `${timeText(seconds, true)} ${zoneName(seconds)}`;
  if (hasStopped) return `stopped; the last was at ${moment}`;
  if (errorS === null) return `${moment}, error unknown`;
  const [size, unit] = errorS < 1e-3 ? [errorS * 1e6, "µs"] : [errorS * 1e3, "ms"];
  return `${moment} ± ${Number(size.toPrecision(2))} ${unit}`;
}

function qualityRows({ pmu, streams, host_clock: hostClock, archive, influx }) {
  const losses = Object.entries(pmu.losses).map(([cause, count]) => `${count} ${cause.replace("_", " ")}`);
  return [
    ["Frame time", frameTime(pmu)],
    ...streams.map((stream) => [stream.label, stream.quality.join(", ")]),
    [pmu.device ? "Frames not used" : "Packets not used", losses.join(", ") || "none"],
    [pmu.device ? "Device clock" : "ADC clock", clockWords(pmu.clock) ?? "no data"],
    ["Host clock", hostClock],
    ...(archive ? [["Archive", `${megabytes(archive.bytes)}, ${archive.records} waveform record(s)`]] : []),
    ...Object.entries(influx).map(([url, bytes]) => [url, `${megabytes(bytes)} still to send`]),
  ];
}

const clientRows = (streams) =>
  streams.flatMap((stream) => [
    [
      stream.label,
      [
        `IDCODE ${stream.idcode}`,
        stream.class && `class ${stream.class}`,
        `${stream.rate}/s`,
        `${stream.client_count} connected`,
      ]
        .filter(Boolean)
        .join(", "),
    ],
    ...stream.clients.map((client) => [
      `↳ ${client.address}`,
      `data ${client.data ? "on" : "off"}, connected for ${client.connected_s} s`,
    ]),
  ]);

export function stationView(main, signal, site) {
  const title = element("h1", {}, "Station");
  const source = element("p", { className: "soft" });
  const state = element("p", { id: "state" });
  const message = messageLine();
  const conditions = element("div", { className: "conditions" });
  const circuits = element("div");
  const events = element("div", { id: "events" });
  const quality = element("tbody", { id: "quality" });
  const clients = element("tbody", { id: "clients" });
  const deviceConditions = element("div", { className: "conditions" });
  const trends = ["Frequency", "ROCOF", "Magnitude"].map(trendPanel);
  const panels = site.features
    .filter((each) => each.stationPanel)
    .map(({ name, stationPanel }) => ({ name, panel: stationPanel() }));
  const choice = select([], "", (name) => change({ station: name }));
  const content = element(
    "div",
    { hidden: true },
    source,
    state,
    conditions,
    circuits,
    element("div", { className: "row" }, trends),
    panels.map(({ panel }) => panel),
    element(
      "div",
      { className: "row" },
      section("Quality", element("table", {}, quality)),
      section("PDCs", element("table", {}, clients)),
    ),
    section("Latest events", events),
  );
  main.append(
    element("div", { className: "controls" }, title, labelled("Station", choice)),
    message,
    deviceConditions,
    content,
  );
  let shown = null;

  // A device has stations only once it has sent its configuration.
  function showAbsence(groups) {
    const name = parameter("station");
    title.textContent = groups.length ? name : "Station";
    if (groups.length) message.say(`The device "${name}" is no station, or has not yet said which stations it has.`);
    else message.say(name ? `There is no station "${name}".` : "There is no station yet.");
    showConditions(deviceConditions, groups);
  }

  function show(status) {
    const { pmu } = status;
    setOptions(
      choice,
      status.stations.map((name) => [name, name]),
      pmu?.name ?? parameter("station"),
    );
    content.hidden = !pmu;
    shown = pmu;
    if (!pmu) return showAbsence(status.conditions);
    showConditions(deviceConditions, []);
    message.say("");
    title.textContent = pmu.name;
    document.title = `${pmu.name} · pmud`;
    source.textContent = pmu.source + (pmu.sample_rate_hz ? ` · ${pmu.sample_rate_hz.toFixed(1)} samples/s` : "");
    redraw(state, [pmu.name, pmu.grid, pmu.data], () => [
      element("span", {}, "Grid ", gridBadge(pmu.grid)),
      element("span", {}, "Data ", dataBadge(pmu.data)),
      site.archive && link("Its history", viewUrl("history", { station: pmu.name })),
    ]);
    showConditions(conditions, status.conditions);
    while (circuits.children.length > pmu.circuits.length) circuits.lastElementChild.remove();
    while (circuits.children.length < pmu.circuits.length) circuits.append(circuitPanel());
    for (const [k, circuit] of pmu.circuits.entries())
      circuits.children[k].show(circuit, pmu.reference, pmu.nominal_hz);
    trends[0].show(pmu.frequency, "Hz", pmu.trend_s, () => 0.02);
    trends[1].show(pmu.rocof, "Hz/s", pmu.trend_s, () => 0.2);
    trends[2].show(pmu.magnitude, pmu.trend_unit, pmu.trend_s, (now) => now / 100);
    for (const { name, panel } of panels) {
      panel.hidden = !pmu.panels[name];
      if (!panel.hidden) panel.show(pmu.panels[name]);
    }
    fillTable(quality, qualityRows(status));
    fillTable(clients, clientRows(status.streams));
  }

  async function showEvents(attempt) {
    const { name } = shown;
    const found = await get("api/v1/events", { station: name, limit: LISTED_EVENTS }, attempt).catch(() => null);
    if (!found || shown?.name !== name) return;
    redraw(events, [name, found.events], () => [
      eventTable(found.events, site, { withStation: false }),
      found.next && link(`All ${found.total} events`, viewUrl("events", { station: name })),
    ]);
  }

  let eventsDueMs = 0;
  poll(signal, 250, async (attempt) => {
    try {
      const wanted = parameter("station");
      const status = await get("status.json", { station: wanted }, attempt);
      if (wanted === parameter("station")) show(status);
      content.classList.remove("lost");
    } catch (error) {
      message.say(`${explain(error)} The values below are old.`);
      content.classList.add("lost");
    }
    if (shown && Date.now() >= eventsDueMs) {
      eventsDueMs = Date.now() + 2000;
      showEvents(signal);
    }
  });
  return () => {
    eventsDueMs = 0;
    redraw(events, null, () => []);
  };
}
