"""Limits that a controller keeps, besides the model's own."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo_nmpc.checks import non_negative, number, positive
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.vocabulary import Key


def _check_soft(soft: float | None, what: object) -> None:
    if isinstance(soft, bool):
        raise DataError(f"soft of {what} is the cost per unit of violation and time: give a number, such as 1e3.")
    if soft is not None:
        positive(soft, f"soft of {what}")


@dataclass(frozen=True, slots=True, eq=False)
class Bound:
    """lower <= variable <= upper along the horizon. The model's own bounds hold as well.

    Args:
        variable: A state, algebraic, input, derivative or named Expression; or all members of an indexed one.
        lower: The least value, or None.
        upper: The greatest value, or None.
        soft: If given, the bound may be violated, at the cost of `soft` times the integral of the violation.
            This penalty is exact: with a high enough `soft`, the bound is kept whenever it can be.
        at_end: Hold only at the horizon's end, as a terminal constraint; `soft` is then the cost of a violation.
    """

    variable: Key
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    soft: float | None = None
    at_end: bool = False

    def __post_init__(self) -> None:
        lower, upper = self.limits
        if not lower <= upper or lower == math.inf or upper == -math.inf:
            raise DataError(f"The Bound on '{self.variable}' allows no value: lower={lower}, upper={upper}.")
        _check_soft(self.soft, f"the Bound on '{self.variable}'")

    @property
    def limits(self) -> tuple[float, float]:
        """Lower and upper, infinite where there is none."""
        what = f"A limit of the Bound on '{self.variable}'"
        lower = -math.inf if self.lower is None else number(self.lower, what, finite=False)
        return lower, math.inf if self.upper is None else number(self.upper, what, finite=False)


@dataclass(frozen=True, slots=True, eq=False)
class RateLimit:
    """-down <= u_k - u_{k-1} <= up: the most that an input moves from one sample to the next.

    Args:
        variable: An input.
        max_move: One number for both directions, or the pair (down, up), in the input's unit per sample.
    """

    variable: Key
    _: KW_ONLY
    max_move: float | tuple[float, float]

    def __post_init__(self) -> None:
        _ = self.limits

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest move."""
        what = f"max_move of '{self.variable}'"
        pair = self.max_move if isinstance(self.max_move, tuple | list) else (self.max_move,) * 2
        if len(pair) != 2:
            raise DataError(f"{what} must be one number or the pair (down, up), not {len(pair)} numbers.")
        down, up = (size if size == math.inf else non_negative(size, what) for size in pair)
        return -down, up


@dataclass(frozen=True, slots=True, eq=False)
class PathConstraint:
    """A nonlinear inequality that holds along the horizon.

    Args:
        inequality: A Pyomo comparison written at any one time point, such as `m.cA[0] * m.T[0] <= 250`.
            Or one of the model's own inequality Constraints, as a component or by name, to make it soft.
        soft: As for `Bound`.
        at_end: As for `Bound`.
        name: For messages, and to replace the constraint in `Controller.update`.
    """

    inequality: Any
    _: KW_ONLY
    soft: float | None = None
    at_end: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        _check_soft(self.soft, "a PathConstraint")


Constraint = Bound | RateLimit | PathConstraint
