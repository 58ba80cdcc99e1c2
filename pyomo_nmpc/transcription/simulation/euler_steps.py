"""Implicit Euler steps across a point where the algebraic equations are singular, though the solution goes on.

The law q |q| = p of a valve has no slope at q = 0. IDAS keeps its Jacobian and does not damp its iteration, so it
can neither rest there nor start from there. Newton's method can.
"""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.newton import newton
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

_NUDGE = 1e-3  # of the guess away from the singular point
_SAME_BRANCH = 0.02  # the most by which an algebraic variable may change, as a share of its size


class EulerStep:
    def __init__(self, dae: Dae) -> None:
        self._dae = dae
        layout = dae.layout
        before = ca.SX.sym("before", len(dae.states))
        length = ca.SX.sym("length")
        step = length * dae.symbols_of(layout.rates) - (dae.symbols_of(layout.states) - before)
        self._equations = Differentiable(column([dae.symbols, before, length]), column([dae.residual, step]))

    def __call__(self, start: Floats, given: Floats, length: float, tolerance: float) -> Floats | None:
        """The point after `length`, where `given` holds; None if there is none, or its error is too large."""
        dae = self._dae
        layout = self._dae.layout
        sizes = np.maximum(dae.scale, np.abs(start))
        unknown = np.arange(layout.inputs.start)
        guess = np.concatenate([start[unknown], given, start[layout.states], [length]])
        scale = np.concatenate([sizes, sizes[layout.states], [length]])
        nudges = np.where(dae.upper > start, _NUDGE, -_NUDGE) * sizes
        guess[layout.all_algebraics] += nudges[layout.all_algebraics]
        if (root := newton(self._equations, guess, unknown, scale)) is None:
            return None
        change = np.abs(root[unknown] - start[unknown])
        accurate = (length * change[layout.rates] <= 2 * tolerance * sizes[layout.states]).all()
        near = (change <= _SAME_BRANCH * sizes[unknown])[layout.all_algebraics].all()
        return root[: start.size] if accurate and near else None
