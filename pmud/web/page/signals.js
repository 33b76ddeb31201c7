// The archive's signals, and which of them the URL chooses.
import { change, parameter, parameters } from "./api.js";
import { button, element, labelled, redraw, select, setOptions } from "./dom.js";

const MOST_SIGNALS = 64;
const DEFAULT_STATIONS = 6;
const QUANTITIES = { frequency_hz: "Frequency", rocof_hz_s: "ROCOF", angle_deg: "Angle", stat: "STAT" };

export const kindOf = ({ quantity, unit, channel }) =>
  QUANTITIES[quantity] ?? (quantity === "magnitude" ? { V: "Voltage", A: "Current" }[unit] : channel);
const ownName = ({ quantity, channel }) =>
  [channel, { magnitude: "magnitude", angle_deg: "angle" }[quantity] ?? (channel ? "" : QUANTITIES[quantity])]
    .join(" ")
    .trim();

export const mainVoltage = ({ columns, main_voltage: channel }, quantity) =>
  columns.find((each) => each.channel === channel && each.quantity === quantity);

// The positive sequence shows a fault on any phase. Without it, each phase is needed.
function tellingVoltages(station) {
  const main = mainVoltage(station, "magnitude");
  const first = (phase) => station.columns.find((each) => each.unit === "V" && each.phase === phase);
  return ["A", "B", "C"].includes(main?.phase) ? ["A", "B", "C"].map(first).filter(Boolean) : [main];
}

export class Signals {
  constructor(streams) {
    this.streams = streams;
    // In a URL, a signal is its stream and its column. A stream's name has no line break.
    this.stations = streams.flatMap((stream) =>
      stream.stations.map((station) => ({
        ...station,
        stream,
        columns: station.columns.map((each) => ({
          ...each,
          stream: stream.name,
          station: station.name,
          owner: station,
          nominalHz: station.nominal_hz,
          key: `${stream.name}\n${each.column}`,
        })),
      })),
    );
    this.byKey = new Map(this.stations.flatMap(({ columns }) => columns.map((each) => [each.key, each])));
    // Each station once, however many streams hold it. Only so many are shown at first, and the stations of devices
    // that kept their maker's name and IDCODE must not take all those places.
    const primary = this.stations.filter((each) => each.is_primary);
    const isRepeat = (own) => primary.find((other) => other.name === own.name && other.idcode === own.idcode) !== own;
    this.distinct = [...primary.filter((each) => !isRepeat(each)), ...primary.filter(isRepeat)];
  }

  // By a name that it has in the live views or in the events, or else by its device's or its stream's.
  stationsCalled(name) {
    const searches = [
      () => this.distinct.filter((each) => each.display_name === name),
      () => this.distinct.filter((each) => each.event_names.includes(name) || each.device === name),
      () =>
        this.stations.filter(
          (each) => each.event_names.includes(name) || each.name === name || each.stream.name === name,
        ),
    ];
    return searches.map((search) => search()).find((found) => found.length) ?? [];
  }

  get wantedStations() {
    return parameter("station") ? this.stationsCalled(parameter("station")) : this.distinct;
  }

  get stationsLeftOut() {
    return parameter("signal") ? 0 : this.wantedStations.length - DEFAULT_STATIONS;
  }

  get chosen() {
    if (parameters("signal").length)
      return parameters("signal")
        .flatMap((key) => this.byKey.get(key) ?? [])
        .slice(0, MOST_SIGNALS);
    const stations = this.wantedStations.slice(0, DEFAULT_STATIONS);
    const frequencies = stations.map(({ columns }) => columns.find(({ quantity }) => quantity === "frequency_hz"));
    const others =
      new Set(stations.map(({ name }) => name)).size === 1
        ? ["V", "A"].flatMap((unit) =>
            stations.flatMap(({ columns }) => columns.filter((each) => each.unit === unit).slice(0, 4)),
          )
        : [...stations.flatMap(tellingVoltages), ...stations.map((each) => mainVoltage(each, "angle_deg"))];
    return [...frequencies, ...others].filter(Boolean);
  }

