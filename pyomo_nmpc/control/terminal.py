"""What a controller assumes about the time after its horizon."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from pyomo_nmpc import checks


@dataclass(frozen=True, slots=True, kw_only=True)
class QuasiInfinite:
    """A terminal penalty e' P e and region e' P e <= level that give nominal stability (Nagy et al. 2000).

    e is the deviation of the final states and inputs from the target, which is the steady state of least
    tracking cost. P bounds the cost of a local LQR controller. In the region that controller keeps all limits,
    and e' P e falls by at least the cost of each sample; this is checked on the nonlinear model at sampled
    points. All of it follows the setpoints, weights, limits and disturbances. See `Controller.terminal_region`.

    Args:
        margin: P is 1 + `margin` times the LQR's cost-to-go. More leaves more room for nonlinearity.
        regularization: The local controller weights every scaled state and input by at least this share of
            the largest weight, so that the cost itself may be semidefinite, or have no weight on the inputs.
        soft: Outside the region, the penalty beyond `level` counts `soft` times more, so a horizon that is too
            short to reach the region still gives a move. None makes the region a hard constraint.
    """

    margin: float = 0.5
    regularization: float = 1e-6
    soft: float | None = 100.0

    def __post_init__(self) -> None:
        checks.positive(self.margin, "margin")
        checks.positive(self.regularization, "regularization")
        if self.soft is not None:
            checks.positive(self.soft, "soft")


@dataclass(frozen=True, slots=True, kw_only=True)
class TerminalEquality:
    """The final state is the target, the steady state of least cost. This needs a long horizon.

    Modes that no input can move, such as reaction invariants, are left to decay by themselves.

    Args:
        tolerance: How far each state may miss, relative to its scale. With many states and few inputs,
            meeting them all exactly is beyond any horizon.
    """

    tolerance: float = 0.0

    def __post_init__(self) -> None:
        checks.non_negative(self.tolerance, "tolerance")


class TerminalRegion(NamedTuple):
    """With e the deviation of the states and the last inputs from `target`, in the model's units: the penalty is
    e' `penalty` e, the region is where that is at most `level`, and the local controller adds `gain` e to the
    target's inputs.
    """

    target: pd.Series
    penalty: pd.DataFrame
    gain: pd.DataFrame
    level: float
