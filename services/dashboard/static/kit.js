// Small helpers for text, elements and canvases. Text from the feed only ever becomes text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rows are reused, because a click is lost if its target is replaced while the button is down.
export function resize(parent, count, make) {
  while (parent.children.length > count) parent.lastChild.remove();
  while (parent.children.length < count) parent.append(make());
  return parent.children;
}

export const whole = (value) => value.toLocaleString("en-US");
export const digits = (value, count = 2) => String(Number(value.toPrecision(count)));
export const metres = (value) => (value >= 1000 ? `${digits(value / 1000)} km` : `${digits(value)} m`);
export const seconds = (value) =>
  value && Math.abs(value) < 1 ? `${digits(value * 1000, 3)} ms` : `${digits(value, 3)} s`;

export function lasting(value) {
  const units = [[31557600, "years"], [86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => value >= 2 * size) ?? [1, "s"];
  return `${value < 10 * size ? digits(value / size) : Math.round(value / size)} ${unit}`;
}

// The least of 1, 2 and 5 times a power of ten that is at least `value`.
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => power * factor >= value) ?? 10);
}

export function quantile(values, share) {
  return Float64Array.from(values).sort()[Math.round(share * (values.length - 1))];
}

export const colours = {};
export const scheme = matchMedia("(prefers-color-scheme: dark)");

function readColours() {
  const style = getComputedStyle(document.documentElement);
  for (const name of ["card", "line", "grid", "text", "muted", "estimate", "fix", "good", "late", "bad"]) {
    colours[name] = style.getPropertyValue(`--${name}`).trim();
  }
}
readColours();
scheme.addEventListener("change", readColours);

// A cleared drawing context that is sharp on any screen and measures in CSS pixels.
export function surface(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const ratio = Math.min(devicePixelRatio, 2);
  const [across, down] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== across || canvas.height !== down) [canvas.width, canvas.height] = [across, down];
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = '11px system-ui, "Liberation Sans", sans-serif';
  return { pen, width, height };
}

// Everything that `trace` adds is one path, which is what keeps a thousand vehicles cheap.
export function paint(pen, { stroke, fill, width = 1, dash = [], alpha = 1 }, trace) {
  pen.save();
  pen.beginPath();
  trace();
  pen.globalAlpha = alpha;
  if (fill) {
    pen.fillStyle = colours[fill];
    pen.fill();
  }
  if (stroke) {
    Object.assign(pen, { strokeStyle: colours[stroke], lineWidth: width, lineJoin: "bevel" });
    pen.setLineDash(dash);
    pen.stroke();
  }
  pen.restore();
}

export function line(pen, x0, y0, x1, y1) {
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
}

export function write(pen, text, x, y, colour = "muted", align = "left") {
  Object.assign(pen, { fillStyle: colours[colour], textAlign: align, textBaseline: "middle" });
  pen.fillText(text, x, y);
}

// Entries are [draw, label, value]; `draw(pen)` paints the 18 by 14 symbol with the code that paints the data.
export function legend(list, entries) {
  const make = () => element("li", {}, element("canvas"), element("span"), element("b"));
  const items = resize(list, entries.length, make);
  entries.forEach(([draw, label, value = ""], at) => {
    const [symbol, name, figure] = items[at].children;
    if (name.textContent !== label || symbol.ink !== colours.text) draw(surface(symbol, 18, 14).pen);
    symbol.ink = colours.text;
    setText(name, label);
    setText(figure, value);
  });
}
