// The stretch of time that all plots show. It follows the present until the operator zooms.

import { byId } from "./text.js";

const LEAST_PAST = 10; // samples, so that a new run has room for some of its prediction
const MOST_AHEAD = 0.5; // of the past: the prediction gets a third of a plot
const BUTTONS = {
  // The factor on the stretch's length, and its shift in such lengths.
  "zoom-in": [0.5, 0],
  "zoom-out": [2, 0],
  earlier: [1, -0.5],
  later: [1, 0.5],
};

export class Zoom {
  times = null; // as the operator has chosen them
  heights = new Map(); // and for some plots, by key, the range of values
  #following = null;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
    for (const id of ["live", "span", "whole"]) {
      byId(id).addEventListener(id === "live" ? "click" : "change", () => this.leave());
    }
    for (const [id, step] of Object.entries(BUTTONS)) byId(id).addEventListener("click", () => this.#step(...step));
    document.addEventListener("keydown", ({ key }) => key === "Escape" && this.leave());
  }

  get range() {
    return this.times ?? this.#following;
  }

  follow(rows, sampleTime, planTimes) {
    if (!rows.length) {
      this.#following = null;
      return;
    }
    const now = rows.at(-1).time;
    const past = Math.min(Math.max(now - rows[0].time, LEAST_PAST * sampleTime), byId("span").value * sampleTime);
    const horizon = Math.max((planTimes.at(-1) ?? now) - now, 0);
    this.#following = [now - past, now + (byId("whole").checked ? horizon : Math.min(horizon, MOST_AHEAD * past))];
  }

  // From Plotly's account of a drag, which has the ends that have changed.
  take(key, change, shownHeight) {
    const ends = (axis, old) => old.map((end, i) => change[`${axis}.range[${i}]`] ?? end);
    const has = (axis) => Object.keys(change).some((name) => name.startsWith(`${axis}.range`));
    if (has("yaxis")) this.heights.set(key, ends("yaxis", shownHeight));
    if (has("xaxis") || has("yaxis")) this.#set(ends("xaxis", this.range));
  }

  leave() {
    this.heights.clear();
    this.#set(null);
  }

  #step(factor, shift) {
    if (!this.range) return;
    const [from, to] = this.range;
    const middle = (from + to) / 2 + shift * (to - from);
    this.heights.clear();
    this.#set([middle - (factor * (to - from)) / 2, middle + (factor * (to - from)) / 2]);
  }

  #set(times) {
    this.times = times;
    byId("zoomed").hidden = !times;
    this.#onChange();
  }
}
