"""The staged problem that control and estimation both lead to.

    minimize    sum_k |r(y_k, p_k)|^2 + l(y_k, p_k) + soft penalties,   y_k = (s_k, v_k, w_k)
    subject to  G(y_k, p_k) = 0                                        determines w_k
                s_0 = given,   s_{k+1} = y_k[exit]
                v_k = s_k[memory]                                      where stage k is `held`
                lower_k <= (y_k, c(y_k, p_k)) <= upper_k

s is the state that enters a stage, v its controls, and w its internal variables. All are scaled.
In a `Tree`, a stage follows its parent, and siblings have one s and one v.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.solvers.symbolic.exclusive import one_at_a_time
from pyomo_nmpc.solvers.symbolic.kinks import KINKS
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.rewriting import has_operation
from pyomo_nmpc.solvers.tree import Tree
from pyomo_nmpc.status import Status

T = TypeVar("T")
KEPT = 1e-6  # a hard limit is kept if it is violated by less
IDLE = 1e-6  # a step or a multiplier of a scaled control that is as good as none
LARGE = 4000  # variables, beyond which even a warm IPOPT takes more than a tenth of a second
ELASTIC = 1e6  # the penalty of a hard limit that gives way, in units of the scaled cost


@dataclass(frozen=True, eq=False)
class Integration:
    """What makes a stage a shooting interval: these of its equations are solved for these of its variables
    before every use, so that a solver sees only the rest.
    """

    variables: Indices
    equations: Indices
    limited: Indices  # those of the variables that may have limits
    chained: bool  # the exit state is among them, so each stage starts where the one before has ended
    threads: int = 1
    # (plan, parameters) -> the variables. If given, the equations serve only for their derivatives.
    integrator: Callable[[Floats, Floats], Floats] | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """The functions of one stage; all stages share them, and differ in their parameters."""

    variables: ca.SX
    parameters: ca.SX
    controls: slice
    exit: Indices
    memory: Indices
    equations: ca.SX
    residuals: ca.SX
    constraints: ca.SX
    cost: ca.SX = field(default_factory=lambda: ca.SX(0, 1))  # terms of l
    convex: Indices = field(default_factory=lambda: indices([]))  # rows whose curvature Gauss-Newton must see
    integration: Integration | None = None
    _shared: dict[object, Any] = field(default_factory=dict, init=False)

    @one_at_a_time
    def shared(self, build: Callable[..., T], *arguments: object) -> T:
        """`build(self, *arguments)`, computed once for all horizons of this stage."""
        if (build, arguments) not in self._shared:
            self._shared[build, arguments] = build(self, *arguments)
        return self._shared[build, arguments]

    @property
    def functions(self) -> ca.SX:
        return column([self.equations, self.constraints, self.residuals, self.cost])

    @property
    def arguments(self) -> ca.SX:
        return ca.vertcat(self.variables, self.parameters)

    @functools.cached_property
    def has_kinks(self) -> bool:
        return has_operation(self.arguments, self.functions, KINKS)

    @functools.cached_property
    def has_cost_terms(self) -> bool:
        """Whether the cost is more than least squares."""
        return bool(self.cost.numel())

    @functools.cached_property
    def size(self) -> int:
        return int(self.variables.numel())

    @property
    def state_size(self) -> int:
        return int(self.controls.start)

    @property
    def control_size(self) -> int:
        return int(self.controls.stop - self.controls.start)

    @functools.cached_property
    def row_size(self) -> int:
        """How many things can have limits: the variables, then the constraints."""
        return self.size + int(self.constraints.numel())


class Horizon:
    """The numbers of a staged problem. They may change between solves; the shapes and `held` may not."""

    def __init__(
        self, stage: Stage, held: Flags, later: Indices | None = None, stride: int = 1, tree: Tree | None = None
    ) -> None:
        """`later` has, for each stage, the one that covers its start a sample later; by default the next.

        The first sample is `stride` stages. With a `tree`, these arguments are those of each scenario.
        """
        self.sample_end = min(stride, held.size) - 1  # the stage whose exit is the next sample's entering state
        self.later = np.minimum(np.arange(held.size) + 1, held.size - 1) if later is None else later
        self.tree = tree
        self._chain = None
        self.parent = np.arange(held.size) - 1
        self.leader = np.arange(held.size)
        if tree is not None:
            self._chain = Horizon(stage, held, later, stride)
            self.parent = tree.parent
            self.leader = tree.leader
            held = held[tree.depth]
            self.later = tree.paths[tree.scenario, self.later[tree.depth]]
        self.stage = stage
        self.held = held
        self.length = held.size
        self.parameters = np.zeros((held.size, stage.parameters.numel()))
        self.lower = np.full((held.size, stage.row_size), -np.inf)
        self.upper = np.full((held.size, stage.row_size), np.inf)
        self.penalty = np.zeros((held.size, stage.row_size))  # cost per unit of violation
        self.stiffness = np.zeros((held.size, stage.row_size))  # and per its square; with neither, a limit is hard
        self.soft = np.zeros(stage.row_size, dtype=bool)  # constraints that may have a penalty
        self.firm = np.arange(stage.row_size) < stage.controls.stop  # limits on controls alone never give way
        self.cost_scale = 1.0  # solvers see this multiple of the cost, which suits their tolerances
        self.damping = 0.0  # curvature in each control's step, for a cost that may have none of its own
        # The scaled prediction error in each entry of the initial state beyond which one linearization is of no use.
        self.trust = np.full(stage.state_size, np.inf)
        self.deadline = math.inf  # on `perf_counter`; iterations stop there
        self.domain: Callable[[Floats, Floats], Failure | None] | None = None  # of a plan and its parameters
        self.layout = self._layout()

    @property
    def chain(self) -> Horizon:
        """The shape of one scenario."""
        return self._chain or self

    @property
    def is_soft(self) -> Flags:
        """[stage, row]"""
        return (self.penalty > 0) | (self.stiffness > 0)

    def with_stage(self, stage: Stage) -> Horizon:
        """One of the same shape, with no numbers yet."""
        return Horizon(stage, self.chain.held, self.chain.later, self.sample_end + 1, self.tree)

    @property
    def is_large(self) -> bool:
        return self.length * self.stage.size > LARGE

    @property
    def is_late(self) -> bool:
        return perf_counter() > self.deadline

    def _layout(self) -> Indices:
        """For each stage variable, its place in a vector that has every distinct variable once."""
        stage = self.stage
        layout = np.empty((self.length, stage.size), dtype=np.int64)
        count = stage.state_size
        for k, (parent, leader) in enumerate(zip(self.parent.tolist(), self.leader.tolist(), strict=True)):
            first_new = stage.controls.stop if self.held[k] or leader != k else stage.controls.start
            layout[k, : stage.state_size] = layout[parent, stage.exit] if parent >= 0 else np.arange(stage.state_size)
            if first_new > stage.controls.start:
                layout[k, stage.controls] = layout[k, stage.memory] if leader == k else layout[leader, stage.controls]
            layout[k, first_new:] = count + np.arange(stage.size - first_new)
            count += stage.size - first_new
        return layout

    def shifted(self, plan: Floats) -> Floats:
        """The plan one sample later. In a tree, the scenarios fan out from its mean as they have done from now."""
        if self.tree is None:
            return plan.take(self.shift_map)
        mean = self.tree.mean(plan)
        size = self.stage.size
        plan = plan + (self.chain.shifted(mean) - mean)[self.tree.depth]
        return self.linked(np.minimum(np.maximum(plan, self.lower[:, :size]), self.upper[:, :size]))

    def following(self, plan: Floats) -> Floats:
        """The entering state that a plan expects a sample later."""
        if self.tree is None:
            return plan[self.sample_end].take(self.stage.exit)
        return self.tree.probabilities @ plan[self.tree.paths[:, self.sample_end]][:, self.stage.exit]

    @functools.cached_property
    def shift_map(self) -> Indices:
        """plan.flat[shift_map] has each scenario's own values of one sample later."""
        stage, column = np.divmod(self._first_places, self.stage.size)
        source = self.later[stage] * self.stage.size + column
        start = (stage == 0) & (column < self.stage.state_size)
        source[start] = self.sample_end * self.stage.size + self.stage.exit[column[start]]
        return source

    def linked(self, plan: Floats) -> Floats:
        """`plan` with all copies of a variable made equal to the first."""
        return plan.take(self._first_places)

    @functools.cached_property
    def _first_places(self) -> Indices:
        """For each stage variable, where it first stands in a flattened plan."""
        return np.unique(self.layout, return_index=True)[1][self.layout]

    def violations(self, rows: Floats) -> Floats:
        """By how much the values of all rows exceed their limits."""
        return np.maximum(np.maximum(self.lower - rows, rows - self.upper), 0.0)

    def domain_failure(self, plan: Floats) -> Failure | None:
        """Why a plan that satisfies the stages' equations is no solution of the model, if so."""
        return None if self.domain is None else self.domain(plan, self.parameters)

    def violation_cost(self, rows: Floats) -> float:
        """The penalties of soft limits, for the values of all rows."""
        soft = self.soft
        if not soft.any():
            return 0.0
        excess = np.maximum(self.lower[:, soft] - rows[:, soft], rows[:, soft] - self.upper[:, soft])
        excess = np.maximum(excess, 0.0)
        return float(((self.penalty[:, soft] + self.stiffness[:, soft] * excess) * excess).sum())


