"""What limits cost when they bind: how the time grows with the horizon, and feedback behind a noisy estimate."""

import argparse
import logging
from time import perf_counter

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from benchmarks import problems
from benchmarks.timing import machine, table

CELLS = 4
SAMPLES = 10
RANKS = [nmpc.Bound("x[0]", upper=1.2, rank=2), nmpc.Bound("x[3]", lower=1.3, rank=1)]
TREE = nmpc.ScenarioTree({"d": [0.0, -0.02, 0.02]})
# The limits, the uncertainty, the two horizons, and the most that the longer may cost in times the shorter.
CONTESTS = {
    "A hard limit": ([nmpc.Bound("x", upper=1.4)], None, (100, 700), 12),
    "A soft limit": ([nmpc.Bound("x", upper=1.4, soft=0.05)], None, (100, 700), 12),
    "A hard limit, 3 scenarios": ([nmpc.Bound("x", upper=1.4)], TREE, (100, 700), 12),
    "Ranks in conflict": (RANKS, None, (100, 600), 10),
    "Ranks in conflict, short horizons": (RANKS, None, (20, 120), 10),
    "Ranks in conflict, 3 scenarios": (RANKS, TREE, (50, 300), 10),
}


def cells():
    """A row of them, which exchange heat and share a heater."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(range(CELLS), m.t, initialize=1.0)
    m.u = pyo.Var(m.t, initialize=0.5, bounds=(0, 1))
    m.d = pyo.Var(m.t, initialize=0.0)
    m.rate = DerivativeVar(m.x, wrt=m.t)

    @m.Constraint(range(CELLS), m.t)
    def balance(m, i, t):
        exchange = m.x[max(i - 1, 0), t] - 2 * m.x[i, t] + m.x[min(i + 1, CELLS - 1), t]
        return m.rate[i, t] == 0.3 * exchange - 0.2 * (m.x[i, t] ** 2 - 1) + m.u[t] - 0.5 + m.d[t]

    return nmpc.System(m, inputs=[m.u], disturbances=[m.d])


def seconds_of_loop(system, horizon, limits, robust):
    """Of all samples, with the first, which converges from a guess."""
    cost = nmpc.Tracking(setpoints={"x[0]": 1.6}, move_weights={"u": 0.1})
    controller = nmpc.Controller(
        system,
        sample_time=1,
        horizon=horizon,
        cost=cost,
        constraints=limits,
        strategy=nmpc.RealTimeIteration(),
        robust=robust,
    )
    plant = nmpc.Simulator(system, sample_time=1)
    seconds = 0.0
    for _ in range(SAMPLES):
        state = plant.state
        start = perf_counter()
        move = controller.step(state)
        seconds += perf_counter() - start
        if not move.ok:
            raise SystemExit(f"A solve has failed: {move.status}")
        plant.step(move)
    return seconds


def growth(repeats):
    """Returns whether a target is missed."""
    system = cells()
    rows = []
    for name, (limits, robust, horizons, most) in CONTESTS.items():
        runs = [[seconds_of_loop(system, horizon, limits, robust) for horizon in horizons] for _ in range(repeats)]
        short, long = 1e3 * np.min(runs, axis=0) / SAMPLES
        verdict = "met" if long <= most * short else "MISSED"
        rows.append((name, f"{horizons[0]} and {horizons[1]}", short, long, long / short, f"at most {most}", verdict))
    table(("Mean cycle", "Horizons", "Short, ms", "Long, ms", "Ratio", "Target", ""), rows)
    return any(row[-1] == "MISSED" for row in rows)


def behind_a_filter(samples):
    """The column with its limit on x[21], which the nonlinear plant shows to be kept or not."""
    system = problems.column_system()
    problem = problems.limited_column_problem(system)
    controller = problem.controller(nmpc.RealTimeIteration())
    estimator = problems.column_estimator("EKF", system)
    plant = nmpc.Simulator(system, sample_time=problem.sample_time, tolerance=1e-8)
    random = np.random.default_rng(0)
    move = controller.step(plant.state)
    rows = []
    for _ in range(samples):
        controller.prepare()
        estimator.prepare(move.u)
        values = plant.step(move.u, problem.upset)
        exact = values[list(estimator.measurements)].to_numpy()
        readings = exact + problems.THERMOMETER_NOISE * random.standard_normal(exact.size)
        start = perf_counter()
        move = controller.feedback(estimator.feedback(readings).state)
        seconds = perf_counter() - start
        rows.append((1e3 * seconds, not move.ok, max(1 - values["x[21]"] / problem.state_bounds["x[21]"][0], 0.0)))
    milliseconds, softened, below = np.transpose(rows)
    header = (
        "Measurement to move",
        "Median, ms",
        "99th percentile, ms",
        "Softened",
        "Below the limit, mean %",
        "Most %",
    )
    figures = *np.percentile(milliseconds, [50, 99]), softened.sum(), 100 * below.mean(), 100 * below.max()
    table(header, [(f"Column with an EKF, {samples} samples", *figures)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["growth", "filter"])
    parser.add_argument("--repeats", type=int, default=3, help="of each loop, of which the quickest counts")
    parser.add_argument("--samples", type=int, default=1000, help="behind the filter")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # noise pushes the plant over its limit, and each time would be told
    print(f"{machine()}.\n")
    missed = options.only != "filter" and growth(options.repeats)
    if options.only != "growth":
        behind_a_filter(options.samples)
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
