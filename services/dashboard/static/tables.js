// The list of collision warnings, and the states of a general model.

import { WINDOW, drawChart } from "./charts.js";
import { byId, digits, element, resize, setText, whole } from "./kit.js";

const MOST_WARNINGS = 20;

export function row(onChoose, ...cells) {
  const button = element("button", { className: "link" });
  // Read when pressed: by the time of the click, the row may show something else.
  button.onpointerdown = () => (button.pressed = button.value);
  button.onclick = (event) => onChoose(event.detail ? button.pressed : button.value);
  return element("tr", {}, ...[[button], ...cells].map((content) => element("td", {}, ...content)));
}

export function drawWarnings({ warnings, warning_count: count }, onChoose) {
  const shown = warnings.slice(0, MOST_WARNINGS);
  const risk = () => [element("span", { className: "bar" }), element("span", { className: "risk" })];
  const rows = resize(byId("warnings"), shown.length, () => row(onChoose, risk(), [], []));
  shown.forEach(({ first, second, probability, distance, time_to_closest: time }, at) => {
    const [pair, chance, closest, when] = rows[at].children;
    pair.firstChild.value = first;
    setText(pair.firstChild, `${first} and ${second}`);
    chance.firstChild.style.width = `${50 * probability}px`;
    setText(chance.lastChild, probability > 0.99 ? ">99%" : `${Math.round(100 * probability)}%`);
    setText(closest, `${distance?.toFixed(1)} m`);
    setText(when, time < 0.05 ? "now" : `${time?.toFixed(1)} s`);
  });
  byId("warning-table").hidden = !count;
  const more = count > shown.length ? `, the likeliest ${shown.length} listed` : "";
  setText(byId("warning-count"), count ? `${whole(count)} active${more}` : "");
  const quiet = count === null ? "Warnings are off in this run." : "No pair is likely to pass too close.";
  setText(byId("no-warnings"), count ? "" : quiet);
}

export class StateTable {
  #history = [];
  #chosen = 0;

  clear() {
    [this.#history, this.#chosen] = [[], 0];
  }

  update(step, states) {
    if (this.#history.push({ step, states }) > WINDOW) this.#history.shift();
  }

  draw(dt) {
    const states = this.#history.at(-1)?.states;
    if (!states) return;
    const choose = (at) => (this.#chosen = Number(at));
    const rows = resize(byId("states"), states.length, () => row(choose, [], []));
    states.forEach(({ name, value, sigma }, at) => {
      const [label, estimate, spread] = rows[at].children;
      Object.assign(label.firstChild, { value: at, ariaPressed: at === this.#chosen });
      setText(label.firstChild, name);
      setText(estimate, value === null ? "–" : digits(value, 6));
      setText(spread, sigma === null ? "–" : digits(sigma, 3));
    });
    this.#plot(states[this.#chosen].name, dt);
  }

  #plot(name, dt) {
    const samples = this.#history.map(({ step, states }) => {
      const { value, sigma } = states[this.#chosen];
      return { step, value, low: value - 1.96 * sigma, high: value + 1.96 * sigma };
    });
    // Scaled by the latest interval, since the first ones may be as wide as the prior.
    const values = [...samples.map(({ value }) => value), samples.at(-1).low, samples.at(-1).high];
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const room = 0.1 * (most - least) || 1;
    const edge = { stroke: "muted", dash: [4, 3] };
    const lines = [
      { key: "value", label: name, ink: { stroke: "estimate", width: 2 } },
      { key: "low", label: "95% interval", ink: edge },
      { key: "high", ink: edge },
    ];
    const format = (value) => digits(value, 4);
    drawChart(byId("state-chart"), samples, lines, { range: [least - room, most + room], format, dt });
  }
}
