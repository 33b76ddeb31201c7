// One station, for commissioning: its phasors, waveforms, trends, quality and events.
import { change, explain, get, parameter, poll, viewUrl } from "./api.js";
import { Chart } from "./chart.js";
import { element, fillTable, labelled, redraw, select, setOptions } from "./dom.js";
import { fixed, NONE, timeText, withUnit, zoneName } from "./format.js";
import { eventTable, link, messageLine, section, showConditions, stateBadge, table } from "./parts.js";
import { drawPhasors, signalColour } from "./phasors.js";

const LISTED_EVENTS = 5;
const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
const evenly = (count, from) => Array.from({ length: count }, (_, k) => from * (1 - k / (count - 1)));

function circuitPanel() {
  const [heading, outputs] = [element("span", { className: "name" }), element("span", { className: "derived" })];
  const [title, caption, body] = [element("h2", {}, heading, outputs), element("figcaption"), element("tbody")];
  const [diagram, chart] = [
    element("canvas", { role: "img", "aria-label": "Phasor diagram" }),
    new Chart("The last two cycles"),
  ];
  const numbers = table(["Signal", "RMS", "Angle", "Hz", "State"], body, "numbers");
  const panel = element(
    "section",
    { className: "circuit" },
    title,
    element("div", { className: "row" }, element("figure", {}, diagram, caption), numbers, chart.element),
  );
  panel.show = (circuit, reference, nominalHz) => {
    const derived = circuit.derived.map(({ name, value, unit }) =>
      element("output", {}, `${name} ${withUnit(value, unit)}`),
    );
    redraw(heading, circuit.name, () => circuit.name);
    outputs.replaceChildren(...derived);
    const base = reference?.signals.find(({ name }) => name === "A") ?? reference?.signals[0];
    const hasPhases = circuit === reference && circuit.signals.some(({ name }) => name === "B");
    caption.textContent = `Angles against ${reference?.name} ${base?.name ?? ""}.${hasPhases ? " B and C belong at the dots." : ""}`;
    const zero = base?.angle ?? 0;
    const degrees = (angle) => (Math.atan2(Math.sin(angle - zero), Math.cos(angle - zero)) * 180) / Math.PI;
    fillTable(
      body,
      circuit.signals.map((signal) => [
        signal.name,
        withUnit(signal.magnitude, circuit.unit),
        signal.angle === null ? NONE : `${fixed(degrees(signal.angle), 1)}°`,
        signal.frequency_hz?.toFixed(3) ?? NONE,
        signal.flags.join(", ") || "good",
      ]),
    );
    for (const [k, { name }] of circuit.signals.entries())
      body.rows[k].cells[0].style.color = `var(--${signalColour(name)})`;
    drawPhasors(diagram, circuit.signals, zero);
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

function frameTime(seconds, errorS) {
  if (!seconds) return "no frame yet";
  const moment = `${timeText(seconds, true)} ${zoneName(seconds)}`;
  if (errorS === null) return `${moment}, error unknown`;
  const [size, unit] = errorS < 1e-3 ? [errorS * 1e6, "µs"] : [errorS * 1e3, "ms"];
  return `${moment} ± ${Number(size.toPrecision(2))} ${unit}`;
}

function qualityRows({ pmu, streams, host_clock: hostClock, archive, influx }) {
  const losses = Object.entries(pmu.losses).map(([cause, count]) => `${count} ${cause.replace("_", " ")}`);
  return [
    ["Frame time", frameTime(pmu.time_s, pmu.time_error_s)],
    ...streams.map((stream) => [stream.label, stream.quality.join(", ")]),
    [pmu.device ? "Frames not used" : "Packets not used", losses.join(", ") || "none"],
    [pmu.device ? "Device clock" : "ADC clock", pmu.clock ?? "no data"],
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

export function station(main, signal, site) {
  const [title, source, state, message] = [
    element("h1", {}, "Station"),
    element("p", { className: "soft" }),
    element("p", { id: "state" }),
    messageLine(),
  ];
  const [conditions, circuits, events] = [
    element("div", { className: "conditions" }),
    element("div"),
    element("div", { id: "events" }),
  ];
  const [quality, clients] = [element("tbody", { id: "quality" }), element("tbody", { id: "clients" })];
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
  main.append(element("div", { className: "controls" }, title, labelled("Station", choice)), message, content);
  let shown = null;

  function show(status) {
    const { pmu } = status;
    setOptions(
      choice,
      status.stations.map((name) => [name, name]),
      pmu?.name,
    );
    content.hidden = !pmu;
    shown = pmu;
    if (!pmu) return message.say(parameter("station") ? "There is no such station now." : "There is no station yet.");
    message.say("");
    title.textContent = pmu.name;
    document.title = `${pmu.name} · pmud`;
    source.textContent = pmu.source + (pmu.sample_rate_hz ? ` · ${pmu.sample_rate_hz.toFixed(1)} samples/s` : "");
    redraw(state, [pmu.name, pmu.grid, pmu.data], () => [
      element("span", {}, "Grid ", stateBadge(pmu.grid, "normal")),
      element("span", {}, "Data ", stateBadge(pmu.data, "good")),
      site.archive && link("Its history", viewUrl("history", { station: pmu.name })),
    ]);
    showConditions(conditions, status.conditions);
    while (circuits.children.length > pmu.circuits.length) circuits.lastElementChild.remove();
    while (circuits.children.length < pmu.circuits.length) circuits.append(circuitPanel());
    const reference = pmu.circuits.find((circuit) => circuit.name === pmu.reference);
    for (const [k, circuit] of pmu.circuits.entries()) circuits.children[k].show(circuit, reference, pmu.nominal_hz);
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
    const { name, device } = shown;
    const stations = [name, device];
    const found = await get("api/v1/events", { station: stations, limit: LISTED_EVENTS }, attempt).catch(() => null);
    if (!found || shown?.name !== name) return;
    redraw(events, [name, found.events], () => [
      eventTable(found.events, site, { withStation: false }),
      found.next && link(`All ${found.total} events`, viewUrl("events", { station: stations })),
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
