// The strip of workers against steps, and the demo's buttons. Marks differ in shape as well as in colour.

import { byId, element, legend, line, paint, setText, surface } from "./kit.js";

const CELL = 6; // pixels per step
const MARKS = {
  a: { ink: { fill: "good" }, trace: (pen, x) => pen.rect(x, 0, CELL - 2, 14) },
  l: { ink: { fill: "late" }, trace: (pen, x) => pen.rect(x, 8, CELL - 2, 6) },
  m: {
    ink: { stroke: "bad", width: 1.2 },
    trace: (pen, x) => [line(pen, x, 4, x + 4, 10), line(pen, x, 10, x + 4, 4)],
  },
  g: { ink: { fill: "muted" }, trace: (pen, x) => pen.rect(x, 6, CELL, 1.5) },
  "-": { ink: { fill: "muted", alpha: 0.6 }, trace: (pen, x) => pen.rect(x + 1, 12, 2, 2) },
};
const LABELS = { a: "Answered", l: "Late", m: "Missing", g: "Gone", "-": "No task" };
const MEANINGS = { complete: "Complete", partial: "Partial: some data in", predicted: "Predicted: none in" };
const STATUS_MARKS = { complete: "a", partial: "l", predicted: "m" };

const rows = new Map();

function drawMarks(pen, letters, right) {
  for (const [letter, { ink, trace }] of Object.entries(MARKS)) {
    if (!letters.includes(letter)) continue;
    paint(pen, ink, () => {
      [...letters].forEach((each, at) => each === letter && trace(pen, right - (letters.length - at) * CELL));
    });
  }
}

async function press(action, worker) {
  let refusal = "";
  try {
    const request = { method: "POST", headers: { "Content-Type": "application/json" } };
    const reply = await fetch("api/control", { ...request, body: JSON.stringify({ action, worker }) });
    if (!reply.ok) refusal = (await reply.json()).error;
  } catch {
    refusal = "the dashboard does not answer";
  }
  setText(byId("refusal"), `Could not ${action}: ${refusal}.`);
  byId("refusal").hidden = !refusal;
}
byId("add").onclick = () => press("add");

function makeRow(name) {
  const freeze = element("button", { className: "freeze", title: "Pause this process, or let it go on" });
  const kill = element("button", { className: "kill", title: "End this process at once" }, "Kill");
  freeze.onclick = () => press(freeze.textContent.toLowerCase(), name);
  kill.onclick = () => press("kill", name);
  const parts = {
    label: element("span", { className: "name", title: name }),
    strip: element("canvas", { role: "img", ariaLabel: `Recent answers of ${name}` }),
    state: element("span", { className: "state" }),
  };
  const buttons = element("span", { className: "buttons" }, freeze, kill);
  const row = element("div", { className: "worker" }, ...Object.values(parts), buttons);
  row.dataset.name = name;
  return { row, freeze, kill, ...parts };
}

// Names are HOST-WORD-WORDNN-PID. The words are shown, with the number where two workers share them.
function shortNames(names) {
  const parts = names.map((name) => name.match(/-([a-z]+-[a-z]+)(\d\d)-\d+$/));
  const isShared = (words) => parts.filter((each) => each?.[1] === words).length > 1;
  return parts.map((each, at) => (each ? each[1] + (isShared(each[1]) ? each[2] : "") : names[at]));
}

function tolerance(live, spare) {
  if (live < 2) return live ? "The last worker is doing all the work." : "No worker is live.";
  const unnoticed = `Can lose ${spare} more with no incomplete step`;
  if (spare >= live - 1) return `${unnoticed}.`;
  return `${spare ? `${unnoticed}, or` : "Can lose"} up to ${live - 1} with a brief catch-up.`;
}

function drawPublished(frame, samples) {
  const row = byId("published");
  const { pen, width } = surface(row.querySelector("canvas"));
  const statuses = new Map(samples.map(({ step, status }) => [step, status]));
  const count = Math.floor(width / CELL);
  const steps = Array.from({ length: count }, (_, at) => frame.workers_step - count + 1 + at);
  drawMarks(pen, steps.map((step) => STATUS_MARKS[statuses.get(step)] ?? " ").join(""), width);
  row.dataset.state = statuses.get(frame.workers_step) ?? "";
  setText(row.querySelector(".state"), row.dataset.state);
  return width;
}

export function drawWorkers(frame, samples) {
  const stopped = new Map(Object.entries(frame.stopped ?? {}));
  const workers = new Map(frame.workers.map((worker) => [worker.name, worker]));
  // The cluster forgets a worker that stays frozen, but it must still be possible to thaw it.
  for (const [name, action] of stopped) {
    if (action === "freeze" && !workers.has(name)) workers.set(name, { name, state: "gone", answers: "" });
  }
  byId("cluster").classList.toggle("controlled", Boolean(frame.stopped));
  byId("add").hidden = !frame.stopped;
  for (const [name, { row }] of rows) {
    if (!workers.has(name) && rows.delete(name)) row.remove();
  }
  const width = drawPublished(frame, samples);
  const labels = shortNames([...workers.keys()]);
  [...workers.values()].forEach(({ name, state, answers }, at) => {
    if (!rows.has(name)) byId("workers").append(rows.set(name, makeRow(name)).get(name).row);
    const parts = rows.get(name);
    const isFrozen = stopped.get(name) === "freeze";
    parts.row.dataset.state = state;
    setText(parts.label, labels[at]);
    setText(parts.state, isFrozen ? "frozen" : state);
    setText(parts.freeze, isFrozen ? "Thaw" : "Freeze");
    parts.freeze.disabled = parts.kill.disabled = stopped.get(name) === "kill" || (state === "gone" && !isFrozen);
    drawMarks(surface(parts.strip, width, 14).pen, answers.slice(-Math.floor(width / CELL)), width);
  });
  const live = frame.workers.filter(({ state }) => state === "live").length;
  const isCentral = frame.scheme === "central";
  setText(byId("spare"), isCentral ? "The central scheme uses no workers." : tolerance(live, frame.spare));
  const symbol = (letter) => (pen) => drawMarks(pen, letter.repeat(2), 16);
  legend(byId("strip-legend"), Object.entries(LABELS).map(([letter, label]) => [symbol(letter), label]));
  legend(byId("status-legend"), Object.entries(STATUS_MARKS).map(([status, letter]) => [symbol(letter), MEANINGS[status]]));
}
