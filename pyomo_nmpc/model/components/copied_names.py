"""Pyomo's objects in a copy of a controller or a loop. The model itself is never copied.

They are there as the user wrote them, in a `Phase` or a `Scenario`. A deep copy shares them, and a pickle has text in
their place: for a variable, the name that stands for it; an expression has already been translated.
"""

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.base import ExpressionBase
from pyomo.dae import ContinuousSet

from pyomo_nmpc.copying.stand_ins import Constant, Reduction, StandIn, stand_in
from pyomo_nmpc.model.components.names import locate, segment

_TIME_NAMES: set[str] = set()


def note_time(name: str) -> None:
    """A model may have several ContinuousSets, and only a System knows which is time."""
    _TIME_NAMES.add(name)


@stand_in.register(ComponentBase)
def _component(component: ComponentBase) -> Constant:
    return Constant(component, _reduce_component)


def _reduce_component(component: ComponentBase) -> Reduction:
    if (block := component.parent_block()) is None:
        return _reduce_text(component)
    sets = [item.name for item in block.model().component_objects(ContinuousSet)]
    time = max(sets, key=_TIME_NAMES.__contains__, default="")
    if not component.is_indexed():
        return str, (locate(component, time)[0],)
    return str, (f"{locate(block, time)[0]}.{segment(component.getname(), ())}".removeprefix("."),)


@stand_in.register(ExpressionBase)
@stand_in.register(IndexedComponent_slice)
def _expression(expression: object) -> Constant:
    return Constant(expression, _reduce_text)


def _reduce_text(item: object) -> Reduction:
    return str, (str(item),)


@stand_in.register(ComponentMap)
@stand_in.register(ComponentSet)
def _collection(collection: ComponentMap | ComponentSet) -> StandIn:
    members = list(collection.items() if isinstance(collection, ComponentMap) else collection)
    return StandIn(collection, lambda item: (type(item), (stand_in(members),)))
