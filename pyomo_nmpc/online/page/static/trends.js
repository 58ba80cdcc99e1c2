// The plots. Plotly reads markup in its labels, so it is given numbers only, and never a name.

const BLUE = "#0072b2";
const ORANGE = "#e69f00";
const GREEN = "#009e73";
const RED = "#d55e00";
const INK = "#1c2430";
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };
const NO_HOVER = { hoverinfo: "skip", hovertemplate: null };
const LONGEST_STEP = 5.5; // samples; no line is drawn across a longer stall
const DOT = 3.5; // pixels
const BY_TOUCH = matchMedia("(pointer: coarse)"); // then a drag must scroll the page

const extent = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

function line(name, x, y, look, more = {}) {
  return { name, x, y, type: "scatter", mode: "lines", line: { width: 1.6, ...look }, hovertemplate: "%{y:.6g}", ...more };
}

// A line has no length at a point between two gaps, so that gets a dot.
function withLonePoints(trace) {
  const { y } = trace;
  const size = y.map((value, i) => (value !== null && !Number.isFinite(y[i - 1] ?? y[i + 1]) ? DOT : 0));
  return size.includes(DOT) ? { ...trace, mode: "lines+markers", marker: { size, line: { width: 0 } } } : trace;
}

// One outline for each stretch without a gap.
function band(x, lower, upper) {
  const stretches = [[]];
  for (const i of x.keys()) {
    if (lower[i] === null) stretches.push([]);
    else stretches.at(-1).push(i);
  }
  const outline = (forth, back) => stretches.flatMap((own) => [...own.map((i) => forth[i]), ...own.map((i) => back[i]).reverse(), null]);
  return line("band", outline(x, x), outline(lower, upper), { width: 0 }, { ...NO_HOVER, fill: "toself", fillcolor: "#e69f0033" });
}

// The rows that reach into the range, with an empty one where samples have been missed.
function rowsIn({ rows, latest, range: [from, to] }) {
  const near = rows.filter((_, i) => !(rows[i + 1]?.time <= from) && !(rows[i - 1]?.time >= to));
  return near.flatMap((row, i) => {
    const isBeforeGap = near[i + 1]?.time - row.time > LONGEST_STEP * latest.sample_time;
    return isBeforeGap ? [row, { time: row.time + latest.sample_time, trends: [] }] : [row];
  });
}

// A trace's values within the range, and where it crosses the ends.
function valuesIn({ x, y, line: { shape } }, [from, to]) {
  const values = y.filter((_, i) => x[i] >= from && x[i] <= to);
  for (const end of [from, to]) {
    const i = x.findIndex((time) => time > end);
    if (i < 1 || y[i] === null || y[i - 1] === null) continue;
    const share = shape === "hv" ? 0 : (end - x[i - 1]) / (x[i] - x[i - 1]);
    values.push(y[i - 1] + share * (y[i] - y[i - 1]));
  }
  return values.filter(Number.isFinite);
}

// Limits widen the range only if they are near, as far ones would flatten the trend.
function heightOf(values, limits) {
  const [least, most] = extent(values);
  if (least > most) return [0, 1];
  const reach = Math.max(most - least, 1e-3 * Math.abs(most)) || 1;
  const [low, high] = extent([least, most, ...limits.filter((v) => v > least - reach && v < most + reach)]);
  const room = 0.08 * Math.max(high - low, reach);
  return [low - room, high + room];
}

// A grey stretch for each run of samples in which the controller was meant to act, and did not.
function idle(rows, sampleTime) {
  const shapes = [];
  let open = null;
  for (const [i, row] of rows.entries()) {
    const end = rows[i + 1]?.time ?? row.time + sampleTime;
    if (row.mode === "writing" || row.mode === "advising") open = null;
    else if (open) open.x1 = end;
    else shapes.push((open = { type: "rect", x0: row.time, x1: end, fillcolor: "#55606e26" }));
  }
  return shapes.map((shape) => ({ ...shape, yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 } }));
}

