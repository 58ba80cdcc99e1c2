"""Inputs that move in steps: what they have done, and what they may do next."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.control.formulation.limits.limit import DWELL, RATE, Key
from pyomo_nmpc.control.formulation.problem import ControlProblem

WHOLE = 1e-6  # a value this near to an integer is one


class Rules(NamedTuple):
    """For each input. One that is out of service has none."""

    is_integer: Flags
    dwell: Floats  # [on or off, input], in samples
    least_move: Floats

    @property
    def any(self) -> bool:
        return bool(self.is_integer.any() or self.least_move.any())


def rules_of(problem: ControlProblem) -> Rules:
    limits = problem.limits
    names = problem.dae.inputs
    serving = np.array([name not in limits.pinned for name in names])
    dwell = [limits.all[key].dwell if (key := Key(DWELL, name)) in limits.all else (0.0, 0.0) for name in names]
    least = [limits.all[key].least_move if (key := Key(RATE, name)) in limits.all else 0.0 for name in names]
    is_integer = np.isin(names, problem.core.remarks.integers) & serving
    return Rules(is_integer, np.ceil(np.array(dwell).T / problem.sample_time - 1e-9), least * (serving & ~is_integer))


class Switches:
    """Values are in the model's units."""

    def __init__(self, inputs: int) -> None:
        self._before: Floats | None = None  # the inputs before the last move
        self._changes = np.full((2, inputs), -np.inf)  # the samples of the latest rise and fall before that move
        self.owed = np.zeros(inputs)  # the sum of what the continuous plans have wanted, less what was sent
        self.wanted: Floats | None = None  # by this sample's

    def memory(self) -> dict[str, Any]:
        return {"before": self._before, "changes": self._changes, "owed": self.owed}

    def recall(self, memory: dict[str, Any]) -> None:
        self._before = memory["before"]
        self._changes = memory["changes"]
        self.owed = memory["owed"]

    def _latest(self, previous: Floats, sample: int) -> Floats:
        """The last move may have been overruled, so it is judged by the inputs in force."""
        move = 0.0 if self._before is None else np.round(previous) - np.round(self._before)
        return np.where(np.array([move > 0, move < 0]).reshape(2, -1), sample - 1.0, self._changes)

    def locks(self, rules: Rules, previous: Floats, sample: int) -> Floats:
        """[fall or rise, input]: the samples from now until that is allowed."""
        return self._latest(previous, sample) + rules.dwell - sample

    def sent(self, rules: Rules, inputs: Floats, previous: Floats, sample: int, table: Floats) -> Floats:
        """The nearest inputs that keep the rules, whatever a solver has found. `table` is an `InputRange`'s."""
        lower, upper = reach(np.round(previous), self.locks(rules, previous, sample) > 0, table[:2], table[2:])
        small = (
            (np.abs(inputs - previous) < rules.least_move * (1 - WHOLE))
            & (table[2] <= previous)
            & (previous <= table[3])
        )
        inputs = np.where(
            rules.is_integer, np.clip(np.round(inputs), lower, upper) + 0.0, np.where(small, previous, inputs)
        )
        if self.wanted is not None:
            most = np.maximum(rules.dwell.max(axis=0), 1.0)
            owed = self.owed + self.wanted - inputs
            self.owed = np.where(
                rules.is_integer, np.clip(owed, -most, most), owed * (small & (self.wanted != previous))
            )
        self._changes = self._latest(previous, sample)
        self._before = previous.copy()
        self.wanted = None
        return inputs


def reach(before: Floats, locked: Flags, moves: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest whole values after these. The first axis of the others is down or up. Bounds win."""
    lower = np.ceil(bounds[0] - WHOLE)
    upper = np.floor(bounds[1] + WHOLE)
    down = np.where(locked[0], 0.0, np.ceil(moves[0] - WHOLE))
    up = np.where(locked[1], 0.0, np.floor(moves[1] + WHOLE))
    return np.clip(before + down, lower, upper), np.clip(before + up, lower, upper)
