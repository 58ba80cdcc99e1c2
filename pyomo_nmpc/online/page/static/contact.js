// What the page has heard from `serve`, and whether that is still the present.

const PATIENCE = 5; // seconds without an answer
const KEPT = 1000; // samples

// Only lengths of time are used, so this computer's clock may differ from the controller's.
function stopwatch() {
  const steady = performance.now(); // which may stand still while the computer sleeps
  const wall = Date.now(); // which may be set back
  return () => Math.max(performance.now() - steady, Date.now() - wall) / 1000;
}

export class Contact {
  answer = { run: "", count: 0, age: 0, uptime: 0, latest: null };
  rows = [];
  version = 0; // it changes with those two
  hasRestarted = false;
  #shown = ""; // the variables that `rows` was asked for
  #sinceAsked = stopwatch(); // from the question, as its answer may have been long on the way
  #silence = "";

  async ask(chosen) {
    const shown = new URLSearchParams(chosen.map((name) => ["show", name])).toString();
    const count = shown === this.#shown ? this.answer.count : 0;
    const sinceAsked = stopwatch();
    const answer = await get(`state?run=${this.answer.run}&count=${count}&${shown}`);
    this.#silence = answer?.run ? "" : "no contact"; // another program may have taken the port
    if (this.#silence) return;

    const isSameRun = answer.run === this.answer.run;
    this.hasRestarted ||= !isSameRun && this.answer.run !== "";
    this.rows = isSameRun && count ? [...this.rows, ...answer.rows].slice(-KEPT) : answer.rows;
    const isNews = answer.rows.length || JSON.stringify(answer.latest) !== JSON.stringify(this.answer.latest);
    if (isNews || !isSameRun) this.version++;
    this.answer = answer;
    this.#shown = shown;
    this.#sinceAsked = sinceAsked;
  }

  fallAsleep() {
    this.#silence = "asleep";
  }

  // Of the last sample, in seconds.
  get age() {
    return this.answer.age + this.#sinceAsked();
  }

  // Why the last sample is not the present; or "" if it is.
  get doubt() {
    if (this.#silence) return this.#silence;
    if (this.#sinceAsked() > PATIENCE) return "no contact";
    if (!this.answer.latest) return "starting";
    return this.answer.age > this.answer.latest.late_after ? "late" : "";
  }
}

export function get(address) {
  const asked = fetch(address, { signal: AbortSignal.timeout(1000 * PATIENCE) });
  return asked.then((response) => response.json()).catch(() => null);
}
