// The variables that the operator has added. They are in the page's address, so a reload or a bookmark keeps them.

import { get } from "./contact.js";
import { byId, make } from "./text.js";

const MOST_MATCHES = 50;

export class Chooser {
  names = new URLSearchParams(location.search).getAll("show");
  #variables = Promise.resolve(null);
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
    const search = byId("search");
    for (const type of ["focus", "click"]) search.addEventListener(type, () => this.#open());
    search.addEventListener("input", () => (byId("matches").hidden ? this.#open() : this.#list()));
    byId("chooser").addEventListener("keydown", (event) => this.#press(event));
    for (const type of ["pointerdown", "focusin"]) {
      document.addEventListener(type, ({ target }) => byId("chooser").contains(target) || this.close());
    }
  }

  remove(name) {
    this.#choose(this.names.filter((own) => own !== name));
  }

  close() {
    byId("matches").hidden = true;
    byId("matches").replaceChildren();
  }

  #open() {
    this.#variables = get("variables"); // each time, as the model may be another by now
    byId("matches").hidden = false;
    this.#list();
  }

  #add(name) {
    byId("search").value = "";
    this.close();
    this.#choose([...new Set([...this.names, name])]);
  }

  #choose(names) {
    this.names = names;
    history.replaceState(null, "", `?${new URLSearchParams(names.map((name) => ["show", name]))}`);
    this.#onChange();
  }

  // All words must be in the name or the label. The very name comes first, then other matches in names.
  async #matches() {
    const variables = await this.#variables;
    const typed = byId("search").value.trim();
    const words = typed.toLowerCase().split(/\s+/);
    const hasAll = (text) => words.every((word) => text.toLowerCase().includes(word));
    const rank = ({ name }) => (name === typed ? 0 : hasAll(name) ? 1 : 2);
    return variables?.filter(({ name, label }) => hasAll(`${name} ${label}`)).sort((a, b) => rank(a) - rank(b));
  }

  async #list() {
    const matches = await this.#matches();
    const items = (matches ?? []).slice(0, MOST_MATCHES).map(({ name, label }) => {
      const button = make("button", "", make("b", "", name), " ", make("span", "quiet", label));
      button.addEventListener("click", () => this.#add(name));
      return make("li", "", button);
    });
    const more = (matches?.length ?? 0) - items.length;
    if (more) items.push(make("li", "quiet", `${more} more: type part of a name or a label`));
    if (!items.length) items.push(make("li", "quiet", matches ? "No such variable" : "serve does not answer"));
    byId("matches").replaceChildren(...items);
  }

  async #press(event) {
    const stops = [...byId("chooser").querySelectorAll("input, button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + step]?.focus();
    } else if (event.key === "Escape" && !byId("matches").hidden) {
      event.stopPropagation(); // a zoom stays
      this.close();
    } else if (event.key === "Enter" && event.target === stops[0] && event.target.value) {
      const first = (await this.#matches())?.[0];
      if (first) this.#add(first.name);
    }
  }
}
