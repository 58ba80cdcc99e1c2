"""What the plants' formulas take and give."""

from typing import TypeAlias

from pyomo.core.expr.numvalue import NumericValue

Scalar: TypeAlias = float | NumericValue  # a number, or a Pyomo variable or expression