class Duals(NamedTuple):
    """Multipliers for the scaled cost, [stage, equation] and [stage, row]; positive at an upper limit."""

    equations: Floats
    rows: Floats


class Solution(NamedTuple):
    plan: Floats  # [stage, variable]
    objective: float
    gain: Callable[[], Floats] | None = None  # the slope of the first controls in the initial state
    duals: Duals | None = None


class Iterate(NamedTuple):
    """An entry of a solver's log: where an iteration started, and what it found."""

    plan: Floats
    objective: float
    infeasibility: float
    kkt: float
    step: float


class Region(NamedTuple):
    """A terminal region. For the entering state's scaled deviation e: v = v_s + gain e, and |root e|^2 <= level."""

    gain: Floats
    root: Floats  # upper triangular
    level: float


class Failure(NamedTuple):
    """Why a solve has failed, and the limit (`row`) or the `equation` of `stage` that is to blame."""

    status: Status
    detail: str = ""  # if there is more to say than the status does
    stage: int = 0
    row: int | None = None
    equation: int | None = None

    @property
    def reason(self) -> str:
        return self.detail or _REASONS.get(self.status, self.status.meaning)


_REASONS = {
    Status.NOT_A_NUMBER: "not a number",
    Status.INFEASIBLE: "infeasible",
    Status.SINGULAR: "singular",
    Status.NO_SOLUTION: "the integration failed",
    Status.OUT_OF_TIME: "out of time",
}
SOLVED = frozenset({Status.OK, Status.INFEASIBLE})  # with the second, the solution breaks the limits least
INTERRUPTED = frozenset({Status.OUT_OF_TIME, Status.ITERATION_LIMIT})  # the next sample goes on from the iterate


class Result(NamedTuple):
    """What every solver returns. None of them decides what is tried next."""

    status: Status
    # The solution, or else the plan at which the iterations have stopped. A single step leaves its own in the QP.
    iterate: Solution | None = None
    failure: Failure | None = None
    iterations: int = 0
    log: tuple[Iterate, ...] = ()

    @classmethod
    def of(cls, failure: Failure | None, iterate: Solution | None = None) -> Result:
        return cls(Status.OK if failure is None else failure.status, iterate, failure)

    @property
    def is_solved(self) -> bool:
        return self.status in SOLVED
