// One timeline of records, triggers, conditions and the features' events.
import { change, changedUrl, explain, get, parameter, parameters, poll } from "./api.js";
import { element, labelled, redraw, select, setOptions } from "./dom.js";
import { isoText, readTime } from "./format.js";
import { eventTable, link, messageLine, section, timeField } from "./parts.js";

const FILTERS = ["station", "kind", "text", "from", "to", "after"];

export function eventsView(main, signal, site) {
  const filter = (changes) => change({ ...changes, after: null });
  const [stations, kinds] = [
    select([], "", (station) => filter({ station })),
    select([], "", (kind) => filter({ kind })),
  ];
  const text = element("input", { type: "search", onchange: () => filter({ text: text.value }) });
  const times = ["from", "to"].map((name) =>
    timeField(name === "from" ? "From" : "To", (time) =>
      filter({ [name]: Number.isFinite(time) ? isoText(time) : null }),
    ),
  );
  const [message, list, pages] = [
    messageLine(),
    element("div", { id: "events" }),
    element("p", { className: "pages" }),
  ];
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
  main.append(element("h1", {}, "Events"), message, section(null, controls), section(null, note, list, pages));
  const kindOptions = [
    ["", "All"],
    ["record", "Records"],
    ["trigger", "Triggers"],
    ...Object.entries(site.eventKinds),
    ["condition", "Conditions"],
  ];
  const names = new Set(site.stations.flatMap(({ name, device }) => [name, device]).filter(Boolean));

  async function load(attempt) {
    const url = location.search;
    try {
      const found = await get(
        "api/v1/events",
        Object.fromEntries(FILTERS.map((name) => [name, parameters(name)])),
        attempt,
      );
      if (url !== location.search) return;
      for (const name of [parameter("station"), ...found.events.map(({ station }) => station)])
        if (name) names.add(name);
      setOptions(stations, [["", "All"], ...[...names].sort().map((name) => [name, name])], parameter("station") ?? "");
      redraw(list, found.events, () => eventTable(found.events, site));
      redraw(pages, [url, found.total, found.next], () => [
        element("span", { className: "soft" }, `${found.total} in all`),
        parameter("after") && link("‹ Newest", changedUrl({ after: null })),
        found.next && link("Older ›", changedUrl({ after: found.next })),
      ]);
      message.say(found.damaged ? "The event store is damaged, so events may be missing." : "");
    } catch (error) {
      message.say(explain(error));
    }
  }

  function showFilters() {
    setOptions(kinds, kindOptions, parameter("kind") ?? "");
    text.value = parameter("text") ?? "";
    for (const [k, name] of ["from", "to"].entries()) times[k].show(readTime(parameter(name)));
  }

  showFilters();
  poll(signal, 3000, load);
  return () => {
    showFilters();
    load(signal);
  };
}
