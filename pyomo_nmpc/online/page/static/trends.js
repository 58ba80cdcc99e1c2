// The plots. Plotly reads markup in its labels, so it is given numbers only, and never a name.

const [BLUE, ORANGE, GREEN, RED, INK] = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#1c2430"];
const CONFIG = { displayModeBar: false, responsive: true };

const numbers = (values) => values.flat().filter(Number.isFinite);
const extent = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

function line(name, x, y, look, more = {}) {
  return { name, x, y, type: "scatter", mode: "lines", line: { width: 1.6, ...look }, hovertemplate: "%{y:.6g}", ...more };
}

// Limits widen the range only if they are near, as far ones would flatten the trend.
function range(values, limits) {
  let [low, high] = extent(numbers(values));
  if (low > high) return [0, 1];
  const reach = Math.max(high - low, 1e-3 * Math.abs(high)) || 1;
  [low, high] = extent([low, high, ...numbers(limits).filter((v) => v > low - reach && v < high + reach)]);
  const room = 0.08 * Math.max(high - low, reach);
  return [low - room, high + room];
}

// A grey stretch for each run of samples in which the controller was meant to act, and did not.
function idle(rows, sampleTime) {
  const shapes = [];
  let open = null;
  for (const row of rows) {
    if (row.mode === "writing" || row.mode === "advising") open = null;
    else if (open) open.x1 = row.time + sampleTime;
    else shapes.push((open = { type: "rect", x0: row.time, x1: row.time + sampleTime, fillcolor: "#55606e26" }));
  }
  return shapes.map((shape) => ({ ...shape, yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 } }));
}

function plot(element, traces, rows, latest, end, yaxis) {
  const now = rows.at(-1).time;
  const present = { type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { width: 1, color: "#9aa3ae" } };
  const axis = { fixedrange: true, zeroline: false, gridcolor: "#e9ecf0", automargin: true };
  const layout = {
    margin: { l: 56, r: 8, t: 4, b: 24 },
    showlegend: false,
    hovermode: "x unified",
    font: { family: "system-ui, sans-serif", size: 11, color: INK },
    xaxis: { ...axis, range: [rows[0].time, Math.max(end, rows[0].time + latest.sample_time)], exponentformat: "none" },
    yaxis: { ...axis, exponentformat: "e", ...yaxis },
    shapes: [...idle(rows, latest.sample_time), present],
  };
  Plotly.react(element, traces.filter((trace) => trace.y?.some(Number.isFinite)), layout, CONFIG);
}

export function drawTrend(element, index, held, rows, latest) {
  const x = rows.map((row) => row.time);
  const past = (kind) => rows.map((row) => row.trends[index][kind] ?? null);
  const [value, estimate, std, setpoint] = ["value", "estimate", "std", "setpoint"].map(past);
  const [plan, ahead] = [latest.plan?.[index] ?? {}, latest.plan_times ?? []];
  const shape = held ? "hv" : "linear";
  const add = (values, others, factor) => values.map((v, i) => (v === null || others[i] === null ? null : v + factor * others[i]));
  const band = [-2, 2].map((factor) => add(estimate, std, factor));
  const advice = past("move").map((move, i) => (rows[i].mode === "writing" ? null : move));
  const later = (values) => (values ?? []).filter((_, i) => ahead[i] > x.at(-1));
  const through = (kind, look) => {
    const y = [...past(kind), ...later(plan[kind])];
    return line(kind, [...x, ...later(ahead)], y, { shape: "hv", dash: "dash", width: 1.2, ...look });
  };
  const limits = ["lower", "upper"].map((kind) => through(kind, { color: RED }));
  const margins = plan.margin ? [add(plan.lower, plan.margin, 1), add(plan.upper, plan.margin, -1)] : [];
  const quiet = { hoverinfo: "skip", hovertemplate: null };
  const dots = { mode: held ? "lines" : "lines+markers", marker: { size: 3.5 } };
  const traces = [
    line("band", x, band[0], { width: 0 }, quiet),
    line("band", x, band[1], { width: 0 }, { ...quiet, fill: "tonexty", fillcolor: "#e69f0033" }),
    ...limits,
    ...margins.map((y) => line("back-off", ahead, y, { color: RED, dash: "dot", width: 1.2 })),
    through("setpoint", { color: INK }),
    ...(plan.scenarios ?? []).map((y) => line("scenario", ahead, y, { color: GREEN, width: 1, shape }, { ...quiet, opacity: 0.5 })),
    line("prediction", ahead, plan.values, { color: GREEN, width: 2, shape }),
    line("move not written", x, advice, { color: GREEN, dash: "dot", shape }),
    line("value", x, value, { color: BLUE, shape }, dots),
    line("estimate", x, estimate, { color: ORANGE }),
  ];
  const settled = band.map((side) => side.filter((_, i) => std[i] <= 3 * std.at(-1))); // a prior may be very vague
  const shown = [value, estimate, setpoint, advice, ...settled, plan.values ?? [], plan.setpoint ?? [], ...(plan.scenarios ?? [])];
  const end = Math.max(x.at(-1), ahead.at(-1) ?? -Infinity);
  plot(element, traces, rows, latest, end, { range: range(shown, limits.map((trace) => trace.y)) });
}

export function drawTimes(element, rows, latest) {
  const x = rows.map((row) => row.time);
  const traces = [
    line("sample time", x, x.map(() => latest.period), { color: RED, dash: "dash", width: 1.2 }),
    line("whole sample", x, rows.map((_, i) => rows[i + 1]?.work ?? null), { color: INK }), // known one sample later
    line("read to move", x, rows.map((row) => row.answer), { color: BLUE }),
  ];
  plot(element, traces, rows, latest, x.at(-1), { type: "log", dtick: 1, tickformat: "~g" });
}
