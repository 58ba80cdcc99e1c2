"""What the model's rules say between its time points."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.internals import stored
from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.branch_tracing import Tracer, agrees, is_skipped
from pyomo_nmpc.model.explicit_time.interior_time import Lookup, ProbeTime, TimeSelection
from pyomo_nmpc.model.explicit_time.plain_calls import aliases, called, far_time, many_times, plain_lookups
from pyomo_nmpc.model.explicit_time.rule_calls import Rule, Wrap
from pyomo_nmpc.model.explicit_time.stand_ins import from_library, rebound
from pyomo_nmpc.model.explicit_time.symbolic_time import Path, SymbolicTime
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Relation, Translator, Unreadable

Leaf = Callable[[ComponentData], int]
Courses = Sequence[tuple[Lookup, int]]  # the Params that a rule looks up and that vary, with their nodes
Run = Callable[[Any, Wrap], Any]  # calls a rule at a time, after it has been wrapped
Read = Callable[[Any], Relation | None]
_BESIDE = 1e-12  # of a time: further than its rounding
_FAR_TOLERANCE = 1e-6  # of a formula, at times far from the model's own


class Context(Protocol):
    """What the reader of the slices knows."""

    graph: Graph

    def leaf(self, time: float) -> Leaf:
        """Translates the variables of an expression at this time."""

    def typical_expression(self, data: ComponentData) -> int | None:
        """The node of a named Expression at a time in general."""

    def value(self, name: str) -> float:
        """That of a variable."""

    def course(self, lookup: Lookup) -> int:
        """The node of a Param's member over time."""

    def has_profile(self, lookup: Lookup) -> bool:
        """Whether that comes from a Suffix, and not from the values that the equations were built with."""

    def note(self, remark: str) -> None:
        """For the report."""


class Probed(NamedTuple):
    rule: Rule
    relation: Relation | None = None  # at one interior time
    timed: bool = False  # whether the rule computes with time, or with a Param that varies
    courses: Courses = ()
    singling: TimeSelection | None = None
    counted: bool = False  # whether it has asked for the place of time among the points, as `prev` does
    error: Exception | None = None  # what it has raised at that time


