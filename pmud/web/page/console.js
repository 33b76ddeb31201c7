// Shows the view that the URL names.
//
// A view has a `name`, a `title`, and `show(main, signal, site)`. That fills the main element until the signal ends the
// view, and gives a function to call when the URL's other parameters change. With `needsDaemon`, `pmud serve` lacks it.
// With `isUnlisted`, only links lead to it.
//
// A feature's view.js may export `views`, and `stationPanel()`. The second gives an element for the view of a station,
// whose `show` gets what the feature's part there gives as its `panel`.
import { change, explain, get, go, parameter, viewUrl } from "./api.js";
import { byId, element, redraw } from "./dom.js";
import { eventsView } from "./events.js";
import { historyView } from "./history.js";
import { overview } from "./overview.js";
import { messageLine } from "./parts.js";
import { stationView } from "./station.js";

const OWN_VIEWS = [
  { name: "overview", title: "Overview", show: overview, needsDaemon: true },
  { name: "station", title: "Station", show: stationView, needsDaemon: true },
  { name: "history", title: "History", show: historyView },
  { name: "events", title: "Events", show: eventsView },
];
const zoneChoice = /** @type {HTMLSelectElement} */ (byId("zone"));
let site = null;
let current = null;

// What stands in the place of a view that cannot be shown.
function refusal(text) {
  const show = (main) => {
    const message = messageLine();
    main.append(message);
    message.say(text);
    return () => {};
  };
  return { name: text, title: "Not found", show };
}

function viewInUrl(views, usual) {
  const name = parameter("view") || usual.name;
  const view = views.find((each) => each.name === name);
  if (!view) return refusal(`There is no view "${name}". Choose one above.`);
  if (view.needsDaemon && !site.live) return refusal(`${view.title} needs a running pmud. This is only an archive.`);
  const zone = parameter("zone");
  return zone && zone !== "utc" ? refusal(`There is no time zone "${zone}". Choose one above.`) : view;
}

function show() {
  const views = [...OWN_VIEWS, ...site.features.flatMap((each) => each.views ?? [])];
  const offered = views.filter((each) => !each.isUnlisted && (site.live || !each.needsDaemon));
  const view = viewInUrl(views, offered[0]);
  const { name } = view;
  const zone = parameter("zone") ?? "";
  // The chosen station goes along to every view.
  const station = parameter("station");
  redraw(byId("views"), [name, zone, station], () =>
    offered.map((each) =>
      element(
        "a",
        { href: viewUrl(each.name, { station }), "aria-current": each === view ? "page" : "false" },
        each.title,
      ),
    ),
  );
  if (current?.name === name && current.zone === zone) return current.update();
  const main = element("main", { tabIndex: -1 });
  const takesFocus = current && current.name !== name && document.activeElement !== zoneChoice;
  current?.ending.abort();
  zoneChoice.value = zone;
  document.title = `${view.title} · pmud`;
  document.querySelector("main").replaceWith(main);
  const ending = new AbortController();
  current = { name, zone, ending, update: view.show(main, ending.signal, site) };
  if (takesFocus) main.focus();
}

async function loadFeatures() {
  const { with_views: names, event_kinds: eventKinds } = await get("features.json", {});
  const load = async (name) => ({ name, ...(await import(`../../features/${name}/view.js`)) });
  return { features: await Promise.all(names.map(load)), eventKinds };
}

async function start() {
  try {
    const [stations, features] = await Promise.all([get("api/v1/stations", {}), loadFeatures()]);
    site = { ...stations, ...features };
  } catch (error) {
    document.querySelector("main").textContent = explain(error);
    return setTimeout(start, 2000);
  }
  byId("version").textContent = `pmud ${site.version}`;
  zoneChoice.onchange = () => change({ zone: zoneChoice.value });
  addEventListener("popstate", show);
  addEventListener("click", (event) => {
    const href = event.target instanceof Element ? event.target.closest("a")?.getAttribute("href") : null;
    if (!href?.startsWith("./?") || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(href);
  });
  matchMedia("(prefers-color-scheme: dark)").onchange = () => {
    for (const canvas of document.querySelectorAll("canvas")) canvas.dispatchEvent(new Event("themechange"));
  };
  show();
}

start();
