"""Estimators in closed loop for a long time, with faults in 5 % of the samples.

The plant is a cooled reactor, integrated by this file's own Runge-Kutta steps. The command exits with 1 on a miss.
"""

import argparse
import collections
import gc
import logging
import math
import resource
import sys
from dataclasses import dataclass, field
from time import process_time

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from benchmarks.timing import machine, table
from mhe import EKF, MHE, UKF

SAMPLE_TIME, JACKET, RATE = 0.1, (280.0, 335.0), 5.0  # min; K; K a sample
SENSORS = {"c": 0.005, "T": 0.1}
PROCESS_NOISE = {"c": 0.001, "T": 0.02, "feed": 0.1}
FAULTED_SHARE, RECOVERY = 0.05, 30
FAR_OFF, NEAR = 50, 5  # the error of a state, in standard deviations of its sensor
MOST_SLOWING, MOST_MEGABYTES, MOST_OBJECTS = 1.5, 20, 2000
CODES = [1e30, -1e30, 3.4028235e38, -9999.0, 9999.0, 32767.0, -32768.0, 65535.0, -8888.0, 0.0]
LENGTHS = {  # the least and the most samples of each kind of fault
    "missing": (1, 5),
    "infinite": (1, 2),
    "fault code": (1, 1),
    "lasting code": (3, 25),
    "spike": (1, 1),
    "burst": (2, 8),
    "stuck": (5, 25),
    "readback": (1, 6),
    "upset": (1, 1),
}
ESTIMATORS = {
    "ekf": ("EKF", EKF, {}),
    "ukf": ("UKF", UKF, {}),
    "mhe": ("MHE, RTI", MHE, {"horizon": 5, "strategy": nmpc.RealTimeIteration()}),
    "mhe-sqp": ("MHE, SQP", MHE, {"horizon": 5, "strategy": nmpc.SQP()}),
    "mhe-full": ("MHE, IPOPT", MHE, {"horizon": 5}),
}


def rates(c, T, jacket, feed, exp=math.exp):
    reaction = 0.5 * exp(4000 * (1 / 330 - 1 / T)) * c
    return 1 - c - reaction, feed - T + 40 * reaction + 2 * (jacket - T)


def reactor():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time, min")
    m.c = pyo.Var(m.t, initialize=0.745, bounds=(0, 1.5))
    m.T = pyo.Var(m.t, initialize=320, bounds=(250, 450))
    m.jacket = pyo.Var(m.t, initialize=310, bounds=JACKET)
    m.feed = pyo.Var(m.t, initialize=330)
    m.dc, m.dT = DerivativeVar(m.c), DerivativeVar(m.T)

    @m.Constraint(m.t, [0, 1])
    def balance(m, t, i):
        return (m.dc[t], m.dT[t])[i] == rates(m.c[t], m.T[t], m.jacket[t], m.feed[t], pyo.exp)[i]

    return nmpc.System(m, inputs=[m.jacket], disturbances=[m.feed])


