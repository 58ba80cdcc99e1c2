"""The optimum of a discretized model, whatever its units and initial values."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.direct.dynamic.sizing import Sizer
from pyomo_nmpc.direct.dynamic.starts import starts
from pyomo_nmpc.direct.dynamic.timeline import Timeline
from pyomo_nmpc.direct.nlp import BlockNlp, Sizes
from pyomo_nmpc.direct.scaled_solver import Duals, ScaledSolver
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.solvers.ipopt import NlpResult
from pyomo_nmpc.solvers.ipopt.nlp import STATUS

_TOLERATED = 30.0
_OUTGROWN = 1e3  # beyond this, a failure may be the fault of the sizes
_WEAKER = 100.0
_ROUNDS = 4
_ACCURATE = 1e-5
_FINAL = (STATUS[4], STATUS[-13])  # diverging, or not a number


def search(
    model: BlockData,
    inventory: Inventory,
    inputs: list[list[VarData]],
    guessed: bool,
    problem: BlockNlp,
    solver: ScaledSolver,
    duals: Duals,
) -> tuple[NlpResult, Sizes]:
    """Try one start after another, until a solution holds in its own sizes. `guessed` puts the user's values first."""
    timeline = Timeline(problem, inventory, inputs)
    sizer = Sizer(problem, solver.nlp, timeline)

    def attempts() -> Iterator[tuple[Floats, Sizes]]:
        tried: list[Floats] = []
        for x in starts(model, inventory, inputs, problem, timeline, sizer, guessed or duals is not None):
            if not any(np.array_equal(x, earlier) for earlier in tried):
                tried.append(x)
                yield x, sizer(x)
        sizes = sizer(tried[0])
        yield tried[0], sizes._replace(f=_WEAKER * sizes.f)  # to find a feasible point first
        yield problem.guess(), problem.given_sizes(1.0)  # the problem as it is written

    failures: list[tuple[NlpResult, Sizes]] = []
    for x, sizes in attempts():
        result, sizes = _settled(solver, sizer, solver.solve(x, sizes, None if failures else duals), sizes)
        if result.ok:
            return result, sizes
        failures.append((result, sizes))
        if result.code.endswith("Time_Exceeded"):
            break
    return min(failures, key=lambda failure: failure[0].code.startswith("Invalid"))  # that one says least


def _settled(solver: ScaledSolver, sizer: Sizer, result: NlpResult, sizes: Sizes) -> tuple[NlpResult, Sizes]:
    """Solve again in the sizes of the result for as long as those that gave it turn out to be far off."""
    accurate = None
    for _ in range(_ROUNDS):
        if result.code in _FINAL or result.code.endswith("Time_Exceeded") or not np.isfinite(result.x).all():
            break
        actual = sizer(result.x)
        if result.ok and _misjudged(sizes, actual) <= _TOLERATED:
            return result, sizes
        if not result.ok and (actual.x / sizes.x).max() <= _OUTGROWN:
            break
        if result.ok and solver.error(result, actual) <= _ACCURATE:
            accurate = result, sizes
        sizes = actual
        result = solver.solve(result.x, actual, (result.x_duals, result.g_duals) if result.ok else None)
    if result.ok and solver.error(result, sizer(result.x)) > _ACCURATE:
        result = dataclasses.replace(result, code="Solution_Does_Not_Settle")
    return (result, sizes) if result.ok else accurate or (result, sizes)


def _misjudged(used: Sizes, actual: Sizes) -> float:
    """By how much IPOPT's tolerances, which are absolute, were wider than they would be in a solution's own sizes."""
    of_slopes = used.f / actual.f * max((actual.x / used.x).max(), 1.0)
    return float(max((used.x / actual.x).max(), (used.g / actual.g).max(initial=0.0), of_slopes))
