// A slider and a typed value for each parameter.

import { fraction, valueAt } from "charts";
import { send } from "connection";
import { $, element, format, setValue, typedNumber } from "dom";

// A slider reaches this factor above and below a positive value.
const REACH = 10;
// For this many milliseconds after a change, frames that are already on their way do not move the slider back.
const SETTLING = 400;
const knobs = new Map();

function around(value) {
  if (value > 0) return { low: value / REACH, high: value * REACH, logarithmic: true };
  return { low: 3 * value, high: -value || 1, logarithmic: false };
}

class Knob {
  constructor(name, value) {
    Object.assign(this, { range: around(value), changedAt: -Infinity });
    this.slider = element("input", { type: "range", min: 0, max: 1, step: 0.002, ariaLabel: `Slider of ${name}` });
    this.field = element("input", { type: "text", ariaLabel: `Value of ${name}` });
    this.slider.oninput = () => setParameters({ [name]: Number(valueAt(this.range, this.slider.valueAsNumber).toPrecision(4)) });
    this.field.onchange = () => {
      const typed = typedNumber(this.field);
      if (!Number.isNaN(typed)) setParameters({ [name]: typed });
    };
    this.show(value);
  }

  show(value) {
    if (value === this.value) return;
    const share = fraction(this.range, value);
    if (!(share > -0.001 && share < 1.001)) this.range = around(value);
    [this.value, this.slider.value] = [value, fraction(this.range, value)];
    setValue(this.field, format(value, 7));
  }
}

export const parameterValue = (name) => knobs.get(name)?.value;

export function setParameters(parameters) {
  for (const [name, value] of Object.entries(parameters)) {
    knobs.get(name).show(value);
    knobs.get(name).changedAt = performance.now();
  }
  send("set", { parameters });
}

// If the solver has refused a value, or has gone back, its own values return.
export function showValues(parameters) {
  for (const [name, knob] of knobs) {
    if (performance.now() - knob.changedAt > SETTLING) knob.show(parameters[name]);
  }
}

export function showParameters(model) {
  knobs.clear();
  const rows = model.entries.filter(({ table, name }) => table === "parameters" && Object.hasOwn(model.parameters, name));
  $("parameters").replaceChildren(...rows.flatMap(({ name, symbol }) => {
    const knob = new Knob(name, model.parameters[name]), label = element("span", { innerHTML: symbol, title: name });
    if (model.at_start.includes(name)) label.append(element("span", { className: "quiet" }, " at restart"));
    knobs.set(name, knob);
    return [label, knob.slider, knob.field];
  }));
  if (!rows.length) $("parameters").append(element("span", { className: "quiet" }, "This model has none."));
}
