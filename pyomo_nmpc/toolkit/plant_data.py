"""What tells a plant's values from the fault codes of its instruments."""

from pyomo_nmpc.loop.estimator import root_of
from pyomo_nmpc.loop.instruments.plausibility import FAR, Ranges, is_fault_code, spans_a_code

__all__ = ["FAR", "Ranges", "is_fault_code", "root_of", "spans_a_code"]
