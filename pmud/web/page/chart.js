// The one line chart of all views. It draws bands from least to greatest, with a cursor and zooming.
import { colour } from "./colours.js";
import { element } from "./dom.js";
import { NONE, withUnit } from "./format.js";
import { numberTicks, timeTicks } from "./ticks.js";

// A mark's bit, its colour and its meaning.
export const MARKS = [
  [1, "gap", "Frames missing"],
  [2, "invalid", "Invalid"],
  [4, "unsynchronised", "Not synchronised"],
  [8, "unpaired", "No common instant"],
  [16, "repeated", "Times repeated"],
  [32, "dead", "Signal dead"],
];
const LEFT = 74;
const RIGHT = 8;
const TOP = 10;
const BOTTOM = 20;
const STRIP = 5;
const LEAST_DRAG_PX = 6;
// Lines of one colour are told apart by these, each with the style of a border that is like it.
/** @type {[number[], string][]} */
const DASHES = [
  [[], "solid"],
  [[7, 5], "dashed"],
  [[0.5, 4], "dotted"],
];
const dashOf = (lines, place) =>
  DASHES[lines.slice(0, place).filter((each) => each.colour === lines[place].colour).length % DASHES.length];

export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, {
    font: "12px system-ui, sans-serif",
    textBaseline: "middle",
    lineJoin: "round",
    lineCap: "round",
  });
  return { pen, width, height };
}

// A point that is null breaks the line. A point that stands alone is drawn as a dot.
export function stroke(pen, style, lineWidth, points) {
  Object.assign(pen, { strokeStyle: style, lineWidth });
  pen.beginPath();
  points.forEach((point, k) => {
    if (point && !points[k - 1]) pen.moveTo(point[0] - 0.1, point[1]);
    if (point) pen.lineTo(...point);
  });
  pen.stroke();
}

// The area between two lines of points, with its edges. Both have their nulls in the same places.
export function band(pen, style, lows, highs) {
  const area = new Path2D();
  lows.forEach((low, k) => {
    if (!low || !lows[k - 1]) return;
    area.addPath(new Path2D(`M${[lows[k - 1], low, highs[k], highs[k - 1]].join("L")}z`));
  });
  Object.assign(pen, { fillStyle: style, globalAlpha: 0.25 });
  pen.fill(area);
  pen.globalAlpha = 1;
  for (const edge of [lows, highs]) stroke(pen, style, 1, edge);
}

// The place of the interval that holds `x`, or -1. With no width, that of the nearest point.
function placeAt({ x: starts, width }, x) {
  return starts.findLastIndex(
    (start, k) => (width ? start : (start + (starts[k - 1] ?? 2 * start - (starts[1] ?? start))) / 2) <= x + 1e-6,
  );
}

function marksOf({ marks = [] }, kinds) {
  const found = kinds.filter(([bit]) => marks.some((mark) => mark & bit));
  const always = found.filter(([bit]) => marks.every((mark) => mark & bit));
  const meanings = (own) => own.map(([, , meaning]) => meaning.toLowerCase());
  const atTimes = meanings(found.filter((each) => !always.includes(each))).join(" or ");
  return [...meanings(always), atTimes && `${atTimes} at times`].filter(Boolean);
}

export function valueRange(lines, leastSpan) {
  let least = Infinity;
  let greatest = -Infinity;
  for (const { min, max } of lines) {
    for (const [k, value] of min.entries()) {
      if (value === null) continue;
      least = Math.min(least, value);
      greatest = Math.max(greatest, max[k]);
    }
  }
  const middle = (least + greatest) / 2;
  const half = 0.55 * (Math.max(greatest - least, leastSpan ?? 0, Math.abs(middle) * 1e-5) || 1);
  return least <= greatest ? [middle - half, middle + half] : null;
}

// A line has `name`, `colour`, `x`, `min`, `max`, and perhaps `mean`, `marks`, `lacksReference` and its
// intervals' `width`.
// Charts of one group share their cursor. A group has `charts`, `describe(x)`, and perhaps `zoom(from, to)`.
export class Chart {
  constructor(title, group = null) {
    this.group = group;
    this.canvas = element("canvas", { role: "img", "aria-label": title, tabIndex: group ? 0 : -1 });
    this.readout = element("output", { className: "cursor" });
    this.legend = element("ul", { className: "legend" });
    this.caption = element("figcaption", {}, element("h3", {}, title), this.readout);
    this.element = element("figure", { className: "chart" }, this.caption, this.canvas, group && this.legend);
    new ResizeObserver(() => this.draw()).observe(this.canvas);
    this.canvas.addEventListener("themechange", () => this.draw());
    if (group) this.listen();
  }

