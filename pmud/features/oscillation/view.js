// A station's dominant mode, its RMS in each band, and the tones that its frames do not show.
import { element, fillTable } from "../../web/page/dom.js";
import { withUnit } from "../../web/page/format.js";
import { section, table } from "../../web/page/parts.js";

export function stationPanel() {
  const mode = element("p", { id: "mode" });
  const bands = element("tbody", { id: "bands" });
  const monitor = element("div", {}, mode, element("table", {}, bands));
  const toneRows = element("tbody", { id: "tones" });
  const tones = element(
    "div",
    {},
    element("p", {}, "These tones are in the waveforms. The phasors do not show them."),
    table(["Circuit", "Tone", "RMS", "Share"], toneRows, "numbers"),
  );
  const panel = section("Oscillations", monitor, tones);
  panel.show = (found) => {
    tones.hidden = !found.tones;
    fillTable(
      toneRows,
      (found.tones ?? []).map((tone) => [
        tone.circuit,
        `${tone.frequency_hz.toFixed(2)} Hz`,
        withUnit(tone.rms, tone.unit),
        `${(100 * tone.share).toFixed(2)} %`,
      ]),
    );
    monitor.hidden = !found.rows;
    if (monitor.hidden) return;
    const alarm = { oscillation_warning: "Warning: ", oscillation_alarm: "Alarm: " }[found.alarm] ?? "";
    mode.textContent = alarm + (found.mode ?? "No mode stands out in the frames.");
    const size = (rms, unit) =>
      unit === "Hz" ? withUnit(rms === null ? null : 1e3 * rms, "mHz") : withUnit(rms, unit);
    fillTable(bands, [
      ["RMS", ...found.bands],
      ...found.rows.map((row) => [row.name, ...row.rms.map((rms) => size(rms, row.unit))]),
    ]);
    for (const row of bands.rows)
      for (const [k, band] of found.bands.entries()) row.cells[k + 1].dataset.heading = band;
  };
  return panel;
}
