// Line charts over the latest steps. Lines differ in dash as well as in colour.

import { byId, element, legend, line, metres, paint, quantile, roundUp, seconds, surface, write } from "./kit.js";

export const WINDOW = 300; // steps, as the server keeps
const MARGIN = { left: 50, right: 6, top: 8, bottom: 17 };
const AVERAGED = 50; // steps behind each figure in a legend

const MAIN = { stroke: "estimate", width: 1.6 };
const ERRORS = [
  { key: "rmse", label: "This tracker", ink: { ...MAIN, width: 3.5, alpha: 0.6 } },
  { key: "ideal", label: "Ideal filter", ink: { stroke: "text", width: 1.1, dash: [5, 4] } },
  { key: "alone", label: "GNSS alone", ink: { stroke: "late", width: 1.6, dash: [1.5, 2.5] } },
];

const column = (samples, key) => samples.map((sample) => sample[key]).filter(Number.isFinite);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// Each line is {key, label, ink, figure}; `range` is the lowest and highest value shown.
export function drawChart(figure, samples, lines, { range: [low, high], format, dt, empty }) {
  const swatch = (ink) => (pen) => paint(pen, ink, () => line(pen, 0, 7, 18, 7));
  const listed = lines.filter(({ label }) => label);
  legend(figure.querySelector(".legend"), listed.map((each) => [swatch(each.ink), each.label, each.figure]));
  const { pen, width, height } = surface(figure.querySelector(":scope > canvas"));
  if (!lines.length) return write(pen, empty, width / 2, height / 2, "muted", "center");

  const last = samples.at(-1).step;
  const steps = Math.min(WINDOW, Math.max(100, last - samples[0].step));
  const margin = Math.max(MARGIN.left, pen.measureText(format(high)).width + 14);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const left = (step) => right - ((last - step) / steps) * (right - margin);
  const top = (value) => bottom - Math.min((value - low) / (high - low), 2) * (bottom - MARGIN.top);
  for (const value of [low, (low + high) / 2, high]) {
    paint(pen, { stroke: "grid" }, () => line(pen, margin, top(value), right, top(value)));
    write(pen, format(value), margin - 6, top(value), "muted", "right");
  }
  write(pen, `${seconds(Number((steps * dt).toPrecision(2)))} ago`, margin, height - 5);
  write(pen, "now", right, height - 5, "muted", "right");

  pen.save();
  pen.beginPath();
  pen.rect(margin, 0, width, bottom + 2);
  pen.clip();
  for (const { key, ink } of lines) {
    paint(pen, ink, () => {
      let previous = -Infinity;
      for (const { step, [key]: value } of samples) {
        if (!Number.isFinite(value)) continue;
        // A stretch without values stays a gap.
        pen[step - previous > 10 ? "moveTo" : "lineTo"](left(step), top(value));
        previous = step;
      }
    });
  }
  pen.restore();
}

// The lines that have any values, each with its recent mean.
function present(samples, lines, format) {
  return lines.flatMap((each) => {
    const values = column(samples, each.key);
    return values.length ? [{ ...each, values, figure: format(mean(values.slice(-AVERAGED))) }] : [];
  });
}

// Start-up's first large values may run off the top; they would flatten all that follows.
function ceiling(lines, share, least) {
  const most = Math.max(least, ...lines.map(({ values }) => quantile(values, share)));
  return 2 * roundUp(most / 2);
}

function drawError(samples, dt, isFleet) {
  const figure = byId("error-chart");
  const format = isFleet ? metres : (value) => String(Number(value.toPrecision(3)));
  let lines = present(samples, ERRORS, format);
  const hasIdeal = lines.some(({ key }) => key === "ideal");
  let title = ["Position error", hasIdeal ? "ideal: one filter that never misses data" : "against the truth"];
  if (!lines.length) {
    lines = present(samples, [{ key: "sigma", label: "Median standard deviation", ink: MAIN }], format);
    title = ["Uncertainty", "the error is unknown without the truth"];
  }
  const heading = figure.querySelector("h2");
  if (heading.textContent !== title.join("")) heading.replaceChildren(title[0], element("small", {}, title[1]));
  drawChart(figure, samples, lines, { range: [0, ceiling(lines, 0.95, 1e-12)], format, dt, empty: "No estimates yet" });
}

export function drawCharts(samples, dt, isFleet) {
  drawError(samples, dt, isFleet);
  const shared = { format: seconds, dt, empty: samples.length ? "Not measured in this run" : "No estimates yet" };

  const latency = present(samples, [{ key: "latency", label: "Step to estimate", ink: MAIN }], seconds);
  const fits = latency.every(({ values }) => quantile(values, 1) <= 1.2 * dt);
  const range = [0, fits ? 1.2 * dt : ceiling(latency, 1, dt)];
  if (latency.length) {
    latency.push({ key: "dt", label: "Deadline", figure: seconds(dt), ink: { stroke: "bad", dash: [5, 4] } });
  }
  drawChart(byId("latency-chart"), samples.map((sample) => ({ ...sample, dt })), latency, { ...shared, range });

  const age = present(samples, [{ key: "age", label: "Age", ink: MAIN }], seconds);
  drawChart(byId("age-chart"), samples, age, { ...shared, range: [0, ceiling(age, 1, 2 * dt)] });
}
