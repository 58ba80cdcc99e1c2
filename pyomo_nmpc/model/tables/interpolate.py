"""`interpolate`: a table as a Pyomo expression."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression, NPV_ExternalFunctionExpression

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError, ModelError
from pyomo_nmpc.model.tables.curves import Curve, Table
from pyomo_nmpc.model.tables.surfaces import Surface


def interpolate(x: Any, points: Any, values: ArrayLike, *, method: str = "smooth", outside: str = "extend") -> Any:
    """The value of a table at x, as a Pyomo expression; at numbers, as a number.

    A smooth table has continuous slopes, and neither overshoots its values nor turns back between them. For one
    argument it is the monotone cubic of Fritsch and Butland (1984). Its cost does not grow with its length.

    Args:
        x: A variable or an expression; or a pair of them.
        points: The values of x in the table, increasing or decreasing; for a pair, a pair of such lists.
        values: One for each point. For a pair, `values[i][j]` belongs to `points[0][i]` and `points[1][j]`.
        method: "smooth", or "linear", which has a kink at each point.
        outside: Beyond the table, "extend" goes on with the last slope, and "hold" with the last value.
    """
    checks.choice(method, ("smooth", "linear"), "method")
    checks.choice(outside, ("extend", "hold"), "outside")
    arguments = list(x) if isinstance(x, tuple | list) else [x]
    if len(arguments) not in (1, 2):
        raise DataError(f"interpolate takes one argument or a pair, not {len(arguments)}.")
    if isinstance(x, tuple | list) and not (hasattr(points, "__len__") and len(points) == len(arguments)):
        raise DataError("With a pair of arguments, points must be a pair of lists: one for each.")
    grids = [_finite(grid, "points") for grid in (points if isinstance(x, tuple | list) else [points])]
    table = _finite(values, "values")
    if any(grid.ndim != 1 or grid.size < 2 for grid in grids):
        raise DataError("A table's points must be a list of two or more numbers for each argument.")
    if table.shape != (shape := tuple(grid.size for grid in grids)):
        raise DataError(f"The table's values have the shape {table.shape}, but its points need {shape}.")
    return applied(_table(method, outside, table.tobytes(), *(grid.tobytes() for grid in grids)), arguments)


def _finite(given: object, what: str) -> Floats:
    try:
        array = np.asarray(given, dtype=float)
    except TypeError, ValueError:
        raise DataError(f"A table's {what} must be plain numbers, in lists or arrays of equal lengths.") from None
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]))
        raise DataError(f"A table's {what}[{place}] is not a finite number. Fill the gap, or leave that point out.")
    return array


@functools.lru_cache(maxsize=256)  # a rule asks for the same table at each time point
def _table(method: str, outside: str, content: bytes, *points: bytes) -> Table:
    grids = [np.frombuffer(grid) for grid in points]
    values = np.frombuffer(content).reshape([grid.size for grid in grids])
    for axis, grid in enumerate(grids):
        if (wrong := np.flatnonzero(np.diff(grid) * (grid[-1] - grid[0]) <= 0)).size:
            pair = f"{grid[wrong[0] + 1]:g} follows {grid[wrong[0]]:g}"
            raise DataError(f"A table's points must all increase or all decrease, but {pair}. Sort them, each once.")
        if grid[0] > grid[-1]:
            grids[axis] = grid[::-1]
            values = np.flip(values, axis)
    build = getattr(Curve if len(grids) == 1 else Surface, method)
    return build(*grids, values, extend=outside == "extend")


def applied(table: Table, arguments: Sequence[Any]) -> Any:
    if all(isinstance(argument, numbers.Real | np.ndarray) for argument in arguments):
        result = table(*arguments)
        return result if result.ndim else float(result)
    for argument in arguments:
        if not isinstance(argument, numbers.Real) and not getattr(argument, "is_numeric_type", bool)():
            raise DataError(
                f"interpolate cannot take '{argument}'. Give a number, or a Pyomo variable or expression at one "
                "time, such as m.flow[t]."
            )
    fixed = all(isinstance(item, numbers.Real) or not item.is_potentially_variable() for item in arguments)
    plain = tuple(float(item) if isinstance(item, numbers.Real) else item for item in arguments)
    return (NPV_ExternalFunctionExpression if fixed else ExternalFunctionExpression)(plain, TableFunction(table))


class TableFunction:
    """What Pyomo asks of an external function, to evaluate, differentiate and print an expression."""

    name = _function = "interpolate"

    def __init__(self, table: Table) -> None:
        self.table = table

    def __deepcopy__(self, _memo: object) -> TableFunction:
        return self

    @property
    def _library(self) -> str:
        raise ModelError(
            "A table of nmpc.interpolate cannot be written to a solver's file. Solve this model with "
            "SolverFactory('nmpc.ipopt'), or inside `with nmpc.in_process_ipopt():`."
        )

    def getname(self, *_arguments: object, **_options: object) -> str:
        return self.name

    def get_units(self) -> None:
        """Tables and their arguments are plain numbers."""

    def get_arg_units(self) -> None:
        """Likewise."""

    def evaluate(self, arguments: Sequence[float]) -> float:
        return float(self.table(*arguments))

    def evaluate_fgh(self, arguments: Sequence[float], fixed: object = None, fgh: int = 2) -> tuple[Any, Any, Any]:
        """The value, the gradient and the upper triangle of the Hessian."""
        symbols = ca.SX.sym("x", len(arguments))
        hessian, gradient = ca.hessian(self.table.of(*ca.vertsplit(symbols)), symbols)
        slopes, curvatures = (part.full() for part in ca.Function("f", [symbols], [gradient, hessian])(arguments))
        return self.evaluate(arguments), slopes.ravel().tolist(), curvatures[np.tril_indices(len(arguments))].tolist()
