"""The mode of the linearized DAE that grows fastest."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.linear import euler_solver
from pyomo_nmpc.solvers.newton import finite, solver_of

DENSE = 300  # states, up to which all eigenvalues are computed
_ROUNDING = 1e-7  # of the largest eigenvalue: what a double zero may become
_SHARE = 0.1  # of the largest entry of a mode, from which a state counts as part of it


class _ArnoldiOptions(NamedTuple):
    """Of the search for eigenvalues near a shift."""

    basis_size: int = 30  # vectors in the basis of Arnoldi's method
    max_shifts: int = 16  # between the fastest and the slowest mode
    tolerance: float = 1e-8  # the relative residual of an eigenvalue that counts


_ARNOLDI = _ArnoldiOptions()


class Mode(NamedTuple):
    growth: float  # the real part of the eigenvalue
    states: list[str]  # those that take most part in it come first

    def __str__(self) -> str:
        return (
            f"a mode in {listing(self.states, 5)} grows at the rate {self.growth:.3g}, "
            f"so it doubles in a time of {math.log(2) / self.growth:.3g}"
        )


def state_matrix(dae: Dae, point: Floats) -> Floats | None:
    """d rates / d states, with both over the states' scales; None where the equations do not determine it."""
    layout = dae.layout
    jacobian = finite(dae.equations.jacobian(point))
    if (solve := solver_of(jacobian, layout.dependent, dae.scale[layout.dependent])) is None:
        return None
    scale = dae.scale[layout.states]
    matrix = -solve(jacobian[:, layout.states].toarray() * scale)[layout.rates] / scale[:, None]
    return matrix if np.isfinite(matrix).all() else None


def fastest_growth(dae: Dae, point: Floats) -> Mode | None:
    """The unstable mode with the largest real part, if there is one."""
    if len(dae.states) > DENSE:
        found = _by_shifts(dae, point)
    elif (matrix := state_matrix(dae, point)) is None:
        return None
    else:
        values, left, right = linalg.eig(matrix, left=True)
        growing = np.flatnonzero(values.real > _ROUNDING * np.abs(values).max())
        found = [(float(values[i].real), _participation(left[:, i], right[:, i])) for i in growing]
    if not found:
        return None
    growth, shape = max(found, key=lambda mode: mode[0])
    order = np.argsort(-shape, kind="stable")
    return Mode(growth, [dae.states[i] for i in order[shape[order] >= _SHARE * shape.max()]])


def _participation(left: Floats, right: Floats) -> Floats:
    """How much each state both feeds a mode and follows it. What only lies downstream of its cause has none."""
    shares = np.abs(left * right)
    return shares if shares.any() else np.abs(right)


def _by_shifts(dae: Dae, point: Floats) -> list[tuple[float, Floats]]:
    """Arnoldi's method on the implicit Euler step (I - h A)^-1, for h over the model's range of time constants.

    A stable eigenvalue a gives 1 / (1 - h a) within a disc, and an unstable one near 1 / h stands far out of it.
    """
    layout = dae.layout
    jacobian = finite(dae.equations.jacobian(point))
    scale = dae.scale[layout.states]
    inertia = jacobian[:, layout.rates]
    speeds = dae.scale[layout.rates] / scale
    slowest = speeds.min() / 10
    fastest = speeds.max() * 10
    found = []
    for shift in np.geomspace(fastest, slowest, min(_ARNOLDI.max_shifts, math.ceil(math.log(fastest / slowest, 5)))):
        if (solve := euler_solver(dae, jacobian, 1 / shift)) is None:
            continue
        basis = np.zeros((_ARNOLDI.basis_size + 1, scale.size))
        hessenberg = np.zeros((_ARNOLDI.basis_size + 1, _ARNOLDI.basis_size))
        basis[0] = np.random.default_rng(0).standard_normal(scale.size)
        basis[0] /= np.linalg.norm(basis[0])
        for k in range(_ARNOLDI.basis_size):
            image = shift * solve(inertia @ (scale * basis[k]))[layout.rates] / scale
            for _ in range(2):
                hessenberg[: k + 1, k] += (parts := basis[: k + 1] @ image)
                image -= parts @ basis[: k + 1]
            hessenberg[k + 1, k] = np.linalg.norm(image)
            if not hessenberg[k + 1, k] > _ARNOLDI.tolerance**1.5 * np.abs(hessenberg).max():
                break
            basis[k + 1] = image / hessenberg[k + 1, k]
        if not np.isfinite(hessenberg).all():
            continue
        values, vectors = np.linalg.eig(hessenberg[: k + 1, : k + 1])
        for i in np.flatnonzero(hessenberg[k + 1, k] * np.abs(vectors[-1]) < _ARNOLDI.tolerance * np.abs(values)):
            if (growth := float(shift * (1 - 1 / values[i]).real)) > 1e-3 * shift and abs(values[i]) > 0.1:
                found.append((growth, np.abs(vectors[:, i] @ basis[: k + 1])))
    return found
