// A row for each station, worst first, and the last minutes of their frequencies.
import { change, explain, get, parameter, poll, Refusal, viewUrl } from "./api.js";
import { band, Chart, prepare, valueRange } from "./chart.js";
import { colour, stationColour } from "./colours.js";
import { element, keepingFocus, labelled, redraw, select, setOptions } from "./dom.js";
import { durationText, fixed, NONE, timeText, withUnit, zoneName } from "./format.js";
import { badge, clockWords, dataBadge, gridBadge, link, messageLine, section, showConditions, table } from "./parts.js";

const HEADINGS = ["Station", "Frequency", "Trend", "Voltage", "Angle", "Clock", "Grid", "Data"];
// A trend spans at least this much, so that noise does not look like an event.
const LEAST_SPAN_HZ = 0.02;

function summary(verdicts, goodWords) {
  const troubles = [
    ["critical", "critical"],
    ["warning", "with a warning"],
    ["unknown", "not measured"],
  ].flatMap(([level, text]) => {
    const count = verdicts.filter((each) => each.level === level).length;
    return count ? [badge(level, `${count} ${text}`)] : [];
  });
  const good = verdicts.filter(({ level }) => level === "good").map(goodWords);
  const counted = [...new Set(good)].sort().map((text) => `${good.filter((each) => each === text).length} ${text}`);
  return [...troubles, ...counted.map((text) => badge(troubles.length ? "plain" : "good", text))];
}

function clockBadge({ clock, synchronised }) {
  if (!clock) return NONE;
  return synchronised
    ? badge("plain", "synchronised")
    : badge("unknown", clock === "locked" ? "not synchronised" : clockWords(clock));
}

function angleCell({ name, angle_deg: angle, no_angle: reason }, reference) {
  if (angle === null) return element("small", {}, reason);
  return name === reference ? "reference" : `${fixed(angle, 1)}°`;
}

function newRow(name) {
  const trend = element("canvas", { role: "img", "aria-label": `The frequency of ${name} in the last minutes` });
  const cells = HEADINGS.map((text) => element("td", { "data-heading": text }, text === "Trend" && trend));
  return Object.assign(element("tr", {}, cells), { trend });
}

function showRow(row, station, reference) {
  const { name, frequency_hz: hz, voltage_volts: volts, voltage_percent: percent } = station;
  const show = (heading, content, build = () => content) =>
    redraw(row.cells[HEADINGS.indexOf(heading)], content, build);
  show("Station", name, () => link(name, viewUrl("station", { station: name })));
  show("Frequency", hz === null ? NONE : `${hz.toFixed(3)} Hz`);
  show("Voltage", withUnit(volts, "V") + (percent === null ? "" : `, ${percent.toFixed(1)} %`));
  show("Angle", [station.angle_deg, station.no_angle, reference], () => angleCell(station, reference));
  show("Clock", [station.clock, station.synchronised], () => clockBadge(station));
  show("Grid", station.grid, () => gridBadge(station.grid));
  show("Data", station.data, () => dataBadge(station.data));
}

// The whole width is the time that the line covers. Its height is its own range.
function drawTrend(canvas, line) {
  const { pen, width, height } = prepare(canvas);
  const [least, greatest] = valueRange([line], LEAST_SPAN_HZ) ?? [];
  const at = (value, k) =>
    value === null ? null : [(width * (k + 0.5)) / line.x.length, (height * (greatest - value)) / (greatest - least)];
  band(pen, colour(line.colour), line.min.map(at), line.max.map(at));
}

