"""How a controller allows for values that it does not know."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.vocabulary import ByName


@dataclass(frozen=True, slots=True, eq=False)
class ScenarioTree:
    """Multi-stage NMPC (Lucia, Finkler and Engell 2013): one plan for each way in which the future may go.

    The future branches in each of the first `branching` intervals, and a scenario then keeps its values to the end.
    Limits hold in every scenario, the cost is the expected one, and scenarios share their inputs until they part.

    Args:
        values: For some parameters and disturbances, a list of values each; all their combinations are the branches.
            Or a DataFrame with a row for each branch. Put the nominal values first, as a move's `prediction` is the
            first scenario.
        branching: With B branches there are B to this power scenarios.
        probabilities: Of the values, by name and independent of each other; or one list, for the branches. By default,
            all are equally likely.
        offsets: Whether the values are added to the present ones and their previews, such as an estimator's.
        std: Standard deviations by name. The values are then offsets in these, such as [0, -2, 2]. They follow the
            covariance that `Controller.update` is given, as a `ClosedLoop` does with its estimator's.
    """

    values: ByName | pd.DataFrame
    _: KW_ONLY
    branching: int = 1
    probabilities: ByName | Sequence[float] | Floats | None = None
    offsets: bool = False
    std: ByName | None = None

    def __post_init__(self) -> None:
        checks.count(self.branching, "branching")
        checks.instance(self.offsets, bool, "offsets", "True or False")


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BackOff:
    """One plan, which keeps a margin from each limit: z standard deviations of the limited value, with z from the
    normal distribution. The covariance is carried along the plan, linearized, under the controller's own feedback.

    Args:
        std: Standard deviations of parameters and disturbances, which are constant and unknown; and of the error in
            the states that the controller is given.
        probability: That each side of a limit holds, at each time.
        covariance: In the place of `std`, or over some of its names, a matrix such as `fit.covariance`.
        process_noise: Standard deviations of the random changes of states and disturbances, once per sample.
        measurements: The sensors of a Kalman filter that gives the states, with their standard deviations. With none,
            the controller reads the states themselves. A `ClosedLoop` and `serve` fill in their estimator's sensors
            and noise, and keep the controller told of its covariance.
    """

    std: ByName | None = None
    probability: float = 0.95
    covariance: pd.DataFrame | None = None
    process_noise: ByName | None = None
    measurements: ByName | None = None

    def __post_init__(self) -> None:
        if not 0.5 <= checks.number(self.probability, "probability") < 1:
            raise DataError(f"probability must be at least 0.5 and below 1, such as 0.95, not {self.probability}.")


Robust = ScenarioTree | BackOff
