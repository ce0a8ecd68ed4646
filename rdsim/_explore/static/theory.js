// The dispersion relation, the equilibria and the Turing map.

import { BLUE, Chart, MARGINS, ORANGE, valueAt } from "charts";
import { send } from "connection";
import { $, element, format, shares, showNotes, typedNumber } from "dom";
import { parameterValue, setParameters } from "parameters";

const CURVE_COLOURS = [BLUE, ORANGE, "#009e73", "#cc79a7"];
// A new axis of the map reaches this factor above and below the present value.
const REACH = 5;
let theory = { notes: [] }, map = { notes: [] }, marked = "";

export function drawTheory(given = theory) {
  const { curves, range, regimes = [], equilibria = [], species = [], notes } = (theory = given);
  const described = regimes.map(([regime, wavelength]) => regime + (wavelength ? `, wavelength ${format(wavelength, 3)}` : ""));
  $("regime").textContent = [...new Set(described)].join("; ");
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, typeof cell === "string" ? cell : format(cell))));
  const rows = equilibria.map((cells) => row("td", cells));
  $("equilibria").classList.toggle("pending", Boolean(theory.pending));
  if (!theory.pending) {
    $("equilibria").replaceChildren(...(rows.length ? [row("th", [...species, "equilibrium"]), ...rows] : []));
    showNotes($("theory-notes"), notes);
  }
  $("dispersion").hidden = !curves;
  if (!curves) return;
  const [low, high] = range[0] < range[1] ? range : [-1, 1], reach = curves[0].k.at(-1);
  const chart = new Chart($("dispersion"), { name: "wavenumber k", low: 0, high: reach }, { name: "growth rate", low, high });
  dispatchEvent(new CustomEvent("rdsim-theory", { detail: theory }));
  chart.line([0, reach], [0, 0], "#8a949d", 1);
  curves.forEach(({ k, growth }, index) => chart.line(k, growth, CURVE_COLOURS[index], 2));
}

export function drawMap(given = map) {
  // While a new map is computed, the old one stays, faded.
  map = given.pending ? { ...map, pending: true, notes: ["Computing…"] } : given;
  const { axes, codes, legend = {}, notes } = map;
  $("map").classList.toggle("pending", Boolean(map.pending));
  showNotes($("map-notes"), notes);
  $("map-legend").replaceChildren(...Object.values(legend).map(([label, colour]) => {
    const swatch = element("i");
    swatch.style.background = colour;
    return element("span", {}, swatch, label);
  }));
  $("map").hidden = !axes;
  if (!axes) return;
  const chart = new Chart($("map"), ...axes), [width, height] = [chart.width, chart.height].map((side) => side / codes.length);
  codes.forEach((row, down) => row.forEach((code, across) => {
    chart.pen.fillStyle = legend[code][1];
    chart.pen.fillRect(Math.floor(chart.left + across * width), Math.floor(chart.top + down * height), Math.ceil(width), Math.ceil(height));
  }));
  chart.dot(...axes.map(({ name }) => parameterValue(name)), "#111");
}

export function moveMark() {
  const now = map.axes?.map(({ name }) => parameterValue(name)).join();
  if (now !== marked) drawMap();
  marked = now;
}

function axisChooser(names, direction, onChange) {
  const choice = element("select", { ariaLabel: `Parameter ${direction}` }, element("option", { value: "" }, `${direction}…`));
  choice.append(...names.map((name) => element("option", {}, name)));
  const ends = ["Lower", "Upper"].map((end) => element("input", { type: "text", ariaLabel: `${end} end ${direction}`, onchange: onChange }));
  const logarithmic = element("input", { type: "checkbox", onchange: onChange });
  choice.onchange = () => {
    const value = parameterValue(choice.value) ?? 0;
    const range = value > 0 ? [value / REACH, value * REACH] : [3 * value, -value || 1];
    ends.forEach((input, index) => (input.value = format(range[index])));
    logarithmic.checked = value > 0;
    onChange();
  };
  const read = () => choice.value && { name: choice.value, low: typedNumber(ends[0]), high: typedNumber(ends[1]), logarithmic: logarithmic.checked };
  return { row: element("div", {}, choice, ends[0], "to", ends[1], element("label", {}, logarithmic, "log")), read };
}

export function showMapChoices(model) {
  const ask = () => {
    const axes = choosers.map(({ read }) => read()), complete = axes.every((axis) => axis && !Number.isNaN(axis.low + axis.high));
    send("map", { axes: complete ? axes : null });
  };
  const choosers = ["across", "upwards"].map((direction) => axisChooser(Object.keys(model.parameters), direction, ask));
  $("regimes").hidden = Object.keys(model.parameters).length < 2;
  $("map-axes").replaceChildren(...choosers.map(({ row }) => row));
}

$("map").onclick = (event) => {
  const at = shares(event, $("map"), MARGINS);
  setParameters(Object.fromEntries(map.axes.map((axis, index) => [axis.name, Number(valueAt(axis, at[index]).toPrecision(4))])));
};
