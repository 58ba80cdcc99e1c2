"""Limits that a controller keeps, besides the model's own."""

import math
from dataclasses import KW_ONLY, dataclass

from pyomo_nmpc.checks import count, non_negative, number, positive
from pyomo_nmpc.control.schedule import is_trajectory
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.vocabulary import Key


def _check_giving_way(constraint: Bound | PathConstraint, what: str) -> None:
    for name, unit in (("soft", "unit"), ("quadratic", "square")):
        if isinstance(weight := getattr(constraint, name), bool):
            raise DataError(
                f"{name} of {what} is the cost per {unit} of violation and time: give a number, such as 1e3."
            )
        if weight is not None:
            positive(weight, f"{name} of {what}")
    if constraint.rank is not None:
        count(constraint.rank, f"rank of {what}", most=100)
        if constraint.soft is not None or constraint.quadratic is not None:
            raise DataError(f"The rank of {what} says when it gives way, and so does its penalty. Give one of the two.")


def _constant(side: object, what: str) -> float:
    if not isinstance(side, float):
        raise DataError(f"{what} must be a number here. Only a Controller follows a schedule of limits.")
    return side


@dataclass(frozen=True, slots=True, eq=False)
class Bound:
    """lower <= variable <= upper along the horizon. The model's own bounds hold as well.

    Args:
        variable: A state, algebraic, input, derivative or named Expression; or all members of an indexed one.
        lower: The least value, a schedule of those, or None.
        upper: The greatest value, a schedule of those, or None.
        soft: If given, the bound may be violated, at the cost of `soft` times the integral of the violation.
            This penalty is exact: with a high enough `soft`, the bound is kept whenever it can be.
        at_end: Hold only at the horizon's end, as a terminal constraint; `soft` is then the cost of a violation.
        quadratic: Like `soft`, for the square of the violation. Alone, it always gives way a little.
        rank: In the place of a penalty, 1, 2 and so on. The bound is hard until limits conflict. Then those of the
            lowest rank give way, as little as the higher ones allow. A hard limit with no rank is above all.
    """

    variable: Key
    _: KW_ONLY
    lower: object = None
    upper: object = None
    soft: float | None = None
    at_end: bool = False
    quadratic: float | None = None
    rank: int | None = None

    def __post_init__(self) -> None:
        sides = sides_of(self)
        lower, upper = (side if isinstance(side, float) else n for side, n in zip(sides, _NONE, strict=True))
        if not lower <= upper or lower == math.inf or upper == -math.inf:
            raise DataError(f"The Bound on '{self.variable}' allows no value: lower={lower}, upper={upper}.")
        _check_giving_way(self, f"the Bound on '{self.variable}'")

    @property
    def limits(self) -> tuple[float, float]:
        """Lower and upper, infinite where there is none. A schedule is an error."""
        lower, upper = (_constant(side, f"A limit of the Bound on '{self.variable}'") for side in sides_of(self))
        return lower, upper


@dataclass(frozen=True, slots=True, eq=False)
class RateLimit:
    """-down <= u_k - u_{k-1} <= up: the most that an input moves from one sample to the next, and the least.

    Args:
        variable: An input.
        max_move: One number for both directions, or the pair (down, up), in the input's unit per sample. Each may be
            a schedule, other than a list.
        min_move: The input either stays, or moves by at least this much, as for a valve that sticks.
    """

    variable: Key
    _: KW_ONLY
    max_move: object = math.inf
    min_move: float = 0.0

    def __post_init__(self) -> None:
        least = non_negative(self.min_move, f"min_move of '{self.variable}'")
        if any(isinstance(side, float) and 0 < side < least for side in sides_of(self)):
            raise DataError(f"min_move of '{self.variable}' is above its max_move, so it could never move.")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest move. A schedule is an error."""
        down, up = (_constant(side, f"max_move of '{self.variable}'") for side in sides_of(self))
        return -down, up


@dataclass(frozen=True, slots=True, eq=False)
class MinimumTime:
    """How long an on/off input stays on, and off, once it has switched. Times are rounded up to whole samples.

    Args:
        variable: An input whose Var is Binary or an integer.
        on: The least time from a rise to the next fall, in the model's unit.
        off: The least time from a fall to the next rise.
    """

    variable: Key
    _: KW_ONLY
    on: float = 0.0
    off: float = 0.0

    def __post_init__(self) -> None:
        non_negative(self.on, f"on of the MinimumTime of '{self.variable}'")
        non_negative(self.off, f"off of the MinimumTime of '{self.variable}'")


@dataclass(frozen=True, slots=True, eq=False)
class PathConstraint:
    """A nonlinear inequality that holds along the horizon.

    Args:
        inequality: A Pyomo comparison written at any one time point, such as `m.cA[0] * m.T[0] <= 250`.
            Or one of the model's own inequality Constraints, as a component or by name, to make it soft.
        soft: As for `Bound`.
        at_end: As for `Bound`.
        name: For messages, and to replace the constraint in `Controller.update`.
        quadratic: As for `Bound`.
        rank: As for `Bound`.
    """

    inequality: object
    _: KW_ONLY
    soft: float | None = None
    at_end: bool = False
    name: str | None = None
    quadratic: float | None = None
    rank: int | None = None

    def __post_init__(self) -> None:
        _check_giving_way(self, "a PathConstraint")


Constraint = Bound | RateLimit | PathConstraint | MinimumTime
_NONE = (-math.inf, math.inf)


def sides_of(constraint: Bound | RateLimit) -> tuple[object, ...]:
    """Lower and upper, or the sizes down and up; each a float, or a trajectory as it was given."""
    if isinstance(constraint, Bound):
        what = f"A limit of the Bound on '{constraint.variable}'"
        given = (constraint.lower, constraint.upper)
        return tuple(
            none if side is None else side if is_trajectory(side) else number(side, what, finite=False)
            for side, none in zip(given, _NONE, strict=True)
        )
    what = f"max_move of '{constraint.variable}'"
    most = constraint.max_move
    pair = most if isinstance(most, tuple | list) else (most,) * 2
    if len(pair) != 2:
        raise DataError(f"{what} must be one number or the pair (down, up), not {len(pair)} numbers.")
    return tuple(
        size if is_trajectory(size) else math.inf if size == math.inf else non_negative(size, what) for size in pair
    )
