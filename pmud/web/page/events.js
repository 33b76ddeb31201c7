// One timeline of records, triggers, conditions and the features' events.
import { change, changedUrl, explain, get, parameter, parameters, poll, Refusal } from "./api.js";
import { element, labelled, redraw, select, setOptions } from "./dom.js";
import { isoText } from "./format.js";
import { eventTable, link, messageLine, section } from "./parts.js";
import { readTime, timeField } from "./times.js";

const FILTERS = ["station", "kind", "text", "from", "to", "after"];

export function eventsView(main, signal, site) {
  const filter = (changes) => change({ ...changes, after: null });
  const stations = select([], "", (station) => filter({ station }));
  const kinds = select([], "", (kind) => filter({ kind }));
  const text = element("input", { type: "search", onchange: () => filter({ text: text.value }) });
  const times = ["from", "to"].map((name) =>
    timeField(name === "from" ? "From" : "To", (time) => filter({ [name]: time && isoText(time) })),
  );
  const message = messageLine();
  const list = element("div", { id: "events" });
  const pages = element("p", { className: "pages" });
  const controls = element(
    "div",
    { className: "controls" },
    labelled("Station", stations),
    labelled("Kind", kinds),
    times,
    labelled("Text", text),
  );
  const note =
    !site.archive &&
    element(
      "p",
      { className: "soft" },
      "Without [archive] in the configuration, only recent events are kept, and a restart loses them.",
    );
  const results = section(null, note, list, pages);
  main.append(element("h1", {}, "Events"), message, section(null, controls), results);
  const kindOptions = [
    ["", "All"],
    ["record", "Records"],
    ["trigger", "Triggers"],
    ...Object.entries(site.eventKinds),
    ["condition", "Conditions"],
    ["start", "Starts of pmud"],
    ["stop", "Stops of pmud"],
  ];
  const names = new Set(site.stations.flatMap(({ name, device }) => [name, device]).filter(Boolean));

  function showStations() {
    setOptions(stations, [["", "All"], ...[...names].sort().map((name) => [name, name])], parameter("station") ?? "");
  }

  async function load(attempt) {
    const url = location.search;
    try {
      // pmud's own events, such as a stop, concern every station.
      const query = { ...Object.fromEntries(FILTERS.map((name) => [name, parameters(name)])), general: 1 };
      const found = await get("api/v1/events", query, attempt);
      if (url !== location.search) return;
      const [unknown] = found.unknown_stations;
      if (unknown) throw new Refusal(`There is no station or device "${unknown}"`);
      for (const name of [parameter("station"), ...found.events.map(({ station }) => station)])
        if (name) names.add(name);
      showStations();
      results.hidden = false;
      results.classList.remove("lost");
      redraw(list, found.events, () => eventTable(found.events, site));
      redraw(pages, [url, found.total, found.next], () => [
        element("span", { className: "soft" }, `${found.total} in all`),
        parameter("after") && link("‹ Newest", changedUrl({ after: null })),
        found.next && link("Older ›", changedUrl({ after: found.next })),
      ]);
      message.say(found.damaged ? "The event store is damaged, so events may be missing." : "");
    } catch (error) {
      if (signal.aborted) return;
      showStations();
      message.say(explain(error));
      // What is listed belongs to another URL.
      results.hidden ||= error instanceof Refusal;
      results.classList.add("lost");
    }
  }

  function showFilters() {
    setOptions(kinds, kindOptions, parameter("kind") ?? "");
    text.value = parameter("text") ?? "";
    for (const [k, name] of ["from", "to"].entries()) times[k].show(readTime(parameter(name)) || null);
  }

  showFilters();
  poll(signal, 3000, load);
  return () => {
    showFilters();
    load(signal);
  };
}
