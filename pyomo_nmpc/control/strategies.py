"""How a controller solves its problem at each sample.

The solvers of the tuned path are imported when one is built: importing Numba takes half a second.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.solvers.ipopt import choose_backend
from pyomo_nmpc.solvers.iterations.full_solve import IpoptSolver
from pyomo_nmpc.solvers.staged import LARGE, Horizon, Stage, StagedSolver

_HESSIANS = ("auto", "gauss-newton", "exact", "bfgs")


class Strategy(ABC):
    """A way to solve one staged problem after another."""

    __slots__ = ()

    @abstractmethod
    def _solver(self, horizon: Horizon) -> StagedSolver:
        """A solver with no past."""


def solver_of(strategy: Strategy, horizon: Horizon) -> StagedSolver:
    return strategy._solver(horizon)  # noqa: SLF001


def default_strategy(stage: Stage, length: int) -> Strategy:
    """IPOPT factors the whole horizon at once, and its time grows much faster with the model than that of SQP.

    SQP finds the same solution, and has IPOPT as its last resort.
    """
    return FullSolve() if stage.size * length <= LARGE else SQP()


def _hessian(choice: str, horizon: Horizon, for_least_squares: str) -> str:
    """Only a least-squares cost has curvature that does not come from the dynamics."""
    return choice if choice != "auto" else "exact" if horizon.stage.cost.numel() else for_least_squares


@dataclass(frozen=True, slots=True, kw_only=True)
class _ByIpopt(Strategy):
    backend: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choose_backend(self.backend)
        checks.instance(self.options, Mapping, "options", "a mapping of IPOPT's options")


@dataclass(frozen=True, slots=True, kw_only=True)
class FullSolve(_ByIpopt):
    """IPOPT to convergence, with exact sparse derivatives, from the shifted primal and dual solution.

    All of the work falls into the feedback phase.

    Args:
        backend: "cyipopt" for your own IPOPT, "embedded" for the one inside CasADi, or "auto", which takes
            the one named in the environment variable `PYOMO_NMPC_IPOPT`, or else cyipopt when it is installed.
        options: IPOPT's options, such as `{"tol": 1e-6, "linear_solver": "ma27"}`.
    """

    def _solver(self, horizon: Horizon) -> StagedSolver:
        return IpoptSolver(horizon, self.backend, self.options)


@dataclass(frozen=True, slots=True, kw_only=True)
class AdvancedStep(_ByIpopt):
    """IPOPT solves for the expected state during preparation; feedback corrects for the real one.

    The correction uses the factored KKT system, and solves a small QP so that limits may come and go. Its
    error is of second order in the difference between the two states.

    Args:
        backend: As for `FullSolve`.
        options: As for `FullSolve`.
    """

    def _solver(self, horizon: Horizon) -> StagedSolver:
        from pyomo_nmpc.solvers.iterations.advanced_step import AdvancedStepSolver

        return AdvancedStepSolver(horizon, self.backend, self.options)


@dataclass(frozen=True, slots=True, kw_only=True)
class RealTimeIteration(Strategy):
    """One Newton-type step per sample, with initial value embedding (Diehl et al. 2002).

    Preparation linearizes at the last plan and reduces the problem to a small QP that keeps the limits.
    Feedback puts in the measured state: a matrix-vector product, and a warm QP solve if a limit binds.

    Args:
        shift: Move the plan on by one sample before it is linearized, which follows a preview better.
        hessian: "gauss-newton" or "exact"; "auto" is the first for least squares, else the second.
        safeguards: Converge a controller's first plan, test each step on the nonlinear model, and iterate on where
            the linearization does not hold. Without them every sample takes exactly one step, right or wrong.
    """

    shift: bool = True
    hessian: str = "auto"
    safeguards: bool = True

    def __post_init__(self) -> None:
        checks.instance(self.shift, bool, "shift", "True or False")
        checks.instance(self.safeguards, bool, "safeguards", "True or False")
        if checks.choice(self.hessian, _HESSIANS, "hessian") == "bfgs":
            raise DataError(
                "BFGS learns curvature from several steps on one problem, but the real-time iteration takes one. "
                'Use SQP(hessian="bfgs"), or another Hessian.'
            )

    def _solver(self, horizon: Horizon) -> StagedSolver:
        from pyomo_nmpc.solvers.iterations.guarded_real_time import GuardedRealTimeSolver
        from pyomo_nmpc.solvers.iterations.real_time import RealTimeSolver

        kind = GuardedRealTimeSolver if self.safeguards and horizon.safeguarded else RealTimeSolver
        return kind(horizon, self.shift, _hessian(self.hessian, horizon, "gauss-newton"))


@dataclass(frozen=True, slots=True, kw_only=True)
class SQP(Strategy):
    """Sequential quadratic programming to convergence on the tuned path, with a line search.

    The first iteration is prepared like a real-time iteration; the others fall into the feedback phase.
    `Move.log` lists them. If they jam, as on a kink, or crawl, IPOPT finishes the sample.

    Args:
        hessian: "gauss-newton", "exact" or "bfgs" (one block per interval); "auto" is the first for least
            squares for as long as it converges fast, and else the second.
        tolerance: Of the KKT measure |gradient' step| + sum |multiplier violation|, relative to the cost
            once that is large. It is quadratic in the distance from the solution.
        max_iterations: After 40 iterations, or 200 with BFGS, IPOPT takes over. A lower limit ends the sample
            with a failure instead.
        initialization: "embedding" starts from the whole last solution, and lets the first step bring in the
            new state. "conventional" simulates the last inputs from the new state.
        shift: As for `RealTimeIteration`.
    """

    hessian: str = "auto"
    tolerance: float = 1e-10
    max_iterations: int = 200
    initialization: str = "embedding"
    shift: bool = True

    def __post_init__(self) -> None:
        checks.choice(self.hessian, _HESSIANS, "hessian")
        checks.positive(self.tolerance, "tolerance")
        checks.count(self.max_iterations, "max_iterations")
        checks.choice(self.initialization, ("embedding", "conventional"), "initialization")
        checks.instance(self.shift, bool, "shift", "True or False")

    def _solver(self, horizon: Horizon) -> StagedSolver:
        from pyomo_nmpc.solvers.iterations.sqp import SqpSolver

        hessian = _hessian(self.hessian, horizon, "auto")
        embedding = self.initialization == "embedding"
        return SqpSolver(horizon, self.shift, hessian, self.tolerance, self.max_iterations, embedding)
