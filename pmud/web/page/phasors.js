// The phasor diagram.
import { prepare, stroke } from "./chart.js";
import { colour, signalColour } from "./colours.js";

// The angle `zero` points to the right. The dots lie where a voltage in step with it would have B and C.
export function drawPhasors(canvas, signals, zero, hasDots) {
  const { pen, width, height } = prepare(canvas);
  const radius = Math.min(width, height) / 2 - 26;
  const at = (length, angle) => [width / 2 + length * Math.cos(angle), height / 2 - length * Math.sin(angle)];
  for (const ring of [radius, radius / 2]) {
    stroke(
      pen,
      colour("rule"),
      1,
      Array.from({ length: 73 }, (_, step) => at(ring, (step * Math.PI) / 36)),
    );
  }
  const measured = signals.filter((signal) => signal.magnitude && signal.angle !== null);
  const phases = measured.some(({ name }) => name.length === 1)
    ? measured.filter(({ name }) => name.length === 1)
    : measured;
  const largest = Math.max(...phases.map((phase) => phase.magnitude));
  pen.textAlign = "center";
  pen.font = "bold 15px system-ui, sans-serif";
  for (const phase of phases) {
    const angle = phase.angle - zero;
    const length = (radius * phase.magnitude) / largest;
    const tip = at(length, angle);
    const style = colour(signalColour(phase.name));
    const barb = (side) => at(Math.max(0, length - 12), angle + (side * 5) / Math.max(length, 20));
    stroke(pen, style, 3, [at(0, 0), tip, barb(1), null, tip, barb(-1)]);
    pen.fillStyle = style;
    if (phase.name.length === 1) pen.fillText(phase.name, ...at(length + 18, angle + 0.14));
    if (hasDots && (phase.name === "B" || phase.name === "C")) {
      stroke(pen, style, 10, [at(radius + 8, ((phase.name === "B" ? -2 : 2) * Math.PI) / 3)]);
    }
  }
}
