// The list of vehicles with when each was last seen, and the rows left out by reason and by device.

import { byId, element, lasting, metres, resize, setText, whole } from "./kit.js";
import { row } from "./tables.js";

const MOST_ROWS = 200;
const QUIET_SECONDS = 10;

const byName = new Intl.Collator("en", { numeric: true }).compare;
const counted = (counts) => Object.entries(counts).map(([reason, n]) => `${whole(n)} ${reason.replaceAll("_", " ")}`);

function clockOf({ clock, offset }) {
  if (clock === "ok") return "";
  return clock === "stuck" ? "clock stuck" : `${lasting(Math.abs(offset))} ${clock}`;
}

function timeOf(frame, ago) {
  const moment = frame.time - ago;
  const date = (frame.time_format === "date" || moment > 1e9) && new Date(1000 * moment).toJSON();
  return date ? `${date.slice(0, 19).replace("T", " ")} UTC` : `at ${moment.toFixed(1)} s`;
}

// Those that have gone quiet come first, since in a large fleet they are the ones that are looked for.
export function drawVehicles(frame, vehicles, onChoose) {
  const gone = frame.forgotten.map(([id, time]) => ({ id, silence: frame.time - time, isGone: true }));
  const notices = new Map(Object.entries(frame.notices));
  const placed = new Set(vehicles.map(({ id }) => id));
  const unplaced = [...notices.keys()].filter((id) => !placed.has(id)).map((id) => ({ id, isGone: true }));
  const rank = ({ id, silence, isGone }) => (notices.has(id) || (!isGone && silence > QUIET_SECONDS) ? 0 : isGone ? 2 : 1);
  const all = [...vehicles, ...unplaced, ...gone.filter(({ id }) => !notices.has(id))];
  const shown = all.sort((a, b) => rank(a) - rank(b) || byName(a.id, b.id)).slice(0, MOST_ROWS);
  const rows = resize(byId("vehicles"), shown.length, () => row(onChoose, [], [], []));
  const sinceEstimate = frame.feed === "lost" || frame.feed === "stalled" ? frame.seconds_since_estimate : 0;
  shown.forEach(({ id, silence, isGone, vx, vy, major }, at) => {
    const [name, seen, speed, region] = rows[at].children;
    const ago = silence + sinceEstimate;
    rows[at].dataset.state = isGone ? "forgotten" : ago > QUIET_SECONDS ? "quiet" : "";
    Object.assign(name.firstChild, { value: id, title: id, disabled: Boolean(isGone) });
    setText(name.firstChild, id);
    const notice = notices.get(id); // a few words, a colon and the reason
    const when = silence === undefined ? "–" : ago < 1 ? "now" : `${lasting(Math.floor(ago))} ago`;
    setText(seen, notice?.split(":")[0] ?? when);
    seen.title = notice ?? (silence === undefined ? "" : timeOf(frame, silence));
    seen.className = notice ? "fault" : "";
    setText(speed, isGone ? "" : `${Math.hypot(vx, vy).toFixed(1)} m/s`);
    setText(region, !isGone ? `±${metres(major)}` : notice ? "" : "forgotten");
  });
  setText(byId("vehicle-count"), all.length > shown.length ? `${shown.length} of ${whole(all.length)} listed` : "");
}

export function drawLeftOut({ observations, sources, more_sources: more }) {
  const { read = 0, used, pending, ...reasons } = observations;
  const total = Object.values(reasons).reduce((sum, count) => sum + count, 0);
  setText(byId("left-out-count"), `${total ? whole(total) : "none"} of ${whole(read)} rows${total ? ":" : ""}`);
  setText(byId("reasons"), counted(reasons).join(", "));
  const listed = Object.entries(sources).sort(([a], [b]) => byName(a, b));
  const make = () => element("li", {}, element("b"), element("span", { className: "fault" }), element("small"));
  const items = resize(byId("sources"), listed.length, make);
  listed.forEach(([id, source], at) => {
    const [name, fault, advice] = items[at].children;
    const saved = counted({ corrected: source.corrected, "used though overdue": source.overdue });
    const facts = [clockOf(source), ...counted(source.left_out), ...saved.filter((text) => !text.startsWith("0 "))];
    setText(name, id);
    setText(fault, facts.filter(Boolean).join(" · "));
    setText(advice, source.advice);
  });
  const nobody = listed.length ? "" : "No device has a wrong clock or rows left out.";
  setText(byId("no-sources"), more ? `And ${whole(more)} more devices.` : nobody);
}
