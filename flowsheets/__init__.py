"""Plants as plain Pyomo.DAE models. Each `build()` returns an undiscretized model at its nominal point.

The IDAES flowsheets, `saponification` and `gas_tank`, are imported only when asked for, as importing IDAES is slow.
"""

from flowsheets import column, cstr, evaporator, pet, semi_batch, tclab

__all__ = ["column", "cstr", "evaporator", "pet", "semi_batch", "tclab"]