  // `content` has `lines`, `unit`, `from`, `to`, and perhaps `isTime`, `leastSpan`, `events` as [x, colour],
  // and `markKinds` in place of MARKS.
  show(content) {
    this.content = content;
    this.draw();
  }

  toPixel(x) {
    const { from, to } = this.content;
    return LEFT + ((this.canvas.clientWidth - LEFT - RIGHT) * (x - from)) / (to - from);
  }

  fromPointer(event) {
    const { from, to } = this.content;
    const share =
      (event.clientX - this.canvas.getBoundingClientRect().left - LEFT) / (this.canvas.clientWidth - LEFT - RIGHT);
    return from + (to - from) * Math.min(1, Math.max(0, share));
  }

  moveCursor(x) {
    this.group.cursor = x;
    for (const chart of this.group.charts) chart.drawCursor();
  }

  listen() {
    const { canvas, group } = this;
    canvas.onpointerdown = (event) => {
      if (!this.content || event.button) return;
      canvas.setPointerCapture(event.pointerId);
      group.anchor = group.zoom && this.fromPointer(event);
      this.moveCursor(this.fromPointer(event));
    };
    canvas.onpointermove = (event) => this.content && this.moveCursor(this.fromPointer(event));
    canvas.onpointerup = canvas.onpointercancel = (event) => {
      const span = [group.anchor, group.cursor].sort((a, b) => a - b);
      const isDrag = group.anchor !== undefined && this.toPixel(span[1]) - this.toPixel(span[0]) >= LEAST_DRAG_PX;
      group.anchor = undefined;
      this.moveCursor(group.cursor);
      if (isDrag && event.type === "pointerup") group.zoom(...span);
    };
    canvas.addEventListener("keydown", (event) => this.content && this.onKey(event) && event.preventDefault());
  }

  onKey({ key, shiftKey, ctrlKey, metaKey, altKey }) {
    if (ctrlKey || metaKey || altKey) return false;
    const { from, to, lines } = this.content;
    const isWithin = this.group.cursor >= from && this.group.cursor <= to;
    const cursor = isWithin ? this.group.cursor : (from + to) / 2;
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[key];
    const factor = { "+": 0.25, "=": 0.25, "-": 4 }[key];
    if (direction) {
      const step = shiftKey ? (to - from) / 20 : (to - from) / (lines[0]?.x.length || 100);
      this.moveCursor(Math.min(to, Math.max(from, cursor + direction * step)));
    } else if (factor) {
      this.group.zoom?.(cursor - (cursor - from) * factor, cursor + (to - cursor) * factor);
    }
    return Boolean(direction || factor);
  }

  draw() {
    if (!this.content || !this.canvas.clientWidth) return;
    const { pen, width, height } = prepare(this.canvas);
    const { lines, unit, from, to, isTime, leastSpan, events = [], markKinds = MARKS } = this.content;
    const strips = markKinds.filter(([bit]) => lines.some(({ marks }) => marks?.some((mark) => mark & bit)));
    const range = valueRange(lines, leastSpan);
    const bottom = height - BOTTOM - STRIP * strips.length;
    const y = (value) => bottom - ((bottom - TOP) * (value - range[0])) / (range[1] - range[0]);
    pen.fillStyle = colour("soft");
    pen.textAlign = "center";
    // Fractions of a second make the labels wider.
    const most = Math.max(isTime && to - from < 10 ? 2.2 : 3, (width - LEFT) / (to - from < 10 ? 110 : 80));
    for (const [x, label] of isTime ? timeTicks(from, to, most) : numberTicks(from, to, most, "s")) {
      stroke(pen, colour("rule"), 1, [
        [this.toPixel(x), TOP],
        [this.toPixel(x), bottom],
      ]);
      pen.fillText(label, Math.min(this.toPixel(x), width - pen.measureText(label).width / 2), height - 8);
    }
    if (!range) pen.fillText("no usable values", (LEFT + width) / 2, bottom / 2);
    pen.textAlign = "right";
    for (const [value, label] of range ? numberTicks(...range, Math.max(4, bottom / 30), unit) : []) {
      stroke(pen, colour("rule"), 1, [
        [LEFT, y(value)],
        [width - RIGHT, y(value)],
      ]);
      pen.fillText(label, LEFT - 6, y(value), LEFT - 8);
    }
    pen.save();
    pen.beginPath();
    pen.rect(LEFT, 0, width - LEFT - RIGHT, height);
    pen.clip();
    for (const [k, strip] of strips.entries()) this.drawStrip(pen, strip, bottom + STRIP * k + 1);
    if (range) for (const [k, line] of lines.entries()) this.drawLine(pen, line, dashOf(lines, k)[0], y);
    for (const [x, name] of events) {
      pen.fillStyle = colour(name);
      pen.fill(new Path2D(`M${this.toPixel(x) - 5} 0h10l-5 9z`));
    }
    pen.restore();
    this.picture = this.group && pen.getImageData(0, 0, this.canvas.width, this.canvas.height);
    if (this.group) this.drawCursor();
  }