class Rereader:
    def __init__(self, inventory: Inventory, context: Context) -> None:
        self._graph = context.graph
        self._inventory = inventory
        self._context = context
        self._points = inventory.points
        self._twins: dict[int, tuple[Any, Any]] = {}
        self._blocks: dict[int, tuple[Any, ProbeTime]] = {}
        self._computing: dict[int, bool] = {}
        self._rebound = functools.cache(rebound)
        self.translator = Translator(self._graph, self._through_twins(self._points[-1]), context.typical_expression)

    def _through_twins(self, time: float) -> Leaf:
        leaf = self._context.leaf(time)
        return lambda data: data.node if isinstance(data, SymbolicTime) else leaf(self._twins.get(id(data), [data])[0])

    def _read(self, translator: Translator, data: ComponentData, result: object) -> Relation | None:
        if result is None:
            return None
        return Relation(*translator.relation(result)) if data.ctype is pyo.Constraint else Relation(translator(result))

    def probe(self, family: Family, expected: Relation | None, position: int | None) -> Probed | None:
        """None if no rule speaks for the family, whose last member is `expected`."""
        time, data = max(family.items())
        rule = Rule.of(data, self._inventory.time.name, position)
        if rule is None or time is None or (rule.owner is not data and time != self._points[-1]):
            return None
        try:
            if (found := self._blocks.get(id(rule.owner))) is None:
                probe = ProbeTime(self._points)
                found = rule.build(probe, self._twins), probe
                if rule.owner is not data:
                    self._blocks[id(rule.owner)] = found
            built, probe = found
            inside = self._read(self.translator, data, rule.pick(built))
        except Exception as error:  # the user's code, at a time that it may not expect
            return Probed(rule, error=error)
        if inside != expected:
            plain = Translator(self._graph, self._through_twins(time))
            if self._read(plain, data, rule.pick(rule.build(time, self._twins))) != expected:
                return None  # the rule no longer says what the component is
        courses = self._courses(probe, lambda: identify_mutable_parameters(data.expr), time)
        timed = probe.used or bool(courses) or inside != expected or self._computes(rule)
        timed = timed or self._changes_later(rule, data, probe, inside)
        return Probed(rule, inside, timed, courses, probe.singling, probe.counted)

    def _courses(self, probe: ProbeTime, symbolic: Callable[[], Any], time: float) -> Courses:
        """A mutable Param counts only if the rule has taken its value, so that it is not among the `symbolic` ones."""
        found = []
        for lookup in probe.lookups():
            if (node := self._context.course(lookup)) not in self._graph.constants:
                member = stored(lookup.component).get(lookup.key(time))
                if not lookup.component.mutable or not any(member is other for other in symbolic()):
                    found.append((lookup, node))
        return found

    def _computes(self, rule: Rule) -> bool:
        """Whether time goes into compiled code, such as `math.sin`, which a `ProbeTime` cannot notice."""
        if id(rule.owner) not in self._computing and not from_library(rule.function):
            path = Path(self._graph, self._points, [])
            try:
                rule.build(path.time, self._twins, self._rebound)
            except Exception:  # it has taken a number, so it is time that something has refused
                path.computed = True
            self._computing[id(rule.owner)] = path.computed
        return self._computing.get(id(rule.owner), False)

    def _changes_later(self, rule: Rule, data: ComponentData, probe: ProbeTime, inside: Relation | None) -> bool:
        """A rule may do more with a plain number than with anything that can watch it."""
        if from_library(rule.function) or (lookups := plain_lookups(probe)) is None:
            return False
        time = far_time(self._points)
        try:
            with aliases(lookups, probe.anchor, time):
                built = rule.build(time, self._twins)
            return self._read(self.translator, data, rule.pick(built)) != inside
        except Exception:  # it need not know this time
            return False

    def with_clock(
        self, name: str, family: Family, probed: Probed, slices: Mapping[float, Relation | None]
    ) -> Relation | None:
        """The family as a function of the clock, checked against the `slices` that the model has."""
        rule = probed.rule
        data = max(family.items())[1]

        def run(time: Any, wrap: Wrap) -> Any:
            return rule.pick(rule.build(time, self._twins, wrap))

        general = self._trace(name, run, probed.courses, functools.partial(self._read, self.translator, data))
        overruled = any(self._context.has_profile(lookup) for lookup, _ in probed.courses)
        for time, particular in sorted(slices.items()) if not overruled else ():
            if particular is None:
                same = general is None or time == self._points[-1] or is_skipped(self._graph, general, time)
            else:
                same = self._agrees(general, particular, time)
            if not same:
                raise Unreadable(f"at time {time:g} it is not what its rule gives for a time in general")
        return general

    def formula(self, lookup: Lookup, function: Callable[..., Any], read: Read) -> Relation | None:
        """What `read` makes of a function that gives a Param's or a Var's values or bounds, at a time in general.

        If the function knows only the model's own points, a LookupError is the cause of the refusal.
        """
        block = lookup.component.parent_block()
        probe = ProbeTime(self._points)
        try:
            result = function(block, *lookup.at(probe))
        except Exception as error:
            raise Unreadable(f"its rule fails between the model's time points ({error!r})") from error
        if probe.singling is not None or probe.counted:
            is_table = self._inventory.discretized or (
                len(self._points) > 2 and probe.singling is not TimeSelection.INSTANT
            )
            raise Unreadable("its rule knows only single time points") from LookupError() if is_table else None
        parts = result if isinstance(result, tuple | list) else [result]
        courses = self._courses(
            probe, lambda: (p for part in parts for p in identify_mutable_parameters(part)), self._points[-1]
        )
        return self._trace(lookup.name, lambda time, wrap: wrap(function)(block, *lookup.at(time)), courses, read)

    def _trace(self, name: str, run: Run, courses: Courses, read: Read) -> Relation | None:
        def once(time: SymbolicTime) -> Relation | None:
            try:
                with self._parameters_as(courses, functools.partial(SymbolicTime, time.path)):
                    result = run(time, self._rebound)
            except Unreadable, ModelError:
                raise
            except Exception as error:  # the user's code, given what it was not written for
                raise Unreadable(f"its rule cannot take time as a symbol ({error!r})") from error
            time.path.check_refusals()
            return read(result)

        tracer = Tracer(self._graph, self._points, once)
        relation = tracer.relation()
        if tracer.instants:
            raise Unreadable("its rule tests time for equality, but an instant has no duration")
        root = self._graph.symbol(CLOCK) if relation is None else relation.node
        for time in many_times(self._graph, root, self._points):
            if time < tracer.reach and not self._holds_at(time, relation, run, courses, read):
                raise Unreadable(f"at time {time:g} its rule gives something else for a number than for a symbol")
        if math.isfinite(tracer.reach):
            self._context.note(
                f"What '{name}' looks up by time is followed up to the time {tracer.reach:.3g}, and then holds."
            )
        return relation

    def _holds_at(self, time: float, general: Relation | None, run: Run, courses: Courses, read: Read) -> bool:
        graph = self._graph
        try:
            with self._parameters_as(courses, lambda node: graph.function([node], CLOCK)(np.array([time])).item()):
                result = called(lambda when: run(when, lambda function: function), self._points, time)
            particular = read(result)
        except Exception:  # it need not know this time, as past the end of a list
            return True
        if particular is None:  # the plant goes on where the model's horizon ends
            return general is None or time > self._points[-1] or is_skipped(graph, general, time)
        return self._agrees(general, particular, time, _FAR_TOLERANCE)

    def _agrees(self, general: Relation | None, particular: Relation, time: float, tolerance: float = 1e-8) -> bool:
        """On a jump, rounding may put the formula on the other side: 1 % 0.1 is just below 0.1."""
        beside = _BESIDE * max(abs(time), time - self._points[0])
        return general is not None and any(
            agrees(self._graph, general, particular, when, self._context.value, tolerance)
            for when in (time, time - beside, time + beside)
        )

    @contextlib.contextmanager
    def _parameters_as(self, courses: Courses, value: Callable[[int], object]) -> Iterator[None]:
        """Let Params give this value of their functions of time, for as long as a rule runs."""
        with contextlib.ExitStack() as restore:
            for lookup, node in courses:
                data = stored(lookup.component)
                key = lookup.key(self._points[-1])
                if key in data:
                    restore.callback(data.__setitem__, key, data[key])
                else:
                    restore.callback(data.pop, key)
                data[key] = value(node)
            yield
