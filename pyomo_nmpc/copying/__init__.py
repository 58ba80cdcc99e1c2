"""Copies and pickles of the objects that hold a System."""

from pyomo_nmpc.copying import array_views, closures  # noqa: F401  (each adds its rules)
from pyomo_nmpc.copying.stand_ins import Copyable

__all__ = ["Copyable"]
