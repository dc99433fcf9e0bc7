// Draws a scene through a camera {x, y, scale}: the point in the middle, and pixels per metre.

import { line, metres, paint, roundUp, surface, write } from "./kit.js";

// However many vehicles are in view, a frame draws about this many trail segments and older fixes.
const TRAIL_BUDGET = 4000;
const FIX_BUDGET = 1500;
const MOST_LABELS = 40;
const MOST_WARNINGS = 30; // the likeliest in view; more would hide the vehicles
// Paths fill in time that grows faster than their length, so long ones are painted in parts.
const BATCH = 64;

const INK = {
  estimate: { fill: "estimate" },
  region: { fill: "estimate", alpha: 0.13 },
  outline: { stroke: "estimate", alpha: 0.75 },
  trail: { stroke: "estimate", alpha: 0.45 },
  fix: { fill: "fix" },
  rejected: { stroke: "late", width: 1.6 },
  truth: { stroke: "text" },
  anchor: { stroke: "text", width: 1.5 },
  warning: { stroke: "bad", width: 1.5 },
};

function arrow(pen, x, y, vx, vy, size) {
  const speed = Math.hypot(vx, vy);
  if (speed < 0.05) return circle(pen, x, y, size * 0.55);
  const [dx, dy] = [(size * vx) / speed, (-size * vy) / speed];
  pen.moveTo(x + dx, y + dy);
  pen.lineTo(x - 0.7 * dx - 0.65 * dy, y - 0.7 * dy + 0.65 * dx);
  pen.lineTo(x - 0.3 * dx, y - 0.3 * dy);
  pen.lineTo(x - 0.7 * dx + 0.65 * dy, y - 0.7 * dy - 0.65 * dx);
}

// An arrow shows where the nose points if that is known, and otherwise the way that the vehicle goes.
function pointing({ vx, vy, yaw }) {
  return yaw === null ? [vx, vy] : [Math.sin((yaw * Math.PI) / 180), Math.cos((yaw * Math.PI) / 180)];
}

function triangle(pen, x, y) {
  pen.moveTo(x, y - 6);
  pen.lineTo(x + 5, y + 3);
  pen.lineTo(x - 5, y + 3);
  pen.closePath();
}