  get streamsInUse() {
    const { chosen } = this;
    return this.streams.filter(({ name }) => !chosen.length || chosen.some(({ stream }) => stream === name));
  }

  // Undefined for absolute angles.
  get namedReference() {
    return this.byKey.get(parameter("reference"));
  }

  // What the URL names that the archive does not have.
  get complaint() {
    const named = (key) => `"${key.replace("\n", ": ")}"`;
    const isUnknown = (key) => key && key !== "none" && !this.byKey.has(key);
    const unknown = parameters("signal").filter(isUnknown);
    if (unknown.length) return `The archive has no signal ${unknown.map(named).join(", ")}`;
    if (parameters("signal").length > MOST_SIGNALS) return `The URL has over ${MOST_SIGNALS} signals`;
    const station = parameter("station");
    if (station && !parameter("signal") && !this.stationsCalled(station).length)
      return `The archive has no station "${station}"`;
    const reference = parameter("reference");
    return isUnknown(reference) ? `The archive has no angle ${named(reference)} to compare with` : "";
  }

  choose(signals) {
    const keys = [...new Set(signals.map(({ key }) => key))].slice(0, MOST_SIGNALS);
    change({ signal: keys.length ? keys : "none" });
  }

  // A station's second copy is named with its stream.
  label({ owner, channel, stream }) {
    return [owner.display_name, channel, !owner.is_primary && `(${stream})`].filter(Boolean).join(" ");
  }

  angleOptions(reference) {
    const angles = [
      ...this.distinct.map((each) => mainVoltage(each, "angle_deg")),
      ...this.chosen.filter(({ unit }) => unit === "deg"),
    ];
    return [...new Set([...angles, reference].filter(Boolean))].map((each) => [each.key, this.label(each)]);
  }
}

// Adds and removes signals. `signals()` gives the current catalogue.
export function signalPicker(signals) {
  const EVERY = { frequency_hz: "Frequency", magnitude: "Voltage", angle_deg: "Voltage angle" };
  const chips = element("ul", { className: "chips" });
  const signalChoice = element("select");
  const stationChoice = select([], "", () => listSignals());
  const station = () => signals().stations[stationChoice.value];

  function listSignals() {
    setOptions(signalChoice, station()?.columns.map((each) => [each.key, ownName(each)]) ?? Object.entries(EVERY));
  }

  function add() {
    const all = signals();
    const wanted = signalChoice.value;
    const ofEach = (each) =>
      ({
        frequency_hz: () => each.columns.find(({ quantity }) => quantity === wanted),
        magnitude: () => tellingVoltages(each),
        angle_deg: () => mainVoltage(each, wanted),
      })[wanted]();
    all.choose([
      ...all.chosen,
      ...(station() ? [all.byKey.get(wanted)] : all.distinct.flatMap(ofEach).filter(Boolean)),
    ]);
  }

  const summary = element("summary");
  const controls = element(
    "div",
    { className: "controls" },
    labelled("Of", stationChoice),
    labelled("Signal", signalChoice),
    button("Add", add),
    button("Remove all", () => signals().choose([])),
  );
  const picker = element("details", { className: "picker" }, summary, controls, chips);
  picker.show = () => {
    const [all, { chosen }] = [signals(), signals()];
    summary.textContent = `Choose signals (${chosen.length} shown${chosen.length === MOST_SIGNALS ? ", which is the limit" : ""})`;
    picker.open ||= !chosen.length;
    const options = all.stations.map((owner, k) => [
      String(k),
      all.label({ owner, channel: "", stream: owner.stream.name }),
    ]);
    if (stationChoice.options.length !== options.length + 1)
      setOptions(stationChoice, [["", "Every station"], ...options], "");
    listSignals();
    redraw(
      chips,
      chosen.map(({ key }) => key),
      () =>
        chosen.map((signal) => {
          const text = `${all.label({ ...signal, channel: "" })} ${ownName(signal)}`;
          const remove = button(`${text} ×`, () => {
            summary.focus();
            signals().choose(signals().chosen.filter(({ key }) => key !== signal.key));
          });
          remove.setAttribute("aria-label", `Remove ${text}`);
          return element("li", {}, remove);
        }),
    );
  };
  return picker;
}
