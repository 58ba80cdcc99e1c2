"""What the plant earns by a controller's economic cost."""

import math
from collections.abc import Mapping

import casadi as ca

from pyomo_nmpc.control.controller import Controller, problem_of
from pyomo_nmpc.control.steady import SteadyStateOptimizer, steady_problem_of
from pyomo_nmpc.io.labels import unit_of
from pyomo_nmpc.loop.quantities import Point, Quantities
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.system import core_of

_WORDS = "the negative of the economic cost"
_DEPTH = 8  # to which two expressions are compared; a name's own expression is the very same node


class Earnings:
    """The negative of the `Economic` terms, at the plant's values."""

    def __init__(self, controller: Controller, core: Core, terms: list[ca.SX]) -> None:
        """`core` is the model in which the `terms` are written."""
        self._cost = Quantities(core, terms)
        named = _name_of(core, terms[0]) if len(terms) == 1 else None
        self.variables = list(dict.fromkeys([*filter(None, [named]), *self._cost.variables]))
        self.label = ", ".join(filter(None, [_WORDS, unit_of(core.remarks.docs.get(named or ""))]))
        terminal = problem_of(controller).ending.option
        self._terminal = Quantities(core_of(controller.system), [terminal]) if isinstance(terminal, ca.SX) else None

    def rate(self, values: Mapping[str, float], time: float, plant: Point | None = None) -> float:
        """With `plant`, its algebraics are first made to suit the other values."""
        if plant is not None and self._cost.has_algebraics:
            plant.take(values, time)
            if not plant.solve():
                return math.nan
            values = {**values, **plant.by_name()}
        return -float(self._cost.at(values, time).sum())

    def final_value(self, values: Mapping[str, float], time: float) -> float | None:
        """The negative of the terminal cost, if that is an expression."""
        return None if self._terminal is None else -self._terminal.at(values, time).item()


def earnings_of(controller: object) -> Earnings | None:
    """By its own economic cost, or else by that of the optimizer which gives it its setpoints."""
    if not isinstance(controller, Controller):
        return None
    objective = problem_of(controller).objective
    system = controller.system
    if not objective.economic and isinstance(source := objective.source, SteadyStateOptimizer):
        objective = steady_problem_of(source).objective
        system = source.system
    return Earnings(controller, core_of(system), objective.economic) if objective.economic else None


def _name_of(core: Core, term: ca.SX) -> str | None:
    """The variable or output that a term is, but for its sign. Its unit is then known."""
    negative = -term
    for name in core.dae.reported:
        expression = core.dae.expression(name)
        if ca.is_equal(expression, term, _DEPTH) or ca.is_equal(expression, negative, _DEPTH):
            return name
    return None
