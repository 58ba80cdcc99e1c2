"""The plants of the contests, how close the closed loops must be, and the settings that the search has found."""

import json
from pathlib import Path

import numpy as np

from benchmarks.problems import KICKS

SMALL = ("reactor", "pendulum", "quadrotor", "chain of 5", "chain of 9")  # these are not stiff
COLUMNS = ("column", "limited column")
WINNERS = Path(__file__).with_name("winners.json")
REFERENCE = {"strategy": "SQP", "stages": 3, "steps": 3}  # converged, and finely integrated
ACCURACY = 0.01  # of an input's range, in the contest at equal accuracy


def agreement(problem):
    """In the other contests. acados sums its cost by the trapezoidal rule, which tells most after a chain's push."""
    return 0.05 if problem.startswith("chain") else 0.02


def least_order(problem):
    """Of the integrators, outside the contest at equal accuracy: that of RK4, or of our default collocation."""
    return 4 if problem in SMALL else 5


def judged_samples(problem):
    """How many the reference runs."""
    return KICKS if problem in SMALL else 18


def difference(outcomes, others):
    """The largest, over the samples that both have run. The first third is left out, as the start is not timed."""
    count = min(len(outcomes), len(others))
    judged = slice(count // 3, count)
    return float(np.abs(np.subtract(outcomes[judged], others[judged])).max())


def winners():
    """problem -> contestant -> settings"""
    return json.loads(WINNERS.read_text()) if WINNERS.exists() else {}
