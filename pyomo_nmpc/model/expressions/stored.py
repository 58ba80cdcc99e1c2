"""Expressions as plain data: lists of scalar operations."""

from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import indices
from pyomo_nmpc.io.checkpoints.schema import ARRAY, Either, Schema
from pyomo_nmpc.solvers.symbolic.instructions import CALL, JOIN, RESULT, instructions
from pyomo_nmpc.solvers.symbolic.lookups import ENTRY, LOCATE, pooled
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.routines import label_of, routine_function

# By name, as CasADi's numbers are not ours to keep.
_UNARY = ("exp", "log", "sqrt", "fabs", "sign", "floor", "ceil", "not", "sin", "cos", "tan", "asin", "acos", "atan")
_UNARY_NAMES = (*_UNARY, "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_BINARY = ("add", "sub", "mul", "div", "pow", "fmin", "fmax", "lt", "le", "eq", "ne", "and", "or", "if_else_zero")
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in (*_UNARY_NAMES, *_BINARY)}
_LOOKUPS = {"locate": LOCATE, "entry": ENTRY}
_NAMES = {code: name for name, code in (_CODES | _LOOKUPS | {"join": JOIN, "call": CALL, "result": RESULT}).items()}

_VERSION_1: dict[str, Schema] = {"operations": list} | dict.fromkeys(
    ("codes", "operands", "constants", "outputs"), ARRAY
)
EXPRESSIONS = Either(_VERSION_1, _VERSION_1 | {"pool": ARRAY, "routines": list})


def as_data(symbols: ca.SX, expression: ca.SX) -> dict[str, Any]:
    return _listed(ca.Function("f", [symbols], [ca.densify(expression)]))


def _listed(function: ca.Function) -> dict[str, Any]:
    program = instructions(function, inline=False)
    order = sorted(set(program.codes))
    return {
        "operations": [_NAMES[code] for code in order],
        "codes": np.searchsorted(order, program.codes),
        "operands": indices(program.operands),
        "constants": np.array(program.constants, dtype=float),
        "outputs": indices(program.outputs),
        "pool": program.pool,
        "routines": [[label_of(routine), routine.nnz_in(0), _listed(routine)] for routine in program.routines],
    }


def from_data(symbols: ca.SX, data: dict[str, Any]) -> ca.SX:
    values = ca.vertsplit(symbols)
    constants = [ca.SX(value) for value in data["constants"].tolist()]
    routines = [
        routine_function(label, arguments := ca.SX.sym("x", count), from_data(arguments, stored))
        for label, count, stored in data.get("routines", ())
    ]

    def value(number: int) -> ca.SX:
        return values[number] if number >= 0 else constants[-1 - number]

    for code, operands in zip(data["codes"].tolist(), data["operands"].reshape(-1, 2).tolist(), strict=True):
        name = data["operations"][code]
        a, b = map(value, operands)
        if name in _BINARY:
            values.append(ca.SX.binary(_CODES[name], a, b))
        elif name in _LOOKUPS:
            values.append(pooled(data["pool"], _LOOKUPS[name], a, b))
        elif name == "join":
            values.append(ca.vertcat(a, b))
        elif name == "call":
            values.append(routines[int(b)](a[1:]))
        else:
            values.append(a[int(b)] if name == "result" else ca.SX.unary(_CODES[name], a))
    return column([value(number) for number in data["outputs"].tolist()])
