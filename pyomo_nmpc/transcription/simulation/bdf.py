"""Error-controlled integration of a DAE by IDAS's variable-order BDF method."""

import contextlib
import math

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.newton import newton
from pyomo_nmpc.transcription.simulation.idas import idas
from pyomo_nmpc.transcription.simulation.sample import Sample, Solvers, check_deadline

__all__ = ["BdfIntegrator", "check_deadline", "idas"]

_ROUNDING = 1e-10  # of a rate


class BdfIntegrator:
    """Integrates from time 0 to each of `times`, with the disturbances and parameters held.

    The inputs are held too, or follow a polynomial of the given degree. An integration that would need more than
    `most_steps` is given up as soon as that shows.
    """

    def __init__(self, dae: Dae, times: Floats, tolerance: float, degree: int = 0, *, most_steps: float = 1e6) -> None:
        self._solvers = Solvers(dae, times / times[-1], tolerance)
        self._length = float(times[-1])
        self._degree = degree
        self._most_steps = most_steps

    def __call__(
        self,
        start: Floats,
        profile: Floats | None = None,
        *,
        deadline: float = math.inf,
        stretch: float = 1.0,
        persist: bool = True,
    ) -> Floats:
        """The points [time, entry] from a start whose rates and algebraics need only be a guess.

        Args:
            start: The point at time 0.
            profile: The inputs' Bernstein coefficients, one row each; by default the inputs of `start` hold.
            deadline: SolveError is raised once `perf_counter` has passed it.
            stretch: A factor for all times.
            persist: Whether to go on in pieces after a first failure.
        """
        check_deadline(deadline)
        dae = self._solvers.dae
        rows = np.tile(start, (self._degree + 1, 1))
        if profile is not None:
            rows[:, dae.layout.inputs] = profile
        start = dae.consistent(rows[0])
        held = rows[:, dae.layout.given]

        def integrated(vanishing: Flags | None) -> Floats:
            sample = Sample(self._solvers, start, held, stretch * self._length, vanishing)
            points = sample.at_once()
            if len(points) < self._solvers.shares.size and not persist:
                raise SolveError("The integration failed.")
            for share in self._solvers.shares[len(points) :]:
                points.append(sample.in_pieces(float(share), self._most_steps, deadline))
            points[-1] = sample.finish()
            return np.array(points)

        points = integrated(None)
        if (vanishing := slipped_below_zero(dae, start, points[-1])) is not None:
            with contextlib.suppress(SolveError):
                return integrated(vanishing)
            check_deadline(deadline)
        return points


def slipped_below_zero(dae: Dae, start: Floats, end: Floats) -> Flags | None:
    """The states that have crossed their bound of 0, though their rates vanish there.

    A rate s / (K + s) with K below the tolerance lets a step jump over zero, and goes on unchecked beyond it.
    """
    states = dae.layout.states
    if not (crossed := (end[states] < 0) & (start[states] >= 0) & (dae.lower[states] == 0)).any():
        return None
    point = end.copy()
    point[states][crossed] = 0.0
    if (root := newton(dae.equations, point, dae.layout.dependent, dae.scale)) is None:
        return None
    crossed &= root[dae.layout.rates] >= -_ROUNDING * np.abs(end[dae.layout.rates])
    return crossed if crossed.any() else None
