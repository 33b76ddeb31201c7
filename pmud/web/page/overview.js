// A row for each station, worst first.
import { change, explain, get, parameter, poll, Refusal, viewUrl } from "./api.js";
import { element, labelled, redraw, select, setOptions } from "./dom.js";
import { fixed, NONE, withUnit } from "./format.js";
import { badge, link, messageLine, section, showConditions, stateBadge, table } from "./parts.js";

const HEADINGS = ["Station", "Frequency", "Voltage", "Angle", "Clock", "Grid", "Data"];

function summary(stations, side, whenGood) {
  const count = (level) => stations.filter((station) => station[side].level === level).length;
  const parts = [
    ["critical", "critical"],
    ["warning", "with a warning"],
    ["unknown", "not measured"],
  ]
    .filter(([level]) => count(level))
    .map(([level, text]) => badge(level, `${count(level)} ${text}`));
  return [...parts, count("good") ? badge(parts.length ? "plain" : "good", `${count("good")} ${whenGood}`) : null];
}

function clockBadge({ clock, synchronised }) {
  if (!clock) return NONE;
  return synchronised
    ? badge("plain", "synchronised")
    : badge("unknown", clock === "locked" ? "not synchronised" : clock);
}

function showRow(row, station, reference) {
  const { name, frequency_hz: hz, voltage_volts: volts, voltage_percent: percent, angle_deg: angle } = station;
  const cells = [
    [name, () => link(name, viewUrl("station", { station: name }))],
    hz === null ? NONE : `${hz.toFixed(3)} Hz`,
    withUnit(volts, "V") + (percent === null ? "" : `, ${percent.toFixed(0)} %`),
    angle === null ? NONE : name === reference ? "reference" : `${fixed(angle, 1)}°`,
    [[station.clock, station.synchronised], () => clockBadge(station)],
    [station.grid, () => stateBadge(station.grid, "normal")],
    [station.data, () => stateBadge(station.data, "good")],
  ];
  for (const [k, cell] of cells.entries()) redraw(row.cells[k], ...(Array.isArray(cell) ? cell : [cell, () => cell]));
}

export function overview(main, signal) {
  const [message, conditions, body] = [messageLine(), element("div", { className: "conditions" }), element("tbody")];
  const [grid, data, rows] = [element("p"), element("p"), new Map()];
  const choice = select([], "", (reference) => change({ reference }));
  const content = element(
    "div",
    {},
    element("div", { className: "row" }, section("The grid", grid), section("The data", data)),
    conditions,
    section(
      null,
      element("div", { className: "controls" }, labelled("Angles against", choice)),
      table(HEADINGS, body, "stations"),
    ),
  );
  main.append(element("h1", {}, "Overview"), message, content);

  function show({ stations, reference, conditions: groups }) {
    redraw(
      grid,
      stations.map((each) => each.grid.level),
      () => summary(stations, "grid", "normal"),
    );
    redraw(
      data,
      stations.map((each) => each.data.level),
      () => summary(stations, "data", "good"),
    );
    showConditions(conditions, groups);
    const names = stations
      .map(({ name }) => name)
      .sort()
      .map((name) => [name, name]);
    setOptions(choice, [["", "the first synchronised station"], ...names], parameter("reference") ?? "");
    stations.forEach((station, k) => {
      if (!rows.has(station.name)) {
        rows.set(
          station.name,
          element(
            "tr",
            {},
            HEADINGS.map((text) => element("td", { "data-heading": text })),
          ),
        );
      }
      const row = rows.get(station.name);
      if (body.rows[k] !== row) body.insertBefore(row, body.rows[k] ?? null);
      showRow(row, station, reference);
    });
    while (body.rows.length > stations.length) body.lastElementChild.remove();
  }

  poll(signal, 500, async (attempt) => {
    try {
      const ask = (reference) => get("api/v1/stations", { reference }, attempt);
      // The station that the URL names may be gone.
      show(
        await ask(parameter("reference")).catch((error) =>
          error instanceof Refusal ? ask(null) : Promise.reject(error),
        ),
      );
      message.say("");
    } catch (error) {
      message.say(`${explain(error)} The values below are old.`);
    }
    content.classList.toggle("lost", !message.hidden);
  });
  return () => {};
}
