"""IPOPT on a Pyomo Block, with Pyomo's results."""

import logging
import re
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import VarData
from pyomo.opt import Solution, SolverResults, SolverStatus, TerminationCondition

from pyomo_nmpc.direct import NAME
from pyomo_nmpc.direct.nlp import BlockNlp, Sizes, parts
from pyomo_nmpc.direct.scaled_solver import Duals, ScaledSolver
from pyomo_nmpc.direct.square import solved
from pyomo_nmpc.errors import listing
from pyomo_nmpc.solvers.ipopt import NlpResult
from pyomo_nmpc.solvers.ipopt.options import LIBRARIES, accepted, are_accepted, is_scaled_by_user
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.waiting import shown_as

_log = logging.getLogger("pyomo_nmpc.direct.plugin")
_HSL = re.compile(r"ma(27|57|77|86|97)")
_BY_MC19 = ("mc19", "equilibration-based")  # ways of scaling
_OF_THE_EXECUTABLE = ("halt_on_ampl_error", "wantsol", "solver")
_SYNONYMS = {"maxit": "max_iter", "outlev": "print_level"}
_LIMITED = {
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
}


@shown_as("solving the model")
@interruptible
def solve_block(
    model: BlockData,
    backend: str,
    options: dict[str, Any],
    *,
    scaled: bool,
    load: bool,
    tied: Iterable[list[VarData]] = (),
    search: Callable[[BlockNlp, ScaledSolver, Duals], tuple[NlpResult, Sizes]] | None = None,
) -> SolverResults:
    """With `scaled`, the `scaling_factor` suffixes count. Unless `load`, the solution goes into the results.

    `tied` is as in `BlockNlp`. `search` takes the place of one solve from the model's values.
    """
    start = perf_counter()
    options = _usable(options, backend)
    by_user = is_scaled_by_user(options)
    options = accepted(backend, options)
    problem = BlockNlp(model, tied)
    results = SolverResults()
    results.problem.name = model.name
    results.problem.number_of_objectives = len(problem.objectives)
    results.problem.number_of_variables = len(problem.variables)
    results.problem.number_of_constraints = len(problem.constraints)
    report = results.solver
    report.name = NAME
    report.iterations = 0
    if problem.violated:
        condition = TerminationCondition.infeasible
        report.message = f"{listing(problem.violated)} is violated, and all of its variables are fixed"
    elif not problem.variables:
        condition = TerminationCondition.optimal
        report.message = "nothing to solve"
    else:
        suffixes = {s.local_name: s for p in parts(model) for s in p.component_objects(pyo.Suffix, True, False, False)}
        duals = problem.dual_guess(suffixes) if options.get("warm_start_init_point") == "yes" else None
        solver = ScaledSolver(problem, backend, {"max_iter": 3000} | options)
        if search is None:
            sizes = problem.given_sizes(1.0) if by_user or scaled else problem.unit_sizes()
            result = solved(problem, solver, sizes, duals, options)
        else:
            result, sizes = search(problem, solver, duals)
        condition = _LIMITED.get(result.code, TerminationCondition.error)
        condition = TerminationCondition.optimal if result.ok else condition
        cause = "" if result.ok else problem.worst_constraint(result, sizes)
        report.message = result.status + (cause and f": {cause}")
        report.iterations = solver.iterations
        if not load:
            results.solution.insert(_solution(problem, result))
        elif condition != TerminationCondition.error:
            _load(problem, result, suffixes)
            if isinstance(model, pyo.Model):  # `store_to` writes the model's values for each solution that it has
                model.solutions.solutions[:] = [ModelSolution()]
    statuses = {TerminationCondition.optimal: SolverStatus.ok, TerminationCondition.error: SolverStatus.error}
    report.termination_condition = condition
    report.status = statuses.get(condition, SolverStatus.warning)
    report.time = perf_counter() - start
    if report.status != SolverStatus.ok:
        _log.warning("IPOPT has not solved '%s': %s.", model.name, report.message)
    return results


def _usable(options: dict[str, Any], backend: str) -> dict[str, Any]:
    """The options without those of the executable, and without those that need a routine of HSL that is absent."""
    named = {_SYNONYMS.get(key, key.removeprefix("OF_")): value for key, value in options.items() if value is not None}
    library = {name: str(named[name]) for name in LIBRARIES if name in named}
    kept = {}
    for name, value in named.items():
        text = str(value).lower()
        solver = _HSL.match(text if name == "linear_solver" else name)
        needs = {"linear_solver": solver[0]} if solver else {name: text} if text in _BY_MC19 else None
        if name not in _OF_THE_EXECUTABLE and (needs is None or are_accepted(backend, needs | library)):
            kept[name] = value
    return kept


def has_solver(backend: str, name: str) -> bool:
    return are_accepted(backend, {"linear_solver": name})


def _load(problem: BlockNlp, result: NlpResult, suffixes: dict[str, pyo.Suffix]) -> None:
    for var, value in problem.values(result):
        var.set_value(value, skip_validation=True)
    for name, pairs in problem.multipliers(result).items():
        if name in suffixes and suffixes[name].import_enabled():
            suffixes[name].clear()
            suffixes[name].update(pairs)


def _solution(problem: BlockNlp, result: NlpResult) -> Solution:
    solution = Solution()
    solution._cuid = False  # keyed by name  # noqa: SLF001
    for var, value in problem.values(result):
        solution.variable[var.name] = {"Value": value}
    for suffix, pairs in problem.multipliers(result).items():
        for item, value in pairs:
            if suffix == "dual":
                solution.constraint[item.name] = {"Dual": value}
            else:
                solution.variable[item.name][suffix] = value
    return solution
