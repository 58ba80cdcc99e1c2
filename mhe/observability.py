"""What a set of sensors cannot tell."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import schur

from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc.toolkit.basics import Flags, Floats, listing
from pyomo_nmpc.toolkit.equations import Differentiable, column, total_derivative

_RANK = 1e-10
_STEADY = 1e-9  # a mode that decays by less than this per sample does not decay
_SHARE = 1e-5  # of a hidden direction, above which a variable is part of it


@dataclass(frozen=True, slots=True, kw_only=True)
class Observability:
    """The unknowns that the sensors do not determine, for the model linearized at one point.

    Args:
        unobservable: Those that can be wrong without any sensor ever showing it.
        undetectable: Those among them whose error does not die away by itself either.
    """

    unobservable: tuple[str, ...]
    undetectable: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether every error is either seen or dies away."""
        return not self.undetectable

    def __str__(self) -> str:
        lines = []
        if self.undetectable:
            lines.append(f"The sensors cannot estimate {listing(self.undetectable)}. Add a sensor, or estimate less.")
        if fading := [name for name in self.unobservable if name not in self.undetectable]:
            lines.append(f"The sensors do not determine {listing(fading)}, but an error there dies away.")
        return " ".join(lines) or "The sensors determine everything that is estimated."


def observability(problem: EstimationProblem, point: Floats) -> Observability:
    """A dead time changes when a sensor tells, and not what."""
    dae = problem.dae
    size = len(problem.declared)
    unknowns = problem.unknowns[: len(problem.declared)]
    dynamics = problem.sample_time * problem.dynamics(point)[:size, :size]
    shown = problem.shown
    if problem.sampled.lines:
        shown = Differentiable(dae.symbols, column([dae.expression(name) for name in problem.channels]))
    slopes = _unit_rows(total_derivative(dae, point, shown.jacobian(point), unknowns) * dae.scale[unknowns])
    lasting = np.zeros(size, dtype=bool)
    # Hautus's test, as rounding can make a long Krylov sequence seem to reach a mode that it does not.
    for value in np.unique(np.round(np.linalg.eigvals(dynamics), 12)):
        if value.real > -_STEADY and value.imag >= 0:
            shifted = dynamics - value * np.eye(size)
            shifted[np.abs(shifted) < 1e-12] = 0.0
            _, sizes, directions = np.linalg.svd(np.vstack([_unit_rows(shifted), slopes]), full_matrices=False)
            lasting |= _involved(directions[sizes < _RANK])
    hidden = _unseen(dynamics, slopes)
    if hidden.size:  # Hautus finds a cart's unknown position, but not the unknown speed that drives it
        _, vectors, count = schur(hidden @ dynamics @ hidden.T, sort=lambda real, _: real > -_STEADY)
        lasting |= _involved(vectors[:, :count].T @ hidden)
    names = np.array(problem.declared)
    return Observability(
        unobservable=tuple(names[lasting | _involved(hidden)].tolist()), undetectable=tuple(names[lasting].tolist())
    )


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1.0)


def _involved(directions: np.ndarray) -> Flags:
    return np.linalg.norm(directions, axis=0) > _SHARE


def _unseen(dynamics: Floats, slopes: Floats) -> Floats:
    """Orthonormal rows that span the unobservable subspace, by the staircase algorithm."""
    hidden = np.eye(len(dynamics))
    block = slopes
    threshold = _RANK
    while block.size and hidden.size:
        _, sizes, directions = np.linalg.svd(block @ hidden.T)
        rank = int((sizes > threshold).sum())
        block = directions[:rank] @ hidden @ dynamics
        hidden = directions[rank:] @ hidden
        threshold = _RANK * np.linalg.norm(dynamics, 1)
    return hidden
