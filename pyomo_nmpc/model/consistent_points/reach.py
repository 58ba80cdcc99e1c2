"""How far the equations drive each variable, which tells a small value from one that stands for zero.

A concentration of 1e-9 is a true size if all that drives it is as small. It means "none yet" if a feed of 1 flows in,
and a heat flow of 1e-9 at a solved steady state is rounding. Only the equations can tell, in any units.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.linear import euler_solver
from pyomo_nmpc.model.scaling import influential_sizes, ranges
from pyomo_nmpc.solvers.newton import finite, newton

_NEGLIGIBLE = 1e-6  # of a variable's reach
_CUSTOMARY = 1e-7  # modellers write values up to this for "none yet"
_CUSTOMARY_SHARE = 1e-3  # so for those, this share of what drives them is proof enough
_NUDGE = 1e-5
_TRIALS = 3
_ODD = 1.0371  # an Euler step is singular if an unstable mode's time constant equals it, as round numbers would
_HORIZONS = (1.0, 1e2, 1e4, 1e6)  # in units of the model's typical duration


def negligible(dae: Dae, duration: float, *, consistent: bool) -> Flags:
    """Which nominal values say nothing of their variable's size."""
    layout = dae.layout
    size = np.abs(dae.nominal)
    width = ranges(dae)
    customary = size <= _CUSTOMARY
    none = np.zeros(size.size, dtype=bool)
    matters = influential_sizes(dae.equations.jacobian(dae.nominal), dae.nominal)
    matters[layout.inputs] = np.where(width < np.inf, width, matters)[layout.inputs]
    outer = slice(layout.inputs.start, layout.clock.start)
    none[outer] = (customary & np.isfinite(matters) & (size < _NEGLIGIBLE * matters))[outer]

    # Bounds may be absurdly wide, and the equations far off at a guess: neither overrules an ordinary value.
    changes = size.copy()
    internal = layout.internal
    ranged = (none | (size == 0)) & (width < np.inf)
    if consistent:
        none[internal] = (size < _NEGLIGIBLE * _from_nominal(dae, changes, duration))[internal]
    changes[layout.inputs] = np.where(ranged, width, size)[layout.inputs]
    driven = _from_nominal(dae, changes, duration)
    none[internal] |= (customary & (size < _CUSTOMARY_SHARE * driven))[internal]
    if consistent:
        # The true response, as the linear one is far too large for the likes of a pH at neutrality.
        changes = size.copy()
        changes[internal] = np.where(none & (size > 0), driven, size)[internal]
        nudge = _NUDGE * changes * _factors(dae)[:, 0]
        nudge[layout.dependent] = 0.0
        nudge[dae.nominal + nudge < dae.lower] *= -1
        if (moved := newton(dae.equations, dae.nominal + nudge, layout.dependent, dae.scale)) is not None:
            none[layout.dependent] = (size < np.abs(moved - dae.nominal))[layout.dependent]
    return none


def gains(dae: Dae, entries: Indices, scale: Floats, duration: float) -> Floats:
    """By how many of its scales a state changes at most, if one of these given variables changes by its own."""
    layout = dae.layout
    jacobian = finite(dae.equations.jacobian(dae.nominal))
    if (solve := euler_solver(dae, jacobian, _ODD * duration)) is None:
        return np.zeros(entries.size)
    responses = (solve(jacobian[:, [i]].toarray()[:, 0] * scale[i])[layout.rates] for i in entries)
    return np.nan_to_num([np.abs(response / scale[layout.states]).max() for response in responses], posinf=0.0)


def settling_reach(dae: Dae, changes: Floats, duration: float) -> Floats:
    """The largest change of each variable at any time; zero for those that would grow for ever."""
    reaches = np.array([_from_nominal(dae, changes, duration * horizon) for horizon in _HORIZONS])
    return np.where(reaches[-1] > 2 * reaches[-2], 0.0, reaches.max(axis=0))


def _from_nominal(dae: Dae, changes: Floats, step: float) -> Floats:
    jacobian = finite(dae.equations.jacobian(dae.nominal))
    solve = euler_solver(dae, jacobian, step := _ODD * step)
    return np.zeros(changes.size) if solve is None else reach(dae, dae.nominal, changes, jacobian, step, solve)


def reach(
    dae: Dae, point: Floats, changes: Floats, jacobian: sparse.csc_array, step: float, solve: Callable[[Floats], Floats]
) -> Floats:
    """The changes over one linearized implicit Euler step, if the states and what is given change by `changes`."""
    layout = dae.layout
    found = np.zeros(changes.size)
    moves = changes[:, None] * _factors(dae)
    moves[layout.rates] = -moves[layout.states] / step - point[layout.rates, None]
    moves[layout.internal] = moves[layout.clock] = 0.0
    residual = np.nan_to_num(dae.equations(point), posinf=0.0, neginf=0.0)
    found[layout.internal] = np.abs(solve(residual[:, None] + jacobian @ moves)).max(axis=1)
    return np.nan_to_num(found, posinf=0.0)


def _factors(dae: Dae) -> Floats:
    """Numbers of order one, of both signs, in which no change cancels another."""
    random = np.random.default_rng(0)
    shape = (dae.nominal.size, _TRIALS)
    return random.uniform(0.5, 1, shape) * random.choice([-1.0, 1.0], shape)
