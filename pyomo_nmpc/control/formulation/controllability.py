"""The modes of a plant that no input can move at a steady state."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.linear import total_derivative
from pyomo_nmpc.solvers.symbolic.functions import Differentiable

_NEGLIGIBLE = 1e-7  # a scaled coupling or decay per sample that is as good as none
_ROUNDING = 1e-12  # relative: what rounding alone can leave of a coupling
_PROBE = 0.5  # of an input's scale, or of the way to its bound: how far it is moved to see what it acts on
_INVOLVED = 1e-4  # a state with a smaller share in a mode is no part of it
_AT_BOUND = 1e-3  # the scaled distance from a bound that counts as none
_PRICED = 0.1  # how much less readily a state is left free if the cost depends on it


class UncontrollableModes(NamedTuple):
    """As flags for the states."""

    free: Flags  # one for each harmless mode: once the others are given, these end where the modes take them
    persistent: Flags  # those that make up the other modes, which keep the plant from its target


@np.errstate(all="ignore")
def uncontrollable_modes(
    dae: Dae, steady: Floats, bounds: tuple[Floats, Floats], priced: Differentiable, sample_time: float
) -> UncontrollableModes:
    """At the point `steady`, whose entries have these `bounds`. If the model has no slopes there, none are found.

    A mode is harmless if it decays. So are conserved totals, if the plant can rest at any values of them with no
    change in the `priced` quantities, on which the cost depends.
    """
    states = dae.layout.states
    inputs = _inputs_in_service(dae, bounds)
    free = np.zeros(len(dae.states), dtype=bool)
    persistent = free.copy()
    try:
        A = sample_time * _rate_slopes(dae, steady, indices(states))
        B = sample_time * _rate_slopes(dae, steady, inputs)
        basis = _unreachable(A, B)
        if basis.size:
            basis = _unreachable(A, np.hstack([B, *_probed_inputs(dae, steady, bounds)]))
        if not basis.size:
            return UncontrollableModes(free, persistent)
        partial = priced.jacobian(steady)
        C = _slopes(dae, steady, partial, indices(states))
        D = _slopes(dae, steady, partial, inputs)
    except SolveError:
        return UncontrollableModes(free, persistent)

    # Columns w with w' B = 0 that span invariant subspaces of A'. So w' x follows its own course.
    dynamics = basis.T @ A.T @ basis
    harmless = basis @ _invariant_subspace(dynamics, decaying=True)
    lasting = basis @ _invariant_subspace(dynamics, decaying=False)
    if _can_rest_anywhere(lasting, np.block([[A, B], [C, D]])):
        harmless = basis
    else:
        persistent = np.linalg.norm(lasting, axis=1) > _INVOLVED
    if harmless.size:
        # A free state takes up what is left of its mode, so it needs room on both sides of its target.
        room = (np.minimum(steady - bounds[0], bounds[1] - steady) / dae.scale)[states]
        preference = np.clip(room, _AT_BOUND, 1.0) * np.where(C.any(axis=0), _PRICED, 1.0)
        pivots = linalg.qr(harmless.T * preference, mode="r", pivoting=True)[1]
        free[pivots[: harmless.shape[1]]] = True
    return UncontrollableModes(free, persistent)


def _slopes(dae: Dae, point: Floats, partial: sparse.sparray, entries: Indices) -> Floats:
    """With respect to these scaled entries of the point, with the rates and algebraics eliminated."""
    slopes = total_derivative(dae, point, partial, entries)
    if not np.isfinite(slopes).all():
        raise SolveError("The model has no finite slopes at this point.")
    return slopes * dae.scale[entries]


def _rate_slopes(dae: Dae, point: Floats, entries: Indices) -> Floats:
    """Those of the scaled states' rates."""
    rates = sparse.eye_array(len(dae.states), point.size, format="csc")
    return _slopes(dae, point, rates, entries) / dae.scale[dae.layout.states, None]


def _inputs_in_service(dae: Dae, bounds: tuple[Floats, Floats]) -> Indices:
    inputs = indices(dae.layout.inputs)
    return inputs[bounds[0][inputs] < bounds[1][inputs]]


def _probed_inputs(dae: Dae, steady: Floats, bounds: tuple[Floats, Floats]) -> Iterator[Floats]:
    """B with the inputs moved down, and up. One may have no slope at the target and still act, as a cube does."""
    inputs = _inputs_in_service(dae, bounds)
    for bound in bounds:
        moved = steady.copy()
        moved[inputs] += _PROBE * np.clip(bound - steady, -dae.scale, dae.scale)[inputs]
        with contextlib.suppress(SolveError):
            yield _rate_slopes(dae, dae.consistent(moved), inputs)


def _can_rest_anywhere(modes: Floats, conditions: Floats) -> bool:
    """Whether changes of the states and inputs that keep these linear conditions give the modes any values."""
    lengths = np.linalg.norm(conditions, axis=1)
    changes = linalg.null_space(conditions[lengths > 0] / lengths[lengths > 0, None], rcond=_NEGLIGIBLE)
    return bool(np.linalg.matrix_rank(modes.T @ changes[: len(modes)], tol=_INVOLVED) == modes.shape[1])


def _unreachable(A: Floats, B: Floats) -> Floats:
    """An orthonormal basis of what is orthogonal to B, A B, A A B and so on, by the staircase algorithm."""
    fastest = np.abs(A).max(initial=0.0)
    lengths = np.linalg.norm(B, axis=0)
    block = B[:, lengths > 0] / lengths[lengths > 0]
    threshold = _NEGLIGIBLE
    reached = np.zeros((len(A), 0))
    # Each power of A magnifies rounding errors along a fast mode, so those that Hautus's test finds are kept out.
    eigenvectors = np.linalg.eig(A.T).eigenvectors
    hidden = eigenvectors[:, np.linalg.norm(eigenvectors.T @ block, axis=1) < _ROUNDING]
    covered = linalg.orth(np.hstack([hidden.real, hidden.imag]), rcond=_INVOLVED)
    while block.size and covered.shape[1] < len(A):
        for _ in range(2):  # the second pass removes what rounding has left
            block = block - covered @ (covered.T @ block)
        _, strengths, mixtures = np.linalg.svd(block, full_matrices=False)
        kept = strengths > threshold
        # Unlike the left singular vectors, these have no rounding errors in states that nothing has reached.
        directions = block @ mixtures[kept].T / strengths[kept]
        reached = np.hstack([reached, directions])
        covered = np.hstack([covered, directions])
        block = A @ directions
        threshold = _NEGLIGIBLE * min(fastest, 1.0) + _ROUNDING * fastest
    return np.linalg.qr(reached, mode="complete").Q[:, reached.shape[1] :]


def _invariant_subspace(matrix: Floats, *, decaying: bool) -> Floats:
    """An orthonormal basis for the eigenvalues that decay, or for the others."""
    _, vectors, count = linalg.schur(matrix, sort=lambda real, _imaginary: (real < -_NEGLIGIBLE) == decaying)
    return vectors[:, :count]
