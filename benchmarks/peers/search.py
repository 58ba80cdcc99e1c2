"""Find each contestant's best settings for each plant, and keep them in winners.json.

It changes one kind of setting at a time. A trial must follow the reference's closed loop. Its time is CPU time, in
units of that of the plant's simulation in the same sample, so that a busy machine does little harm.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import json
import logging
import math
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from time import process_time

import numpy as np

import pyomo_nmpc as nmpc
from benchmarks.peers import acados, contest, fatrop, installation, ours, rules

GLANCE = 6  # samples, after which a trial that is far too slow ends
HOPELESS = 1.5  # times the time to beat
FINALISTS = 3
FLOOR = 0.8  # more steps that leave this share of the error show that the error is not the integrator's
# Each family with its stages, and its order.
EXPLICIT = [("ERK", 4, 4), ("ERK", 2, 2), ("ERK", 1, 1)]
IMPLICIT = [
    ("GAUSS_RADAU_IIA", 1, 1),
    ("GAUSS_LEGENDRE", 1, 2),
    ("SDIRK", 2, 3),
    ("SDIRK", 3, 4),
    ("SDIRK", 5, 5),
    ("GAUSS_LEGENDRE", 2, 4),
    ("GAUSS_RADAU_IIA", 2, 3),
    ("GAUSS_RADAU_IIA", 3, 5),
    ("GAUSS_LEGENDRE", 3, 6),
]
FLAGS = ["-O2", "-O3 -march=native -ffp-contract=fast -fno-math-errno -funsafe-math-optimizations"]


class Trial:
    """A closed loop with some settings. If it fails or is given up, its error is infinite."""

    def __init__(self, plant, settings, to_beat=math.inf):
        self.settings = settings
        self.error = math.inf
        self.samples = []
        try:
            self._loop = contest.Loop(plant.problem, plant.controller(settings), clock=process_time)
            self.go_on(GLANCE)
            if self.time() < HOPELESS * to_beat:
                self.go_on(plant.samples - GLANCE)
                self.error = rules.difference([sample["outcome"] for sample in self.samples], plant.reference)
        except (SystemExit, nmpc.DataError) as failure:
            print(failure)
            self.samples = []
        times = f"{self.time('prepare'):.3f} + {self.time('feedback'):.3f}"
        print(f"{plant.name}: {times}, error {self.error:.4f}: {changes(settings)}")

    def go_on(self, count):
        for _ in range(count):
            start = process_time()
            sample = self._loop.sample()
            simulation = process_time() - start - sample["prepare"] - sample["feedback"]
            self.samples.append(sample | {phase: sample[phase] / simulation for phase in ("prepare", "feedback")})

    def time(self, *phases):
        times = [sum(sample[phase] for phase in phases or ("prepare", "feedback")) for sample in self.samples]
        return np.median(times) if times else math.inf


class Plant:
    def __init__(self, name):
        self.name = name
        self.problem, _ = contest.posed(name)
        self.samples = rules.judged_samples(name)
        self.agreement = rules.agreement(name)

    @functools.cached_property
    def reference(self):
        loop = contest.Loop(self.problem, contest.controller_of("ours", rules.REFERENCE, self.problem))
        return [loop.sample()["outcome"] for _ in range(self.samples)]

    def controller(self, settings):
        if isinstance(settings, acados.Settings):
            return acados.Acados(self.problem, settings, cython=False)  # which takes long to build, and adds a constant
        who = "fatrop" if isinstance(settings, fatrop.Settings) else "ours"
        return contest.controller_of(who, changes(settings), self.problem)

    def fastest(self, best, candidates, tolerance, *phases):
        """The finalists take turns, as the machine's speed drifts."""
        to_beat = math.inf if phases else best.time()
        trials = [Trial(self, settings, to_beat) for settings in candidates if settings != best.settings]
        trials = sorted((trial for trial in trials if trial.error <= tolerance), key=lambda trial: trial.time(*phases))
        finalists = [best, *trials[: FINALISTS - 1]]
        for trial in finalists:
            trial.samples = []
        for _ in range(self.samples // GLANCE):
            for trial in finalists:
                trial.go_on(GLANCE)
        return min(finalists, key=lambda trial: trial.time(*phases))


def changes(settings):
    defaults = dataclasses.asdict(type(settings)())
    return {name: value for name, value in dataclasses.asdict(settings).items() if value != defaults[name]}


def refined(plant, settings, tolerance, to_beat=math.inf):
    """Trials with more and more steps, until one is within the tolerance or more would not help."""
    error = math.inf
    for steps in range(1, 5):
        yield (trial := Trial(plant, replace(settings, steps=steps), to_beat))
        if to_beat < trial.time() < math.inf or trial.error <= tolerance or FLOOR * error < trial.error < math.inf:
            return
        error = trial.error


def acados_integrators(plant):
    """The fastest of the contest's order that agrees, and the fastest of any order that is accurate."""
    start = acados.Settings(qp_solver="FULL_CONDENSING_DAQP", hpipm_mode="SPEED", warm_start=1, square_root=False)
    if plant.name in rules.COLUMNS:
        start = replace(start, flags=start.flags.replace("-O2", "-O1"))  # GCC takes minutes for each function at -O2
    best = {}

    def time(role):
        return best[role].time() if role in best else math.inf

    least_times = {}  # of each family so far; more stages take longer
    for family, stages, order in EXPLICIT * (plant.name in rules.SMALL) + IMPLICIT:
        tolerances = {"accurate": rules.ACCURACY}
        if order >= rules.least_order(plant.name):
            tolerances["agreeing"] = plant.agreement
        variants = [replace(start, integrator=family, stages=stages)]
        if family.startswith("GAUSS") and order > 1 and plant.name in rules.SMALL:  # it cannot with algebraics
            variants += [replace(variants[0], integrates_cost=True, newton_iterations=count) for count in (1, 2)]
        for settings in variants:
            to_beat = max(map(time, tolerances))
            if least_times.get(family, 0) > to_beat:
                break
            trials = list(refined(plant, settings, rules.ACCURACY, to_beat))
            if family != "ERK" and trials[0].samples:
                least_times[family] = trials[0].time()
            for trial, (role, tolerance) in itertools.product(trials, tolerances.items()):
                if trial.error <= tolerance and trial.time() < time(role):
                    best[role] = trial
            if trials[-1].error <= rules.ACCURACY:
                break  # the other variants take longer
    return best


def acados_solver(plant, best, *phases):
    tolerance = best.error + rules.ACCURACY / 10
    horizon = plant.problem.horizon
    start = replace(best.settings, condensed_horizon=None)
    candidates = [replace(start, qp_solver=f"FULL_CONDENSING_{name}") for name in ("HPIPM", "QPOASES", "DAQP")]
    candidates += [
        replace(start, qp_solver=f"PARTIAL_CONDENSING_{name}", condensed_horizon=stages)
        for name in ("HPIPM", "DAQP")
        for stages in (None, horizon // 2, horizon // 5)
    ]
    best = plant.fastest(best, candidates, tolerance, *phases)
    options = [{"square_root": True}]
    if best.settings.qp_solver.endswith("HPIPM"):
        options += [{"hpipm_mode": "SPEED_ABS"}, {"hpipm_mode": "BALANCE"}, {"warm_start": 2}]
    return plant.fastest(best, [replace(best.settings, **option) for option in options], tolerance, *phases)


def search_acados(plant, flags):
    if plant.name == "limited column":  # the limit changes only the QP
        start = Trial(plant, acados.Settings(**rules.winners()["column"]["acados"]))
        return {"acados": changes(acados_solver(plant, start, "feedback").settings)}
    integrators = acados_integrators(plant)
    found = {}
    # The QP does not depend on the integrator, so the cheaper one serves to choose its solver.
    cheaper = min(integrators.values(), key=Trial.time)
    cycle = acados_solver(plant, cheaper)
    if flags:
        candidates = [replace(cycle.settings, flags=candidate) for candidate in FLAGS]
        cycle = plant.fastest(cycle, candidates, plant.agreement)
    # On the column, the QP is a small part of the cycle, and the feedback is judged by itself.
    solvers = {"accurate": cycle, "agreeing": cycle}
    if plant.name == "column":
        solvers["agreeing"] = acados_solver(plant, cheaper, "feedback")
    kept = ("integrator", "stages", "steps", "newton_iterations", "integrates_cost")
    for role, trial in integrators.items():
        settings = replace(solvers[role].settings, **{name: getattr(trial.settings, name) for name in kept})
        found["acados" if role == "agreeing" else "acados, accurate"] = changes(settings)
    return found


def fewest_stages(plant, schemes, tolerance, too_few=0):
    """Of our integrators of one kind, that with the fewest stages in all: it is the cheapest."""
    candidates = [replace(scheme, steps=steps) for scheme in schemes for steps in range(1, 5)]
    for settings in sorted(candidates, key=lambda settings: (settings.stages * settings.steps, settings.steps)):
        if settings.stages * settings.steps > too_few and Trial(plant, settings).error <= tolerance:
            return changes(settings)
    return None


def search_ours(plant):
    implicit = [ours.Settings(integrator=name, stages=stages) for name in ("radau", "legendre") for stages in (1, 2, 3)]
    found = {"collocation, accurate": fewest_stages(plant, implicit, rules.ACCURACY)}
    if plant.name in rules.SMALL:
        explicit = [ours.Settings(integrator="explicit", stages=stages) for stages in (4, 3, 2, 1)]
        found["explicit"] = fewest_stages(plant, explicit[:1], plant.agreement)
        # Where RK4 fails, as few stages of a lower order are unstable, and take minutes to fail.
        too_few = 4 * (found["explicit"].get("steps", 1) - 1)
        found["explicit, accurate"] = fewest_stages(plant, explicit, rules.ACCURACY, too_few)
    return found


def search_fatrop(plant, steps):
    """It solves the problem that our SQP does, so the steps are ours."""
    best = Trial(plant, fatrop.Settings(steps=steps))
    for options in (
        [{"barrier": barrier} for barrier in (1e-2, 1e-4, 1e-6)],
        [{"hessian": "exact"}, {"hessian": "gauss-newton"}],
        [{"shift": False}, {"refinement": True}],
    ):
        best = plant.fastest(best, [replace(best.settings, **option) for option in options], plant.agreement)
    return {"fatrop": changes(best.settings)}


def search(name, contestants, flags):
    plant = Plant(name)
    for who in contestants:
        if who == "ours" and name != "limited column":
            found = search_ours(plant)
        elif who == "acados":
            found = search_acados(plant, flags)
        elif who == "fatrop" and name in rules.SMALL:
            found = search_fatrop(plant, rules.winners()[name]["explicit"].get("steps", 1))
        else:
            continue
        winners = rules.winners()
        winners[name] = winners.get(name, {}) | found
        rules.WINNERS.write_text(json.dumps(winners, indent=2, sort_keys=True) + "\n")


def main():
    plants = rules.SMALL + rules.COLUMNS
    contestants = ("ours", "acados", "fatrop")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers.search", description=__doc__)
    parser.add_argument("--acados", metavar="DIR", help="as for benchmarks.peers; without it, acados is left out")
    parser.add_argument("--plant", choices=plants, action="append", help="repeat for more; all by default")
    parser.add_argument("--who", choices=contestants, action="append", help="repeat for more; all by default")
    parser.add_argument("--keep-flags", action="store_true", help="try no other flags, which saves most compiling")
    arguments = parser.parse_args()
    chosen = [who for who in contestants if who in (arguments.who or contestants)]
    if "ACADOS_VERSION" in os.environ:
        chosen = ["acados"]
    elif "acados" in chosen:
        chosen.remove("acados")
        if arguments.acados:  # it needs a process of its own
            subprocess.run(sys.orig_argv, env=os.environ | installation.environment(arguments.acados), check=True)

    logging.disable(logging.WARNING)
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in (arguments.plant or plants) if chosen else ():
            search(name, chosen, not arguments.keep_flags)


if __name__ == "__main__":
    main()
