"""What the plants' formulas take and give."""

from pyomo.core.expr.numvalue import NumericValue

type Scalar = float | NumericValue  # a number, or a Pyomo variable or expression
