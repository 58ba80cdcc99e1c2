"""Scenario trees and back-offs, beside do-mpc's multi-stage NMPC and the nominal cycle.

`python -m benchmarks.uncertainty` needs `pip install do-mpc`.
"""

import argparse
from dataclasses import replace
from time import perf_counter

import numpy as np

import pyomo_nmpc as nmpc
from benchmarks import problems
from benchmarks.peers.do_mpc import DoMpc
from benchmarks.timing import Ours, machine, table
from flowsheets import cstr

RTI = nmpc.RealTimeIteration()


class Loop:
    """With an estimator, the controller is told its covariance at each sample, and that counts as its own time."""

    def __init__(self, problem, controller, estimator=None):
        self._problem, self._controller, self._estimator = problem, controller, estimator
        self._calls = Ours(controller, estimator is not None) if isinstance(controller, nmpc.Controller) else controller
        self._plant, self._random = (
            nmpc.Simulator(problem.system, sample_time=problem.sample_time),
            np.random.default_rng(0),
        )
        self.inputs, self._covariance = [self._calls.feedback(self._plant.state)], None
        self.seconds = []

    def sample(self, tells_covariance=False):
        start = perf_counter()
        if tells_covariance and self._covariance is not None:
            self._controller.update(covariance=self._covariance)
        self._calls.prepare()
        preparation = perf_counter() - start
        values, state = self._plant.step(self.inputs[-1], self._problem.upset), self._plant.state
        if self._estimator is not None:
            exact = values[list(self._estimator.measurements)].to_numpy()
            noise = problems.THERMOMETER_NOISE * self._random.standard_normal(exact.size)
            estimate = self._estimator.step(exact + noise, self.inputs[-1])
            state, self._covariance = estimate.state, estimate.covariance
        start = perf_counter()
        self.inputs.append(self._calls.feedback(state))
        self.seconds.append((preparation, perf_counter() - start))


def in_turns(loops, rounds, samples):
    """The medians [preparation, feedback, cycle] of each. The first round does not count."""
    for _ in range(rounds + 1):
        for name, loop in loops.items():
            for _ in range(samples):
                loop.sample(name.startswith("BackOff") and "EKF" in name)
    seconds = {name: np.array(loop.seconds[samples:]) for name, loop in loops.items()}
    medians = {name: np.median([*own.T, own.sum(axis=1)], axis=1) for name, own in seconds.items()}
    table(
        ("Controller", "Preparation, ms", "Feedback, ms", "Cycle, ms"),
        [(name, *1e3 * own) for name, own in medians.items()],
    )
    return {name: own[2] for name, own in medians.items()}


def reactor(rounds):
    values = {name: [cstr.PARAMETERS[name] * share for share in (1, 0.97, 1.03)] for name in ("k10", "k20")}
    problem = replace(problems.reactor_problem(parameters=list(values)), scenarios=values)
    made = {"RTI": problem.controller(RTI), "SQP": problem.controller(nmpc.SQP()), "do-mpc": DoMpc(problem)}
    loops = {f"CSTR, 9 scenarios, {name}": Loop(problem, own) for name, own in made.items()}
    rti, sqp, peer = in_turns(loops, rounds, 5).values()
    inputs = np.array([loop.inputs for loop in loops.values()]) / np.ptp(problem.input_bounds, axis=0)
    print(f"The inputs differ from SQP's by at most {100 * np.abs(inputs - inputs[1]).max():.2g} % of their range.\n")
    return [
        ("CSTR, 9 scenarios: do-mpc / RTI", peer / rti, 50, None),
        ("CSTR, 9 scenarios: do-mpc / SQP", peer / sqp, 10, None),
    ]


def column(rounds):
    system = problems.column_system()
    free, limited, feed = (
        problems.column_problem(system),
        problems.limited_column_problem(system),
        system.nominal["feed"],
    )
    fractions, flows = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) * 0.002, np.array([0, -0.01, 0.01]) * feed
    ekf = problems.column_estimator("EKF", system)
    noisy = nmpc.BackOff(measurements=ekf.measurement_noise, process_noise=ekf.process_noise)
    loops = {}
    for label, problem in (("", free), (", binding limit", limited)):
        robust = {
            "Nominal": None,
            "3 scenarios": nmpc.ScenarioTree({"feed": flows}, offsets=True),
            "9 scenarios": nmpc.ScenarioTree({"xF": fractions[:3], "feed": flows}, offsets=True),
            "27 scenarios": nmpc.ScenarioTree({"xF": fractions, "feed": flows}, offsets=True),
            "BackOff": nmpc.BackOff(std={"xF": 0.003, "feed": 0.01 * feed}),
        }
        loops |= {name + label: Loop(problem, problem.controller(RTI, robust=own)) for name, own in robust.items()}
        for name, own in (("Nominal", None), ("BackOff", noisy)):
            controller = problem.controller(RTI, robust=own)
            loops[f"{name} with an EKF{label}"] = Loop(problem, controller, problems.column_estimator("EKF", system))
    cycles = in_turns(loops, rounds, 5)
    return [
        (
            f"Column{label}: {name}{seen} / nominal",
            cycles[name + seen + label] / cycles[f"Nominal{seen}{label}"],
            None,
            most,
        )
        for label in ("", ", binding limit")
        for name, seen, most in (("27 scenarios", "", 40), ("BackOff", "", 3), ("BackOff", " with an EKF", 3))
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=["reactor", "column"])
    options = parser.parse_args()
    print(f"{machine()}.\n")
    ratios = [
        row for part in (reactor, column) if options.only in (None, part.__name__) for row in part(options.rounds)
    ]
    missed = [ratio < least if least else ratio > most for _, ratio, least, most in ratios]
    rows = [
        (what, ratio, f"at least {least}" if least else f"at most {most}", "MISSED" if miss else "met")
        for (what, ratio, least, most), miss in zip(ratios, missed, strict=True)
    ]
    table(("Ratio of cycles", "Measured", "Target", ""), rows)
    raise SystemExit(any(missed))


if __name__ == "__main__":
    main()