// One chart for each nominal frequency.
function trendCharts(rows) {
  const panel = section(null);
  const charts = new Map();
  const group = { charts: [], describe: (time) => `${timeText(time)} ${zoneName(time)}` };
  panel.hidden = true;
  panel.show = ({ stations, from, to, interval_s: width }) => {
    const names = stations.map(({ name }) => name);
    const count = (to - from) / width;
    // A daemon that has just started has less to show.
    const firsts = stations.map(({ min }) => min.findIndex((value) => value !== null)).filter((k) => k >= 0);
    const first = Math.floor(Math.min(0.9 * count, ...firsts));
    const lines = stations.map(({ name, nominal_hz: nominalHz, min, max }) => ({
      name,
      nominalHz,
      colour: stationColour(name, names),
      x: min.map((_, k) => from + k * width).slice(first),
      min: min.slice(first),
      max: max.slice(first),
      width,
    }));
    for (const line of lines) if (rows.has(line.name)) drawTrend(rows.get(line.name).trend, line);
    const nominals = [...new Set(lines.map(({ nominalHz }) => nominalHz))];
    const titleOf = (hz) =>
      `Frequency${nominals.length > 1 ? ` near ${hz} Hz` : ""}, up to the last ${durationText(to - from)}`;
    for (const title of nominals.map(titleOf)) if (!charts.has(title)) charts.set(title, new Chart(title, group));
    group.charts = nominals.map((hz) => charts.get(titleOf(hz)));
    panel.hidden = !lines.length;
    redraw(panel, nominals, () => group.charts.map((chart) => chart.element));
    for (const [k, hz] of nominals.entries()) {
      const own = lines.filter(({ nominalHz }) => nominalHz === hz);
      group.charts[k].show({ lines: own, unit: "Hz", from: own[0].x[0], to, isTime: true, leastSpan: LEAST_SPAN_HZ });
    }
  };
  return panel;
}

function referenceNote({ stations, reference, reference_obstacle: obstacle }) {
  if (obstacle) return `No angle can be compared with that of ${reference}: ${obstacle}. Choose another station.`;
  return reference || stations.length < 2 ? "" : "No station has an angle that others can be compared with.";
}

export function overview(main, signal) {
  const message = messageLine();
  const conditions = element("div", { className: "conditions" });
  const body = element("tbody");
  const grid = element("p");
  const data = element("p");
  const rows = new Map();
  const choice = select([], "", (reference) => change({ reference }));
  const note = element("span", { role: "status" });
  const trends = trendCharts(rows);
  const content = element(
    "div",
    {},
    element("div", { className: "row" }, section("The grid", grid), section("The data", data)),
    conditions,
    section(
      null,
      element("div", { className: "controls" }, labelled("Angles against", choice), note),
      table(HEADINGS, body, "stations"),
    ),
    trends,
  );
  main.append(element("h1", {}, "Overview"), message, content);

  function show(found) {
    const { stations, reference } = found;
    const grids = stations.map(({ grid: { level, has_rated_voltage: isRated } }) => ({ level, isRated }));
    const datas = stations.map((each) => ({ level: each.data.level }));
    redraw(grid, grids, () =>
      summary(grids, ({ isRated }) => (isRated ? "normal" : "normal in frequency, with no rated voltage")),
    );
    redraw(data, datas, () => summary(datas, () => "good"));
    showConditions(conditions, found.conditions);
    const names = stations.filter((each) => each.nominal_hz).map(({ name }) => name);
    const options = names.sort().map((name) => [name, name]);
    setOptions(choice, [["", "the first usable station"], ...options], parameter("reference") ?? "");
    redraw(note, referenceNote(found), () => referenceNote(found));
    keepingFocus(body, () => {
      for (const [k, station] of stations.entries()) {
        if (!rows.has(station.name)) rows.set(station.name, newRow(station.name));
        const row = rows.get(station.name);
        if (body.rows[k] !== row) body.insertBefore(row, body.rows[k] ?? null);
        showRow(row, station, reference);
      }
      while (body.rows.length > stations.length) body.lastElementChild.remove();
    });
  }

  // The stations must still be seen if the URL names one that is not there, but no angle is shown against another.
  async function load(attempt) {
    const reference = parameter("reference");
    try {
      show(await get("api/v1/stations", { reference }, attempt));
      return "";
    } catch (error) {
      if (!(error instanceof Refusal && reference)) throw error;
      const found = await get("api/v1/stations", {}, attempt);
      show({
        ...found,
        stations: found.stations.map((each) => ({ ...each, angle_deg: null, no_angle: "no reference" })),
      });
      return `There is no station "${reference}" to compare the angles with. Choose another.`;
    }
  }

  let trendsDueMs = 0;
  poll(signal, 500, async (attempt) => {
    try {
      message.say(await load(attempt));
      if (Date.now() >= trendsDueMs) {
        trendsDueMs = Date.now() + 2000;
        trends.show(await get("trends.json", {}, attempt));
      }
      content.classList.remove("lost");
    } catch (error) {
      message.say(`${explain(error)} The values below are old.`);
      content.classList.add("lost");
    }
  });
  return () => {};
}
