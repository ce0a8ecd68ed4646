// The state of each species, with its scale and the brush; and the time series.

import { BLUE, Chart, MARGINS, ORANGE, fraction, fresh, padded, spanning } from "charts";
import { send } from "connection";
import { $, element, format, setText, setValue, shares, typedNumber } from "dom";

const OUTSIDE = [222, 222, 222, 255];
// A line's past is shown for this many frames, at up to this many points.
const PAST = { rows: 170, points: 400 };
// A map is at most this many pixels tall. With fewer cells than the second number along a side, it is not smoothed.
const TALLEST = 470, COARSE = 64;
// A held brush paints again after this many milliseconds. Charts of the past, which change slowly, after the second.
const STROKE = 50, SLOW_REDRAW = 120;

const tables = {}, pictures = new WeakMap();
let model, views = [], layout = "", latest, slowDrawnAt = 0;

export function setColours(encoded) {
  for (const [name, text] of Object.entries(encoded)) {
    const bytes = [...atob(text)].map((letter) => letter.charCodeAt(0));
    tables[name] = new Uint32Array(Uint8Array.from([...bytes, ...OUTSIDE]).buffer);
  }
  $("colours").replaceChildren(...Object.keys(tables).map((name) => element("option", {}, name)));
}

function paintLevels(canvas, levels, width, height) {
  if (canvas.width !== width || canvas.height !== height) [canvas.width, canvas.height] = [width, height];
  if (pictures.get(canvas)?.data.length !== 4 * levels.length || pictures.get(canvas).width !== width) {
    pictures.set(canvas, new ImageData(width, height));
  }
  const table = tables[$("colours").value], picture = pictures.get(canvas), pixels = new Uint32Array(picture.data.buffer);
  for (let index = 0; index < pixels.length; index++) pixels[index] = table[levels[index]];
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

const tool = () => document.querySelector("[name=tool]:checked").value;

function attachBrush(canvas, species, margins) {
  let at, timer;
  const stroke = () => {
    const amount = Number($("strength").value) * (tool() === "add" ? 1 : -1);
    send("paint", { species, at, radius: Number($("radius").value), amount });
  };
  canvas.onpointerdown = (event) => {
    at = shares(event, canvas, margins);
    if (tool() === "probe") return send("probe", { at });
    canvas.setPointerCapture(event.pointerId);
    stroke();
    clearInterval(timer);
    timer = setInterval(() => (canvas.isConnected ? stroke() : clearInterval(timer)), STROKE);
  };
  canvas.onpointermove = (event) => (at = shares(event, canvas, margins));
  canvas.onlostpointercapture = () => clearInterval(timer);
}

class View {
  constructor(species) {
    const { kind } = model.habitat, isChart = kind === "line" || kind === "point";
    this.name = model.species[species];
    [this.canvas, this.bar, this.streak, this.series] = ["", "", "streak", "chart"].map((className) => element("canvas", { className }));
    this.ends = ["Lower", "Upper"].map((end) => element("input", { type: "text", ariaLabel: `${end} limit of ${this.name}` }));
    this.mark = element("span", { className: "mark", hidden: true });
    this.picture = element("div", { className: "picture" }, this.canvas, this.mark);
    this.where = element("span", { className: "quiet" });
    this.past = [];
    const caption = element("figcaption", {}, element("b", {}, this.name), this.where);
    const scale = element("div", { className: "scale" }, this.ends[0], this.bar, this.ends[1]);
    this.figure = element("figure", {}, caption, this.picture, ...(kind === "line" ? [this.streak] : []), scale);
    this.bar.style.visibility = kind === "point" ? "hidden" : "";
    attachBrush(this.canvas, species, isChart ? MARGINS : undefined);
    for (const input of this.ends) {
      input.onchange = () => {
        const [low, high] = this.ends.map(typedNumber);
        if (!Number.isNaN(low + high)) send("limits", { species, low, high });
      };
    }
  }

  map(frame, panel) {
    const [height, width] = frame.shape, [across, up] = frame.axes.map(([, low, high]) => high - low);
    const aspect = Math.min(Math.max(across / up, 0.1), 20);
    Object.assign(this.picture.style, { aspectRatio: aspect, maxWidth: `${TALLEST * aspect}px` });
    this.canvas.classList.toggle("coarse", Math.min(width, height) < COARSE);
    paintLevels(this.canvas, panel.values, width, height);
    const ranges = frame.axes.map(([name, low, high]) => `${name} ${format(low)} to ${format(high)}`);
    setText(this.where, [...ranges, frame.slice].filter(Boolean).join(", "));
  }

  graph(frame, panel) {
    Object.assign(this.picture.style, { aspectRatio: 1, maxWidth: `${TALLEST}px` });
    const { pen, width } = fresh(this.canvas), { places, edges } = model.habitat;
    const spot = (patch) => [places[patch][0] * width, (1 - places[patch][1]) * width];
    const bytes = new Uint8Array(tables[$("colours").value].buffer);
    pen.beginPath();
    for (const [from, to] of edges) {
      pen.moveTo(...spot(from));
      pen.lineTo(...spot(to));
    }
    Object.assign(pen, { strokeStyle: "#a8b1b9", lineWidth: 1 }).stroke();
    panel.values.forEach((level, patch) => {
      pen.beginPath();
      pen.arc(...spot(patch), width * Math.min(0.07, 0.22 / Math.sqrt(places.length)), 0, 2 * Math.PI);
      pen.fillStyle = `rgb(${bytes.subarray(4 * level, 4 * level + 3).join()})`;
      pen.fill();
    });
  }

  point(frame, panel) {
    new Chart(this.canvas, { ...spanning([frame.times]), name: "t" }, padded(panel)).line(frame.times, panel.means, BLUE);
    setText(this.where, format(panel.means.at(-1), 6));
  }

  line(frame, panel, slowToo) {
    const [name, low, high] = frame.axes[0], { values } = panel, chart = new Chart(this.canvas, { name, low, high }, padded(panel));
    chart.line(values.map((_, index) => low + ((high - low) * (index + 0.5)) / values.length), values, BLUE);
    if (frame.probe) chart.line(Array(2).fill(low + (high - low) * frame.probe.at[0]), [chart.y.low, chart.y.high], ORANGE, 1);
    const points = Math.min(values.length, PAST.points);
    const row = Float32Array.from({ length: points }, (_, index) => values[Math.floor((index * values.length) / points)]);
    this.past = [{ t: frame.t, row }, ...this.past.filter(({ t }) => t < frame.t)].slice(0, PAST.rows);
    if (!slowToo) return;
    const top = tables[$("colours").value].length - 2, levels = new Uint8Array(points * PAST.rows).fill(top + 1);
    this.past.forEach(({ row }, age) => row.forEach((value, index) => {
      if (!Number.isNaN(value)) levels[age * points + index] = Math.min(Math.max(fraction(panel, value), 0), 1) * top;
    }));
    paintLevels(this.streak, levels, points, PAST.rows);
    setText(this.where, `below: back to t = ${format(this.past.at(-1).t)}`);
  }

  draw(frame, panel, slowToo) {
    const { kind } = model.habitat, marked = frame.probe && (kind === "map" || kind === "graph");
    this[kind](frame, panel, slowToo);
    this.mark.hidden = !marked;
    if (marked) Object.assign(this.mark.style, { left: `${100 * frame.probe.at[0]}%`, top: `${100 - 100 * frame.probe.at[1]}%` });
    if (!slowToo) return;
    // A narrow range needs more digits, for its ends to differ.
    const digits = Math.min(3 + Math.max(Math.round(Math.log10(Math.abs(panel.high) / (panel.high - panel.low))), 0), 12);
    [panel.low, panel.high].forEach((end, index) => setValue(this.ends[index], format(end, digits)));
    const count = tables[$("colours").value].length - 1;
    paintLevels(this.bar, Uint8Array.from({ length: count }, (_, level) => level), count, 1);
    if (kind === "point") return;
    const values = { ...padded(spanning([panel.means, panel.probed], panel.logarithmic)), name: this.name };
    const chart = new Chart(this.series, { ...spanning([frame.times]), name: "t" }, values);
    chart.line(frame.times, panel.means, BLUE);
    chart.line(frame.times, panel.probed, ORANGE);
  }
}

function drawPhasePlane([first, second]) {
  const [x, y] = [first, second].map((panel) => ({ ...padded(panel), name: model.species[panel.species] }));
  const chart = new Chart($("phase"), x, y);
  chart.line(first.means, second.means, BLUE);
  chart.dot(first.means.at(-1), second.means.at(-1), ORANGE);
}

export function showModel(given) {
  [model, layout, latest] = [given, "", undefined];
  $("panels").className = model.habitat.kind;
}

// Returns whether the parts that change slowly were drawn too. Text is one, since it makes the browser lay out the page.
export function drawFrame(frame = latest) {
  if (!frame) return false;
  const isODE = model.habitat.kind === "point", shown = frame.panels.map(({ species }) => species);
  const slowToo = frame.paused || layout !== shown.join() || performance.now() - slowDrawnAt > SLOW_REDRAW;
  if (layout !== shown.join()) {
    [layout, views] = [shown.join(), shown.map((species) => new View(species))];
    $("panels").replaceChildren(...views.map(({ figure }) => figure));
    $("series").replaceChildren(...(isODE ? [element("canvas", { id: "phase" })] : views.map(({ series }) => series)));
    $("history").hidden = isODE && shown.length < 2;
  }
  [latest, slowDrawnAt] = [frame, slowToo ? performance.now() : slowDrawnAt];
  views.forEach((view, index) => view.draw(frame, frame.panels[index], slowToo));
  if (isODE && shown.length > 1) drawPhasePlane(frame.panels);
  const probed = frame.probe ? `and at ${frame.probe.label} (orange)` : "– probe a point to add it";
  setText($("series-title"), isODE ? "Phase plane" : `Means over time (blue) ${probed}`);
  return slowToo;
}

$("tools").onchange = () => document.body.classList.toggle("painting", tool() !== "probe");
$("colours").onchange = () => drawFrame();
