// Shows the view that the URL names.
import { change, explain, get, go, parameter, viewUrl } from "./api.js";
import { byId, element } from "./dom.js";
import { eventsView } from "./events.js";
import { historyView } from "./history.js";
import { overview } from "./overview.js";
import { qualityView } from "./quality.js";
import { recordView } from "./record.js";
import { station } from "./station.js";

// A view fills the main element, and gives a function to call when the URL's other parameters change.
const VIEWS = new Map(Object.entries({ overview, station, history: historyView, events: eventsView, quality: qualityView, record: recordView }));
const TITLES = { overview: "Overview", station: "Station", history: "History", events: "Events", quality: "Quality", record: "Record" };
let [site, current] = [null, null];

function show() {
  const offered = [...(site.live ? ["overview", "station"] : []), "history", "events", "quality"];
  const name = [...offered, "record"].includes(parameter("view")) ? parameter("view") : offered[0];
  const zone = parameter("zone") === "utc" ? "utc" : "";
  if (current?.name === name && current.zone === zone) return current.update();
  const [main, isFirst] = [element("main", { tabIndex: -1 }), !current];
  const isNewView = current?.name !== name;
  current?.ending.abort();
  byId("views").replaceChildren(...offered.map((each) => element("a", { href: viewUrl(each), "aria-current": each === name ? "page" : "false" }, TITLES[each])));
  byId("zone").value = zone;
  document.title = `${TITLES[name]} · pmud`;
  document.querySelector("main").replaceWith(main);
  const ending = new AbortController();
  current = { name, zone, ending, update: VIEWS.get(name)(main, ending.signal, site) };
  if (isNewView && !isFirst) main.focus();
}

async function start() {
  try {
    site = await get("api/v1/stations", {});
  } catch (error) {
    document.querySelector("main").textContent = explain(error);
    return setTimeout(start, 2000);
  }
  byId("version").textContent = `pmud ${site.version}`;
  byId("zone").onchange = () => change({ zone: byId("zone").value });
  addEventListener("popstate", show);
  addEventListener("click", (event) => {
    const href = event.target.closest?.("a")?.getAttribute("href");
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
