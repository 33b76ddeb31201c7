// The colours of lines. A phase has the same one in every view, and so has a station.

const SIGNAL_COLOURS = { A: "line1", B: "line0", C: "line2", neg: "line4", zero: "line5" };
const LINE_COLOURS = 8;

// The value of a colour's name in the present theme.
export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
export const signalColour = (phase) => SIGNAL_COLOURS[phase] ?? "line3";
export const stationColour = (name, everyName) => `line${everyName.toSorted().indexOf(name) % LINE_COLOURS}`;
