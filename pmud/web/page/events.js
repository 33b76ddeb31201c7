// Lists the waveform records, and plots the chosen one: the newest, until the viewer picks another.
import { drawLines, withUnit } from "./charts.js";
import { byId, element } from "./dom.js";

let listed = "";
let picked = null;
let shown = null;

function draw(section, circuit, record) {
  const seconds = (value) => `${value < 0 ? "−" : "+"}${Math.abs(value).toFixed(3)} s`;
  const format = (value) => withUnit(value, circuit.unit);
  for (const [view, [from, to]] of [["near", record.near_s], ["whole", record.whole_s], ["rms", record.whole_s]]) {
    const lines = circuit[view].flatMap(({ least, greatest }, index) => [["ABC"[index], least], ["ABC"[index], greatest]]);
    const leastSpan = Math.max(...lines.flatMap(([, line]) => line)) / 20;
    const axis = { leastSpan, format, from: seconds(from), to: seconds(to), mark: -from / (to - from) };
    drawLines(section.querySelector(`.${view}`), lines, axis);
  }
}

async function show(name) {
  shown = name;
  for (const row of byId("records").rows) row.classList.toggle("chosen", row.dataset.name === name);
  const reply = await fetch(`event.json?${new URLSearchParams({ name })}`).catch(() => null);
  const record = reply?.ok ? await reply.json() : null;
  if (shown !== name) return;
  if (!record) return byId("record").replaceChildren(element("p", "This record cannot be read."));
  const causes = record.triggers.map(([time, cause]) => element("p", `${time}, ${record.station}: ${cause}`));
  byId("record").replaceChildren(...causes);
  for (const circuit of record.circuits) {
    const section = byId("record").appendChild(byId("recorded").content.firstElementChild.cloneNode(true));
    section.querySelector("h3").textContent = circuit.name;
    draw(section, circuit, record);
  }
}

function addRow({ name, time, station, cause }) {
  const row = byId("records").insertRow();
  row.dataset.name = name;
  const button = element("button", `From ${time} UTC`);
  button.onclick = () => show((picked = name));
  row.insertCell().append(button);
  row.append(element("td", station), element("td", cause));
  const links = ["cfg", "dat", "inf"].map((suffix) =>
    Object.assign(element("a", suffix), { href: `records/${encodeURIComponent(name)}.${suffix}`, download: `${name}.${suffix}` }));
  row.insertCell().append(...links);
}

export function showEvents(records) {
  byId("events").hidden = !records.length;
  const names = records.map((record) => record.name);
  if (names.join("/") === listed) return;
  listed = names.join("/");
  byId("records").replaceChildren();
  records.forEach(addRow);
  if (names.length) show(names.includes(picked) ? picked : names[0]);
}
