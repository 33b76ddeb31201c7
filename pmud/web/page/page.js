// Polls the daemon and shows its state.
import { colour, drawLines, drawPhasors, withUnit } from "./charts.js";
import { byId, element, fillTable } from "./dom.js";
import { showEvents } from "./events.js";

const POLL_MS = 250;
const TIMEOUT_MS = 2000;
const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
let lastSeen = null;

function showAlerts(conditions) {
  const alerts = byId("alerts");
  if (alerts.textContent === conditions.map((each) => each.sentence).join("")) return;
  alerts.replaceChildren(...conditions.map((each) => element("p", each.sentence, each.severity)));
}

function showCircuit(section, circuit, reference, nominalHz) {
  const derived = circuit.derived.map(({ name, value, unit }) => `${name} ${withUnit(value, unit)}`);
  section.querySelector("h2").replaceChildren(circuit.name, element("output", derived.join(" · "), "derived"));
  section.querySelector("figcaption").textContent =
    `Angles against ${reference.name} phase A.${circuit === reference ? " B and C belong at the dots." : ""}`;
  const zero = reference.signals[0]?.angle ?? 0;
  const degrees = (angle) => {
    const turned = angle - zero;
    return `${((Math.atan2(Math.sin(turned), Math.cos(turned)) * 180) / Math.PI).toFixed(1).replace("-0.0", "0.0")}°`;
  };
  const body = section.querySelector("tbody");
  fillTable(body, circuit.signals.map((signal) => [
    signal.name,
    withUnit(signal.magnitude, circuit.unit),
    signal.angle === null ? "–" : degrees(signal.angle),
    signal.frequency_hz?.toFixed(3) ?? "–",
    signal.flags.join(", ") || "good",
  ]));
  circuit.signals.forEach((signal, index) => (body.rows[index].cells[0].style.color = colour(signal.name)));
  drawPhasors(section.querySelector(".phasors"), circuit.signals, zero);
  drawLines(section.querySelector(".waveform"), circuit.waveforms.map((line, index) => ["ABC"[index], line]), {
    leastSpan: 0,
    format: (value) => withUnit(value, circuit.unit),
    from: `−${(2000 / nominalHz).toFixed(0)} ms`,
    to: "now",
  });
}

function showTrend(pmu, name, leastSpan, format) {
  const { least, greatest } = pmu[name];
  const now = least.at(-1) === null ? null : (least.at(-1) + greatest.at(-1)) / 2;
  byId(`${name}-now`).textContent = now === null ? "–" : format(now);
  const axis = { leastSpan: leastSpan(now ?? 0), format, from: `−${pmu.trend_s} s`, to: "now" };
  drawLines(byId(name), [["pos", least], ["pos", greatest]], axis);
}

function showOscillations(found) {
  byId("oscillations").hidden = !found;
  if (!found) return;
  const alarm = { oscillation_warning: "Warning: ", oscillation_alarm: "Alarm: " }[found.alarm] ?? "";
  byId("mode").textContent = alarm + (found.mode ?? "No mode stands out.");
  byId("mode").className = found.alarm ?? "";
  const size = (rms, unit) => (unit === "Hz" ? withUnit(rms === null ? null : 1e3 * rms, "mHz") : withUnit(rms, unit));
  fillTable(byId("bands"), [
    ["RMS", ...found.bands],
    ...found.rows.map((row) => [row.name, ...row.rms.map((rms) => size(rms, row.unit))]),
  ]);
}

function frameTime(seconds, errorS) {
  if (!seconds) return "no frame yet";
  const moment = new Date(Math.round(seconds * 1000)).toISOString().replace("T", " ").replace("Z", " UTC");
  if (errorS === null) return `${moment}, error unknown`;
  const [size, unit] = errorS < 1e-3 ? [errorS * 1e6, "µs"] : [errorS * 1e3, "ms"];
  return `${moment} ± ${Number(size.toPrecision(2))} ${unit}`;
}

function showStations(stations, current) {
  const select = byId("stations");
  select.hidden = stations.length < 2;
  if (JSON.stringify([...select.options].map((option) => option.value)) === JSON.stringify(stations)) return;
  select.replaceChildren(...stations.map((name) => new Option(name, name, false, name === current)));
}

function show({ pmu, streams, stations, conditions, host_clock: hostClock, version, archive, influx }) {
  if (!pmu) return showAlerts(conditions);
  document.title = `${pmu.station} · pmud`;
  byId("station").textContent = pmu.station;
  byId("source").textContent = `${pmu.source} · ${pmu.sample_rate_hz.toFixed(1)} samples/s · pmud ${version}`;
  showStations(stations, pmu.station);
  const isWell = conditions.every((each) => each.severity === "notice");
  showAlerts([...(isWell ? [{ severity: "good", sentence: "Good frames are flowing" }] : []), ...conditions]);

  const sections = byId("circuits");
  while (sections.children.length > pmu.circuits.length) sections.lastElementChild.remove();
  while (sections.children.length < pmu.circuits.length) sections.append(byId("circuit").content.cloneNode(true));
  const reference = pmu.circuits.find((circuit) => circuit.name === pmu.reference);
  pmu.circuits.forEach((circuit, index) => showCircuit(sections.children[index], circuit, reference, pmu.nominal_hz));

  showTrend(pmu, "frequency", () => 0.02, (value) => `${value.toFixed(3)} Hz`);
  showTrend(pmu, "rocof", () => 0.2, (value) => `${value.toFixed(2).replace("-0.00", "0.00")} Hz/s`);
  showTrend(pmu, "magnitude", (now) => now / 100, (value) => withUnit(value, pmu.trend_unit));
  showOscillations(pmu.oscillations);

  const losses = Object.entries(pmu.losses).map(([cause, count]) => `${count} ${cause.replace("_", " ")}`);
  const carriers = streams.filter((stream) => stream.quality.length);
  fillTable(byId("quality"), [
    ["Frame time", frameTime(carriers[0]?.time_s, pmu.time_error_s)],
    ...carriers.map((stream) => [stream.label, stream.quality.join(", ")]),
    ["Packets not used", losses.join(", ") || "none"],
    ["ADC clock", pmu.clock_state ?? "no samples"],
    ["Host clock", hostClock],
    ...(archive ? [["Archive", `${megabytes(archive.bytes)}, ${archive.count} waveform record(s)`]] : []),
    ...Object.entries(influx).map(([url, bytes]) => [url, `${megabytes(bytes)} still to send`]),
  ]);
  showEvents(archive?.records ?? []);
  fillTable(byId("clients"), streams.flatMap((stream) => [
    [stream.label, `IDCODE ${stream.idcode}, class ${stream.class}, ${stream.rate}/s, ${stream.client_count} connected`],
    ...stream.clients.map((client) => [`↳ ${client.address}`, `data ${client.data ? "on" : "off"}, connected for ${client.connected_s} s`]),
  ]));
}

async function poll() {
  let status = null;
  try {
    const query = new URLSearchParams({ station: byId("stations").value });
    status = await (await fetch(`status.json?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
    lastSeen = new Date();
  } catch {
    const age = lastSeen ? `These values are from ${lastSeen.toLocaleTimeString()}.` : "";
    showAlerts([{ severity: "critical", sentence: `Lost the daemon. ${age}` }]);
  }
  setTimeout(poll, POLL_MS);
  document.body.classList.toggle("lost", !status);
  if (status) show(status);
}

poll();
