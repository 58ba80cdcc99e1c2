"""Pyomo's Piecewise, read as the table that it was made from."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.piecewise import Bound, PiecewiseData

from pyomo_nmpc.model.components.internals import table_of
from pyomo_nmpc.model.tables.curves import Curve
from pyomo_nmpc.model.tables.interpolate import applied


def as_constraint(data: PiecewiseData, scratch: pyo.ConcreteModel) -> ConstraintData:
    """It is added to `scratch`. Beyond its points the table goes on with its last slopes."""
    *table, kind = table_of(data)
    points, values = (np.array([pyo.value(number) for number in numbers], dtype=float) for numbers in table)
    x, y = data.referenced_variables()
    excess = y - applied(Curve.linear(points, values, extend=True), [x])
    if scratch.component("tables") is None:
        scratch.tables = pyo.ConstraintList()
    return scratch.tables.add(
        excess == 0 if kind == Bound.Equal else excess <= 0 if kind == Bound.Upper else excess >= 0
    )
