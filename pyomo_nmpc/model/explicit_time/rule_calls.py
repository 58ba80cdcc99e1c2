"""Call the rule of a component once more, at a time that is not one of the model's points."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.model.components.internals import function_of, rule_of
from pyomo_nmpc.model.components.names import as_tuple, time_position

Wrap = Callable[[Callable[..., Any]], Callable[..., Any]]


class Rule:
    """The rule behind a Constraint's or an Expression's member: its own, or that of its time-indexed Block.

    A Block's rule fills a scratch Block that the model does not hold. `twins` takes the ids of the scratch
    components to the model's own.
    """

    def __init__(self, data: ComponentData, owner: ComponentData, position: int, function: Callable[..., Any]) -> None:
        self._data = data
        self.owner = owner
        self._position = position
        self.function = function

    @classmethod
    def of(cls, data: ComponentData, time_name: str, position: int | None = None) -> Rule | None:
        """`position` is that of time in the member's index, if its set is no ContinuousSet."""
        owner = data
        while position is None and owner is not None:
            position = time_position(owner.parent_component(), time_name)
            owner = owner.parent_block() if position is None else owner
        if owner is None or position is None or (owner is not data and type(owner) is not BlockData):
            return None  # a custom Block, such as those of IDAES, is not built by its rule alone
        function = function_of(rule_of(owner.parent_component()))
        return None if function is None else cls(data, owner, position, function)

    def build(self, when: Any, twins: dict[int, tuple[Any, Any]], wrap: Wrap = lambda function: function) -> Any:
        """What the rule makes at `when`: an expression or a Block."""
        index = as_tuple(self.owner.index())
        component = self.owner.parent_component()
        key = (*index[: self._position], when, *index[self._position + 1 :])
        if self.owner is self._data:
            return wrap(self.function)(component.parent_block(), *key)
        scratch = BlockData(component)
        scratch._index = self.owner.index()
        returned = wrap(self.function)(scratch, *key)
        scratch = returned if isinstance(returned, BlockData) else scratch
        _pair(scratch, self.owner, twins)
        return scratch

    def pick(self, built: Any) -> Any:
        """The expression or comparison in what `build` has made; None if it was skipped."""
        if self.owner is not self._data:
            built = getattr(built.find_component(self._data.getname(True, relative_to=self.owner)), "expr", None)
        skipped = (self._data.parent_component().Skip, pyo.Constraint.Feasible)
        return None if any(built is marker for marker in skipped) else built


def _pair(scratch: BlockData, block: BlockData, twins: dict[int, tuple[Any, Any]]) -> None:
    for component in scratch.component_objects((pyo.Var, pyo.Param, pyo.Block), descend_into=False):
        twin = block.component(component.local_name)
        if twin is None or not getattr(component, "mutable", True):
            continue
        for index, data in component.items():
            if index in twin and component.ctype is pyo.Block:
                _pair(data, twin[index], twins)
            elif index in twin:
                twins[id(data)] = twin[index], data  # holds the scratch object, so that its id is not used again
