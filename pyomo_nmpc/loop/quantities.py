"""Expressions of a controller's model, such as its costs and constraints, at the values that a plant has."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.model.components.history_names import past_name
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.solvers.newton import newton
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.roots import FlooredFallback


class Point:
    """All variables of a model at one time, from values by name. What is not given keeps its last value."""

    def __init__(self, core: Core) -> None:
        self._dae = core.dae
        hidden = set(core.dae.names[core.dae.layout.lifted])  # another model may use their names for other things
        self._places = {name: i for name, i in core.dae.position.items() if name not in hidden}
        self._present = {past_name(name, 0): name for name in core.delays}
        self.values = core.dae.nominal.copy()

    def take(self, values: Mapping[str, float], time: float) -> set[int]:
        """Returns the places that have got a value. One with a dead time gets its present value, if that is known."""
        present = {name: values[key] for key, name in self._present.items() if key in values}
        given = {
            self._places[name]: v for name, v in {**values, **present, CLOCK: time}.items() if name in self._places
        }
        self.values[list(given)] = list(given.values())
        return set(given)

    def solve(self) -> bool:
        """For the rates and the algebraics. Newton's method alone, as a record must not hold up a loop."""
        dae = self._dae
        guess = np.where(np.isfinite(self.values), self.values, dae.nominal)
        guess[dae.layout.states] = self.values[dae.layout.states]
        guess[dae.layout.given] = self.values[dae.layout.given]
        with np.errstate(all="ignore"):
            root = newton(dae.equations, guess, dae.layout.dependent, dae.scale)
        self.values = self.values if root is None else root
        return root is not None

    def by_name(self) -> dict[str, float]:
        return dict(zip(self._dae.reported, self._dae.report(self.values).tolist(), strict=True))


class Quantities:
    """The plant's own values count. What it lacks follows from the equations of the controller's model."""

    def __init__(self, core: Core, expressions: Sequence[ca.SX]) -> None:
        dae = core.dae
        stacked = column(list(expressions))
        self._function = FlooredFallback(dae.symbols, stacked, dae.nominal, dae.scale)
        self._point = Point(core)
        used = np.flatnonzero(ca.which_depends(stacked, dae.symbols, 1, False))
        self._dependent = set(np.intersect1d(used, dae.layout.dependent).tolist())
        self.variables = [dae.names[i] for i in used if dae.names[i] in dae.reported]
        self.has_algebraics = bool(self._dependent)  # or rates; these jump when an input does
        self.has_only_given = bool(np.isin(used, indices(dae.layout.given)).all())

    def at(self, values: Mapping[str, float], time: float) -> Floats:
        """NaN where they cannot be found."""
        point = self._point
        if not self._dependent <= point.take(values, time):
            if not point.solve():
                return np.full(self._function.expression.numel(), np.nan)
            point.take(values, time)
        return self._function(point.values).copy()
