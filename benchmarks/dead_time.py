"""What a dead time and a long table cost: controllers with and without them, sample by sample in turn."""

import argparse
from time import perf_counter

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from benchmarks.problems import COLUMN_SAMPLE_TIME, COLUMN_UPSET, column_controller
from benchmarks.timing import machine, table
from flowsheets import column

MOST = 2.0


def side_by_side(loops, steps, upset=None, noise=0.0):
    """The median seconds [loop, phase] of controllers on their plants. `noise` is a share of each state."""
    seconds, random = np.zeros((steps, len(loops), 2)), np.random.default_rng(0)
    moves = [controller.feedback(plant.state) for controller, plant in loops]
    for row in seconds:
        for i, (controller, plant) in enumerate(loops):
            start = perf_counter()
            controller.prepare()
            row[i, 0] = perf_counter() - start
            plant.step(moves[i], upset)
            state, count = plant.state, len(plant.system.states)
            state.iloc[:count] *= 1 + noise * random.standard_normal(count)
            start = perf_counter()
            moves[i] = controller.feedback(state)
            row[i, 1] = perf_counter() - start
            if not moves[i].ok:
                raise SystemExit(f"A solve has failed: {moves[i].status}")
    return np.median(seconds, axis=0)


def column_loop(m, samples, horizon):
    delays = {"reflux": samples[0] * COLUMN_SAMPLE_TIME, "heat": samples[1] * COLUMN_SAMPLE_TIME}
    system = nmpc.System(m, inputs=[m.reflux, m.heat], disturbances=[m.feed, m.xF], delays=delays)
    controller = column_controller(system, nmpc.RealTimeIteration(), horizon)
    return controller, nmpc.Simulator(system, sample_time=COLUMN_SAMPLE_TIME, tolerance=1e-8)


def cascade_loop(points):
    """Twenty tanks, each with an outflow from a table."""
    m, levels = pyo.ConcreteModel(), np.linspace(0, 4, points)
    m.t = ContinuousSet(bounds=(0, 1))
    m.level, m.feed = pyo.Var(m.t, range(20), initialize=1.0), pyo.Var(m.t, initialize=1.0, bounds=(0, 2))
    m.rise = DerivativeVar(m.level, wrt=m.t)
    m.out = pyo.Expression(m.t, range(20), rule=lambda m, t, i: nmpc.interpolate(m.level[t, i], levels, levels**0.7))
    m.balance = pyo.Constraint(
        m.t, range(20), rule=lambda m, t, i: m.rise[t, i] == (m.out[t, i - 1] if i else m.feed[t]) - m.out[t, i]
    )
    system, cost = (
        nmpc.System(m, inputs=[m.feed]),
        nmpc.Tracking(setpoints={"level[19]": 1.5}, move_weights={"feed": 10}),
    )
    controller = nmpc.Controller(system, sample_time=2, horizon=20, cost=cost, strategy=nmpc.RealTimeIteration())
    return controller, nmpc.Simulator(system, sample_time=2, tolerance=1e-8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=130, help="more than 100, so that the moves arrive")
    steps, m = parser.parse_args().steps, column.build(204)
    contests = {
        "Column, 100 samples on each input": lambda: side_by_side(
            [column_loop(m, own, 20) for own in ((0, 0), (100, 100))], steps, COLUMN_UPSET
        ),
        "The same, with 0.01 % of noise on the states": lambda: side_by_side(
            [column_loop(m, own, 20) for own in ((0, 0), (100, 100))], steps // 4, COLUMN_UPSET, 1e-4
        ),
        "Column, 100 and 104.5 samples": lambda: side_by_side(
            [column_loop(m, own, 20) for own in ((0, 0), (100, 104.5))], steps // 4, COLUMN_UPSET
        ),
        "20 tanks, tables of 1,000 points against 10": lambda: side_by_side(
            [cascade_loop(points) for points in (10, 1000)], steps // 4
        ),
    }
    rows = []
    for name, contest in contests.items():
        without, seconds = contest()
        rows.append((name, seconds[0] / without[0], seconds.sum() / without.sum(), *1e3 * seconds))
    print(f"{machine()}\n")
    table(("With / without", "Preparation", "Cycle", "Preparation, ms", "Feedback, ms"), rows)
    print(f"The target of at most {MOST:g} for the first preparation is {'met' if rows[0][1] <= MOST else 'MISSED'}.")
    raise SystemExit(int(rows[0][1] > MOST))


if __name__ == "__main__":
    main()
