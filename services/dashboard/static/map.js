// The map's camera and gestures, and the close-up of the chosen vehicle.

import { BaseMap } from "./basemap.js";
import { byId, legend, metres, quantile, setText } from "./kit.js";
import { drawScene, symbols } from "./painter.js";
import { Scene } from "./scene.js";

const SCALES = [1e-5, 2000]; // pixels per metre
const CLICK_SLOP = 5; // pixels
const PAN_KEYS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };

const clamp = (value, [low, high]) => Math.min(Math.max(value, low), high);

// The middle and length of what most values span, so that a stray vehicle does not shrink the rest to a dot.
function span(values, shortest) {
  const [low, high] = [quantile(values, 0.1), quantile(values, 0.9)];
  const room = 2 * (high - low) + 100;
  const kept = values.filter((value) => value >= low - room && value <= high + room);
  const [least, most] = [quantile(kept, 0), quantile(kept, 1)];
  return [(least + most) / 2, Math.max(most - least, shortest)];
}

export class FleetMap {
  #canvas = byId("map");
  #scene = new Scene();
  baseMap = new BaseMap(() => this.redraw());
  #camera = null;
  #mode = "all"; // or "follow" the chosen vehicle, or "free"
  #chosen = null;
  #reach = null; // metres that the close-up shows around its vehicle
  #pointers = new Map();
  #dragged = 0;
  #isDue = false;

