"""Pyomo's collocation, with what it forgets at the new points put right."""

import contextlib
import math
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import ContinuousSet, Integral, misc

from pyomo_nmpc.direct.dynamic.timeline import has_trajectory
from pyomo_nmpc.errors import DataError, ModelError
from pyomo_nmpc.model.components.internals import function_of, rule_of
from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.components.names import as_tuple
from pyomo_nmpc.model.reading.known_values import value_of
from pyomo_nmpc.transcription.collocation import quadrature_weights, radau_points

_ROUNDING = threading.RLock()


def collocate(model: BlockData, before: Inventory, elements: int, points: int, inputs: list[str]) -> bool:
    """Discretize time by Radau collocation. What holds at all of the old points holds at the new ones too.

    Returns whether the user's own values of the states, at old points and new, form a trajectory.
    """
    time = before.time
    if elements < len(time) - 1:
        raise DataError(f"elements is {elements}, but '{time.name}' already has {len(time) - 1} intervals.")
    free = {*before.rates, *before.rates.values(), *inputs}  # fixed at both ends, these are boundary conditions
    timed = {name: family for name, family in before.variables.items() if None not in family}
    held = {name for name, family in timed.items() if name not in free and _is_held(name, family, len(time))}
    integrals = [(data, data.index(), data.parent_component()) for data in model.component_data_objects(Integral)]
    with _rounding_to_suit((time.last() - time.first()) / elements):
        pyo.TransformationFactory("dae.collocation").apply_to(model, wrt=time, nfe=elements, ncp=points)
    guessed = has_trajectory(after := Inventory(model, time))
    for name, family in after.variables.items():
        if name in timed:
            _extend(timed[name], family, name in held, len(before.points))
    for data, index, integral in integrals:
        if integral.get_continuousset() is time:
            quadrature = _quadrature(integral, as_tuple(index), time, points)
            # Pyomo builds an indexed Integral anew, and leaves its old members in other expressions.
            for member in (data, integral[index]):
                member.set_value(quadrature)
    return guessed


@contextlib.contextmanager
def _rounding_to_suit(element: float) -> Iterator[None]:
    """Pyomo rounds new time points to six decimals, which merges those of tiny elements and can lose a huge one."""
    if 1e-3 <= element <= 1e4:
        yield
        return
    digits = 6 - math.floor(math.log10(element))
    thread = threading.get_ident()
    with _ROUNDING:
        misc.round = lambda value, asked: round(value, digits if threading.get_ident() == thread else asked)
        try:
            yield
        finally:
            vars(misc).pop("round", None)


def _is_held(name: str, family: Family, points: int) -> bool:
    if len(family) < points or not all(data.is_variable_type() and data.fixed for data in family.values()):
        return False
    if len({data.value for data in family.values()}) > 1:
        raise ModelError(
            f"'{name}' is fixed at values that change with time, so its values between them are unknown. "
            "Discretize the model yourself, and then fix it."
        )
    return True


def _extend(old: Family, family: Family, held: bool, points: int) -> None:
    known = sorted((t, value) for t, data in old.items() if (value := value_of(data)) is not None)
    new = {t: data for t, data in family.items() if t not in old}
    first = next(iter(old.values()))
    if not first.is_variable_type():
        if len(known) == points and len({value for _, value in known}) == 1:
            for data in new.values():
                if value_of(data) is None:
                    data.set_value(known[0][1])
        return
    same_bounds = len(old) == points and len({data.bounds for data in old.values()}) == 1
    for t, data in new.items():
        if same_bounds and data.bounds == (None, None):
            data.bounds = first.lower, first.upper
        if known and (held or data.value is None or rule_of(first.parent_component()).constant()):
            data.set_value(float(np.interp(t or 0.0, *np.array(known).T)), skip_validation=True)
        data.fixed |= held


def _quadrature(
    integral: Integral, index: tuple[Hashable, ...], time: ContinuousSet, points: int
) -> float | NumericValue:
    """Pyomo takes the trapezoidal rule, which is of first order across the steps of an input."""
    wrapper: Any = function_of(rule_of(integral))
    integrand = wrapper.__globals__["rule"]  # the user's own, inside Pyomo's wrapper
    weights = np.outer(np.diff(time.get_finite_elements()), quadrature_weights(radau_points(points))).ravel()
    block = integral.parent_block()
    where = integral.loc
    nodes = zip(weights.tolist(), list(time)[1:], strict=True)
    return sum(weight * integrand(block, *index[:where], t, *index[where:]) for weight, t in nodes)
