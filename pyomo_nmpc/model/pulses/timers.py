"""Time that is not taken from the clock: a state that counts it, or a variable that is computed from it."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take


def timers_of(dae: Dae) -> dict[int, float]:
    """The entries of a point that run at a constant speed, with that speed. The clock comes first."""
    layout = dae.layout
    found = dict.fromkeys(indices(layout.clock).tolist(), 1.0)
    uses = pattern(ca.jacobian_sparsity(dae.residual, dae.symbols))
    for row in np.flatnonzero(np.diff(uses.indptr) == 1).tolist():
        rate = int(uses.indices[uses.indptr[row]])
        speed = _solved(dae.residual[row], dae.symbols[rate]) if rate < layout.rates.stop else None
        if speed is not None and speed.is_constant() and float(speed):
            found[layout.states.start + rate] = float(speed)
    return found


def with_explicit_algebraics(dae: Dae, timers: list[int]) -> ca.SX:
    """The equations, and again with each algebraic written out that follows from the timers and what is given."""
    layout = dae.layout
    uses = pattern(ca.jacobian_sparsity(dae.residual, dae.symbols))
    unknown = np.arange(len(dae.names)) < layout.given.start
    unknown[timers] = False
    residual = dae.residual
    tried = np.zeros(residual.numel(), dtype=bool)
    while (rows := np.flatnonzero((uses @ unknown.astype(float) == 1) & ~tried)).size:
        tried[rows] = True
        values = {}
        for row in rows.tolist():
            entry = next(i for i in uses.indices[uses.indptr[row] : uses.indptr[row + 1]].tolist() if unknown[i])
            if entry >= layout.algebraics.start and (value := _solved(residual[row], dae.symbols[entry])) is not None:
                values[entry] = value
        unknown[list(values)] = False
        residual = ca.substitute(residual, take(dae.symbols, indices(list(values))), column(list(values.values())))
    return dae.residual if residual is dae.residual else column([dae.residual, residual])


def _solved(residual: ca.SX, symbol: ca.SX) -> ca.SX | None:
    """The value of the symbol that makes the residual zero, if that is linear in it."""
    slope = ca.gradient(residual, symbol)
    if slope.is_zero() or ca.depends_on(slope, symbol):
        return None
    return -ca.substitute(residual, symbol, 0) / slope
