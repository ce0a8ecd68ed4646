// Axes and curves on a canvas. An axis is { low, high, logarithmic, name }.

import { format } from "dom";

export const MARGINS = { left: 50, right: 10, top: 8, bottom: 32 };
export const BLUE = "#1f5f9f", ORANGE = "#d55e00";
// A range below this share of its size is rounding, and is not magnified.
const FLAT = 1e-9;
// Ticks are about this many pixels apart.
const TICK_GAP = { x: 70, y: 38 };

export function fraction({ low, high, logarithmic }, value) {
  return logarithmic ? Math.log(Math.max(value, 0) / low) / Math.log(high / low) : (value - low) / (high - low);
}

export function valueAt({ low, high, logarithmic }, share) {
  return logarithmic ? low * (high / low) ** share : low + share * (high - low);
}

export function padded(axis, share = 0.05) {
  return { ...axis, low: valueAt(axis, -share), high: valueAt(axis, 1 + share) };
}

export function spanning(arrays, logarithmic = false) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) {
    for (const value of values) {
      if (Number.isFinite(value) && (value > 0 || !logarithmic)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (low > high) return { low: 0, high: 1 };
  const size = Math.max(-low, high), margin = high - low > FLAT * size ? 0 : 0.05 * size || 1;
  return { low: low - margin, high: high + margin, logarithmic };
}

function ticks({ low, high, logarithmic }, count) {
  if (logarithmic && high > 10 * low) {
    const powers = ticks({ low: Math.log10(low), high: Math.log10(high) }, count + 2).filter(Number.isInteger);
    const first = Math.floor(Math.log10(low)), steps = [1, 3, 10, 30, 100, 300, 1000, 3000];
    if (high < 300 * low) return steps.map((step) => step * 10 ** first).filter((tick) => tick >= low && tick <= high);
    return powers.map((power) => 10 ** power);
  }
  const rough = (high - low) / count, decade = 10 ** Math.floor(Math.log10(rough));
  const gap = decade * [1, 2, 5, 10].find((step) => step * decade >= 0.8 * rough), first = Math.ceil(low / gap);
  return Array.from({ length: Math.floor(high / gap) - first + 1 || 0 }, (_, index) => (first + index) * gap);
}

// Clears the canvas, and matches its pixels to those of the screen.
export function fresh(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas, pen = canvas.getContext("2d");
  const [across, up] = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== up) [canvas.width, canvas.height] = [across, up];
  pen.resetTransform();
  pen.clearRect(0, 0, across, up);
  pen.scale(devicePixelRatio, devicePixelRatio);
  return { pen, width, height };
}

export class Chart {
  constructor(canvas, x, y) {
    const { pen, width, height } = fresh(canvas), { left, right, top, bottom } = MARGINS;
    Object.assign(this, { pen, x, y, left, top, width: width - left - right, height: height - top - bottom });
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#56616b", strokeStyle: "#bcc5cd", lineWidth: 1 });
    pen.strokeRect(left - 0.5, top - 0.5, this.width + 1, this.height + 1);
    Object.assign(pen, { textAlign: "center", textBaseline: "top" });
    for (const tick of ticks(x, Math.max(this.width / TICK_GAP.x, 2))) {
      pen.fillText(format(tick, 7), this.across(tick), top + this.height + 4);
    }
    pen.fillText(x.name, left + this.width / 2, height - 13);
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const tick of ticks(y, Math.max(this.height / TICK_GAP.y, 2))) {
      pen.fillText(format(tick, 7), left - 4, this.up(tick), left - 16);
    }
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.textAlign = "center";
    pen.fillText(y.name ?? "", -top - this.height / 2, 6);
    pen.restore();
  }

  across(value) {
    return this.left + this.width * fraction(this.x, value);
  }

  // Values far outside are brought nearer, since a canvas cannot draw to infinity.
  up(value) {
    return this.top + this.height * (1 - Math.min(Math.max(fraction(this.y, value), -50), 50));
  }

  // The curve breaks wherever a value is missing.
  line(xs, ys, colour, width = 1.6) {
    const { pen } = this;
    pen.save();
    pen.beginPath();
    pen.rect(this.left, this.top, this.width, this.height);
    pen.clip();
    pen.beginPath();
    ys.forEach((y, index) => {
      if (Number.isFinite(y)) pen[Number.isFinite(ys[index - 1]) ? "lineTo" : "moveTo"](this.across(xs[index]), this.up(y));
    });
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "bevel" }).stroke();
    pen.restore();
  }

  dot(x, y, colour) {
    if ([fraction(this.x, x), fraction(this.y, y)].some((share) => !(share >= 0 && share <= 1))) return;
    const { pen } = this;
    pen.beginPath();
    pen.arc(this.across(x), this.up(y), 5, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 2 }).fill();
    pen.stroke();
  }
}
