// One disturbance record, with zoom and a cursor. Its times count from the trigger.
import { change, explain, get, parameter, Refusal, search } from "../../web/page/api.js";
import { Chart } from "../../web/page/chart.js";
import { signalColour } from "../../web/page/colours.js";
import { button, element } from "../../web/page/dom.js";
import { fixed, timeText, zoneName } from "../../web/page/format.js";
import { historyAround, link, messageLine, section } from "../../web/page/parts.js";

const AROUND_TRIGGER_S = [-0.1, 0.25];
const LEAST_SPAN_S = 0.001;

function recordView(main, signal) {
  const title = element("h1", {}, "Record");
  const message = messageLine();
  const content = element("div", { id: "record" });
  const name = parameter("name");
  main.append(title, message, content);
  let record = null;
  const zoom = (from, to) => change({ from: from.toFixed(6), to: Math.max(to, from + LEAST_SPAN_S).toFixed(6) });
  const describe = (seconds) =>
    `${fixed(1000 * seconds, 2)} ms, ${timeText(record.trigger_time + seconds, true).slice(11)}`;
  const group = { charts: [], zoom, describe };

  function layOut() {
    title.textContent = `Record of ${record.station}`;
    const file = (text, href) => element("a", { href, download: "" }, text);
    const files = ["cfg", "dat", "inf"].map((suffix) =>
      file(`.${suffix}`, `records/${encodeURIComponent(name)}.${suffix}`),
    );
    content.append(
      section(
        null,
        ...record.triggers.map(({ time, text }) =>
          element("p", {}, `${timeText(time, true)} ${zoneName(time)}: ${text}`),
        ),
        element(
          "div",
          { className: "controls" },
          element(
            "div",
            { className: "buttons" },
            button("Around the trigger", () => zoom(...AROUND_TRIGGER_S)),
            button("Whole record", () => zoom(...record.whole_s)),
          ),
          link("History around it", historyAround({ time: record.trigger_time, station: record.station })),
          element("span", { className: "files" }, "COMTRADE 2013: ", files),
          file("COMTRADE 1999", `api/v1/export?${search({ record: name, revision: 1999 })}`),
        ),
        element("p", { className: "soft" }, "Drag to zoom. In a chart, ← and → move the cursor, and + and − zoom."),
      ),
    );
    for (const circuit of record.circuits) {
      group.charts.push(new Chart("Waveform", group), new Chart("RMS over one cycle", group));
      content.append(section(circuit.name, ...group.charts.slice(-2).map((chart) => chart.element)));
    }
  }

  async function update() {
    if (parameter("name") !== name) return location.reload();
    const url = location.search;
    const asked = ["from", "to"].map((key, k) => Number(parameter(key) || AROUND_TRIGGER_S[k]));
    try {
      if (!(asked[0] < asked[1])) throw new Refusal("In the URL, from and to must be rising seconds after the trigger");
      const found = await get("api/v1/record", { name, from_s: asked[0], to_s: asked[1], points: 2000 }, signal);
      if (url !== location.search) return;
      const isFirst = !record;
      record = found;
      if (isFirst) layOut();
    } catch (error) {
      content.hidden = true;
      return message.say(explain(error));
    }
    content.hidden = false;
    const within = [Math.max(asked[0], record.whole_s[0]), Math.min(asked[1], record.whole_s[1])];
    const [from, to] = within[0] < within[1] ? within : record.whole_s;
    const events = record.triggers.map(({ time }) => [time - record.trigger_time, "event"]);
    for (const [k, { unit, phases }] of record.circuits.entries()) {
      ["samples", "rms"].forEach((kind, place) => {
        const lines = phases.map((phase, n) => ({
          name: phase.name,
          colour: signalColour("ABC"[n]),
          x: record.time_s,
          min: phase[kind].least,
          max: phase[kind].greatest,
        }));
        group.charts[2 * k + place].show({ lines, unit, from, to, events, leastSpan: Math.max(...lines[0].max) / 50 });
      });
    }
    message.say(within[0] < within[1] ? "" : "That span lies outside the record, so the whole record is shown.");
  }

  update();
  return update;
}

export const views = [{ name: "record", title: "Record", show: recordView, isUnlisted: true }];
