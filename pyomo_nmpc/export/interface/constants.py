"""The named indices of an export, with the model's descriptions and units."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from pyomo_nmpc.control.formulation.limits.limit import BOUND, PATH, RATE, SOFT_BOUND
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.export.interface.names import Identifiers, comment, string
from pyomo_nmpc.export.tables.horizon import given_history
from pyomo_nmpc.export.tables.kalman import KalmanFilter
from pyomo_nmpc.export.tables.limits import Settable
from pyomo_nmpc.model.system import core_of

_LIMITS = {BOUND: "BOUND", SOFT_BOUND: "SOFT_BOUND", RATE: "RATE_LIMIT", PATH: "CONSTRAINT"}


class Member(NamedTuple):
    identifier: str
    name: str
    remark: str  # safe in a comment


class Group(NamedTuple):
    """The entries of one kind of array, or the values of one kind of index."""

    word: str
    size: str  # the constant that has their number
    title: str
    members: list[Member]


def groups_of(
    prefix: str, taken: Iterable[str], problem: ControlProblem, limits: list[Settable], kalman: KalmanFilter | None
) -> list[Group]:
    dae = problem.dae
    docs = problem.core.remarks.docs
    prefix = prefix.upper()
    history = [problem.dead_times.lines.names[i] for i in given_history(problem)]
    lists = [
        ("state", "The entries of a state", dae.states, docs),
        ("input", "The inputs", dae.inputs, docs),
        ("disturbance", "The disturbances", dae.disturbances, docs),
        ("parameter", "The parameters", dae.parameters, docs),
        ("setpoint", "What has a setpoint and a weight", problem.objective.setpoints.names, docs),
        ("past_value", "What is on its way through a dead time: NAME@AGE, the oldest first", history, docs),
        ("value", "The plant's variables and outputs", dae.reported, docs),
    ]
    if kalman is not None:
        theirs = core_of(kalman.system).remarks.docs
        lists += [("reading", "The sensors", kalman.channels, theirs)]
        lists += [("estimate", "The entries of an estimate", kalman.estimates, theirs)]
    identifiers = Identifiers(taken)

    def member(word: str, name: str, shown: str, labels: Mapping[str, str]) -> Member:
        label = labels.get(name)
        return Member(identifiers.new(f"{prefix}_{word}", name), shown, comment(shown + f": {label}" * bool(label)))

    groups = [
        Group(word, f"{prefix}_{word.upper()}S", title, [member(word.upper(), n, n, labels) for n in names])
        for word, title, names, labels in lists
    ]
    settable = [
        member("TERMINAL_" * limit.at_end + _LIMITS[limit.kind], limit.name, str(limit.key), docs)
        for limit, _ in limits
    ]
    return [*groups, Group("limit", f"{prefix}_LIMITS", "The limits", settable)]


def c_enums(groups: list[Group]) -> Iterator[str]:
    for group in groups:
        lines = [
            f"    {constant.identifier} = {i}, /* {constant.remark} */" for i, constant in enumerate(group.members)
        ]
        yield "\n".join([f"/* {group.title} */", "enum {", *lines, f"    {group.size} = {len(lines)}", "};\n"])


def fortran_parameters(groups: list[Group]) -> Iterator[str]:
    for group in groups:
        yield f"\n  ! {group.title}"
        for i, constant in enumerate(group.members):
            yield f"  integer(c_int), parameter :: {constant.identifier} = {i} ! {constant.remark}"
        yield f"  integer(c_int), parameter :: {group.size} = {len(group.members)}"


def c_name_functions(groups: list[Group]) -> Iterator[str]:
    """The definitions of `state_name` and its like."""
    for group in groups:
        cases = [f"    case {i}: return {string(constant.name)};" for i, constant in enumerate(group.members)]
        head = f"\nconst char *PUBLIC({group.word}_name)(int index)\n{{\n    switch (index) {{"
        yield "\n".join([head, *cases, '    default: return "";\n    }\n}'])
