// Shows the view that the URL names.
//
// A view has a `name`, a `title`, and `show(main, signal, site)`. That fills the main element until the signal ends the
// view, and gives a function to call when the URL's other parameters change. With `needsDaemon`, `pmud serve` lacks it.
// With `isUnlisted`, only links lead to it.
//
// A feature's view.js may export `views`, and `stationPanel()`. The second gives an element for the view of a station,
// whose `show` gets what the feature's part there gives as its `panel`.
import { change, explain, get, go, parameter, viewUrl } from "./api.js";
import { byId, element } from "./dom.js";
import { eventsView } from "./events.js";
import { historyView } from "./history.js";
import { overview } from "./overview.js";
import { station } from "./station.js";

const OWN_VIEWS = [
  { name: "overview", title: "Overview", show: overview, needsDaemon: true },
  { name: "station", title: "Station", show: station, needsDaemon: true },
  { name: "history", title: "History", show: historyView },
  { name: "events", title: "Events", show: eventsView },
];
const zoneChoice = /** @type {HTMLSelectElement} */ (byId("zone"));
let site = null;
let current = null;

function show() {
  const views = [...OWN_VIEWS, ...site.features.flatMap((each) => each.views ?? [])].filter(
    (each) => site.live || !each.needsDaemon,
  );
  const offered = views.filter((each) => !each.isUnlisted);
  const view = views.find((each) => each.name === parameter("view")) ?? offered[0];
  const { name } = view;
  const zone = parameter("zone") === "utc" ? "utc" : "";
  if (current?.name === name && current.zone === zone) return current.update();
  const [main, isFirst] = [element("main", { tabIndex: -1 }), !current];
  const isNewView = current?.name !== name;
  current?.ending.abort();
  byId("views").replaceChildren(
    ...offered.map((each) =>
      element("a", { href: viewUrl(each.name), "aria-current": each === view ? "page" : "false" }, each.title),
    ),
  );
  zoneChoice.value = zone;
  document.title = `${view.title} · pmud`;
  document.querySelector("main").replaceWith(main);
  const ending = new AbortController();
  current = { name, zone, ending, update: view.show(main, ending.signal, site) };
  if (isNewView && !isFirst) main.focus();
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
