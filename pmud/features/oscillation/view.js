// A station's dominant mode, and its RMS in each band.
import { element, fillTable } from "../../web/page/dom.js";
import { withUnit } from "../../web/page/format.js";
import { section } from "../../web/page/parts.js";

export function stationPanel() {
  const [mode, bands] = [element("p", { id: "mode" }), element("tbody", { id: "bands" })];
  const panel = section(
    "Oscillations",
    mode,
    element("div", { className: "scrolling", tabIndex: 0 }, element("table", {}, bands)),
  );
  panel.show = (found) => {
    const alarm = { oscillation_warning: "Warning: ", oscillation_alarm: "Alarm: " }[found.alarm] ?? "";
    mode.textContent = alarm + (found.mode ?? "No mode stands out.");
    const size = (rms, unit) =>
      unit === "Hz" ? withUnit(rms === null ? null : 1e3 * rms, "mHz") : withUnit(rms, unit);
    fillTable(bands, [
      ["RMS", ...found.bands],
      ...found.rows.map((row) => [row.name, ...row.rms.map((rms) => size(rms, row.unit))]),
    ]);
  };
  return panel;
}
