"""`optimize`: a Pyomo.DAE problem with its own Objective."""

import bisect
import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet
from pyomo.opt import SolverResults

from pyomo_nmpc import checks
from pyomo_nmpc.direct.block_solve import solve_block
from pyomo_nmpc.direct.dynamic.discretize import collocate
from pyomo_nmpc.direct.dynamic.search import search
from pyomo_nmpc.direct.dynamic.timeline import has_trajectory
from pyomo_nmpc.errors import DataError, ModelError, SolveError
from pyomo_nmpc.model.components.inventory import Family, Inventory, find_time
from pyomo_nmpc.model.system import declared
from pyomo_nmpc.model.vocabulary import Key, keys
from pyomo_nmpc.solvers.ipopt import choose_backend
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.waiting import shown_as


@shown_as("optimizing")
@interruptible
def optimize(
    model: BlockData,
    *,
    elements: int | None = None,
    points: int = 3,
    inputs: Iterable[Key] = (),
    time: ContinuousSet | str | None = None,
    backend: str = "auto",
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
) -> SolverResults:
    """Solve a dynamic optimization problem as it is written: its Objective, constraints and bounds.

    Unlike `System`, this changes the model. It is discretized by Pyomo's Radau collocation unless it is
    already, and gets the optimal values, and the multipliers if it has the suffixes for them. Without an
    Objective, a square model is simulated. A failure raises `SolveError`.

    The problem is scaled, so its units do not matter; `scaling_factor` suffixes win where there are any. The search
    starts from a simulation with the inputs' values, unless the states' values already form a trajectory.

    Args:
        model: A Pyomo.DAE model.
        elements: The number of finite elements; needed if time is not yet discretized.
        points: Collocation points per element.
        inputs: Vars to optimize, fixed or not, as one value per element. One that is fixed only at the
            first time point keeps its value there.
        time: The time set; needed only if the model has several ContinuousSets.
        backend: As in `FullSolve`.
        options: IPOPT's options.
        tee: Whether to print IPOPT's log.
    """
    backend = choose_backend(backend)
    inputs = keys(inputs)
    checks.instance(options, (Mapping, type(None)), "options", "a mapping of IPOPT's options")
    inventory = Inventory(model, find_time(model, time, inputs))
    time_set = inventory.time
    names = declared(inventory, inputs, "inputs")
    for name in names:
        if not all(t is not None and data.is_variable_type() for t, data in inventory.variables[name].items()):
            raise ModelError(f"In inputs: '{name}' is not a Var indexed by time. Any free Var is optimized anyway.")
    guessed = has_trajectory(inventory)
    if not inventory.discretized:
        if elements is None:
            raise DataError(
                f"'{time_set.name}' is not discretized. Give the number of finite elements, as elements=20."
            )
        guessed = collocate(model, inventory, checks.count(elements, "elements"), checks.count(points, "points"), names)
        inventory = Inventory(model, time_set)
    elif elements not in (None, present := len(time_set.get_finite_elements()) - 1):
        raise DataError(f"elements is {elements}, but the model is already discretized with {present}.")
    tied = [group for name in names for group in _per_element(inventory.variables[name], time_set)]
    settings = {"print_level": 5 if tee else 0, **(options or {})}
    method = functools.partial(search, model, inventory, tied, guessed)
    results = solve_block(model, backend, settings, scaled=True, load=True, tied=tied, search=method)
    if not pyo.check_optimal_termination(results):
        raise SolveError(
            f"No optimum was found ({results.solver.message}). Check the constraints, or give better initial values."
        )
    return results


def _per_element(family: Family, time: ContinuousSet) -> list[list[VarData]]:
    """An input's members by element. A boundary belongs to the element whose equations use it."""
    ends = time.get_finite_elements()
    first = time.first()
    forward = time.get_discretization_info()["scheme"] == "FORWARD Difference"
    keep_first = [t for t, data in family.items() if data.fixed] == [first]
    groups = defaultdict(list)
    for t in time:
        if t in family and not (keep_first and t == first):
            element = bisect.bisect_right(ends, t) if forward else bisect.bisect_left(ends, t)
            groups[min(max(element, 1), len(ends) - 1)].append(family[t])
    return list(groups.values())
