"""A System as plain data, so that a checkpoint needs neither the model's code nor Pyomo's objects."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import indices
from pyomo_nmpc.io.checkpoints.codec import Codec, Conversion
from pyomo_nmpc.model.dae import Dae, Inequality, Layout
from pyomo_nmpc.model.offsets import Offset, OffsetSystem, offsets_of
from pyomo_nmpc.model.reading.findings import Remarks
from pyomo_nmpc.model.reading.names import Names
from pyomo_nmpc.model.structure.dummy_derivatives import Reduction
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import Vocabulary
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.instructions import instructions
from pyomo_nmpc.solvers.symbolic.matrices import column, take

# By name, as CasADi's numbers are not ours to keep.
_UNARY = ("exp", "log", "sqrt", "fabs", "sign", "floor", "ceil", "not", "sin", "cos", "tan", "asin", "acos", "atan")
_UNARY_NAMES = (*_UNARY, "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_BINARY = ("add", "sub", "mul", "div", "pow", "fmin", "fmax", "lt", "le", "eq", "ne", "and", "or", "if_else_zero")
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in (*_UNARY_NAMES, *_BINARY)}
_PLAIN = Codec([Remarks, Reduction, Offset])


def _program(symbols: ca.SX, expression: ca.SX) -> dict[str, Any]:
    codes, operands, constants, outputs = instructions(ca.Function("f", [symbols], [ca.densify(expression)]))
    names, order = {code: name for name, code in _CODES.items()}, sorted(set(codes))
    return {
        "operations": [names[code] for code in order],
        "codes": np.searchsorted(order, codes),
        "operands": indices(operands),
        "constants": np.array(constants, dtype=float),
        "outputs": indices(outputs),
    }


def _expression(symbols: ca.SX, program: dict[str, Any]) -> ca.SX:
    values, constants = ca.vertsplit(symbols), [ca.SX(value) for value in program["constants"].tolist()]

    def value(number: int) -> ca.SX:
        return values[number] if number >= 0 else constants[-1 - number]

    for code, (a, b) in zip(program["codes"].tolist(), program["operands"].reshape(-1, 2).tolist(), strict=True):
        name = program["operations"][code]
        values.append(
            ca.SX.binary(_CODES[name], value(a), value(b)) if name in _BINARY else ca.SX.unary(_CODES[name], value(a))
        )
    return column([value(number) for number in program["outputs"].tolist()])


def system_data(system: System) -> dict[str, Any]:
    dae, names = system._dae, system._vocabulary._names
    expressions = column(
        [dae.residual, *dae.outputs.values(), *(item.expression for item in dae.inequalities.values())]
    )
    symbolic = ("layout", "symbols", "residual", "outputs", "inequalities", "equations")
    data = {
        "dae": {field.name: getattr(dae, field.name) for field in fields(dae) if field.name not in symbolic},
        "sizes": {name: part.stop - part.start for name, part in dae.layout._asdict().items()},
        "expressions": _program(dae.symbols, expressions),
        "outputs": list(dae.outputs),
        "inequalities": [[name, item.lower, item.upper] for name, item in dae.inequalities.items()],
        "time": names.time_name,
        "meanings": [[text, *meaning] for text, meaning in names.meanings.items()],
        "remarks": system._remarks,
        "offsets": offsets_of(system),
    }
    return _PLAIN.encode(data)


def system_from(stored: dict[str, Any]) -> System:
    data = _PLAIN.decode(stored)
    symbols, count = column([ca.SX.sym(name) for name in data["dae"]["names"]]), len(data["dae"]["equation_names"])
    expressions = _expression(symbols, data["expressions"])
    residual, rest = take(expressions, slice(0, count)), iter(ca.vertsplit(expressions)[count:])
    system = object.__new__(OffsetSystem if data["offsets"] else System)
    system._dae = Dae(
        layout=Layout.of_sizes([data["sizes"].get(name, 0) for name in Layout._fields]),
        symbols=symbols,
        residual=residual,
        outputs={name: next(rest) for name in data["outputs"]},
        inequalities={name: Inequality(next(rest), lower, upper) for name, lower, upper in data["inequalities"]},
        equations=Differentiable(symbols, residual),
        **data["dae"],
    )
    names = Names([], {}, data["time"])
    names.meanings = {text: tuple(meaning) for text, *meaning in data["meanings"]}
    system._remarks, system._vocabulary = data["remarks"], Vocabulary(system._dae, names, data["remarks"])
    if isinstance(system, OffsetSystem):
        system._offsets = data["offsets"]
    return system


def codec_for(system: System, records: Iterable[type]) -> Codec:
    """A codec that also knows expressions of this System."""
    symbols = system._dae.symbols
    expression: Conversion = (lambda item: _program(symbols, item), lambda data: _expression(symbols, data))
    return Codec([Inequality, *records], {ca.SX: expression})
