"""One contestant, in a process of its own: `python -m benchmarks.peers.contest CASE`.

For each number on its input it goes on for so many samples, and answers with a line of JSON.
"""

import json
import resource
import sys
from time import perf_counter

import numpy as np

import pyomo_nmpc as nmpc
from benchmarks import problems, two_columns
from benchmarks.peers import exported
from benchmarks.timing import Ours
from flowsheets import column, cstr

MARK = "@contest "  # peers print too
STRATEGIES = {
    "rti": nmpc.RealTimeIteration(),
    "sqp": nmpc.SQP(),
    "ipopt": nmpc.FullSolve(backend="embedded"),
    "advanced": nmpc.AdvancedStep(),
    "default": None,
}


def model(name, trays):
    if name == "train":
        from flowsheets import saponification

        return saponification.build_train(horizon=10)
    return None if name == "two columns" else cstr.build() if name == "cstr" else column.build(trays=trays)


def problem_of(name, m, horizon):
    if name == "column":
        return problems.column_problem(problems.column_system(model=m), horizon)
    if name == "limited column":
        return problems.limited_column_problem(problems.column_system(model=m))
    if name == "two columns":
        return problems.two_columns_problem(two_columns.system())
    return problems.reactor_problem(m) if name == "cstr" else problems.train_problem(m)


def contestant(who, problem, m, threads, estimated):
    if who.startswith("acados"):
        from benchmarks.peers.acados import Acados

        return Acados(problem, f"{'PARTIAL' if who.endswith('partial') else 'FULL'}_CONDENSING_HPIPM", estimated)
    if who in exported.FLAGS:
        return exported.Exported(problem, exported.FLAGS[who])
    if who == "do-mpc":
        from benchmarks.peers.do_mpc import DoMpc

        return DoMpc(problem)
    if who == "drto":
        from benchmarks.peers.drto import Drto

        return Drto(problem, m)
    return Ours(problem.controller(STRATEGIES[who], threads and nmpc.MultipleShooting(threads=threads)))


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Loop:
    """`build` is the time from the Pyomo model to the first move; for a peer, from its equations.

    The plant is simulated between preparation and feedback, as time passes there, so the nearest caches are cold.
    """

    def __init__(self, problem, who, horizon=20, trays=40, threads=None, estimator=None):
        m = model(problem, trays)
        start = perf_counter()
        self._posed = posed = problem_of(problem, m, horizon)
        start = start if who in STRATEGIES else perf_counter()
        estimated = problems.COLUMN_ESTIMATED if estimator else ()
        self._controller, first = contestant(who, posed, m, threads, estimated), posed.system.nominal.copy()
        first.update(posed.upset)
        self._controller.prepare()
        self._inputs = self._controller.feedback(first[[*posed.system.states, *estimated]])
        self.build, self.facts = perf_counter() - start, getattr(self._controller, "facts", None)
        self.megabytes = None if who in STRATEGIES else megabytes()  # before our Simulator loads Numba
        self._plant, self._random = (
            nmpc.Simulator(posed.system, sample_time=posed.sample_time),
            np.random.default_rng(0),
        )
        self._estimator = estimator and problems.column_estimator(estimator, posed.system)

    def sample(self):
        controller, estimator, plant = self._controller, self._estimator, self._plant
        start = perf_counter()
        controller.prepare()
        prepared = perf_counter()
        in_c = getattr(controller, "seconds_in_c", float)
        prepare_in_c, predicting = in_c(), perf_counter()
        if estimator:
            estimator.prepare(self._inputs)
        predicted = perf_counter()
        values, state = plant.step(self._inputs, self._posed.upset), plant.state
        if estimator:
            exact = values[list(estimator.measurements)].to_numpy()
            measured = exact + problems.THERMOMETER_NOISE * self._random.standard_normal(exact.size)
        measuring = perf_counter()
        if estimator:
            estimate = estimator.feedback(measured)
            state = estimate.state
        estimated = perf_counter()
        self._inputs = controller.feedback(state)
        moved = perf_counter()
        if estimator and not estimate.ok:
            raise SystemExit(f"An estimate has failed: {estimate.status}")
        slacks = [
            min(values[name] / lower, upper / values[name]) - 1
            for name, (lower, upper) in self._posed.state_bounds.items()
        ]
        return {
            "prepare": prepared - start,
            "feedback": moved - estimated,
            "prepare_in_c": prepare_in_c,
            "feedback_in_c": in_c(),
            "predict": predicted - predicting,
            "correct": estimated - measuring,
            "outcome": (self._inputs / np.ptp(self._posed.input_bounds, axis=0)).tolist(),
            "binding": sum(bool(abs(slack) < 1e-4) for slack in slacks),
        }


class Simulation:
    """The column under inputs that jump by 3 % at each sample."""

    def __init__(self, problem, who, trays=40, tolerance=1e-10):
        self._posed, start = problem_of(problem, model(problem, trays), 20), perf_counter()
        system, self._random = self._posed.system, np.random.default_rng(0)
        self._plant = nmpc.Simulator(system, sample_time=self._posed.sample_time, method=who, tolerance=tolerance)
        self._plant.step()
        self._nominal, self.build = system.nominal[list(system.inputs)].to_numpy(), perf_counter() - start

    def sample(self):
        inputs = self._nominal * (1 + 0.03 * self._random.uniform(-1, 1, self._nominal.size))
        start = perf_counter()
        self._plant.step(inputs, self._posed.upset)
        return {"simulate": perf_counter() - start, "outcome": self._plant.state.tolist()}


def main(case):
    own = (Simulation if case["who"] in ("radau", "idas") else Loop)(**case)
    for line in sys.stdin:
        samples = [own.sample() for _ in range(int(line))]
        memory = getattr(own, "megabytes", None) or megabytes()
        answer = {"samples": samples, "build": own.build, "megabytes": memory, "facts": getattr(own, "facts", None)}
        print(f"\n{MARK}{json.dumps(answer)}", flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
