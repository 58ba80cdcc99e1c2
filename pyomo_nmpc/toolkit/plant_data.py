"""A table's times and units, and what tells a plant's values from the fault codes of its instruments."""

from pyomo_nmpc.io.time_units import elapsed, seconds_in, stated_unit
from pyomo_nmpc.io.units import differ, unit_in
from pyomo_nmpc.loop.estimator import root_of
from pyomo_nmpc.loop.instruments.plausibility import FAR, Ranges, is_fault_code, spans_a_code
from pyomo_nmpc.loop.replay import Samples, samples_of

__all__ = [
    "FAR",
    "Ranges",
    "Samples",
    "differ",
    "elapsed",
    "is_fault_code",
    "root_of",
    "samples_of",
    "seconds_in",
    "spans_a_code",
    "stated_unit",
    "unit_in",
]
