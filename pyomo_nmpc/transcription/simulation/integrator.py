"""Error-controlled integration of a DAE: by Radau on the tuned path, and by IDAS where that does not get through."""

import functools
import math

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.transcription.simulation.bdf import BdfIntegrator, check_deadline, slipped_below_zero
from pyomo_nmpc.transcription.simulation.error_sizes import error_sizes
from pyomo_nmpc.transcription.simulation.sample import rest_on_bounds, whole_points
lazy from pyomo_nmpc.transcription.simulation.radau import Radau  # with it comes Numba
lazy from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae

METHODS = ("radau", "idas")


class Integrator:
    """It is called like a `BdfIntegrator`, which knows what to do at the edge of a domain, and why a sample fails."""

    def __init__(
        self,
        dae: Dae,
        times: Floats,
        tolerance: float,
        degree: int = 0,
        *,
        most_steps: float = 1e6,
        method: str = "radau",
    ) -> None:
        self._dae = dae
        self._times = times
        self._tolerance = tolerance
        self._degree = degree
        self._most_steps = most_steps
        self._method = method

    @functools.cached_property
    def _by_idas(self) -> BdfIntegrator:
        return BdfIntegrator(self._dae, self._times, self._tolerance, self._degree, most_steps=self._most_steps)

    @functools.cached_property
    def _tuned(self) -> tuple[TunedDae, Radau] | None:
        if self._method != "radau":
            return None
        try:
            tuned = TunedDae(self._dae)
        except ModelError:  # an operation that no tape has
            return None
        return tuned, Radau(tuned, self._times / self._times[-1])

    def __call__(
        self,
        start: Floats,
        profile: Floats | None = None,
        *,
        deadline: float = math.inf,
        stretch: float = 1.0,
        persist: bool = True,
    ) -> Floats:
        check_deadline(deadline)
        if self._tuned is not None:
            tuned, radau = self._tuned
            dae = self._dae
            layout = self._dae.layout
            length = stretch * self._times.item(-1)
            rows = start[None].repeat(self._degree + 1, axis=0)
            if profile is not None:
                rows[:, layout.inputs] = profile
            start = tuned.consistent(rows[0])
            held = rows[:, layout.given]
            given = held
            if layout.clock.stop > layout.clock.start:
                given = held.repeat(1 if self._degree else 2, axis=0)
                given[:, -1] += np.linspace(0, length, len(given))
            sizes = error_sizes(dae, start, length, self._tolerance, shrink=True, stalled=0.0)
            if (solved := radau(start, given, length, sizes, self._tolerance, deadline)) is not None:
                points = whole_points(layout, solved, held, length, self._times / self._times[-1])
                rest_on_bounds(dae, points[-1], dae.lower, self._tolerance * sizes)
                if (end := tuned.solved(points[-1])) is not None and slipped_below_zero(dae, start, end) is None:
                    points[-1] = end
                    return points
        return self._by_idas(start, profile, deadline=deadline, stretch=stretch, persist=persist)
