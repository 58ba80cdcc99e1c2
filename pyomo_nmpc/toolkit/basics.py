"""Array types, and the checks of what users give."""

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Flags, Floats, Indices, indices, power_of_two
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.progress import progress_bar
from pyomo_nmpc.loop.estimator import (
    HasPhases,
    Resets,
    TakesLateValues,
    at_time,
    restart,
    set_troubles,
    troubles_of,
    with_sensors,
)
from pyomo_nmpc.model.vocabulary import ByName, Key, Values, keys
from pyomo_nmpc.solvers.symbolic.exclusive import BUILDING
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible, interruptible
from pyomo_nmpc.waiting import now_at, shown_as

__all__ = [
    "BUILDING",
    "ByName",
    "Copyable",
    "Flags",
    "Floats",
    "HasPhases",
    "Indices",
    "Interruptible",
    "Key",
    "Resets",
    "TakesLateValues",
    "Values",
    "at_time",
    "checks",
    "indices",
    "interruptible",
    "keys",
    "listing",
    "now_at",
    "power_of_two",
    "progress_bar",
    "restart",
    "set_troubles",
    "shown_as",
    "troubles_of",
    "with_sensors",
]