  drawStrip(pen, [bit, name], top) {
    pen.fillStyle = colour(name);
    for (const { x, width, marks } of this.content.lines) {
      marks?.forEach((mark, k) => {
        const [left, right] = [x[k], x[k + 1] ?? x[k] + (width || x[k] - x[k - 1])].map((each) => this.toPixel(each));
        if (mark & bit) pen.fillRect(Math.floor(left), top, Math.max(2, Math.ceil(right - left + 1)), STRIP - 1);
      });
    }
  }

  drawLine(pen, { x, width = 0, min, mean, max, colour: name }, dash, y) {
    const pixels = x.map((start, k) =>
      this.toPixel(width ? (start + (x[k + 1] ?? Math.min(start + width, this.content.to))) / 2 : start),
    );
    const points = (values) => values.map((value, k) => (value === null ? null : [pixels[k], y(value)]));
    if (mean) {
      const bars = pixels.flatMap((pixel, k) =>
        min[k] === null ? [] : [[pixel, y(min[k])], [pixel, y(max[k])], null],
      );
      pen.globalAlpha = 0.45;
      if (width) stroke(pen, colour(name), Math.max(1.5, Math.min(4, pixels[2] - pixels[1] || 0)), bars);
      pen.globalAlpha = 1;
    }
    const highs = points(max);
    // It goes through both extremes of each point, as on an oscilloscope.
    const trace = () => points(min).flatMap((low, k) => [low, highs[k]]);
    pen.setLineDash(dash);
    if (mean) stroke(pen, colour(name), 1.6, points(mean));
    else if (width) band(pen, colour(name), points(min), highs);
    else stroke(pen, colour(name), 1.3, trace());
    pen.setLineDash([]);
    if ((mean || !width) && pixels.length < 60)
      stroke(
        pen,
        colour(name),
        5,
        points(mean ?? min).flatMap((point) => [point, null]),
      );
  }

  drawCursor() {
    if (!this.picture) return;
    const { from, to, lines, unit, markKinds = MARKS } = this.content;
    const { cursor, anchor, describe } = this.group;
    const pen = this.canvas.getContext("2d");
    const isOn = cursor >= from && cursor <= to;
    pen.putImageData(this.picture, 0, 0);
    if (isOn) {
      pen.fillStyle = colour("selection");
      if (anchor !== undefined)
        pen.fillRect(
          this.toPixel(anchor),
          0,
          this.toPixel(cursor) - this.toPixel(anchor),
          this.canvas.clientHeight - BOTTOM,
        );
      stroke(
        pen,
        colour("text"),
        1,
        [0, this.canvas.clientHeight - BOTTOM].map((level) => [this.toPixel(cursor), level]),
      );
    }
    // Lines may have different rates. The caption has the time nearest to the cursor, and a line with another says so.
    const places = lines.map((line) => (isOn ? placeAt(line, cursor) : -1));
    const times = lines.map((line, n) => line.x[places[n]]).filter((time) => time !== undefined);
    const caption = isOn
      ? describe(times.toSorted((a, b) => Math.abs(a - cursor) - Math.abs(b - cursor))[0] ?? cursor)
      : "";
    this.readout.textContent = caption;
    this.legend.replaceChildren(
      ...lines.map((line, n) => {
        const k = places[n];
        const [least, greatest] = [line.min, line.max].map((values) => withUnit(values[k], unit));
        const extremes = least === greatest ? "" : `${least} to ${greatest}`;
        const value =
          line.mean && line.mean[k] !== null && extremes
            ? `${withUnit(line.mean[k], unit)} (${extremes})`
            : extremes || least;
        const marks = markKinds.filter(([bit]) => line.marks?.[k] & bit).map(([, , meaning]) => meaning.toLowerCase());
        if (line.lacksReference?.[k] && line.min[k] === null) marks.push("no reference");
        const moment = k >= 0 && describe(line.x[k]) !== caption ? ` at ${describe(line.x[k])}` : "";
        // The lines share the strips, so with no cursor the legend says whose marks they show.
        const anywhere = isOn ? [] : marksOf(line, markKinds);
        const text = isOn
          ? ` ${[value, ...marks].filter((each) => each !== NONE || !marks.length).join(", ")}${moment}`
          : anywhere.length > 0 && ` (${anywhere.join(", ")})`;
        const item = element("li", {}, element("b", {}, line.name), text);
        item.style.setProperty("--own", `var(--${line.colour})`);
        item.style.setProperty("--dash", dashOf(lines, n)[1]);
        return item;
      }),
    );
  }
}
