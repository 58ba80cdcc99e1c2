"""What Pyomo has no public way to: a component's rules, and its members as they are stored."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.base.param import ParamData


def stored(component: Component) -> dict[Any, Any]:
    """By index. To ask a Param for an index that is not there would add it."""
    return component._data


def function_of(initializer: object) -> Callable[..., Any] | None:
    """The user's function behind one of Pyomo's initializers, if there is one."""
    function = getattr(getattr(initializer, "_initializer", initializer), "_fcn", None)
    return function if callable(function) else None


def rule_of(component: Component) -> Any:
    """The initializer of a component's expressions or values."""
    if isinstance(component, pyo.Constraint):
        return component.rule
    return component._rule_init if isinstance(component, pyo.Var) else component._rule


def bounds_rule_of(component: Component) -> Any:
    return getattr(component, "_rule_bounds", None)


def table_of(piecewise: BlockData) -> tuple[list[Any], list[Any], Any]:
    """Its points, its values, and the kind of its relation."""
    return piecewise._domain_pts, piecewise._range_pts, piecewise._bound_type


def make_mutable(parameter: pyo.Param) -> Callable[[], None]:
    """Returns the function that makes it as it was."""
    indexed = parameter.is_indexed()
    values = dict(parameter.items()) if indexed else {None: pyo.value(parameter, exception=False)}
    before = {name: getattr(parameter, name) for name in ("_data", "_mutable", *([] if indexed else ["_value"]))}
    parameter._mutable = True
    parameter._data = {}
    for index, value in values.items():
        member = stored(parameter)[index] = ParamData(parameter) if indexed else parameter
        member._value = value
        member._index = index

    def restore() -> None:
        for name, value in before.items():
            setattr(parameter, name, value)

    return restore


def symbol_of(function: Any) -> str | None:
    """An external function's name in its compiled library; None for one in Python."""
    return function._function if isinstance(function, AMPLExternalFunction) else None


def library_of(function: AMPLExternalFunction) -> str | None:
    library: str | None = function._library
    return library


def callback_of(function: Any) -> Any:
    return function._fcn or function._fgh


def called_in(expression: Any) -> Any:
    """The function of an ExternalFunctionExpression."""
    return expression._fcn
