"""The covariance of the unknowns from the linearized fit, and what the data leave open."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mhe.fitting.formulation.unknowns import Unknowns
from pyomo_nmpc.toolkit.basics import Floats, Indices, listing

_ROUNDING = 1e-8  # of the largest singular value
_OPEN = 1.0  # the standard error, as a share of an unknown's size, above which the data leave it open
_HOPELESS = 100.0  # and above which the fit is not ok


class UndeterminedGroup(NamedTuple):
    """Unknowns that the data leave open together."""

    names: tuple[str, ...]
    hopeless: bool  # and not merely weak
    words: str


def certainty(
    unknowns: Unknowns, values: Floats, scale: Floats, root: Floats
) -> tuple[Floats, list[UndeterminedGroup]]:
    """(J'J)^-1 for root'root = J'J. An unknown in J's null space has an infinite variance; the others keep theirs.

    `scale` is the size of an unknown that may well be zero.
    """
    sizes = np.maximum(np.abs(values), np.where(unknowns.is_additive, scale, np.abs(unknowns.guess)))
    sizes = np.where(sizes > 0, sizes, scale)
    _, strengths, directions = np.linalg.svd(root * sizes)
    null = (strengths <= _ROUNDING * strengths.max(initial=0)) & (strengths < 3 / _OPEN) | (strengths < 1e-100)
    spread = directions[~null] / strengths[~null, None]
    covariance = spread.T @ spread
    lost = np.linalg.norm(directions[null], axis=0) > 1e-4
    covariance[lost] = np.nan
    covariance[:, lost] = np.nan
    covariance[lost, lost] = np.inf
    errors = np.sqrt(covariance.diagonal())
    weak = directions[null | (strengths < 1 / _OPEN)]
    projector = weak.T @ weak
    groups = []
    if (open_ := np.flatnonzero(errors > _OPEN)).size:
        open_block = projector[np.ix_(open_, open_)]
        count, labels = connected_components(
            np.abs(open_block) > 0.01 * np.sqrt(np.outer(*[open_block.diagonal()] * 2))
        )
        for group in (open_[labels == label] for label in range(count)):
            hopeless = bool(errors[group].max() > _HOPELESS)
            words = _words(unknowns, group, projector[np.ix_(group, group)], values[group], sizes[group], hopeless)
            groups.append(UndeterminedGroup(tuple(unknowns.names[i] for i in group), hopeless, words))
    return covariance * np.outer(sizes, sizes), groups


def _words(unknowns: Unknowns, group: Indices, projector: Floats, values: Floats, sizes: Floats, hopeless: bool) -> str:
    names = [unknowns.names[i] for i in group]
    if len(names) == 1:
        return f"the data {'do not determine' if hopeless else 'hardly determine'} {names[0]}"
    shares, directions = np.linalg.eigh(projector)
    known = _combination(names, directions[:, 0] / sizes, values) if (shares < 0.5).sum() == 1 else ""
    together = f"{listing(names[:-1], 20)} and {names[-1]} are {'not' if hopeless else 'hardly'} separable"
    return f"{together}: the data determine only {known or 'combinations of them'}"


def _combination(names: list[str], gradient: Floats, values: Floats) -> str:
    """A product of powers or a sum that has this gradient, if it has small whole numbers in it."""
    for slopes, is_product in ((gradient * values, True), (gradient, False)):
        if not slopes.all():
            continue
        ratios = slopes / slopes[0]
        near = [Fraction(ratio).limit_denominator(3) for ratio in ratios.tolist()]
        if np.allclose(np.array(near, dtype=float), ratios, rtol=2e-3, atol=0) and np.abs(ratios).max() < 5:
            signs, form = (("/", "*"), "{0}^({1})") if is_product else (("-", "+"), "{1} {0}")
            terms = [name if abs(n) == 1 else form.format(name, abs(n)) for name, n in zip(names, near, strict=True)]
            return terms[0] + "".join(f" {signs[n > 0]} {term}" for n, term in zip(near[1:], terms[1:], strict=True))
    return ""
