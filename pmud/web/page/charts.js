// Canvas drawing: the phasor diagram, and line charts.

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export function withUnit(value, unit) {
  if (value === null) return "–";
  if (Math.abs(value) >= 1e6) return `${(value / 1e6).toFixed(3)} M${unit}`;
  return Math.abs(value) >= 1000 ? `${(value / 1000).toFixed(3)} k${unit}` : `${value.toFixed(2)} ${unit}`;
}

function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

function stroke(pen, style, lineWidth, points) {
  pen.strokeStyle = style;
  pen.lineWidth = lineWidth;
  pen.lineJoin = "round";
  pen.beginPath();
  points.forEach((point, index) => {
    if (point) points[index - 1] ? pen.lineTo(...point) : pen.moveTo(...point);
  });
  pen.stroke();
}

// The angle `zero` points to the right. The dots lie where a voltage in step with it would have B and C.
export function drawPhasors(canvas, signals, zero) {
  const { pen, width, height } = prepare(canvas);
  const radius = Math.min(width, height) / 2 - 26;
  const at = (length, angle) => [width / 2 + length * Math.cos(angle), height / 2 - length * Math.sin(angle)];
  for (const ring of [radius, radius / 2]) {
    stroke(pen, colour("rule"), 1, Array.from({ length: 73 }, (_, step) => at(ring, (step * Math.PI) / 36)));
  }
  const phases = signals.filter((signal) => "ABC".includes(signal.name) && signal.magnitude);
  const largest = Math.max(...phases.map((phase) => phase.magnitude));
  pen.textAlign = "center";
  pen.font = "bold 15px system-ui, sans-serif";
  for (const phase of phases) {
    const angle = phase.angle - zero;
    const length = (radius * phase.magnitude) / largest;
    const [tip, style] = [at(length, angle), colour(phase.name)];
    const barb = (side) => at(Math.max(0, length - 12), angle + (side * 5) / Math.max(length, 20));
    stroke(pen, style, 3, [at(0, 0), tip, barb(1), null, tip, barb(-1)]);
    pen.fillStyle = style;
    pen.fillText(phase.name, ...at(length + 18, angle + 0.14));
    if (phase.name !== "A") {
      pen.beginPath();
      pen.arc(...at(radius + 8, ((phase.name === "B" ? -2 : 2) * Math.PI) / 3), 5, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}

// Each line is [colour name, values]. The axis spans at least `leastSpan`, so that noise does not look like an event.
// `mark` is the share of the way along at which a vertical rule stands.
export function drawLines(canvas, lines, { leastSpan, format, from, to, mark }) {
  const { pen, width, height } = prepare(canvas);
  const values = lines.flatMap(([, line]) => line).filter((value) => value !== null);
  pen.fillStyle = colour("soft");
  if (!values.length) return pen.fillText("no data", width / 2 - 20, height / 2);
  const [least, greatest] = [Math.min(...values), Math.max(...values)];
  const [middle, span] = [(least + greatest) / 2, Math.max(greatest - least, leastSpan) || 1];
  const [left, bottom] = [76, height - 22];
  const y = (value) => 8 + (bottom - 8) * (0.5 - (value - middle) / span);
  pen.textAlign = "right";
  for (const level of [middle - span / 2, middle, middle + span / 2]) {
    stroke(pen, colour("rule"), 1, [[left, y(level)], [width, y(level)]]);
    pen.fillText(format(level), left - 6, y(level));
  }
  pen.fillText(to, width, height - 7);
  pen.textAlign = "left";
  pen.fillText(from, left, height - 7);
  if (mark >= 0) stroke(pen, colour("soft"), 1, [8, bottom].map((level) => [left + (width - left) * mark, level]));
  for (const [name, line] of lines) {
    const x = (index) => left + ((width - left) * index) / (line.length - 1);
    stroke(pen, colour(name), 1.8, line.map((value, index) => (value === null ? null : [x(index), y(value)])));
  }
}
