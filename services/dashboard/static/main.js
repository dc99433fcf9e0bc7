// Polls the dashboard and hands each frame to the panels. A slow or hidden page just asks less often.

import { WINDOW, drawCharts } from "./charts.js";
import { drawLeftOut, drawVehicles } from "./devices.js";
import { byId, lasting, scheme, seconds, setText, whole } from "./kit.js";
import { FleetMap } from "./map.js";
import { StateTable, drawWarnings } from "./tables.js";
import { drawWorkers } from "./workers.js";

const FRAME_MS = 100;
const PANEL_MS = 240; // text that changes faster cannot be read
const VEHICLES_PER_MS = 20; // past 2,000 vehicles, frames come less often
const BEHIND_STEPS = 20;
const TIMEOUT_MS = 4000;

const map = new FleetMap();
const table = new StateTable();
const seen = { run: null, step: -1, samples: [], fleet: null, count: null, isFleet: true, panelsAt: -Infinity };

scheme.addEventListener("change", () => map.redraw());

function notice(frame) {
  const silence = `${Math.round(frame.seconds_since_estimate ?? 0)} s`;
  const waiting = frame.waiting_for ? ` Waiting for ${frame.waiting_for}.` : "";
  if (frame.feed === "finished") return ["The run has finished. This is its last estimate.", true];
  if (frame.feed === "waiting") return [`No estimates yet.${waiting}`, true];
  if (frame.feed === "lost") return [`The feed has stopped: the monitor does not answer. What you see is ${silence} old.`];
  if (frame.feed === "stalled") return [`The feed has stopped: no estimate for ${silence}.${waiting}`];
  if (frame.workers_step >= 0 && frame.scheme !== "central" && !frame.workers.some((w) => w.state === "live")) {
    const remedy = frame.stopped ? "you add or thaw one" : "one returns";
    return [`No worker is left. Estimates are predictions, and grow less certain until ${remedy}.`];
  }
  if (frame.feed === "silent") {
    const lack = frame.waiting_for === "observations" ? "" : waiting;
    return [`The feed is silent: no usable observation for ${lasting(Math.floor(frame.silent_for))}. Estimates are only predictions.${lack}`];
  }
  if (waiting) return [`Estimates are predictions.${waiting}`];
  const recent = seen.samples.slice(-BEHIND_STEPS);
  const isBehind = recent.length === BEHIND_STEPS && recent.every(({ status }) => status === "predicted");
  return [isBehind ? "No results are arriving by their deadline, so estimates are predictions from older data." : ""];
}

function showBanner(text, isCalm = false, isStale = false) {
  const banner = byId("banner");
  setText(banner, text);
  banner.hidden = !text;
  banner.classList.toggle("calm", isCalm);
  document.body.classList.toggle("stale", isStale);
}

// Rounded down, so that 100% means all.
const share = (part, all) => (all && part !== undefined ? `${Math.floor((1000 * part) / all) / 10}%` : "–");

function drawHeader({ steps, workers, ...frame }) {
  const date = frame.time_format === "date" && new Date(1000 * frame.time).toJSON();
  const facts = [
    frame.scheme && `scheme ${frame.scheme}`,
    frame.dt && `an estimate every ${seconds(frame.dt)}`,
    frame.step !== null && `step ${whole(frame.step)}`,
    date && `${date.slice(0, 19).replace("T", " ")} UTC`,
  ];
  setText(byId("run"), facts.filter(Boolean).join(" · ") || "No run yet");
  setText(byId("count-label"), seen.isFleet ? "Vehicles" : "States");
  setText(byId("count"), seen.count === null ? "–" : whole(seen.count));
  setText(byId("on-time"), share(frame.on_time === null ? undefined : (steps.on_time ?? 0), steps.steps));
  setText(byId("complete"), share(steps.complete ?? 0, steps.steps));
  setText(byId("live"), `${workers.filter(({ state }) => state === "live").length} of ${workers.length}`);
}

function take(frame) {
  if (frame.run !== seen.run) {
    Object.assign(seen, { run: frame.run, step: -1, samples: [], fleet: null, count: null });
    map.clear();
    table.clear();
  }
  seen.step = Math.max(seen.step, frame.step ?? -1);
  seen.samples = [...seen.samples, ...frame.history].slice(-WINDOW);
  if (frame.fleet) {
    Object.assign(seen, { fleet: frame.fleet, count: frame.fleet.ids.length, isFleet: true });
    map.update(frame.fleet);
  } else if (frame.states.length) {
    Object.assign(seen, { count: frame.states.length, isFleet: false });
    table.update(frame.step, frame.states);
  }
}

function drawPanels(frame) {
  const [text, isCalm] = notice(frame);
  showBanner(text, isCalm, frame.feed === "lost" || frame.feed === "stalled");
  byId("fleet").hidden = byId("roster").hidden = byId("safety").hidden = !seen.isFleet;
  byId("model").hidden = seen.isFleet;
  drawHeader(frame);
  drawWorkers(frame, seen.samples);
  drawCharts(seen.samples, frame.dt ?? 1, seen.isFleet);
  drawLeftOut(frame);
  if (!seen.isFleet) return table.draw(frame.dt);
  const follow = (id) => map.follow(id);
  drawWarnings(seen.fleet ?? { warnings: [], warning_count: 0 }, follow);
  drawVehicles(frame, map.vehicles, follow);
  map.baseMap.show(frame.attribution);
}

async function fetchFrame() {
  try {
    const query = new URLSearchParams({ run: seen.run ?? "", after: seen.step });
    const reply = await fetch(`api/frame?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return reply.ok ? await reply.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const start = performance.now();
  const frame = await fetchFrame();
  const period = frame ? Math.max(FRAME_MS, seen.count / VEHICLES_PER_MS) : 1000;
  // Animation frames do not fire in a hidden tab, which then costs the dashboard nothing.
  setTimeout(() => requestAnimationFrame(poll), start + period - 8 - performance.now());
  if (!frame) return showBanner("The feed has stopped: the dashboard does not answer. Trying again…", false, true);
  take(frame);
  if (start - seen.panelsAt >= PANEL_MS) {
    seen.panelsAt = start;
    drawPanels(frame);
  }
}

poll();
