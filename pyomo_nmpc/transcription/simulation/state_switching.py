"""Integration of a reduced DAE that no one choice of states describes everywhere."""

import dataclasses
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats, power_of_two
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.structure.dummy_derivatives import Reduction, positions
from pyomo_nmpc.transcription.simulation.integrator import Integrator

_CHECKS = 4  # per piece
_MOST_HALVINGS = 16  # of a sample
_MOST_FOR_SPEED = 8  # of those, because the states move fast
_SWITCH = 1.2  # how much better other states must be to be taken for the next piece
_REJECT = 4.0  # and to have a finished piece done again
_OUTGROWN = 8.0
_LARGE = 2000  # equations, from which laying out a tape for each new chart takes longer than it saves


class SwitchingIntegrator:
    """A pendulum's x determines its y only while it stays off the horizontal; there, y must be the state.

    A piece of the sample is integrated with the states that are best at its start. It is halved if that fails,
    or if others become far better on the way. Variables are compared by the largest values that they have had.
    """

    def __init__(self, dae: Dae, reduction: Reduction, length: float, tolerance: float, **options: Any) -> None:
        self._dae = dae
        self._reduction = reduction
        self._length = length
        self._tolerance = tolerance
        self._options = options  # of each `Integrator`
        self._sizes = dae.scale
        self._states = dae.names[dae.layout.states]
        self._charts: dict[tuple[str, ...], tuple[Dae, Integrator]] = {}

    def __call__(self, point: Floats, *, stretch: float = 1.0) -> Floats:
        """The point at the end of `stretch` times the length, as the only row."""
        pieces = [0]
        while pieces:
            depth = pieces.pop()
            self._note_sizes(point)
            self._states = self._best(point, _SWITCH)
            if (end := self._piece(point, stretch / 2**depth, depth)) is None:
                pieces += [depth + 1] * 2
            else:
                point = end
        return point[None]

    def _note_sizes(self, point: Floats) -> None:
        self._sizes = np.maximum(self._sizes, np.abs(point))
        unknown = slice(self._dae.layout.inputs.start)
        if (self._sizes > _OUTGROWN * self._dae.scale)[unknown].any():
            self._dae = dataclasses.replace(self._dae, scale=power_of_two(self._sizes))
            self._charts = {}

    def _best(self, point: Floats, margin: float) -> tuple[str, ...]:
        return self._reduction.follow(self._dae, point, np.maximum(self._sizes, np.abs(point)), self._states, margin)

    def _piece(self, start: Floats, share: float, depth: int) -> Floats | None:
        states = self._states
        length = self._length * share
        if states not in self._charts:
            chart = self._reduction.chart(self._dae, states)
            times = self._length * np.arange(1, _CHECKS + 1) / _CHECKS
            options: dict[str, Any] = self._options | ({"method": "idas"} if chart.residual.numel() > _LARGE else {})
            self._charts[states] = chart, Integrator(chart, times, self._tolerance, **options)
        chart, integrate = self._charts[states]
        order = positions(self._dae, chart.names)
        layout = chart.layout
        # A long piece could pass a singular point between two checks.
        if (
            depth < _MOST_FOR_SPEED
            and (length * np.abs(start[order[layout.rates]]) > self._sizes[order[layout.states]] / 2).any()
        ):
            return None
        first = chart.consistent(start[order])  # no halving would mend a failure here
        try:
            points = integrate(first, stretch=share, persist=depth == _MOST_HALVINGS)[:, np.argsort(order)]
        except SolveError:
            if depth == _MOST_HALVINGS:
                raise
            return None
        kept = all(self._best(point, _REJECT) == states for point in points)
        return points[-1] if kept or depth == _MOST_HALVINGS else None
