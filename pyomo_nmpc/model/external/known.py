"""Which formula an external function stands for."""

import functools
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.external import ExternalFunction
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_nmpc.errors import listing
from pyomo_nmpc.fluids import roots
from pyomo_nmpc.fluids.fluid import Fluid, fluid_in
from pyomo_nmpc.fluids.properties import Properties, is_property, meaning_of
from pyomo_nmpc.model.components.internals import callback_of, library_of, symbol_of
from pyomo_nmpc.solvers.symbolic.functions import Buffered

STAND_IN = __file__  # for the path of a library that is not installed; Pyomo searches long for a file that is none
FORMULAS: dict[Hashable, Callable[..., Any]] = {}  # users' own, by `identity_of`
_ROOTS: dict[str, Callable[..., ca.SX]] = {
    "cbrt": roots.cube_root,
    "cubic_root_l": roots.lowest_root,
    "cubic_root_h": roots.highest_root,
}


class FluidFunction(NamedTuple):
    fluid: Fluid
    name: str


def identity_of(function: ExternalFunction) -> Hashable:
    """What a function's copies in other Blocks and in clones of the model have in common."""
    return symbol_of(function) or callback_of(function)


def text_of(argument: object) -> str | None:
    argument = argument.value if isinstance(argument, NonNumericValue) else argument
    return argument if isinstance(argument, str) else None


def built_in(function: ExternalFunction, arguments: Sequence[Any]) -> FluidFunction | Callable[..., ca.SX] | None:
    """It takes the arguments that are no text."""
    if (name := symbol_of(function)) is None or name in _ROOTS:
        return _ROOTS.get(name or "")
    library = library_of(function)
    texts = [text for argument in arguments if (text := text_of(argument))]
    if texts and (library in (None, STAND_IN) or "helmholtz" in Path(library).name) and is_property(name):
        return FluidFunction(fluid_in(texts[1] if len(texts) > 1 else _usual_folder(), texts[0].lower()), name)
    return None


def _usual_folder() -> str:
    from idaes.models.properties.general_helmholtz.components.parameters import get_parameter_path

    return str(get_parameter_path())


@functools.cache
def compiled(function: FluidFunction | Callable[..., ca.SX], count: int, derivatives: bool) -> Buffered:
    """The vector of its arguments -> its value, and its gradient and Hessian."""
    implementation = (
        functools.partial(Properties(function.fluid), function.name)
        if isinstance(function, FluidFunction)
        else function
    )
    x = ca.SX.sym("x", count)
    value = implementation(*ca.vertsplit(x)[:count])
    return Buffered(ca.Function("f", [x], [value, *map(ca.densify, ca.hessian(value, x)[::-1] if derivatives else ())]))


def out_of_range(function: FluidFunction, values: Sequence[float], arguments: Sequence[Any] = ()) -> str:
    """Why a fluid's function has no value, with the variables in its `arguments`."""
    expressions = (argument for argument in arguments if hasattr(argument, "is_expression_type"))
    variables = {id(v): v for argument in expressions for v in identify_variables(argument)}
    named = listing((f"'{v.name}' = {pyo.value(v, exception=False) or 0:.6g}" for v in variables.values()), 4)
    given = " and ".join(text.format(value) for text, value in zip(meaning_of(function.name), values, strict=True))
    return f"{f'at {named}, ' if variables else ''}{given} is outside of {function.fluid.range}"
