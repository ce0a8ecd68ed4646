"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

// Text goes in as text nodes, never as markup.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function timeSlider({ frames, times }) {
  const slider = byId("slider");
  let timer = null;
  function show() {
    byId("frame").src = frames[slider.value];
    byId("clock").textContent = `t = ${times[slider.value]}`;
  }
  function pause() {
    clearInterval(timer);
    timer = null;
    byId("play").textContent = "Play";
  }
  slider.addEventListener("input", () => { pause(); show(); });
  byId("play").addEventListener("click", () => {
    if (timer !== null) return pause();
    byId("play").textContent = "Pause";
    timer = setInterval(() => { slider.value = (slider.valueAsNumber + 1) % frames.length; show(); }, 70);
  });
  show();
}

function memberMap({ axes, members, colours, curves }) {
  const chosen = axes.map(() => 0);
  const [across, up] = [axes[0].values, axes.length > 1 ? axes[1].values : [""]];
  const at = (index) => members[index.reduce((flat, i, k) => flat * axes[k].values.length + i, 0)];
  const label = (index) => axes.map((axis, k) => `${axis.name} = ${axis.values[index[k]]}`).join(", ");

  function pattern({ species, image, aspect, low, high }) {
    const picture = element("img", { src: image, alt: species });
    picture.style.aspectRatio = aspect;
    const caption = element("figcaption", {}, ...[low, element("b", {}, species), high].map((x) => element("span", {}, x)));
    return element("figure", {}, picture, curves ? "" : element("div", { className: "scale" }), caption);
  }

  function showMember() {
    const member = at(chosen);
    byId("member").textContent = `${label(chosen)}: ${member.outcome}`;
    byId("measures").textContent = member.measures;
    byId("message").textContent = member.message;
    byId("message").hidden = !member.message;
    byId("patterns").replaceChildren(...member.patterns.map(pattern));
  }

  function cell(column, row) {
    const index = [column, row, ...chosen.slice(2)].slice(0, axes.length);
    const button = element("button", { title: `${label(index)}: ${at(index).outcome}` });
    button.style.background = colours[at(index).outcome];
    button.setAttribute("aria-pressed", index.every((i, k) => i === chosen[k]));
    button.addEventListener("click", () => {
      byId("map").querySelector('[aria-pressed="true"]').setAttribute("aria-pressed", false);
      button.setAttribute("aria-pressed", true);
      chosen.splice(0, index.length, ...index);
      showMember();
    });
    return button;
  }

  function draw() {
    const every = Math.ceil(Math.max(across.length, up.length) / 24);
    const tick = (className, values, i) => element("span", { className }, i % every ? "" : values[i]);
    const cells = [];
    for (let row = up.length - 1; row >= 0; row--) {
      cells.push(tick("row", up, row), ...across.map((_, column) => cell(column, row)));
    }
    const widest = Math.max(10, Math.min(64, 480 / up.length));
    byId("map").style.gridTemplateColumns = `max-content repeat(${across.length}, minmax(0, ${widest}px))`;
    byId("map").replaceChildren(...cells, element("span", {}), ...across.map((_, i) => tick("column", across, i)));
    showMember();
  }

  axes.slice(2).forEach((axis, k) => {
    const menu = element("select", {}, ...axis.values.map((value) => element("option", {}, value)));
    menu.addEventListener("change", () => { chosen[k + 2] = menu.selectedIndex; draw(); });
    byId("others").append(element("label", {}, `${axis.name} `, menu));
  });
  draw();
}

if (data.run) timeSlider(data.run);
if (data.sweep) memberMap(data.sweep);