class Plant:
    """The reactor, its sensors and their faults, of which one at a time is active."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.state, self.feed = np.array([0.745, 320.0]), 330.0
        self.fault, self._left, self._readings = None, 0, dict(zip(SENSORS, self.state, strict=True))
        self._chance = FAULTED_SHARE / (1 - FAULTED_SHARE) / np.mean(list(LENGTHS.values()))

    def advance(self, jacket):
        """The readings after one sample, and the input as it is read back."""
        random, h = self.random, SAMPLE_TIME / 2
        for _ in range(2):
            slopes = [np.zeros(2)]
            for share in (0, 0.5, 0.5, 1):
                slopes.append(np.array(rates(*(self.state + share * h * slopes[-1]), jacket, self.feed)))
            self.state = self.state + h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
        *noise, drift = list(PROCESS_NOISE.values()) * random.standard_normal(3)
        self.state, self.feed = self.state + noise, float(np.clip(self.feed + drift, 305, 355))
        self._next_fault()
        if self.fault == "upset":
            self._upset()
        before = self._readings
        readings = dict(zip(SENSORS, self.state + list(SENSORS.values()) * random.standard_normal(2), strict=True))
        if self.fault == "readback":
            jacket = self._code
        elif self.fault not in (None, "upset"):
            readings |= {name: self._spoilt(name, readings[name], before[name]) for name in self._failed}
        self._readings = readings
        return readings, jacket

    def _next_fault(self):
        random, self._left = self.random, self._left - 1
        if self._left <= 0:
            self.fault = str(random.choice(list(LENGTHS))) if random.random() < self._chance else None
            if self.fault is not None:
                self._left = random.integers(*LENGTHS[self.fault], endpoint=True)
                self._failed = [["c"], ["T"], ["c", "T"]][random.integers(3)]
                self._code = random.choice([*CODES, math.nan] if self.fault == "readback" else CODES)

    def _upset(self):
        random = self.random
        if (where := random.integers(3)) == 2:
            self.feed = random.uniform(305, 355)
        else:
            self.state[where] = random.uniform(*[(0.05, 1.45), (280, 380)][where])

    def _spoilt(self, name, reading, before):
        sign = self.random.choice([-1, 1])
        if self.fault in ("spike", "burst"):
            return reading + sign * SENSORS[name] * 10 ** self.random.uniform(0.7, 5)
        return {"missing": math.nan, "infinite": sign * math.inf, "stuck": before}.get(self.fault, self._code)


@dataclass
class Tally:
    """What a soak has shown. It takes no more memory as it goes."""

    faults: collections.Counter = field(default_factory=collections.Counter)  # samples of each kind
    exceptions: int = 0
    moves_outside: int = 0
    far_off_and_ok: int = 0
    worst_ok_error: float = 0.0
    not_ok: int = 0
    false_alarms: int = 0  # not ok, although the last fault is long past
    recovery: int = 0  # the most samples after a fault's end at which an estimate was not yet near and ok
    milliseconds: tuple = ()  # the median CPU time of a sample: in a new loop, and in this one after its run
    memory: list = field(default_factory=list)  # the peak of megabytes and the number of objects, after each tenth

    @property
    def slowing(self):
        return self.milliseconds[1] / self.milliseconds[0]

    @property
    def growth(self):
        return np.subtract(self.memory[-1], self.memory[2])

    def misses(self, timed=True):
        checks = {
            "an exception": self.exceptions,
            "a move outside its limits": self.moves_outside,
            "an estimate that is far off and ok": self.far_off_and_ok,
            f"no recovery within {RECOVERY} samples": self.recovery > RECOVERY,
            "growing memory": timed and (self.growth > [MOST_MEGABYTES, MOST_OBJECTS]).any(),
            "growing step time": timed and self.slowing > MOST_SLOWING,
        }
        return [name for name, missed in checks.items() if missed]


def _memory():
    gc.collect()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return megabytes, len(gc.get_objects())


class Loop:
    """The plant with its estimator and controller."""

    def __init__(self, kind, seed):
        system, (_, build, options) = reactor(), ESTIMATORS[kind]
        prior = {"c": 0.05, "T": 1, "feed": 2}
        noise = {"measurements": SENSORS, "process_noise": PROCESS_NOISE, "initial_std": prior}
        self.estimator = build(system, sample_time=SAMPLE_TIME, estimate=["feed"], **noise, **options)
        self.controller = nmpc.Controller(
            system,
            sample_time=SAMPLE_TIME,
            horizon=8,
            cost=nmpc.Tracking(setpoints={"T": 320}, move_weights={"jacket": 0.05}),
            constraints=[nmpc.RateLimit("jacket", max_move=RATE)],
            strategy=nmpc.RealTimeIteration(),
        )
        self.plant, self.jacket, self.samples, self.seconds = Plant(seed), 310.0, 0, 0.0

    def step(self):
        """One sample. It gives the estimate, and leaves the move in `jacket` and its CPU time in `seconds`."""
        self.samples += 1
        if self.samples % 200 == 0:
            self.controller.update(setpoints={"T": self.plant.random.uniform(312, 330)})
        (readings, readback), start = self.plant.advance(self.jacket), process_time()
        estimate = self.estimator.step(readings, {"jacket": readback})
        self.jacket = self.controller.step(estimate.state).u[0]
        self.seconds = process_time() - start
        return estimate


def _side_by_side(loops, samples):
    """The median milliseconds of each loop's samples, taken in turn, so that the machine's drift cancels."""
    seconds = np.zeros((samples, len(loops)))
    for row in seconds:
        for i, loop in enumerate(loops):
            loop.step()
            row[i] = loop.seconds
    return 1e3 * np.median(seconds, axis=0)


def soak(kind, samples, seed=0, say=print):
    loop, tally, sound = Loop(kind, seed), Tally(), 0
    plant = loop.plant
    for tenth in np.array_split(np.arange(samples), 10):
        for sample in tenth.tolist():
            before = loop.jacket
            try:
                estimate = loop.step()
            except Exception as error:
                tally.exceptions += 1
                say(f"Sample {sample}: {error!r}")
                continue
            move = loop.jacket
            tally.moves_outside += not (JACKET[0] <= move <= JACKET[1] and abs(move - before) <= RATE * (1 + 1e-9))

            errors = np.abs(estimate.state.to_numpy()[:2] - plant.state) / list(SENSORS.values())
            off = float(np.nan_to_num(errors, nan=np.inf).max())
            if estimate.ok and off > FAR_OFF:
                tally.far_off_and_ok += 1
                say(f"Sample {sample}: ok, but {off:.0f} standard deviations off")
            tally.worst_ok_error = max(tally.worst_ok_error, off * estimate.ok)
            tally.not_ok += not estimate.ok
            if plant.fault is not None:
                tally.faults[plant.fault] += 1
                sound = 0
            else:
                sound += 1
                tally.false_alarms += sound > RECOVERY and not estimate.ok
                # An estimate that strays again later has not recovered either.
                recovered = estimate.ok and off <= NEAR
                tally.recovery = max(tally.recovery, 0 if recovered else sound)
        tally.memory.append(_memory())
    tally.milliseconds = _side_by_side([Loop(kind, seed + 1), loop], samples // 50)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["ekf", "mhe"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.samples < 100:
        parser.error("--samples must be at least 100")
    logging.getLogger("pyomo_nmpc").setLevel(logging.ERROR)

    tallies = {ESTIMATORS[kind][0]: soak(kind, arguments.samples, arguments.seed) for kind in arguments.estimators}
    lines = {
        "Faulted samples": lambda tally: tally.faults.total(),
        "Estimates that are not ok": lambda tally: tally.not_ok,
        f"Of those, over {RECOVERY} samples after a fault": lambda tally: tally.false_alarms,
        "Exceptions": lambda tally: tally.exceptions,
        "Moves outside their limits": lambda tally: tally.moves_outside,
        f"Estimates over {FAR_OFF} standard deviations off, and ok": lambda tally: tally.far_off_and_ok,
        "Worst error of an ok estimate, standard deviations": lambda tally: tally.worst_ok_error,
        "Slowest recovery, samples": lambda tally: tally.recovery,
        "CPU time of estimator and controller, ms a sample": lambda tally: tally.milliseconds[1],
        "That after the run / in a new loop": lambda tally: tally.slowing,
        "Growth of memory, MB": lambda tally: tally.growth[0],
        "Growth in Python objects": lambda tally: int(tally.growth[1]),
    }
    print(f"{arguments.samples:,} samples, seed {arguments.seed}; {machine()}\n")
    table(("", *tallies), [(title, *map(figure, tallies.values())) for title, figure in lines.items()])
    misses = [f"{name}: {miss}" for name, tally in tallies.items() for miss in tally.misses()]
    print("\n" + ("\n".join(f"MISSED  {miss}" for miss in misses) or "All checks are met."))
    raise SystemExit(int(bool(misses)))


if __name__ == "__main__":
    main()
