"""Kalman's two updates on a square root S of the covariance P = S S', which cannot become indefinite."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats


def triangular(root: Floats) -> Floats:
    """A square, lower triangular root of the same covariance."""
    size, width = root.shape
    if size == width and not np.triu(root, 1).any():
        return root
    return np.transpose(np.linalg.qr(np.pad(root, ((0, 0), (0, max(size - width, 0)))).T, mode="r"))


def of_covariance(matrix: Floats) -> Floats:
    """A root of a symmetric matrix that is positive semidefinite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def with_noise(root: Floats, noise: Floats) -> Floats:
    """A root of the sum of two covariances. It may be up to twice as wide as it is high, which saves most QRs."""
    joint = np.hstack([root, noise])
    return triangular(joint) if joint.shape[1] > 2 * len(joint) else joint


def check_size(*arrays: Floats) -> None:
    """An unstable plant that goes unmeasured for long would make the squares overflow."""
    if not all(np.abs(array).max(initial=0) < 1e100 for array in arrays):
        raise SolveError("The estimate or its covariance has grown without bound.")


class Correction(NamedTuple):
    """The update of x = mean + S e by innovations = F e + v, where e and v are standard normal.

    With F = U s V', the mean of e becomes V s / (1 + s^2) U' innovations, and e shrinks by sqrt(1 + s^2) along V.
    """

    left: Floats
    values: Floats
    right: Floats
    shift: Floats  # the mean of e

    @classmethod
    def by(cls, response: Floats, innovations: Floats) -> Correction:
        left, values, right = np.linalg.svd(response, full_matrices=False)
        return cls(left, values, right, (innovations @ left * values / (1 + values**2)) @ right)

    def root(self, root: Floats) -> Floats:
        """S after the update; likewise the response to e of anything else."""
        return root - (root @ self.right.T * (1 - 1 / np.hypot(1, self.values))) @ self.right

    def solve(self, right_side: Floats) -> Floats:
        """(I + F F')^-1 right_side, for the innovations' covariance."""
        along = self.left.T @ right_side
        return (self.left / (1 + self.values**2)) @ along + (right_side - self.left @ along)
