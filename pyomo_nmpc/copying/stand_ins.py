"""Stand-ins, which tell `pickle` and `copy.deepcopy` how to rebuild what they would get wrong.

Both take an object apart by `__reduce_ex__`. A `Copyable` hands them a stand-in for each of its parts, and those do
the same for theirs. A part has one stand-in for as long as a copy is under way, so Python's own memo keeps shared
parts shared and cycles closed. The user's objects get no stand-in, and are copied as they would be anywhere.
"""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self, SupportsIndex

Reduction = tuple[Any, ...]  # as `__reduce_ex__` returns it

_PACKAGES = ("pyomo_nmpc", "mhe")
_ATOMS = {type(None), bool, int, float, str, bytes, slice}
_CONTAINERS = (list, dict, set, frozenset, collections.deque, functools.partial)


class StandIn:
    """Its copy is what `reduce(item)` builds."""

    __slots__ = ("__weakref__", "item", "reduce")

    def __init__(self, item: object, reduce: Callable[[Any], Reduction]) -> None:
        self.item = item
        self.reduce = reduce

    def __reduce_ex__(self, _protocol: SupportsIndex) -> Reduction:
        return self.reduce(self.item)


class Constant(StandIn):
    """For an item that never changes, which a deep copy may share."""

    __slots__ = ()

    def __deepcopy__(self, _memo: object) -> object:
        return self.item


class _Known(threading.local):
    def __init__(self) -> None:
        # The memo of a copy that is under way is what keeps these alive.
        self.stand_ins: dict[Hashable, weakref.ref[StandIn]] = {}


_known = _Known()


def single(
    item: object, reduce: Callable[[Any], Reduction], identity: int | None = None, kind: type[StandIn] = StandIn
) -> StandIn:
    """The one stand-in of `item`."""
    key = (reduce, id(item) if identity is None else identity)
    known = _known.stand_ins
    if (reference := known.get(key)) is None or (found := reference()) is None:
        found = kind(item, reduce)
        known[key] = weakref.ref(found, functools.partial(known.pop, key))  # a callback in Python would lose Ctrl-C
    return found


def is_library_module(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _PACKAGES


@functools.singledispatch
def stand_in(item: object) -> object:
    """What a copier gets in the place of `item`. Other files register the kinds that need a rule."""
    kind = type(item)
    if kind in _ATOMS or isinstance(item, Copyable | StandIn | type):
        return item
    if isinstance(item, _CONTAINERS) and kind.__module__ in ("builtins", "collections", "functools"):
        return item if _holds_only_atoms(item) else single(item, _by_parts)
    if kind is tuple:
        return tuple(stand_ins(item))  # type: ignore[arg-type]
    inherits = any(is_library_module(base.__module__) for base in kind.__mro__) and not hasattr(kind, "__deepcopy__")
    # A sparse matrix may share its entries with an array.
    if is_library_module(kind.__module__) or inherits or kind.__module__.startswith("scipy.sparse._c"):
        return single(item, _by_parts)
    return item


_GROUPS: dict[type, Callable[[list[Any]], list[object]]] = {}


def group(kind: type, rule: Callable[[list[Any]], list[object]]) -> None:
    """The items of this kind in one container or object get their stand-ins together, from `rule`."""
    _GROUPS[kind] = rule


def stand_ins(items: Iterable[object]) -> list[object]:
    items = list(items)
    groups = {kind: iter(rule([item for item in items if type(item) is kind])) for kind, rule in _GROUPS.items()}
    return [next(groups[type(item)]) if type(item) in groups else stand_in(item) for item in items]


def _holds_only_atoms(container: object) -> bool:
    if isinstance(container, dict):
        return type(container) is dict and _ATOMS.issuperset(map(type, [*container, *container.values()]))
    return isinstance(container, Iterable) and _ATOMS.issuperset(map(type, container))


def _by_parts(item: object) -> Reduction:
    # A dict is read from a snapshot, as another thread may be filling a cache in it.
    return _with_stand_ins((item.copy() if type(item) is dict else item).__reduce_ex__(4))


def _with_stand_ins(reduction: str | Reduction) -> Reduction:
    padded: Reduction = (*reduction, None, None, None)
    build, arguments, state, members, entries = padded[:5]
    if entries is not None:
        pairs = list(entries)
        entries = zip(stand_ins(key for key, _ in pairs), stand_ins(value for _, value in pairs), strict=True)
    return (
        _new if getattr(build, "__name__", "") == "__newobj__" else build,  # pickle would check the stand-in's class
        tuple(stand_ins(arguments)),
        stand_in(state),
        None if members is None else iter(stand_ins(members)),
        entries,
    )


def _new(kind: type[object], *arguments: object) -> object:
    return kind.__new__(kind, *arguments)


class Copyable:
    """`copy.deepcopy` and `pickle` give an independent twin, whatever the attributes are.

    A part that cannot be copied, such as a solver's handle, is left out by the `__getstate__` of its owner.
    """

    __slots__ = ()

    def __reduce_ex__(self, _protocol: SupportsIndex) -> Reduction:
        return _with_stand_ins(super().__reduce_ex__(4))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        state = object.__getstate__(self)
        for attributes in state if isinstance(state, tuple) else (state,):
            for name, value in (attributes or {}).items():
                object.__setattr__(twin, name, value)
        return twin
