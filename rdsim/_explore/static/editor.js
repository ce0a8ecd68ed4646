// The typeset equations, each of which opens as text. An error appears under the entry that it names.

import { send } from "connection";
import { $, element } from "dom";
import { parameterValue } from "parameters";

const HEADINGS = { equations: "", constraints: "subject to", definitions: "where", parameters: "with", initial: "starting from" };
let model, rows = [];

class Row {
  constructor({ table, name, text, math }) {
    Object.assign(this, { table, name, text });
    this.error = element("p", { className: "notice error", hidden: true });
    this.field = element("textarea", { value: text ?? "", hidden: true, rows: 1, spellcheck: false, ariaLabel: `${table}.${name}` });
    this.field.placeholder = "An entry that is left empty is removed.";
    const button = element("button", { type: "button", title: `${table}.${name}`, onclick: () => this.open() });
    if (math) button.innerHTML = math;
    else button.textContent = `${name} (new)`;
    this.box = element("div", { className: "entry", hidden: this.isSlider }, button, this.field, this.error);
    this.field.onkeydown = (event) => {
      if (event.key !== "Enter" || event.shiftKey) return;
      event.preventDefault();
      apply();
    };
  }

  get isSlider() {
    return this.table === "parameters" && Object.hasOwn(model.parameters, this.name);
  }

  open() {
    if (this.isSlider && this.box.hidden) this.field.value = parameterValue(this.name);
    this.box.hidden = this.field.hidden = $("applying").hidden = false;
    this.field.focus();
  }

  // Null keeps what the solver has: an array, a file, or the value of a slider.
  get entry() {
    if (this.field.hidden || (this.text === null && !this.field.value.trim())) return [[this.name, null]];
    return this.field.value.trim() ? [[this.name, this.field.value]] : [];
  }
}

function arrange() {
  $("entries").replaceChildren(...Object.entries(HEADINGS).flatMap(([table, heading]) => {
    const boxes = rows.filter((row) => row.table === table).map(({ box }) => box);
    return heading && boxes.some((box) => !box.hidden) ? [element("h3", {}, heading), ...boxes] : boxes;
  }));
}

function apply() {
  const entries = (table) => Object.fromEntries(rows.filter((row) => row.table === table).flatMap(({ entry }) => entry));
  Object.assign($("apply"), { disabled: true, textContent: "Compiling…" });
  send("edit", { tables: Object.fromEntries(Object.keys(HEADINGS).map((table) => [table, entries(table)])) });
}

export function showEditError({ error }) {
  if (!$("apply").disabled) return; // It answers another page, or an earlier visit.
  Object.assign($("apply"), { disabled: false, textContent: "Apply" });
  const named = rows.find(({ table, name }) => error.startsWith(`${table}.${name}:`));
  for (const row of rows) {
    Object.assign(row.error, { hidden: row !== named, textContent: row === named ? error : "" });
    row.field.ariaInvalid = String(row === named);
  }
  Object.assign($("edit-error"), { hidden: Boolean(named) || !error, textContent: error });
  named?.open();
}

export function showEquations(given = model) {
  model = given;
  rows = model.entries.map((entry) => new Row(entry));
  $("applying").hidden = $("edit-error").hidden = true;
  arrange();
}

function add() {
  const table = $("new-table").value, name = $("new-name").value.trim();
  if (!name) return $("new-name").focus();
  const opened = [table, ...(table === "equations" ? ["initial"] : [])].map((own) => {
    if (!rows.some((row) => row.table === own && row.name === name)) rows.push(new Row({ table: own, name, text: "" }));
    return rows.find((row) => row.table === own && row.name === name);
  });
  $("new-name").value = "";
  opened.forEach((row) => row.open());
  arrange();
  opened[0].open();
}

$("add").onclick = add;
$("new-name").onkeydown = (event) => {
  if (event.key !== "Enter") return;
  event.preventDefault();
  add();
};
$("revert").onclick = () => showEquations();
$("editor").onsubmit = (event) => {
  event.preventDefault();
  apply();
};
