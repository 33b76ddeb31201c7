// Sorts the history's lines into charts.
import { signalColour, stationColour } from "./colours.js";
import { prefixFor } from "./format.js";
import { kindOf } from "./signals.js";

// An axis spans at least this much, so that noise does not look like an event.
const LEAST_SPANS = { Hz: 0.01, "Hz/s": 0.1, deg: 0.2 };
// Voltages that differ by more than this factor do not share an axis in volts.
const SAME_LEVEL = 1.2;
const UNPAIRED = 8;

const isSupply = ({ signal }) => signal.unit === "V" && !["neg", "zero"].includes(signal.phase);
const isEmpty = ({ line }) => line.min.every((value) => value === null);

function levelText(volts) {
  const [factor, prefix] = prefixFor(volts, "V");
  return `${Number((volts / factor).toPrecision(2))} ${prefix}V`;
}

function inPercent({ signal, line }) {
  const scaled = (values) => values.map((value) => (value === null ? null : (100 * value) / signal.rated));
  const values = { min: scaled(line.min), mean: scaled(line.mean), max: scaled(line.max) };
  return { signal, title: "Voltage, in percent of rated", line: { ...line, ...values, unit: "%" } };
}

// Where the levels differ, rated voltages are shown in percent, and each level of the others has its own chart.
function byLevel(plotted) {
  const supplies = plotted.filter(isSupply);
  const greatestOf = (owner) =>
    Math.max(...supplies.filter(({ signal }) => signal.owner === owner).map(({ line }) => Math.max(...line.max)));
  const levelOf = ({ signal }) => signal.rated ?? greatestOf(signal.owner);
  const levels = supplies.map(levelOf).filter(Boolean);
  if (!(Math.max(...levels) > SAME_LEVEL * Math.min(...levels))) return plotted;
  const tops = [];
  for (const level of levels.toSorted((a, b) => b - a)) if (!(tops.at(-1) <= SAME_LEVEL * level)) tops.push(level);
  return plotted.map((each) => {
    if (!isSupply(each)) return each;
    if (each.signal.rated) return inPercent(each);
    const top = tops.findLast((level) => level >= levelOf(each));
    return { ...each, title: `Voltage, about ${levelText(top)}` };
  });
}

// Lines have their phases' colours, unless the charts compare stations.
function coloured(plotted, signals) {
  const owners = new Set(plotted.map(({ signal }) => signal.owner));
  const isAmongOthers = plotted.length === 1 && new Set(signals.chosen.map(({ owner }) => owner)).size > 1;
  const isByStation = owners.size > 1 || isAmongOthers;
  const names = signals.stations.map((each) => each.display_name);
  return plotted.map(({ signal, line }) => ({
    ...line,
    colour: isByStation ? stationColour(signal.owner.display_name, [...new Set(names)]) : signalColour(signal.phase),
  }));
}

// A difference lacks values where either station does. Each line tells only its own marks.
function withOwnMarks(lines, referenceName) {
  const differences = lines.filter((line) => line.reference_marks);
  if (!differences.length) return lines;
  const own = lines.map((line) => ({
    ...line,
    marks: line.own_marks.map((mark, k) => mark | (line.marks[k] & UNPAIRED)),
    lacksReference: line.reference_marks.map((mark, k) => mark > 0 && !line.own_marks[k]),
  }));
  const marked = differences.find((line) => line.reference_marks.some(Boolean));
  if (!marked || lines.some(({ name }) => name === referenceName)) return own;
  const none = marked.x.map(() => null);
  const values = { min: none, mean: none, max: none, marks: marked.reference_marks };
  return [...own, { ...marked, ...values, name: `The reference, ${referenceName}`, colour: "gap" }];
}

// Each of `fetched` has a `signal` and its `line`. Gives the content of each chart by its title, and the names of the
// angles that have no value.
export function sortIntoCharts(fetched, signals, reference) {
  // The strips of a station with no usable angle would seem to be about the others. If none has one, they say why.
  const angles = fetched.filter(({ signal }) => signal.unit === "deg");
  const leftOut = angles.every(isEmpty) ? [] : angles.filter(isEmpty);
  const referenceName = reference && signals.label(reference);
  const titleOf = (signal) => (signal.unit === "deg" && reference ? `Angle against ${referenceName}` : kindOf(signal));
  const plotted = byLevel(
    fetched.filter((each) => !leftOut.includes(each)).map((each) => ({ ...each, title: titleOf(each.signal) })),
  );
  const charts = new Map();
  for (const title of new Set(plotted.map((each) => each.title))) {
    const own = plotted.filter((each) => each.title === title);
    const lines = withOwnMarks(coloured(own, signals), referenceName);
    const [{ unit, mean }] = lines;
    const leastSpan = LEAST_SPANS[unit] ?? Math.abs(mean.find((value) => value !== null) ?? 0) / 500;
    charts.set(title, { lines, unit, leastSpan });
  }
  return { charts, leftOut: leftOut.map(({ line }) => line.name) };
}
