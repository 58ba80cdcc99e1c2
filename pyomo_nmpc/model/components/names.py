"""Names of variables: a ComponentUID with the time index left out."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component, ComponentBase, ComponentData
from pyomo.core.base.component_namer import index_repr, name_repr
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from pyomo_nmpc.errors import ModelError

Index = tuple[Any, ...]


def segment(local_name: str, index: Index) -> str:
    """One step of a name, such as `x[14]`."""
    return name_repr(local_name) + (index_repr(index if len(index) > 1 else index[0]) if index else "")


def as_tuple(index: object) -> Index:
    return () if index is None else index if isinstance(index, tuple) else (index,)


def time_position(component: Component, time_name: str) -> int | None:
    """Where time stands in the component's flattened index, if it does."""
    if not component.is_indexed():
        return None
    sets = list(component.index_set().subsets(expand_all_set_operators=False))
    found = [i for i, s in enumerate(sets) if isinstance(s, ContinuousSet) and s.name == time_name]
    if not found:
        return None
    before = [s.dimen for s in sets[: found[0]]]
    if len(found) > 1 or not all(isinstance(size, int) for size in before):
        raise ModelError(
            f"'{component.name}' is indexed by time twice, or by a set of varying dimension before time. "
            "Index it by time once, and put time first."
        )
    return sum(before)


def split_time(index: Index, position: int | None) -> tuple[Index, float | None]:
    if position is None:
        return index, None
    return index[:position] + index[position + 1 :], index[position]


def locate(data: ComponentData, time_name: str, *, sliced: bool = False) -> tuple[str, float | None]:
    """The name of a component's data object, and its time point. With `sliced`, a `*` stands for time."""
    parts = []
    time = None
    while data.parent_block() is not None:
        component = data.parent_component()
        position = time_position(component, time_name)
        index, index_time = split_time(as_tuple(data.index() if component.is_indexed() else None), position)
        if sliced and position is not None:
            index = (*index[:position], slice(None), *index[position:])
        time = time if index_time is None else index_time
        parts.append(segment(component.getname(), index))
        data = data.parent_block()
    return ".".join(reversed(parts)), time


def _normalized(text: str) -> str:
    """`x[*, 14]` and `x[:,14]` as `x[14]`."""
    try:
        parts = ComponentUID(text.replace("[:", "[*").replace(",:", ",*").replace(", :", ",*"))._cids  # noqa: SLF001
    except OSError, ValueError, IndexError:
        return text
    kept = [tuple(i for i in index if not isinstance(i, slice) and i is not Ellipsis) for _, index in parts]
    return ".".join(segment(name, index) for (name, _), index in zip(parts, kept, strict=True))


class Names:
    """Resolves what users write for a variable: a component, a slice or a string."""

    def __init__(
        self, names: Iterable[str], aliases: dict[str, str], time_name: str, streams: Iterable[str] = ()
    ) -> None:
        self.time_name = time_name
        self.meanings: dict[str, tuple[str, ...]] = {name: (name,) for name in names}
        self.meanings |= {alias: (name,) for alias, name in aliases.items() if name in self.meanings}
        groups: dict[str, list[str]] = {}
        whole = set(streams)  # a Port or an Arc stands for all that it carries
        for text, (name,) in self.meanings.items():
            if (stream := text.partition("[")[0].rpartition(".")[0]) in whole or (
                stream := text.rpartition(".")[0]
            ) in whole:
                groups.setdefault(stream, []).append(name)
            if text.endswith("]"):
                groups.setdefault(text[: text.rindex("[")], []).append(name)
        self.meanings |= {text: tuple(members) for text, members in groups.items()}

    @classmethod
    def meaning(cls, meanings: Mapping[str, tuple[str, ...]], time_name: str) -> Names:
        """Those in which each text stands for the given variables."""
        names = cls([], {}, time_name)
        names.meanings = dict(meanings)
        return names

    def including(self, more: Iterable[str]) -> Names:
        return Names.meaning(self.meanings | {name: (name,) for name in more}, self.time_name)

    def expand(self, key: object) -> tuple[str, ...]:
        """The names that `key` stands for: one, or all members of an indexed component."""
        if isinstance(key, ComponentUID) or (
            isinstance(key, pyo.Param) and not key.mutable and str(key) in self.meanings
        ):
            key = str(key)
        if isinstance(key, str):
            found = self.meanings.get(key) or self.meanings.get(_normalized(key))
            if found is None:
                raise ModelError(f"The model has no variable named '{key}'.{self._suggestion(key)}")
            return found
        if isinstance(key, IndexedComponent_slice):
            members = list(key)
        elif isinstance(key, ComponentBase):
            members = [key]
        else:
            raise ModelError(
                f"{key!r} does not name a variable. Give a Pyomo component, a slice or a string; "
                "a Param must be declared with mutable=True."
            )
        names = [locate(data, self.time_name)[0] for member in members for data in _data_objects(member)]
        if not names:
            raise ModelError(f"'{key}' has no members.")
        return tuple(name for text in dict.fromkeys(names) for name in self.expand(text))

    def _suggestion(self, text: str) -> str:
        lowered = {known.lower(): known for known in self.meanings}
        near = difflib.get_close_matches(text.lower(), lowered, n=3, cutoff=0.5)
        near = near or [known for known in lowered if known.endswith("." + text.lower())][:3]
        return " Did you mean " + " or ".join(f"'{lowered[n]}'" for n in near) + "?" if near else ""


def _data_objects(member: Any) -> list[Any]:
    if not getattr(member, "mutable", True) or not isinstance(member, ComponentBase):
        raise ModelError(
            f"'{getattr(member, 'name', member)}' is an immutable Param, so Pyomo has put its value into "
            "the equations as a plain number. Declare it with mutable=True."
        )
    return list(member.values()) if member.is_indexed() else [member]
