"""The largest problem that a controller is built for. A larger one is a mistake, and would only run out of memory."""

import math

from pyomo_nmpc.arrays import Indices
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.tree import stages_in
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.integrators import least_points
from pyomo_nmpc.transcription.interval import Transcription
from pyomo_nmpc.transcription.shooting import MultipleShooting, SingleShooting

MOST_INTERVALS = 100_000
MOST_SAMPLES = 10**9
MOST_DEGREE = 20
_MOST_IN_INTERVAL = 500_000  # values; one interval is held as expressions, which take far more than numbers
_MOST_IN_HORIZON = 10_000_000


def too_large(branches: int, branching: int, size: str) -> DataError:
    count = f"{branches**branching:,}" if branching * math.log10(branches) < 15 else f"{branches:,}^{branching}"
    return DataError(
        f"The ScenarioTree is too large: {count} scenarios, of {branches:,} branches and branching={branching}{size}. "
        "Take fewer values or a lower branching, list the branches that matter in a DataFrame, or use BackOff."
    )


def check_tree(values: int, length: int, splits: Indices, branches: int) -> None:
    """For a horizon of `length` intervals with so many values each."""
    if splits.size * math.log10(branches) >= 15:
        raise too_large(branches, splits.size, "")
    stages = stages_in(length, splits, branches)
    if stages > MOST_INTERVALS or stages * values > _MOST_IN_HORIZON:
        size = f"{stages:,} intervals and {stages * values:,} values"
        limits = f"where the limits are {MOST_INTERVALS:,} and {_MOST_IN_HORIZON:,}"
        raise too_large(branches, splits.size, f". They make {size}, {limits}")


def check_size(dae: Dae, transcription: Transcription, degree: int, intervals: int) -> int:
    """Returns the values in an interval: the number of the model's variables, times its points."""
    points = 1
    if isinstance(transcription, Collocation):
        points = transcription.points * transcription.elements
    elif isinstance(transcription, MultipleShooting | SingleShooting):
        points = least_points(transcription.integrator)
    variables = len(dae.names) - len(dae.states) + degree * len(dae.inputs)
    size = variables * points
    parts = f"{variables:,} variables at {points:,} points"
    if size > _MOST_IN_INTERVAL:
        raise DataError(
            f"An interval has {parts}, which makes {size:,} values, but the limit is {_MOST_IN_INTERVAL:,}. "
            f"Take fewer points, elements or steps than {transcription}."
        )
    if size * intervals > _MOST_IN_HORIZON:
        raise DataError(
            f"The horizon has {intervals:,} intervals with {parts}, which makes {size * intervals:,} values, but the "
            f"limit is {_MOST_IN_HORIZON:,}. Take fewer and longer intervals, as in horizon=[1, 1, 2, 4, 8], or fewer "
            "points in each."
        )
    return size