function plot(element, traces, rows, { latest, present, range, height }, yaxis) {
  const now = latest.row.time;
  const mark = { type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { width: 1, color: "#9aa3ae" } };
  const axis = { fixedrange: BY_TOUCH.matches, zeroline: false, gridcolor: "#e9ecf0", automargin: true };
  const layout = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 56, r: 12, t: 4, b: 24 },
    showlegend: false,
    hovermode: "x unified",
    dragmode: BY_TOUCH.matches ? false : "zoom",
    font: { family: "system-ui, sans-serif", size: 11, color: INK },
    // Plotly writes into the ranges that it is given.
    xaxis: { ...axis, range: [...range], exponentformat: "none" },
    yaxis: { ...axis, exponentformat: "e", ticklabelstandoff: 3, ...yaxis, ...(height && { range: [...height] }) },
    shapes: [...idle(rows, latest.sample_time), ...(present ? [mark] : [])],
  };
  Plotly.react(element, traces.filter((trace) => trace.y.some(Number.isFinite)), layout, CONFIG);
}

export function drawTrend(element, scene, index, isHeld) {
  const { latest, present, range } = scene;
  const rows = rowsIn(scene);
  const x = rows.map((row) => row.time);
  const past = (kind) => rows.map((row) => row.trends[index]?.[kind] ?? null);
  const last = latest.row.trends[index];
  const plan = present?.plan[index] ?? {};
  const ahead = present?.plan_times ?? [];
  const planned = (kind) => plan[kind] ?? ahead.map(() => last[kind] ?? null);
  const shape = isHeld ? "hv" : "linear";
  const add = (values, others, factor) => values.map((v, i) => (v === null || others[i] === null ? null : v + factor * others[i]));
  const later = (values) => values.filter((_, i) => ahead[i] > latest.row.time);
  const through = (kind, color) => {
    const y = [...past(kind), ...later(planned(kind))];
    return line(kind, [...x, ...later(ahead)], y, { color, shape: "hv", dash: "dash", width: 1.2 });
  };

  const std = past("std");
  const sides = [-2, 2].map((factor) => add(past("estimate"), std, factor));
  const value = line("value", x, past("value"), { color: BLUE, shape });
  const limits = [through("lower", RED), through("upper", RED)];
  const backedOff = plan.margin ? [add(planned("lower"), plan.margin, 1), add(planned("upper"), plan.margin, -1)] : [];
  const margins = backedOff.map((y) => line("back-off", ahead, y, { color: RED, dash: "dot", width: 1.2 }));
  const advice = past("move").map((move, i) => (rows[i].mode === "writing" ? null : move));
  const faint = { ...NO_HOVER, opacity: 0.5 };
  const curves = [
    through("setpoint", INK),
    ...(plan.scenarios ?? []).map((y) => line("scenario", ahead, y, { color: GREEN, width: 1, shape }, faint)),
    line("prediction", ahead, plan.values ?? [], { color: GREEN, width: 2, shape }),
    withLonePoints(line("move not written", x, advice, { color: GREEN, dash: "dot", shape })),
    isHeld ? withLonePoints(value) : { ...value, mode: "lines+markers", marker: { size: DOT } },
    withLonePoints(line("estimate", x, past("estimate"), { color: ORANGE })),
  ];

  // A prior may be very vague.
  const settled = sides.map((side) => line("band", x, side.map((v, i) => (std[i] <= 3 * last.std ? v : null))));
  const shown = (traces) => traces.flatMap((trace) => valuesIn(trace, range));
  const yaxis = { range: heightOf(shown([...curves, ...settled]), shown(limits)) };
  plot(element, [band(x, ...sides), ...limits, ...margins, ...curves], rows, scene, yaxis);
}

export function drawTimes(element, scene) {
  const rows = rowsIn(scene);
  const x = rows.map((row) => row.time);
  const following = (i) => rows[i + 1]?.work ?? rows[i + 2]?.work ?? null; // it is known one sample later
  const traces = [
    line("sample time", x, x.map(() => scene.latest.period), { color: RED, dash: "dash", width: 1.2 }),
    withLonePoints(line("whole sample", x, rows.map((row, i) => (row.mode ? following(i) : null)), { color: INK })),
    withLonePoints(line("read to move", x, rows.map((row) => row.answer ?? null), { color: BLUE })),
  ];
  plot(element, traces, rows, scene, { type: "log", nticks: 6, tickformat: "~g" });
}