function circle(pen, x, y, radius) {
  pen.moveTo(x + radius, y);
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

function plus(pen, x, y, size = 4) {
  line(pen, x - size, y, x + size, y);
  line(pen, x, y - size, x, y + size);
}

function cross(pen, x, y) {
  line(pen, x - 4, y - 4, x + 4, y + 4);
  line(pen, x - 4, y + 4, x + 4, y - 4);
}

function link(pen, x0, y0, x1, y1, radius) {
  circle(pen, x0, y0, radius);
  circle(pen, x1, y1, radius);
  const share = radius / Math.hypot(x1 - x0, y1 - y0);
  const [dx, dy] = [share * (x1 - x0), share * (y1 - y0)];
  if (share < 0.5) line(pen, x0 + dx, y0 + dy, x1 - dx, y1 - dy);
}

function paintEach(pen, ink, items, trace) {
  for (let start = 0; start < items.length; start += BATCH) {
    paint(pen, ink, () => items.slice(start, start + BATCH).forEach(trace));
  }
}

export function symbols(scene) {
  const symbol = (inks, trace) => (pen) => inks.forEach((ink) => paint(pen, INK[ink], () => trace(pen)));
  return [
    [symbol(["estimate"], (pen) => arrow(pen, 9, 7, 1, 1, 6)), "Estimate"],
    [symbol(["region", "outline"], (pen) => circle(pen, 9, 7, 6)), "95% region"],
    [symbol(["trail"], (pen) => line(pen, 1, 10, 17, 4)), "Trail"],
    [symbol(["fix"], (pen) => pen.rect(7.5, 5.5, 3, 3)), "Raw GNSS fix"],
    [symbol(["rejected"], (pen) => cross(pen, 9, 7)), "Rejected fix"],
    [symbol(["warning"], (pen) => link(pen, 4, 10, 14, 4, 3)), "Warning"],
    ...(scene.anchors ? [[symbol(["anchor"], (pen) => triangle(pen, 9, 8)), "Anchor"]] : []),
    ...(scene.truth ? [[symbol(["truth"], (pen) => plus(pen, 9, 7)), "True position"]] : []),
  ];
}

class Painter {
  constructor(canvas, camera) {
    Object.assign(this, surface(canvas), { camera, scale: camera.scale });
  }

  left = (x) => this.width / 2 + (x - this.camera.x) * this.scale;
  top = (y) => this.height / 2 - (y - this.camera.y) * this.scale;

  sees(x, y, margin) {
    const [across, down] = [Math.abs(x - this.camera.x), Math.abs(y - this.camera.y)];
    return across * this.scale < this.width / 2 + margin && down * this.scale < this.height / 2 + margin;
  }

  // Where the points in view fall on the canvas.
  place({ ids, xy, rejected }, only) {
    const found = [];
    ids.forEach((id, at) => {
      const [x, y] = [xy[2 * at], xy[2 * at + 1]];
      if ((only === undefined || id === only) && this.sees(x, y, 4)) {
        found.push([this.left(x), this.top(y), rejected[at]]);
      }
    });
    return found;
  }

  grid(step) {
    const { pen, width, height } = this;
    const gap = step * this.scale;
    const first = (origin) => ((origin % gap) + gap) % gap;
    paint(pen, { stroke: "grid" }, () => {
      for (let x = first(this.left(0)); x < width; x += gap) line(pen, x, 0, x, height);
      for (let y = first(this.top(0)); y < height; y += gap) line(pen, 0, y, width, y);
    });
  }

  ruler(step) {
    const { pen } = this;
    const [end, y] = [10 + step * this.scale, this.height - 10];
    paint(pen, { fill: "card", alpha: 0.8 }, () => pen.rect(6, y - 16, Math.max(end, 46), 22));
    paint(pen, { stroke: "muted" }, () => {
      line(pen, 10, y - 4, 10, y);
      pen.lineTo(end, y);
      pen.lineTo(end, y - 4);
    });
    write(pen, metres(step), 14, y - 8);
  }

  trails(vehicles) {
    const length = Math.max(1, Math.floor(TRAIL_BUDGET / vehicles.length));
    paintEach(this.pen, INK.trail, vehicles, ({ x, y, trail }) => {
      this.pen.moveTo(this.left(x), this.top(y));
      for (const [px, py] of trail.slice(0, length)) this.pen.lineTo(this.left(px), this.top(py));
    });
  }

  fixes(frames, size, only) {
    const { pen } = this;
    let room = FIX_BUDGET;
    for (let age = 0; age < frames.length && room > 0; age++) {
      const points = this.place(frames[age], only);
      const alpha = 0.85 - (0.7 * age) / frames.length;
      const [used, rejected] = [false, true].map((flag) => points.filter((point) => point[2] === flag));
      paintEach(pen, { ...INK.fix, alpha }, used, ([x, y]) => pen.rect(x - size / 2, y - size / 2, size, size));
      paintEach(pen, { ...INK.rejected, alpha }, rejected, ([x, y]) => cross(pen, x, y));
      room -= points.length;
    }
  }

  regions(vehicles) {
    const { pen, scale } = this;
    // Smaller ones hide under their arrow, and far larger ones would only tint the whole map.
    const shown = vehicles.filter(({ major }) => major * scale > 3 && major * scale < 2 * this.width);
    const trace = ({ x, y, major, minor, tilt }) => {
      const [left, top, long] = [this.left(x), this.top(y), major * scale];
      pen.moveTo(left + long * Math.cos(tilt), top - long * Math.sin(tilt));
      pen.ellipse(left, top, long, minor * scale, -tilt, 0, 2 * Math.PI);
    };
    if (shown.length <= 2 * BATCH) paintEach(pen, INK.region, shown, trace);
    paintEach(pen, INK.outline, shown, trace);
  }

  warnings(scene, radius) {
    const pairs = scene.warnings.map((w) => [scene.byId.get(w.first), scene.byId.get(w.second), w.probability]);
    const inView = ([a, b]) => a && b && (this.sees(a.x, a.y, 20) || this.sees(b.x, b.y, 20));
    const seen = pairs.filter(inView).slice(0, MOST_WARNINGS);
    const trace = ([a, b]) => link(this.pen, this.left(a.x), this.top(a.y), this.left(b.x), this.top(b.y), radius);
    const faint = { ...INK.warning, width: 1, alpha: 0.45 };
    paintEach(this.pen, faint, seen.filter((pair) => pair[2] < 0.5), trace);
    paintEach(this.pen, INK.warning, seen.filter((pair) => pair[2] >= 0.5), trace);
  }

  labels(vehicles, chosen) {
    const taken = [];
    for (const vehicle of [...(chosen ? [chosen] : []), ...(vehicles.length <= MOST_LABELS ? vehicles : [])]) {
      const [x, y] = [this.left(vehicle.x) + 13, this.top(vehicle.y) - 11];
      const text = vehicle.id.length > 24 ? `${vehicle.id.slice(0, 23)}…` : vehicle.id;
      const end = x + this.pen.measureText(text).width;
      if (taken.some(([left, right, top]) => x < right && left < end && Math.abs(top - y) < 11)) continue;
      taken.push([x, end, y]);
      paint(this.pen, { fill: "card", alpha: 0.7 }, () => this.pen.rect(x - 1, y - 6, end - x + 2, 12));
      write(this.pen, text, x, y, "text");
    }
    if (chosen) {
      const [x, y] = [this.left(chosen.x), this.top(chosen.y)];
      paint(this.pen, { stroke: "text", dash: [3, 3] }, () => this.pen.rect(x - 11, y - 11, 22, 22));
    }
  }
}

// A close-up shows only the chosen vehicle's fixes, so that their scatter can be set against its region.
export function drawScene(canvas, camera, scene, chosen, { isCloseUp = false, hasGrid = true }) {
  const painter = new Painter(canvas, camera);
  const { pen } = painter;
  const vehicles = scene.vehicles.filter(({ x, y }) => painter.sees(x, y, 60));
  const isCrowded = vehicles.length > (painter.width * painter.height) / 1500;
  const size = isCrowded ? 3.5 : isCloseUp ? 5 : 7;
  const step = roundUp(Math.min(painter.width / 6, 60) / camera.scale);
  if (hasGrid) painter.grid(step);
  painter.fixes(scene.fixes, isCrowded ? 1.5 : 2.5, isCloseUp ? chosen.id : undefined);
  if (scene.anchors) paintEach(pen, INK.anchor, painter.place(scene.anchors), ([x, y]) => triangle(pen, x, y));
  painter.trails(vehicles);
  painter.regions(vehicles);
  paintEach(pen, INK.estimate, vehicles, (v) => arrow(pen, painter.left(v.x), painter.top(v.y), ...pointing(v), size));
  // From afar, the truth would only blot out the estimates.
  if (scene.truth && !isCrowded) {
    paintEach(pen, INK.truth, painter.place(scene.truth), ([x, y]) => plus(pen, x, y, isCloseUp ? 5 : 3));
  }
  if (!isCloseUp) {
    painter.warnings(scene, isCrowded ? 4 : 10);
    painter.labels(vehicles, chosen);
  }
  painter.ruler(step);
}
