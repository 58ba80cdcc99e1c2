"""`SolverFactory("nmpc.ipopt")`."""

import contextlib
import io
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.log import LogStream
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.opt import OptSolver, ProblemFormat, SolverResults

from pyomo_nmpc.direct import NAME
from pyomo_nmpc.errors import DataError, listing
lazy from pyomo_nmpc.direct.block_solve import has_solver, solve_block
lazy from pyomo_nmpc.solvers.ipopt import choose_backend
lazy from pyomo_nmpc.solvers.ipopt.options import in_file, version_of

_DEFAULTS = {"tee": False, "load_solutions": True, "time_limit": None, "raise_exception_on_nonoptimal_result": False}
# Of Pyomo's two interfaces, what concerns only the executable and its files.
_NO_EFFECT = {"executable", "validate", "solver", "solver_io", "type", "name", "doc", "working_dir", "timer", "threads"}
_NO_EFFECT |= {"keepfiles", "solnfile", "select", "available", "suffixes", "symbolic_solver_labels", "io_options"}
_NO_EFFECT |= {"file_determinism", "skip_trivial_constraints", "export_nonlinear_variables", "export_defined_variables"}
_NO_EFFECT |= {"row_order", "column_order", "show_section_timing", "linear_presolve", "output_fixed_variable_bounds"}


@pyo.SolverFactory.register(NAME, doc="IPOPT in this process, with no executable")
class PyomoIpopt(OptSolver):
    """Solves any Pyomo NLP, and is used like Pyomo's `ipopt` and `ipopt_v2`.

    Args:
        options: IPOPT's options. One that needs a routine of HSL is dropped where this IPOPT lacks that.
        writer_config: With `{"scale_model": False}`, `scaling_factor` suffixes count only under
            `nlp_scaling_method="user-scaling"`. Other entries concern files, and have no effect.
        backend: "cyipopt", "embedded", or "auto", which takes cyipopt when it is installed.
        solver_options: The same as `options`.
        more: Defaults for `solve`, as `ipopt_v2` takes them.
    """

    name = NAME

    def __init__(
        self,
        *,
        options: Mapping[str, Any] | None = None,
        writer_config: Mapping[str, Any] | None = None,
        backend: str = "auto",
        solver_options: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> None:
        super().__init__(type=NAME, options=_either(options, solver_options))
        self.backend = choose_backend(backend)
        self._problem_format = ProblemFormat.nl
        self._valid_problem_formats = [ProblemFormat.nl]
        self._capabilities.update(dict.fromkeys(("linear", "quadratic_objective", "quadratic_constraint"), True))
        self.config = Bunch(**_DEFAULTS | _with_effect(more), solver_options=self.options)
        self.config.writer_config = Bunch(**dict((writer_config or {}).items()))

    def version(self) -> tuple[int, ...]:
        return version_of(self.backend)

    def executable(self) -> str:
        """There is none, but Pyomo takes a solver without one for absent."""
        return NAME

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """It has no effect."""

    def is_persistent(self) -> bool:
        return False

    def has_linear_solver(self, linear_solver: str) -> bool:
        return has_solver(self.backend, linear_solver)

    def solve(
        self,
        model: BlockData,
        tee: Any = None,
        load_solutions: bool | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        logfile: str | None = None,
        options_string: str = "",
        solver_options: Mapping[str, Any] | None = None,
        writer_config: Mapping[str, Any] | None = None,
        report_timing: bool = False,
        **more: Any,
    ) -> SolverResults:
        """Solve the active part of a model or Block. A failure is reported in the results, and does not raise.

        Args:
            model: A model or Block.
            tee: Whether to print IPOPT's log; or the streams or loggers that get it.
            load_solutions: If False, the solution goes into the results, for `model.solutions.load_from`.
            options: Added to `self.options` for this solve. Both win over a file `ipopt.opt`.
            timelimit: In seconds.
            logfile: Where to write IPOPT's log.
            options_string: More options, as "tol=1e-6 max_iter=50".
            solver_options: The same as `options`.
            writer_config: Added to that of the solver for this solve.
            report_timing: Whether to print the time.
            more: `raise_exception_on_nonoptimal_result`; and what concerns files, such as `keepfiles`, to no effect.
        """
        writer = dict(self.config.writer_config) | dict((writer_config or {}).items())
        scaled = more.pop("scale_model", writer.get("scale_model", True))
        given = {"tee": tee, "load_solutions": load_solutions, "time_limit": timelimit}
        config = dict(self.config) | _with_effect(more) | {key: v for key, v in given.items() if v is not None}
        given_options = dict(self.config.solver_options) | dict(self.options) | _either(options, solver_options)
        given_options |= self._options_string_to_dict(options_string)
        settings: dict[str, Any] = {"print_level": 5 if config["tee"] else 0, "max_cpu_time": config["time_limit"]}
        settings |= {"output_file": logfile and str(logfile), "file_print_level": 5 if logfile else None}
        if "option_file_name" in given_options or os.path.isfile("ipopt.opt"):
            settings |= in_file(given_options.pop("option_file_name", "ipopt.opt"))
        self._log_file = logfile
        with _printing_to(config["tee"]):
            results = solve_block(
                model, self.backend, settings | given_options, scaled=scaled, load=config["load_solutions"]
            )
        if report_timing:
            print(f"      {results.solver.time:6.2f} seconds required for solver")
        if config["raise_exception_on_nonoptimal_result"] and not pyo.check_optimal_termination(results):
            raise NoOptimalSolutionError
        return results


def _either(options: Mapping[str, Any] | None, solver_options: Mapping[str, Any] | None) -> dict[str, Any]:
    if options is not None and solver_options is not None:
        raise DataError("options and solver_options are the same. Give only one.")
    return dict((options or solver_options or {}).items())


def _with_effect(keywords: dict[str, Any]) -> dict[str, Any]:
    if unknown := keywords.keys() - _DEFAULTS.keys() - _NO_EFFECT:
        raise TypeError(f"{NAME} takes no keyword {listing(sorted(unknown))}. IPOPT's own options go into options=.")
    return {key: value for key, value in keywords.items() if key in _DEFAULTS}


@contextlib.contextmanager
def _printing_to(tee: Any) -> Iterator[None]:
    targets = [
        item for item in (tee if isinstance(tee, Sequence) else [tee]) if isinstance(item, io.IOBase | logging.Logger)
    ]
    if not targets:
        yield
        return
    streams = (LogStream(logging.INFO, item) if isinstance(item, logging.Logger) else item for item in targets)
    with capture_output(TeeStream(*streams), capture_fd=True):
        yield