  constructor() {
    const canvas = this.#canvas;
    canvas.addEventListener("pointerdown", (event) => this.#press(event));
    canvas.addEventListener("pointermove", (event) => this.#drag(event));
    canvas.addEventListener("pointerup", (event) => this.#release(event));
    canvas.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    canvas.addEventListener("keydown", (event) => this.#key(event));
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    byId("zoom-in").onclick = () => this.#zoom(2);
    byId("zoom-out").onclick = () => this.#zoom(0.5);
    byId("fit").onclick = () => this.#showAll();
    byId("find").oninput = (event) => this.#find(event.target.value.trim());
    new ResizeObserver(() => this.#mode === "all" ? this.#showAll() : this.redraw()).observe(canvas);
  }

  get vehicles() {
    return this.#scene.vehicles;
  }

  clear() {
    this.baseMap.clear();
    this.#scene = new Scene();
    this.#showAll();
  }

  update(fleet) {
    this.#scene.update(fleet);
    if (!this.#scene.byId.has(this.#chosen)) this.#choose(fleet.ids[0] ?? null);
    if (this.#mode === "all" && this.#camera) this.#fit(0.15);
    this.redraw();
  }

  follow(id) {
    if (!this.#camera || !this.#scene.byId.has(id)) return;
    this.#choose(id);
    this.#mode = "follow";
    this.#camera.scale = Math.max(this.#camera.scale, this.#canvas.clientHeight / 120);
    this.redraw();
  }

  redraw() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#draw();
    });
  }

  #choose(id) {
    [this.#chosen, this.#reach] = [id, null];
  }

  #find(text) {
    const { byId: known, vehicles } = this.#scene;
    if (text) this.follow((known.get(text) ?? vehicles.find(({ id }) => id.includes(text)))?.id);
  }

  #showAll() {
    [this.#mode, this.#camera] = ["all", null];
    this.redraw();
  }

  // Moves this share of the way, so that the view glides as the fleet spreads.
  #fit(share) {
    const { vehicles, anchors } = this.#scene;
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    if (!vehicles.length || !width) return;
    // A lone vehicle spans nothing, and is shown with its 95% region.
    const shortest = clamp(2.5 * quantile(vehicles.map(({ major }) => major), 0.5), [anchors ? 3 : 30, 1000]);
    const [[x, across], [y, down]] = ["x", "y"].map((axis, which) => {
      const fixed = anchors?.xy.filter((_, at) => at % 2 === which) ?? [];
      return span([...vehicles.map((vehicle) => vehicle[axis]), ...fixed], shortest);
    });
    // On a wide map, keep the fleet clear of the close-up.
    const covered = width > 600 ? 210 : 0;
    const scale = clamp(0.82 * Math.min((width - covered) / across, height / down), SCALES);
    const goal = { x: x + covered / 2 / scale, y, scale };
    this.#camera ??= { ...goal };
    for (const key in goal) this.#camera[key] += share * (goal[key] - this.#camera[key]);
    // With long steps, a glide would let the vehicles drive out of the view.
    const slack = (0.09 * Math.min(width - covered, height)) / this.#camera.scale;
    for (const axis of ["x", "y"]) this.#camera[axis] = clamp(this.#camera[axis], [goal[axis] - slack, goal[axis] + slack]);
  }

  #draw() {
    const scene = this.#scene;
    const chosen = scene.byId.get(this.#chosen);
    if (!this.#camera) this.#fit(1);
    if (this.#mode === "follow" && chosen && this.#camera) Object.assign(this.#camera, { x: chosen.x, y: chosen.y });
    byId("fit").setAttribute("aria-pressed", this.#mode === "all");
    byId("close-up").hidden = !chosen;
    legend(byId("map-legend"), symbols(scene));
    if (!this.#canvas.clientWidth) return;
    this.baseMap.draw(this.#camera);
    drawScene(this.#canvas, this.#camera ?? { x: 0, y: 0, scale: 1 }, scene, chosen, { hasGrid: !this.baseMap.isShown });
    if (chosen) this.#drawCloseUp(chosen);
  }

  #drawCloseUp(vehicle) {
    const { id, x, y, z, vx, vy, yaw, major, place } = vehicle;
    const wanted = Math.max(this.#scene.anchors ? 0.5 : 4, 2.5 * major);
    this.#reach = this.#reach === null ? wanted : this.#reach ** 0.8 * wanted ** 0.2;
    const loupe = byId("loupe");
    drawScene(loupe, { x, y, scale: loupe.clientHeight / 2 / this.#reach }, this.#scene, vehicle, { isCloseUp: true });
    const where = place ? place.map((angle) => `${angle?.toFixed(5)}°`) : [`x ${x?.toFixed(1)} m`, `y ${y?.toFixed(1)} m`];
    setText(byId("chosen"), `Close-up of ${id}`);
    const pose = [...(z === null ? [] : [`z ${z.toFixed(1)} m`]), ...(yaw === null ? [] : [`yaw ${yaw.toFixed(0)}°`])];
    const lines = [where.join(", "), `±${metres(major)}, ${Math.hypot(vx, vy).toFixed(1)} m/s`, pose.join(", ")];
    setText(byId("chosen-facts"), lines.filter(Boolean).join("\n"));
  }

  #pan(dx, dy) {
    if (!this.#camera) return;
    this.#mode = "free";
    this.#camera.x -= dx / this.#camera.scale;
    this.#camera.y += dy / this.#camera.scale;
    this.redraw();
  }

  // Keeps the point at this offset from the middle where it is.
  #zoom(factor, [dx, dy] = [0, 0]) {
    if (!this.#camera) return;
    const mode = this.#mode;
    this.#pan(-dx, -dy);
    this.#camera.scale = clamp(this.#camera.scale * factor, SCALES);
    this.#pan(dx, dy);
    if (mode === "follow") this.#mode = mode;
  }

  #offset({ clientX, clientY }) {
    const { left, top, width, height } = this.#canvas.getBoundingClientRect();
    return [clientX - left - width / 2, clientY - top - height / 2];
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.#zoom(Math.exp(-clamp(pixels, [-300, 300]) / 400), this.#offset(event));
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in PAN_KEYS) this.#pan(...PAN_KEYS[event.key]);
    else if (event.key === "+" || event.key === "=") this.#zoom(1.5);
    else if (event.key === "-") this.#zoom(1 / 1.5);
    else if (event.key === "0") this.#showAll();
    else return;
    event.preventDefault();
  }

  #press(event) {
    this.#canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, this.#offset(event));
    this.#dragged = this.#pointers.size > 1 ? Infinity : 0;
  }

  #drag(event) {
    const before = this.#pointers.get(event.pointerId);
    if (!before) return;
    const now = this.#offset(event);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    const apart = (a, b) => Math.max(Math.hypot(a[0] - b[0], a[1] - b[1]), 1);
    this.#pointers.set(event.pointerId, now);
    this.#dragged += apart(now, before);
    if (other) this.#zoom(apart(now, other) / apart(before, other), other);
    else if (this.#dragged > CLICK_SLOP) this.#pan(now[0] - before[0], now[1] - before[1]);
  }

  #release(event) {
    if (!this.#pointers.delete(event.pointerId) || this.#dragged > CLICK_SLOP || !this.#camera) return;
    const [[dx, dy], { x, y, scale }] = [this.#offset(event), this.#camera];
    let nearest = 30;
    for (const vehicle of this.#scene.vehicles) {
      const pixels = Math.hypot((vehicle.x - x) * scale - dx, (y - vehicle.y) * scale - dy);
      if (pixels < nearest) {
        nearest = pixels;
        this.#choose(vehicle.id);
      }
    }
    this.redraw();
  }
}
