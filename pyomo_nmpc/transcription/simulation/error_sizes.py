"""The sizes that the integrator's absolute tolerances refer to.

They are the model's scales, as long as those fit. But a run may stay far below them or outgrow them, and rounding in
very stiff equations may exceed the tolerance. No step size can mend that.
"""

import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats, power_of_two
from pyomo_nmpc.model.consistent_points.reach import reach
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.linear import euler_solver
from pyomo_nmpc.solvers.newton import finite, solver_of

_FAR = 1e3  # from its scale, at which a state gets another size
_ROOM = 100.0  # of a small state's size over its reach
_LEAST_SHARE = 1e-12  # of a scale: the least size
_LOOSEST = 1e-4  # of a scale: the largest error that rounding excuses
_EPSILON = np.finfo(float).eps
_LAST_DIGITS = 1e-11  # the share of a value that counts as rounding


def error_sizes(dae: Dae, point: Floats, length: float, tolerance: float, *, shrink: bool, stalled: float) -> Floats:
    """For the rates, states and algebraics, over the time `length` from the consistent `point`.

    `stalled` is the time that the integrator has last covered in some thousand steps, if it has needed so many.
    """
    layout = dae.layout
    scale = dae.scale[dae.layout.states]
    values = np.abs(point[layout.states])
    sizes = dae.scale[: layout.inputs.start].copy()
    extent = np.maximum(values, length * np.abs(point[layout.rates]))
    small = shrink and ((extent > 0) & (_FAR * extent < scale)).any()
    if small or stalled or (values > _FAR * scale).any():
        jacobian = finite(dae.equations.jacobian(point))
        noise = _rounding(dae, point, jacobian, _LAST_DIGITS * point, 0.0)
        if small and (solve := euler_solver(dae, jacobian, length)) is not None:
            wanted = _ROOM * np.maximum(
                extent, reach(dae, point, np.abs(point), jacobian, length, solve)[layout.states]
            )
            wanted = np.where(wanted > 0, wanted, (wanted / scale).max() * scale)
            floor = _ROOM * np.abs(solve(noise)[layout.rates]).max(axis=1) / tolerance
            sizes[layout.states] = np.clip(np.fmax(wanted, floor), _LEAST_SHARE * scale, scale)
        if stalled and (solve := euler_solver(dae, jacobian, stalled)) is not None:
            floor = np.minimum(np.abs(solve(noise)[layout.rates]).max(axis=1), _LOOSEST * np.maximum(scale, values))
            sizes[layout.states] = np.fmax(sizes[layout.states], floor / tolerance)
        sizes[layout.dependent] = np.fmax(sizes[layout.dependent], _above_noise(dae, jacobian, noise, tolerance))
    # A rate only has to be so accurate that the state is.
    sizes[layout.rates] = np.maximum(sizes[layout.rates], np.maximum(sizes[layout.states], values) / length)
    return power_of_two(sizes)


def sizes_above_cancellation(dae: Dae, point: Floats, tolerance: float) -> Floats:
    """The least sizes of the rates, states and algebraics, if large terms cancel inside of an equation.

    A smoothed min(s, F) = 0 gives a tiny s only to the rounding of F, though it has next to no slope in F.
    """
    jacobian = finite(dae.equations.jacobian(point))
    sizes = np.zeros(dae.layout.inputs.start)
    used = sparse.csc_array((np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape)
    unseen = _FAR * (used @ np.abs(point))
    beside = used.multiply(unseen[:, None]).max(axis=0).toarray().ravel()  # s must move by more than F's last digit
    moves = np.clip(_EPSILON * beside, _LAST_DIGITS * np.abs(point), 1e-2 * np.abs(point))
    noise = _rounding(dae, point, jacobian, moves, unseen)
    sizes[dae.layout.dependent] = power_of_two(np.maximum(_above_noise(dae, jacobian, noise, tolerance), 1e-300))
    return sizes


def _above_noise(dae: Dae, jacobian: sparse.csc_array, noise: Floats, tolerance: float) -> Floats | float:
    if (solve := solver_of(jacobian, dae.layout.dependent, dae.scale[dae.layout.dependent])) is None:
        return 0.0
    floor = _FAR * np.abs(solve(noise)).max(axis=1) / tolerance
    return np.where(floor < np.inf, floor, 0.0)


def _rounding(dae: Dae, point: Floats, jacobian: sparse.csc_array, moves: Floats, unseen: Floats | float) -> Floats:
    """Samples [equation, sample] of the residuals' rounding errors: what is not linear in tiny `moves`.

    They are measured, as a bound would be far too large where the same term is added here and taken away there.
    `unseen` is the size of terms that the slopes do not show.
    """
    here = dae.equations(point)
    bound = 4 * _EPSILON * (abs(jacobian) @ np.abs(point) + unseen)
    samples = []
    for factors in np.random.default_rng(0).uniform(-1, 1, (4, point.size)):
        moved = point + moves * factors
        error = np.clip(np.nan_to_num(dae.equations(moved) - here - jacobian @ (moved - point)), -bound, bound)
        samples.append(error + jacobian @ (_EPSILON * factors * point))
    return np.transpose(samples)
