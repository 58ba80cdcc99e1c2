// The lists and tables. Each is filled anew from one sample, also if that has nothing for it.

import { byId, duration, make, number, quantity, seconds } from "./text.js";

const SETTLING = 30_000; // milliseconds
const NOT_KNOWN = "Not known";
let tallest = { height: 0, width: 0, until: 0 };

function list(id, items, none) {
  const made = items.map(([name, text, isBad]) => make("li", isBad ? "bad" : "", make("b", "", name), " ", text));
  byId(id).replaceChildren(...(made.length ? made : [make("li", "quiet", none)]));
}

function table(headings, lines) {
  const row = (tag, cells) => make("tr", "", ...cells.map((cell) => make(tag, "", cell)));
  const body = make("tbody", "", ...lines.map((cells) => row("td", cells)));
  return make("table", "", make("thead", "", row("th", headings)), body);
}

function moveCells({ name, unit, reading, move, in_service, on_tag, tag_unit }) {
  const read = reading === null ? make("span", "bad", "no reading") : quantity(reading, unit);
  if (!in_service) return [name, read, "out of service", ""];
  const target = make("span", "", make("strong", "", quantity(move, unit)));
  if (Number.isFinite(on_tag)) target.append(" ", make("small", "quiet", `on the tag ${quantity(on_tag, tag_unit)}`));
  if (reading === null || move === null) return [name, read, target, ""];
  const change = Math.abs(move - reading) > 1e-7 * Math.abs(reading) ? move - reading : 0; // as single precision has it
  return [name, read, target, (change > 0 ? "+" : "") + number(change, 3)];
}

function showMoves(present) {
  if (!present) return byId("moves").replaceChildren(make("p", "quiet", NOT_KNOWN));
  const parts = [table(["input", "read", present.fate || "no move", "change"], present.moves.map(moveCells))];
  if (present.fallback) parts.unshift(make("p", "bad", `Fallback: ${present.fallback}`));
  byId("moves").replaceChildren(...parts);
}

function showBinding(present) {
  if (!present) return list("binding", [], NOT_KNOWN);
  const items = present.binding.map(({ name, limit, after, state, excess, unit }) => {
    const how = { reached: "", margin: " less its back-off", broken: ` is broken by ${quantity(excess, unit, 3)}` };
    const wait = present.plan_times[0] + after - present.row.time; // the plan may be of an earlier sample
    const when = wait > 1e-6 * present.sample_time ? `in ${quantity(wait, present.time_unit)}` : "now";
    return [name, `${limit}${how[state]}, ${when}`, state === "broken"];
  });
  list("binding", items, present.plan_times.length ? "None" : "There is no plan");
}

function showEstimates(present) {
  const faults = new Map(present?.faults);
  const lines = (present?.estimates ?? []).map(({ name, unit, estimate, std, value }) => {
    const measured = faults.has(name) ? make("span", "bad", faults.get(name)) : number(value, 6);
    return [name, number(estimate, 6), number(2 * std, 2), measured, unit];
  });
  byId("estimate-card").hidden = !lines.length;
  byId("estimates").replaceChildren(table(["variable", "estimate", "± 2 σ", "measured", "unit"], lines));
}

function showTiming({ latest, uptime }, rows) {
  const phases = (latest?.phases ?? []).filter(([, value]) => value !== null);
  byId("timing").title = phases.map(([name, value]) => `${name} ${seconds(value)}`).join("\n");
  if (!latest) return list("timing", [], NOT_KNOWN);
  const { period, skipped } = latest;
  const share = (name, value) => [name, `${seconds(value)}, ${number((100 * value) / period, 2)} %`, value > period];
  const works = rows.map((row) => row.work).filter(Number.isFinite);
  list("timing", [
    ["Sample time", seconds(period)],
    ...(rows.length ? [share("Read to move", rows.at(-1).answer)] : []),
    ...(works.length ? [share("Whole sample", works.at(-1)), share(`Longest of ${works.length}`, Math.max(...works))] : []),
    ["Samples skipped", String(skipped), skipped > 0],
    ["Since the start", duration(uptime)],
  ]);
}

// Or the plots below would jump whenever a limit comes and goes.
function keepHeight(cards) {
  cards.style.minHeight = "";
  const { offsetHeight: height, offsetWidth: width } = cards;
  const now = performance.now();
  if (height >= tallest.height || width !== tallest.width || now > tallest.until) {
    tallest = { height, width, until: now + SETTLING };
  }
  cards.style.minHeight = `${tallest.height}px`;
}

// `present` is the last sample if that is current, and else null.
export function showCards({ answer, rows }, present) {
  const { latest } = answer;
  byId("alarm-title").textContent = latest && !present ? "Alarms at the last sample" : "Alarms";
  list("alarms", (latest?.alarms ?? []).map((alarm) => [...alarm, true]), latest ? "None" : NOT_KNOWN);
  showMoves(present);
  showBinding(present);
  keepHeight(byId("cards"));
  showTiming(answer, rows);
  showEstimates(present);
}
