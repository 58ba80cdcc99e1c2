"""`SolverFactory("nmpc.ipopt")`."""

import functools
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from time import perf_counter
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.opt import Solution, SolverResults, SolverStatus, TerminationCondition

from pyomo_nmpc.direct.nlp import BlockNlp, Sizes, parts
from pyomo_nmpc.direct.scaled_solver import Duals, ScaledSolver
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.solvers.ipopt import Ipopt, Nlp, NlpResult, choose_backend
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

_log = logging.getLogger(__name__)
_HSL = re.compile(r"ma(27|57|77|86|97)")
_OF_THE_EXECUTABLE = ("halt_on_ampl_error", "wantsol")
_LIMITED = {
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
}


@pyo.SolverFactory.register("nmpc.ipopt", doc="IPOPT in this process, with no executable")
class PyomoIpopt:
    """Solves any Pyomo NLP, and is used like Pyomo's `ipopt`.

    Args:
        options: IPOPT's options. An HSL `linear_solver` is dropped where this IPOPT lacks it.
        writer_config: With `{"scale_model": False}`, `scaling_factor` suffixes count only under
            `nlp_scaling_method="user-scaling"`. Other entries concern files, and have no effect.
        backend: "cyipopt", "embedded", or "auto", which takes cyipopt when it is installed.
    """

    name = "nmpc.ipopt"

    def __init__(
        self,
        *,
        options: Mapping[str, Any] | None = None,
        writer_config: Mapping[str, Any] | None = None,
        backend: str = "auto",
    ) -> None:
        self.backend = choose_backend(backend)
        self.options = Bunch(**dict((options or {}).items()))
        self.config = Bunch(writer_config=Bunch(**dict((writer_config or {}).items())))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def __enter__(self) -> "PyomoIpopt":
        return self

    def __exit__(self, *_exception: object) -> None:
        """There is nothing to release."""

    def solve(
        self,
        model: BlockData,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> SolverResults:
        """Solve the active part of a model or Block. A failure is reported in the results, and does not raise.

        Args:
            model: A model or Block.
            tee: Whether to print IPOPT's log.
            options: Added to `self.options` for this solve.
            load_solutions: If False, the solution goes into the results, for `model.solutions.load_from`.
            timelimit: In seconds.
            logfile: Where to write IPOPT's log.
            symbolic_solver_labels: No effect: messages always use the model's names.
            keepfiles: No effect: there are no files.
        """
        settings: dict[str, Any] = {"print_level": 5 if tee else 0, "max_cpu_time": timelimit and float(timelimit)}
        settings |= {"output_file": logfile and str(logfile), "file_print_level": 5 if logfile else None}
        settings |= dict(self.options.items()) | dict(options or {})
        scaled = self.config.writer_config.get("scale_model", True)
        return solve_block(model, self.backend, settings, scaled=scaled, load=load_solutions)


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
    start, options = perf_counter(), _usable(options, backend)
    by_user = options.get("nlp_scaling_method") == "user-scaling"
    if by_user:
        options["nlp_scaling_method"] = "none"  # IPOPT gets the problem scaled
    problem = BlockNlp(model, tied)
    results = SolverResults()
    results.problem.number_of_variables = len(problem.variables)
    results.problem.number_of_constraints = len(problem.constraints)
    report = results.solver
    report.name, report.iterations = PyomoIpopt.name, 0
    if problem.violated:
        condition = TerminationCondition.infeasible
        report.message = f"{listing(problem.violated)} is violated, and all of its variables are fixed"
    elif not problem.variables:
        condition, report.message = TerminationCondition.optimal, "nothing to solve"
    else:
        suffixes = {s.local_name: s for p in parts(model) for s in p.component_objects(pyo.Suffix, True, False, False)}
        duals = problem.dual_guess(suffixes) if options.get("warm_start_init_point") == "yes" else None
        solver = ScaledSolver(problem, backend, {"max_iter": 3000} | options)
        if search is None:
            sizes = problem.given_sizes(1.0) if by_user or scaled else problem.unit_sizes()
            result = solver.solve(problem.guess(), sizes, duals)
        else:
            result, sizes = search(problem, solver, duals)
        condition = _LIMITED.get(result.code, TerminationCondition.error)
        condition = TerminationCondition.optimal if result.ok else condition
        cause = "" if result.ok else problem.worst_constraint(result, sizes)
        report.message, report.iterations = result.status + (cause and f": {cause}"), solver.iterations
        if not load:
            results.solution.insert(_solution(problem, result))
        elif condition != TerminationCondition.error:
            _load(problem, result, suffixes)
    report.termination_condition, report.status = condition, TerminationCondition.to_solver_status(condition)
    report.time = perf_counter() - start
    if report.status != SolverStatus.ok:
        _log.warning("IPOPT has not solved '%s': %s.", model.name, report.message)
    return results


def _usable(options: dict[str, Any], backend: str) -> dict[str, Any]:
    """The options without those of the executable, and without those of an HSL solver that is absent."""
    kept = {}
    for key, value in options.items():
        name = key.removeprefix("OF_")
        hsl = _HSL.match(str(value) if name == "linear_solver" else name)
        if value is not None and name not in _OF_THE_EXECUTABLE and (not hsl or _has_solver(backend, hsl[0])):
            kept[name] = value
    return kept


@functools.cache
def _has_solver(backend: str, name: str) -> bool:
    x = ca.SX.sym("x")
    try:
        Ipopt(Nlp.from_expressions(x, ca.SX(0, 1), x**2, x), backend, {"linear_solver": name})
    except DataError:
        return False
    return True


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
