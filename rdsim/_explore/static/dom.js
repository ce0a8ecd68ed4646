// Small helpers for the page. Text only ever enters it as text, apart from the server's own MathML.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Writing the same text again would make the browser lay the page out again.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// A field that is being typed in is left alone.
export function setValue(input, value) {
  if (document.activeElement !== input && input.value !== value) {
    input.value = value;
    input.ariaInvalid = "false";
  }
}

export function showNotes(target, notes) {
  target.replaceChildren(...notes.map((note) => element("p", {}, note)));
}

export function format(value, digits = 4) {
  if (value === null || !Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential().replace("e+", "e") : String(rounded);
}

// Gives NaN, and marks the field, if it holds no number.
export function typedNumber(input) {
  const text = input.value.trim().replace("−", "-"), value = text ? Number(text) : NaN;
  input.ariaInvalid = String(!Number.isFinite(value));
  return Number.isFinite(value) ? value : NaN;
}

// Shares of an element's width and height, from its lower left corner.
export function shares(event, target, margins = { left: 0, right: 0, top: 0, bottom: 0 }) {
  const box = target.getBoundingClientRect(), clamp = (share) => Math.min(Math.max(share, 0), 1);
  return [
    clamp((event.clientX - box.left - margins.left) / (box.width - margins.left - margins.right)),
    clamp((box.bottom - margins.bottom - event.clientY) / (box.height - margins.top - margins.bottom)),
  ];
}
