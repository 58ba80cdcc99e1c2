// Asks for new samples, and shows them. Every name and message goes into the page as text.

import { drawTimes, drawTrend } from "./trends.js";

const [PAUSE, PATIENCE, KEPT] = [500, 5000, 1000]; // milliseconds; samples
const MEANINGS = { advising: "nothing is written", writing: "the controller moves the plant", manual: "the operator has the inputs" };
const byId = (id) => document.getElementById(id);
let state = { run: "", count: 0, latest: null };
let [rows, panels, heard] = [[], [], Date.now()];

function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children); // strings become text nodes
  return element;
}

function number(value, digits = 5) {
  if (!Number.isFinite(value)) return "–";
  const short = Number(value.toPrecision(digits));
  return short && (Math.abs(short) < 1e-4 || Math.abs(short) >= 1e9) ? short.toExponential() : String(short);
}

const seconds = (value) => (value < 1 ? `${number(1000 * value, 3)} ms` : `${number(value, 3)} s`);

function list(id, items, none) {
  const made = items.map(([name, text, bad]) => make("li", bad ? "bad" : "", make("b", "", name), " ", text));
  byId(id).replaceChildren(...(made.length ? made : [make("li", "quiet", none)]));
}

function banner(kind, mode, cause, age) {
  byId("banner").className = kind;
  for (const [id, text] of Object.entries({ mode, cause, age })) {
    if (byId(id).textContent !== text) byId(id).textContent = text; // a screen reader tells of each change
  }
  document.title = `${mode} · pyomo-nmpc`;
}

function showMode({ latest, age }) {
  if (!latest) return banner("", "starting", "waiting for the first sample", "");
  const time = rows.length && latest.groups ? `${latest.time_label} = ${number(rows.at(-1).time, 10)}` : "";
  if (age > 2 * latest.period + 2) banner("silent", "late", `no sample for ${Math.round(age)} s; the last mode was ${latest.mode}`, time);
  else banner(latest.mode, latest.mode, latest.cause || MEANINGS[latest.mode], time);
}

function showLists(latest) {
  const binding = (latest.binding ?? []).map(({ name, limit, after, state, excess }) => {
    const how = { reached: "", margin: " less its back-off", broken: ` is broken by ${number(excess, 3)}` }[state];
    const when = after > 0 ? `from time ${number(latest.plan_times[0] + after, 8)}` : "now";
    return [name, `${limit}${how}, ${when}`, state === "broken"];
  });
  const fixed = (latest.out_of_service ?? []).map((name) => [name, "is out of service"]);
  list("binding", [...fixed, ...binding], latest.plan_times?.length ? "None" : "There is no plan");
  const fallback = latest.fallback ? [["Fallback", latest.fallback]] : [];
  list("alarms", [...latest.alarms, ...latest.troubles, ...fallback].map((alarm) => [...alarm, true]), "None");

  const share = (name, value) => [name, `${seconds(value)}, ${number((100 * value) / latest.period, 2)} %`, value > latest.period];
  const [last, works] = [rows.at(-1), rows.map((row) => row.work).filter(Number.isFinite)];
  const phases = (latest.phases ?? []).filter(([, value]) => value !== null).map(([name, value]) => `${name} ${seconds(value)}`);
  list("timing", [
    ["Sample time", seconds(latest.period)],
    ...(last ? [share("Read to move", last.answer)] : []),
    ...(works.length ? [share("Whole sample", works.at(-1)), share(`Longest of ${works.length}`, Math.max(...works))] : []),
    ["Samples skipped", String(latest.skipped), latest.skipped > 0],
  ]);
  byId("timing").title = phases.join("\n");
}

function layOut(groups) {
  panels.forEach((panel) => Plotly.purge(panel.plot));
  panels = [];
  const sections = groups.filter((group) => group.trends.length).map(({ title, trends, more }) => {
    const figures = trends.map(({ name, label, held }) => {
      const panel = { held, plot: make("div", "plot"), now: make("span", "now") };
      panels.push(panel);
      return make("figure", "", make("figcaption", "", make("b", "", name), make("span", "", label), panel.now), panel.plot);
    });
    const rest = more ? [make("p", "quiet", `${more} more are not drawn.`)] : [];
    return make("section", "", make("h2", "", title), make("div", "group", ...figures), ...rest);
  });
  byId("trends").replaceChildren(...sections);
}

function caption({ value, estimate, std, setpoint, lower, upper }) {
  const parts = [Number.isFinite(value) && number(value)];
  if (Number.isFinite(estimate)) parts.push(`estimate ${number(estimate)}${std ? ` ± ${number(2 * std, 2)}` : ""}`);
  for (const [words, limit] of [["setpoint", setpoint], ["≥", lower], ["≤", upper]]) {
    if (Number.isFinite(limit)) parts.push(`${words} ${number(limit)}`);
  }
  return parts.filter(Boolean).join(" · ");
}

function showTrends() {
  const [{ latest }, shown] = [state, rows.slice(-byId("span").value)];
  if (!latest?.groups || !shown.length) return;
  if (!panels.length) layOut(latest.groups);
  panels.forEach((panel, index) => {
    panel.now.textContent = caption(shown.at(-1).trends[index]);
    drawTrend(panel.plot, index, panel.held, shown, latest);
  });
  drawTimes(byId("times"), shown, latest);
  byId("key-scenario").hidden = !latest.plan?.some((plan) => plan.scenarios?.length);
  byId("key-margin").hidden = !latest.plan?.some((plan) => plan.margin);
  byId("key-advice").hidden = shown.every((row) => row.mode === "writing");
  const cells = ([name, estimate, std, measured]) => [name, number(estimate, 6), number(std === null ? null : 2 * std, 2), number(measured, 6)];
  const lines = latest.estimates.map((own) => make("tr", "", ...cells(own).map((cell) => make("td", "", cell))));
  byId("estimates").hidden = !lines.length;
  byId("estimates").querySelector("tbody").replaceChildren(...lines);
}

function take(answer) {
  if (answer.run !== state.run) {
    rows = []; // the controller has been started again, perhaps with another model
    layOut([]);
  }
  [state, rows, heard] = [answer, [...rows, ...answer.rows].slice(-KEPT), Date.now()];
  showMode(state);
  if (state.latest) showLists(state.latest);
  if (answer.rows.length) showTrends();
}

async function poll() {
  const asked = fetch(`state?run=${state.run}&count=${state.count}`, { signal: AbortSignal.timeout(PATIENCE) });
  const answer = await asked.then((response) => response.json()).catch(() => null);
  setTimeout(poll, PAUSE);
  if (answer) take(answer);
  else banner("silent", "no contact", `the controller has not answered since ${new Date(heard).toLocaleTimeString()}`, "");
}

byId("span").addEventListener("change", showTrends);
poll();
