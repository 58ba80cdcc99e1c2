"""How a controller or an estimator solves its problem at each sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.solvers.ipopt import DEFAULTS, choose_backend
from pyomo_nmpc.solvers.iterations.options import IpoptOptions, SqpOptions
from pyomo_nmpc.solvers.staged import LARGE, Horizon, Stage
from pyomo_nmpc.solvers.supervision import attempts
from pyomo_nmpc.solvers.supervision.recoveries import CONTROL, ESTIMATION
from pyomo_nmpc.solvers.supervision.solver import Method, Solver

_HESSIANS = ("auto", "gauss-newton", "exact", "bfgs")
_RESCUE_TOLERANCE = 1e-9  # of SQP, where it stands in for another method
_REAL_TIME_TOLERANCE = 1e-8
_KINKED_ITERATIONS = 100  # IPOPT jams on a kink, and a controller has better ways to go on


class Strategy(ABC):
    """The type of `FullSolve`, `AdvancedStep`, `RealTimeIteration` and `SQP`."""

    __slots__ = ()

    @abstractmethod
    def _method(self, stage: Stage) -> Method:
        """With a controller's recoveries."""


def control_solver(strategy: Strategy, horizon: Horizon, cold_plan: Callable[[Floats], Floats]) -> Solver:
    method = strategy._method(horizon.stage)  # noqa: SLF001
    if method.ipopt is not None and horizon.stage.has_kinks:
        method = method._replace(ipopt=method.ipopt._replace(max_iterations=_KINKED_ITERATIONS))
    return Solver(horizon, method, cold_plan, SQP(tolerance=_RESCUE_TOLERANCE)._method(horizon.stage))  # noqa: SLF001


def estimation_solver(strategy: Strategy, horizon: Horizon, cold_plan: Callable[[Floats], Floats]) -> Solver:
    """An estimator tests no steps, as its readings judge them."""
    if isinstance(strategy, RealTimeIteration):
        strategy = replace(strategy, safeguards=False)
    method = strategy._method(horizon.stage)  # noqa: SLF001
    return Solver(horizon, method._replace(recoveries=ESTIMATION[method.name], tests_steps=False), cold_plan)


def default_strategy(stage: Stage, length: int) -> Strategy:
    """IPOPT factors the whole horizon at once, and its time grows much faster with the model than that of SQP.

    SQP finds the same solution, and has IPOPT as its last resort.
    """
    return FullSolve() if stage.size * length <= LARGE else SQP()


def _sqp_options(stage: Stage, hessian: str = "auto", tolerance: float = _RESCUE_TOLERANCE) -> SqpOptions:
    """Only a least-squares cost has curvature that does not come from the dynamics."""
    switches = hessian == "auto" and not stage.has_cost_terms
    return SqpOptions("gauss-newton" if switches else "exact" if hessian == "auto" else hessian, switches, tolerance)


@dataclass(frozen=True, slots=True, kw_only=True)
class _ByIpopt(Strategy):
    backend: str = "auto"
    options: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choose_backend(self.backend)
        checks.instance(self.options, Mapping, "options", "a mapping of IPOPT's options")

    def _by_ipopt(self, name: str, stage: Stage) -> Method:
        ipopt = IpoptOptions(self.backend, self.options, DEFAULTS["max_iter"])
        return Method(name, attempts.by_ipopt, CONTROL[name], "exact", _sqp_options(stage), ipopt)


@dataclass(frozen=True, slots=True, kw_only=True)
class FullSolve(_ByIpopt):
    """IPOPT to convergence, with exact sparse derivatives, from the shifted primal and dual solution.

    All of the work falls into the feedback phase.

    Args:
        backend: "cyipopt" for your own IPOPT, "embedded" for the one inside CasADi, or "auto", which takes
            the one named in the environment variable `PYOMO_NMPC_IPOPT`, or else cyipopt when it is installed.
        options: IPOPT's options, such as `{"tol": 1e-6, "linear_solver": "ma27"}`.
    """

    def _method(self, stage: Stage) -> Method:
        return self._by_ipopt("FullSolve", stage)


@dataclass(frozen=True, slots=True, kw_only=True)
class AdvancedStep(_ByIpopt):
    """IPOPT solves for the expected state during preparation; feedback corrects for the real one.

    The correction uses the factored KKT system, and solves a small QP so that limits may come and go. Its
    error is of second order in the difference between the two states.

    Args:
        backend: As for `FullSolve`.
        options: As for `FullSolve`.
    """

    def _method(self, stage: Stage) -> Method:
        return self._by_ipopt("AdvancedStep", stage)._replace(anticipates=True, tests_steps=True)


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

    def _method(self, stage: Stage) -> Method:
        sqp = _sqp_options(stage, self.hessian, _REAL_TIME_TOLERANCE)
        sqp = sqp._replace(switches_hessian=sqp.hessian == "gauss-newton")
        name = "RealTimeIteration" if self.safeguards else "RealTimeIteration(safeguards=False)"
        attempt = attempts.tested_step if self.safeguards else attempts.plain_step
        return Method(
            name,
            attempt,
            CONTROL[name],
            sqp.hessian,
            sqp if self.safeguards else _sqp_options(stage),
            shifts=self.shift,
            anticipates=True,
            tests_steps=self.safeguards,
        )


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

    def _method(self, stage: Stage) -> Method:
        sqp = _sqp_options(stage, self.hessian, self.tolerance)
        sqp = sqp._replace(max_iterations=self.max_iterations, embeds=self.initialization == "embedding")
        return Method("SQP", attempts.by_sqp, CONTROL["SQP"], sqp.hessian, sqp, shifts=self.shift)
