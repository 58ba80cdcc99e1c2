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
from benchmarks.peers import acados, fatrop, ours
from benchmarks.peers.exported import Exported
from benchmarks.timing import Ours
from flowsheets import column, cstr
lazy from benchmarks.peers.do_mpc import DoMpc
lazy from benchmarks.peers.drto import Drto
lazy from flowsheets import saponification

MARK = "@contest "  # peers print too
TOUCHING = 2e-3  # a state this close to a limit, relative to that limit, touches it


def posed(name, horizon=20, trays=40):
    """The problem, and for drto the Pyomo model that it was read from."""
    match name:
        case "reactor":
            m = cstr.build()
            return problems.reactor_problem(m), m
        case "train":
            m = saponification.build_train(horizon=10)
            return problems.train_problem(m), m
        case "column":
            return problems.column_problem(problems.column_system(model=column.build(trays=trays)), horizon), None
        case "limited column":
            return problems.limited_column_problem(problems.column_system()), None
        case "two columns":
            return problems.two_columns_problem(two_columns.system()), None
        case "pendulum":
            return problems.pendulum_problem(), None
        case "quadrotor":
            return problems.quadrotor_problem(), None
    return problems.chain_problem(int(name.removeprefix("chain of "))), None


def controller_of(who, settings, problem, m=None, estimated=(), flags=None):
    match who:
        case "acados":
            return acados.Acados(problem, acados.Settings(**settings), estimated)
        case "fatrop":
            return fatrop.Fatrop(problem, fatrop.Settings(**settings))
        case "do-mpc":
            return DoMpc(problem)
        case "drto":
            return Drto(problem, m)
        case "exported":
            return Exported(problem, ours.Settings(**settings), flags)
    settings = ours.Settings(**settings)
    controller = Ours(settings.controller(problem), noisy=bool(estimated))
    controller.facts = {"method": str(settings)}
    return controller


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Loop:
    """The plant is simulated between preparation and feedback, as time passes there, so the nearest caches are cold."""

    def __init__(self, problem, controller, estimator=None, clock=perf_counter):
        self._problem = problem
        self._controller = controller
        self._estimator = estimator
        self._clock = clock
        self._random = np.random.default_rng(0)
        self._samples = 0
        self._plant = None
        first = problem.system.nominal.copy()
        first.update(problem.upset | problem.start)
        first = first[[*problem.system.states, *(problems.COLUMN_ESTIMATED if estimator else ())]]
        for _ in range(acados.FIRST_ITERATIONS if isinstance(controller, acados.Acados) else 1):
            controller.prepare()
            self._inputs = controller.feedback(first)

    def _timed(self, phase, times, call, *arguments):
        start = self._clock()
        result = call(*arguments)
        times[phase] = self._clock() - start
        return result

    def _control(self, phase, times, *arguments):
        """A peer's own clock counts, where it has one."""
        controller = self._controller
        result = self._timed(phase, times, getattr(controller, phase), *arguments)
        if self._clock is perf_counter:
            times[phase] = getattr(controller, "seconds", times[phase])
        times[f"{phase} in C"] = getattr(controller, "seconds_in_c", 0.0)
        return result

    def _advance(self):
        """The plant's values after a sample, and its state after the kick. Behind an estimator, noise does the work."""
        problem = self._problem
        if self._plant is None:  # only now, so that a peer's memory can be read without our kernels
            self._plant = nmpc.Simulator(problem.system, sample_time=problem.sample_time)
            self._plant.update(problem.start)
        values = self._plant.step(self._inputs, problem.upset)
        if problem.kicks and not self._estimator:
            turn = self._samples % problems.KICKS
            self._plant.update({name: values[name] + kicks[turn] for name, kicks in problem.kicks.items()})
        self._samples += 1
        return values, self._plant.state

    def sample(self):
        estimator = self._estimator
        times = {}
        self._control("prepare", times)
        if estimator:
            self._timed("predict", times, estimator.prepare, self._inputs)
        values, state = self._advance()
        if estimator:
            exact = values[list(estimator.measurements)].to_numpy()
            measured = exact + problems.THERMOMETER_NOISE * self._random.standard_normal(exact.size)
            estimate = self._timed("correct", times, estimator.feedback, measured)
            if not estimate.ok:
                raise SystemExit(f"An estimate has failed: {estimate.status}")
            state = self._timed("read", times, getattr, estimate, "state")
        self._inputs = self._control("feedback", times, state)
        limits = self._problem.state_bounds.items()
        return times | {
            "outcome": (self._inputs / np.ptp(self._problem.input_bounds, axis=0)).tolist(),
            "touches": any(values[name] < lower + TOUCHING * abs(lower) for name, (lower, _) in limits),
        }


class Simulation:
    """The column under inputs that jump by 3 % at each sample."""

    def __init__(self, problem, settings):
        system = problem.system
        self._upset = problem.upset
        self._nominal = system.nominal[list(system.inputs)].to_numpy()
        self._random = np.random.default_rng(0)
        self._plant = nmpc.Simulator(system, sample_time=problem.sample_time, **settings)
        self._plant.step()

    def sample(self):
        inputs = self._nominal * (1 + 0.03 * self._random.uniform(-1, 1, self._nominal.size))
        start = perf_counter()
        self._plant.step(inputs, self._upset)
        return {"simulate": perf_counter() - start, "outcome": self._plant.state.tolist()}


def main(problem, who, settings, estimator=None, flags=None, **sizes):
    problem, m = posed(problem, **sizes)
    if who == "simulator":
        loop = Simulation(problem, settings)
        facts = {}
    else:
        estimated = problems.COLUMN_ESTIMATED if estimator else ()
        controller = controller_of(who, settings, problem, m, estimated, flags)
        loop = Loop(problem, controller, estimator and problems.column_estimator(estimator, problem.system))
        facts = getattr(controller, "facts", {})
    at_first_move = megabytes()
    for line in sys.stdin:
        samples = [loop.sample() for _ in range(int(line))]
        memory = megabytes() if who == "ours" else at_first_move
        print(f"\n{MARK}{json.dumps({'samples': samples, 'megabytes': memory, **facts})}", flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
