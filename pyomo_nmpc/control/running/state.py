"""All that a planner remembers from one sample to the next."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.inputs import InputLimits
from pyomo_nmpc.control.formulation.uncertainty.noise import Found
from pyomo_nmpc.solvers.staged import Solution
from pyomo_nmpc.solvers.state import SolverState


class Switches(NamedTuple):
    """What the inputs that move in steps have done, in the model's units."""

    before: Floats | None  # the inputs before the last move
    changes: Floats  # [rise or fall, input]: the sample of the latest before that move
    owed: Floats  # the sum of what the continuous plans have wanted, less what was sent

    @classmethod
    def at_rest(cls, inputs: int) -> Switches:
        return cls(None, np.full((2, inputs), -np.inf), np.zeros(inputs))

    def _latest(self, previous: Floats, sample: int) -> Floats:
        """The last move may have been overruled, so it is judged by the inputs in force."""
        move = 0.0 if self.before is None else np.round(previous) - np.round(self.before)
        return np.where(np.array([move > 0, move < 0]).reshape(2, -1), sample - 1.0, self.changes)

    def locks(self, limits: InputLimits, previous: Floats, sample: int) -> Floats:
        """[fall or rise, input]: the samples from now until that is allowed."""
        return self._latest(previous, sample) + limits.dwell - sample

    def after(
        self, limits: InputLimits, sent: Floats, wanted: Floats | None, previous: Floats, sample: int
    ) -> Switches:
        """Once this sample has sent its move in the place of the one that its continuous plan has `wanted`."""
        owed = self.owed
        if wanted is not None:
            most = np.maximum(limits.dwell.max(axis=0), 1.0)
            withheld = (limits.least_move > 0) & (sent == previous) & (wanted != previous)
            owed = owed + wanted - sent
            owed = np.where(limits.is_integer, np.clip(owed, -most, most), owed * withheld)
        return Switches(previous.copy(), self._latest(previous, sample), owed)


@dataclass(slots=True, eq=False)
class PlannerState:
    """A new one is a reset. A checkpoint, a copy and the export hold its fields, and nothing else of a planner."""

    switches: Switches
    solver: SolverState = field(default_factory=SolverState)
    last_solution: Solution | None = None  # that a move has followed
    solved_sample: int = 0  # of that move
    ranks_conflict: bool = False  # whether the lowest rank gives way
    margins: Found | None = None  # with which the next sample starts
