// Puts the page together: the gallery, the buttons and the notices, and what to do with each message.

import { connect, send, withToken } from "connection";
import { $, element, format, setText, setValue } from "dom";
import { showEditError, showEquations } from "editor";
import { drawFrame, setColours, showModel } from "panels";
import { showParameters, showValues } from "parameters";
import { drawMap, drawTheory, moveMark, showMapChoices } from "theory";

// The pace is measured over this many milliseconds.
const PACE_INTERVAL = 1000;
let model, frame, pictures = 0, measured = { pictures: 0, t: 0, at: performance.now() };

function showGallery(shown) {
  $("gallery").hidden = !shown;
  document.querySelector("main").hidden = shown || !model;
  $("catalogue").hidden = !model;
  $("catalogue").textContent = shown ? "Back to the model" : "Catalogue";
  if (model && !shown) redraw();
}

function redraw() {
  drawFrame();
  drawTheory();
  drawMap();
}

function start({ catalogue, colours, empty }) {
  setColours(colours);
  $("gallery").replaceChildren(...Object.entries(catalogue).map(([name, description]) => {
    const picture = element("img", { loading: "lazy", src: withToken(`static/gallery/${name}.webp`), alt: "" });
    const onclick = () => {
      send("open", { name });
      $("description").textContent = `Starting ${name}…`;
    };
    return element("button", { name, onclick }, picture, element("b", {}, name), element("span", { className: "quiet" }, description));
  }));
  $("description").textContent = "Choose a model to start from.";
  showGallery(empty);
}

function showNewModel(given) {
  model = given;
  document.title = `${model.name || "explorer"} · rdsim`;
  $("name").textContent = model.name || "rdsim";
  $("description").textContent = model.description;
  $("slicing").hidden = model.habitat.cells.length !== 3;
  [$("slice-axis").value, $("slice-at").value] = [2, 0.5];
  $("shown").replaceChildren(...model.species.map((name, index) => element("option", { value: index }, name)));
  for (const show of [showModel, showParameters, showEquations, showMapChoices]) show(model);
  showGallery(false);
}

function showFrame(given) {
  if (given.model !== model?.number) return;
  frame = given;
  if (drawFrame(frame)) setText($("clock"), `t = ${format(frame.t, 5)}`);
  showValues(frame.parameters);
  moveMark();
  setText($("pause"), frame.paused ? "Run" : "Pause");
  setText($("failure-text"), frame.failure);
  setValue($("speed"), String(Math.log10(frame.speed / model.speed)));
  $("failure").hidden = !frame.failure;
  $("pause").disabled = $("step").disabled = Boolean(frame.failure);
  $("choosing").hidden = frame.panels.length === model.species.length && model.species.length < 4;
  [$("logarithmic").checked, $("held").checked] = [frame.panels[0].logarithmic, frame.held];
  pictures += 1;
  dispatchEvent(new CustomEvent("rdsim-frame", { detail: frame }));
}

function showNotices({ notices }) {
  $("dismiss").hidden = !notices.length;
  $("notices").replaceChildren(...notices.map(({ kind, text, command, download }) => {
    const notice = element("p", { className: `notice ${kind}` }, text, " ");
    if (command) notice.append(element("code", {}, command));
    if (download) notice.append(element("a", { href: withToken(`saved/${download}`), download }, "Download"));
    return notice;
  }));
}

function showPace() {
  if (!frame) return;
  const now = { pictures, t: frame.t, at: performance.now() }, seconds = (now.at - measured.at) / 1000;
  const [rate, speed] = [now.pictures - measured.pictures, now.t - measured.t].map((change) => change / seconds);
  const running = speed > 0 ? `${format(speed, 2)} a second, ${Math.round(rate)} pictures, ${frame.method}` : "computing…";
  setText($("pace"), frame.paused ? "" : running);
  showValues(frame.parameters);
  measured = now;
}

$("catalogue").onclick = () => showGallery($("gallery").hidden);
$("pause").onclick = () => send("pause", { paused: !frame.paused });
for (const action of ["step", "restart", "restore", "dismiss"]) $(action).onclick = () => send(action);
for (const what of ["case", "picture", "film"]) $(`save-${what}`).onclick = () => send("save", { what, colours: $("colours").value });
$("speed").oninput = () => send("speed", { value: model.speed * 10 ** $("speed").valueAsNumber });
$("logarithmic").onchange = $("held").onchange = () => send("scales", { logarithmic: $("logarithmic").checked, held: $("held").checked });
$("slice-axis").onchange = $("slice-at").oninput = () => send("slice", { axis: Number($("slice-axis").value), at: $("slice-at").valueAsNumber });
$("shown").onchange = () => send("show", { species: [...$("shown").selectedOptions].map(({ index }) => index) });
addEventListener("resize", () => model && redraw());
setInterval(showPace, PACE_INTERVAL);

connect({
  connected: (online) => ($("offline").hidden = online),
  refusal: ({ text }) => showNotices({ notices: [{ kind: "error", text }] }),
  start,
  model: showNewModel,
  frame: showFrame,
  notices: showNotices,
  theory: drawTheory,
  map: drawMap,
  edit: showEditError,
});
