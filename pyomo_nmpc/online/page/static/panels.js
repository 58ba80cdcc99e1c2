// The figures: which there are, their captions, and when each is drawn.

import { byId, make, number, quantity } from "./text.js";
import { drawTimes, drawTrend } from "./trends.js";

const TIMES_CAPTION = "read to move (blue), whole sample (black), sample time (dashed)";

function caption({ name, unit, is_constant, is_estimated }, index, present) {
  if (!present) return [];
  const point = present.row.trends[index];
  const { value, estimate, std, setpoint, move, lower, upper } = point;
  const faults = new Map(present.faults);
  const parts = [];
  const add = (text, fault) => parts.push(make("span", fault ? "bad" : "", fault ? `${text} (${fault})` : text));
  if ("value" in point) add((is_constant ? "constant " : "") + quantity(value, unit), faults.get(name));
  else if (faults.has(name)) add("no reading", faults.get(name));
  if ("estimate" in point) {
    const spread = std ? ` ± ${number(2 * std, 2)}` : "";
    const ending = unit && !("value" in point) ? ` ${unit}` : "";
    add(`${is_estimated ? "estimate" : "model"} ${number(estimate)}${spread}${ending}`);
  }
  if ("move" in point && present.fate !== "written") add(`${present.fate} ${quantity(move, unit)}`);
  if ("setpoint" in point) add(`setpoint ${number(setpoint)}`, faults.has(`${name}.setpoint`) && "last known");
  if ("lower" in point) add(`≥ ${number(lower)}`);
  if ("upper" in point) add(`≤ ${number(upper)}`);
  return parts.flatMap((part, i) => (i ? [" · ", part] : [part]));
}

function isInSight(element) {
  const { top, bottom } = element.getBoundingClientRect();
  return bottom > 0 && top < innerHeight;
}

export class Panels {
  #panels = [];
  #laidOut = ""; // the run and the groups that they are of
  #scene = null;
  #version = 0; // of the scene
  #dragged = null; // a plot that must not be drawn, or the drag would be lost
  #zoom;
  #chooser;
  #resized = new ResizeObserver(() => this.#version++);

  constructor(zoom, chooser) {
    this.#zoom = zoom;
    this.#chooser = chooser;
    addEventListener("pointerdown", ({ target }) => (this.#dragged = target.closest(".plot")), true);
    for (const type of ["pointerup", "pointercancel", "pointermove", "blur"]) {
      addEventListener(type, ({ buttons }) => buttons || (this.#dragged = null));
    }
  }

  // `present` is the last sample if that is current, and else null.
  show({ answer, rows }, present) {
    const { run, latest } = answer;
    const laidOut = JSON.stringify([run, latest?.groups]);
    if (laidOut !== this.#laidOut) this.#layOut(latest?.groups ?? []);
    this.#laidOut = laidOut;
    for (const { now, variable, index } of this.#panels) now?.replaceChildren(...caption(variable, index, present));

    const plans = present?.plan ?? [];
    byId("key-scenario").hidden = !plans.some((plan) => plan.scenarios?.length);
    byId("key-margin").hidden = !plans.some((plan) => plan.margin);
    byId("key-advice").hidden = rows.every((row) => row.mode === "writing");
    this.#zoom.follow(rows, latest?.sample_time, present?.plan_times ?? []);
    this.#scene = rows.length ? { rows, latest, present, range: this.#zoom.range } : null;
    this.#version++;
  }

  // All plots in sight, and so many `others`: the browser may share its processors with the controller.
  draw(others) {
    if (!this.#scene || document.hidden) return;
    const due = this.#panels.filter(({ version, plot }) => version < this.#version && plot !== this.#dragged);
    const { seen = [], unseen = [] } = Object.groupBy(due, ({ plot }) => (isInSight(plot) ? "seen" : "unseen"));
    unseen.sort((a, b) => a.version - b.version);
    for (const panel of [...seen, ...unseen.slice(0, others)]) this.#drawOne(panel);
  }

  #drawOne(panel) {
    const { plot, key, variable, index } = panel;
    const scene = { ...this.#scene, height: this.#zoom.heights.get(key) };
    if (variable) drawTrend(plot, scene, index, variable.held);
    else drawTimes(plot, scene);
    if (!panel.version) {
      plot.on("plotly_relayout", (change) => this.#zoom.take(key, change, plot.layout.yaxis.range));
      plot.on("plotly_doubleclick", () => this.#zoom.leave());
    }
    panel.version = this.#version;
  }

  #layOut(groups) {
    this.#resized.disconnect();
    for (const { plot } of this.#panels) Plotly.purge(plot);
    this.#panels = [];
    const sections = groups.map(({ title, trends, more, is_chosen }) => {
      const figures = trends.map((variable) => this.#trend(variable, title, is_chosen));
      const rest = more ? [make("p", "quiet", `${more} more can be added by name.`)] : [];
      return make("section", "", make("h2", "", title), make("div", "group", ...figures), ...rest);
    });
    byId("trends").replaceChildren(...sections);
    byId("times").replaceChildren(this.#figure({ key: "times" }, make("b", "", "Seconds"), make("span", "", TIMES_CAPTION)));
  }

  #trend(variable, title, isChosen) {
    const { name, label } = variable;
    const panel = { key: `${title} ${name}`, variable, index: this.#panels.length, now: make("span", "now") };
    const remove = make("button", "remove", "Remove");
    remove.addEventListener("click", () => this.#chooser.remove(name));
    return this.#figure(panel, make("b", "", name), make("span", "", label), ...(isChosen ? [remove] : []), panel.now);
  }

  #figure(panel, ...captions) {
    const plot = make("div", "plot");
    this.#panels.push({ ...panel, plot, version: 0 });
    this.#resized.observe(plot);
    return make("figure", "", make("figcaption", "", ...captions), plot);
  }
}
