"""What a controller minimizes."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import ByName, Values


@runtime_checkable
class Targets(Protocol):
    """A source of setpoints, such as `SteadyStateOptimizer`."""

    @property
    def system(self) -> System: ...

    def solve(self, disturbances: Values | None = None, *, parameters: Values | None = None) -> pd.Series: ...


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Tracking:
    """The integral over the horizon of sum w (v - setpoint)^2, plus sum w_move (u_k - u_{k-1})^2.

    There is no factor 1/2, and the integral is over the model's time. The first move is counted from the
    inputs of the last sample.

    Args:
        setpoints: For states, algebraics, outputs or inputs; each a number or a trajectory. Or a
            `SteadyStateOptimizer`, whose optimum gives the setpoints of the variables in `weights`.
        weights: The w of each setpoint; 1 where none is given.
        move_weights: The w_move of each input; 0 where none is given.
    """

    setpoints: ByName | Targets | None = None
    weights: ByName | None = None
    move_weights: ByName | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Economic:
    """The integral over the horizon of any expression. To maximize a profit, give its negative.

    Prices that change belong into the System's disturbances or parameters.

    Args:
        expression: A Pyomo expression written at any one time point, such as `-m.flow[0] * m.cB[0]`; or a
            variable or named Expression.
    """

    expression: Any


Cost = Tracking | Economic
