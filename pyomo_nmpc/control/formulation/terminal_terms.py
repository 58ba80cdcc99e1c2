"""Terminal ingredients as parts of the staged problem. Parameters switch them on in the last stage."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.formulation.controllability import UncontrollableModes, uncontrollable_modes
from pyomo_nmpc.control.formulation.cost.absolute import TERMINAL, Term, split_absolute
from pyomo_nmpc.control.formulation.cost.objective import Objective, scalar_expression
from pyomo_nmpc.control.formulation.layout.entering_state import EnteringLayout
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.steady_problem import SteadyProblem
from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality, TerminalRegion
from pyomo_nmpc.errors import DataError, SolveError, listing
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.domain_edges import continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.vocabulary import ByName, Vocabulary, is_named
from pyomo_nmpc.solvers.staged import Horizon, Region, Stage
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, nonzeros
lazy from pyomo_nmpc.solvers.linearized.terminal_region import RegionDesigner  # with it comes Numba

# From a steady point and the setpoints: the variables, parameters, and lower and upper limits of a stage there.
SteadyStage = Callable[[Floats, Floats], tuple[Floats, Floats, Floats, Floats]]
_REDESIGN = 1e-3  # a target that has moved less, scaled, keeps its region's shape
_KEPT_TARGETS = 256  # whose modes are remembered, as each branch of a tree has its own target


class Context(NamedTuple):
    """What terminal terms need to know of the rest of the problem."""

    core: Core
    objective: Objective
    limits: Limits
    entering: EnteringLayout
    sample_time: float
    degree: int


class Ending:
    """No terminal ingredients. `end` is the horizon's last point, and `leaving` its scaled states and inputs."""

    follows_disturbances = False
    setpoints = indices([])  # for each variable with a terminal weight, the number of its setpoint, or -1

    def __init__(self, context: Context, end: ca.SX, leaving: ca.SX, option: Any) -> None:
        self._context = context
        self._dae = context.core.dae
        self.option = option
        self.symbols, self.residuals, self.cost, self.constraints = (ca.SX(0, 1) for _ in range(4))
        self.curvature = 0.0
        self.absolute = list[Term]()
        self._build(end, leaving)

    def _build(self, end: ca.SX, leaving: ca.SX) -> None:
        """Set the symbols, and what they add to the stage."""

    def refresh(self, horizon: Horizon, outside: Floats, setpoints: Floats, steady_stage: SteadyStage) -> Floats:
        """The symbols' values in the last stage, given what holds at the horizon's end. In the others they are 0."""
        return np.zeros(0)

    def memory(self) -> dict[str, object]:
        return {}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up what `memory` has given."""

    def reset(self) -> None:
        """What has been asked before is to have no effect."""

    def describe(self, horizon: Horizon, stage: int, row: int) -> str | None:
        """The limit of this row, if it is a terminal one."""
        return None

    def remedy(self) -> str:
        """What a status adds if a terminal limit cannot be kept."""
        return ""


class _Expression(Ending):
    def _build(self, end: ca.SX, leaving: ca.SX) -> None:
        self.option = expression = scalar_expression(self._context.core, self.option, "terminal")
        self.symbols = ca.SX.sym("is_last")
        smooth, terms = split_absolute(self._dae, expression)

        def at_end(part: ca.SX) -> ca.SX:
            """Not a product: the expression need not be defined before the end."""
            return ca.if_else(self.symbols, self._dae.function([continued_expression(self._dae, part)])(end), 0)

        self.cost = at_end(smooth)
        self.absolute = [Term(at_end(term), size, np.ones(1), TERMINAL) for term, size in terms]
        self.curvature = expression_scale(self._dae, expression)

    def refresh(self, horizon: Horizon, outside: Floats, setpoints: Floats, steady_stage: SteadyStage) -> Floats:
        return np.ones(1)


class _Targeted(Ending):
    """Something around the steady state of least cost. While none is found, the last one stays."""

    follows_disturbances = True
    _steady: SteadyProblem | None = None
    _asked: tuple[Floats, ...] = ()
    _point: Floats | None = None
    _warm_start: tuple[Floats, Floats, Floats] | None = None

    def memory(self) -> dict[str, object]:
        return {"asked": self._asked, "point": self._point, "warm_start": self._warm_start}

    def recall(self, memory: dict[str, Any]) -> None:
        self._asked = memory["asked"]
        self._point = memory["point"]
        self._warm_start = memory["warm_start"]

    def reset(self) -> None:
        self._asked = ()
        self._warm_start = None

    def _target(self, outside: Floats, setpoints: Floats) -> Floats:
        context = self._context
        asked = (outside, setpoints, context.objective.weights, context.limits.numbers())
        if not self._asked or not all(map(np.array_equal, asked, self._asked, strict=True)):
            self._steady = self._steady or SteadyProblem(self._dae, context.objective, context.limits)
            self._steady.last = self._warm_start
            with contextlib.suppress(*[SolveError] * (self._point is not None)):
                self._point = self._steady.solve(outside, setpoints, context.sample_time)
            self._warm_start = self._steady.last
            self._asked = asked
        assert self._point is not None
        return self._point


class _Weighted(_Targeted):
    """e' W e, where e is the deviation from a variable's setpoint, or if it has none, from the target."""

    def _build(self, end: ca.SX, leaving: ca.SX) -> None:
        names, root = _weight_matrix(self._context.core.vocabulary, self.option)
        self.option = pd.DataFrame(root.T @ root, names, names)
        expressions = [self._dae.expression(name) for name in names]
        tracked = self._context.objective.setpoints.names
        self._values = self._dae.function([continued_expression(self._dae, column(expressions))])
        self.setpoints = indices([tracked.index(name) if name in tracked else -1 for name in names])
        self.follows_disturbances = bool((self.setpoints < 0).any())
        is_last = ca.SX.sym("is_last")
        centre = ca.SX.sym("centre", len(names))
        self.symbols = ca.vertcat(is_last, centre)
        self.residuals = column([is_last * ca.mtimes(ca.sparsify(ca.DM(root)), self._values(end) - centre)])
        self.curvature = float(((root * [expression_scale(self._dae, e) for e in expressions]) ** 2).max())

    def refresh(self, horizon: Horizon, outside: Floats, setpoints: Floats, steady_stage: SteadyStage) -> Floats:
        centre = np.append(setpoints, 0.0)[self.setpoints]
        if self.follows_disturbances:
            centre = np.where(self.setpoints < 0, self._values(self._target(outside, setpoints)).full().ravel(), centre)
        return np.append(1.0, centre)


def _weight_matrix(vocabulary: Vocabulary, given: ByName | pd.DataFrame) -> tuple[list[str], Floats]:
    """The names, and a root R of the weights W = R' R."""
    if not isinstance(given, pd.DataFrame):
        weights = vocabulary.mapping(given, "terminal")
        if not weights:
            raise DataError("terminal has no weights.")
        roots = [checks.non_negative(w, f"The terminal weight of '{name}'") ** 0.5 for name, w in weights.items()]
        return list(weights), np.diag(roots)
    if set(given.index) != set(given.columns) or not given.index.is_unique:
        raise DataError("A terminal matrix needs the same names, each once, for its rows and its columns.")
    matrix = given.loc[:, given.index].to_numpy(dtype=float)
    sizes = np.sqrt(np.where(np.diag(matrix) == 0, 1.0, np.abs(np.diag(matrix))))
    unit = matrix / np.outer(sizes, sizes)
    if not np.allclose(unit, unit.T, atol=1e-8) or (spectrum := np.linalg.eigh(unit))[0].min() < -1e-8:
        raise DataError("A terminal matrix must be symmetric and positive semidefinite.")
    names = [vocabulary.name(key, "terminal") for key in given.index]
    return names, np.sqrt(np.maximum(spectrum[0], 0))[:, None] * spectrum[1].T * sizes


class _Equality(_Targeted):
    """The last state is the target, but for what is left of the harmless modes that no input can move."""

    def _build(self, end: ca.SX, leaving: ca.SX) -> None:
        objective = self._context.objective
        # An economic cost is flat at its optimum, so its own slopes would not show what it depends on.
        priced = column([*objective.tracked, *ca.symvar(column(objective.economic))])
        self._priced = Differentiable(self._dae.symbols, priced)
        self._analysed: dict[bytes, UncontrollableModes] = {}

    def _modes(self) -> UncontrollableModes:
        """They follow from the target and the bounds alone, so a checkpoint need not hold them."""
        assert self._point is not None
        bounds = self._context.limits.variable_bounds()
        key = np.array([self._point, *bounds]).tobytes()
        if key not in self._analysed:
            if len(self._analysed) == _KEPT_TARGETS:
                self._analysed.clear()
            sample_time = self._context.sample_time
            self._analysed[key] = uncontrollable_modes(self._dae, self._point, bounds, self._priced, sample_time)
        return self._analysed[key]

    def refresh(self, horizon: Horizon, outside: Floats, setpoints: Floats, steady_stage: SteadyStage) -> Floats:
        dae = self._dae
        rows = horizon.stage.exit[self._context.entering.states]
        target = (self._target(outside, setpoints) / dae.scale)[dae.layout.states]
        tolerance = np.where(self._modes().free, np.inf, self.option.tolerance)
        lower, upper = ((bounds / dae.scale)[dae.layout.states] for bounds in self._context.limits.variable_bounds())
        horizon.lower[-1, rows] = np.clip(target - tolerance, lower, upper)
        horizon.upper[-1, rows] = np.clip(target + tolerance, lower, upper)
        return np.zeros(0)

    def describe(self, horizon: Horizon, stage: int, row: int) -> str | None:
        rows = horizon.stage.exit[self._context.entering.states].tolist()
        if stage != horizon.length - 1 or row not in rows:
            return None
        state = rows.index(row)
        name = self._dae.states[state]
        return f"the bound on '{name}'" if self._modes().free[state] else f"the terminal equality of '{name}'"

    def remedy(self) -> str:
        names = list(itertools.compress(self._dae.states, self._modes().persistent))
        if not names:
            return ""
        what = f"'{names[0]}'" if len(names) == 1 else f"a combination of {listing(names)}"
        return (
            f"; at the target no input can move {what}, and it does not decay. If it is off its target, "
            "allow for that with TerminalEquality(tolerance=...)"
        )


class Ellipsoid(_Targeted):
    def _build(self, end: ca.SX, leaving: ca.SX) -> None:
        context = self._context
        unsuited = {
            "an economic cost": context.objective.economic,
            "absolute values": 1 in context.objective.norms,
            "polynomial inputs": context.degree,
            "on/off inputs": context.core.remarks.integers,
        }
        if what := next((what for what, found in unsuited.items() if found), None):
            raise DataError(
                f"QuasiInfinite bounds a tracking cost by a controller that holds its inputs, so it does not suit "
                f"{what}. Use TerminalEquality(), or track the targets of a SteadyStateOptimizer."
            )
        if context.entering.waiting.stop > context.entering.waiting.start:
            raise DataError(
                "QuasiInfinite needs the same dead time on all inputs, and none with robust=. "
                "Use TerminalEquality(), or terminal weights."
            )
        self._size = size = leaving.numel()
        centre = ca.SX.sym("centre", size)
        root = ca.SX.sym("root", ca.Sparsity.upper(size))
        unit = ca.SX.sym("unit")
        self.symbols = ca.vertcat(centre, nonzeros(root), unit)
        self.residuals = ca.mtimes(root, leaving - centre)
        self.constraints = unit * ca.sumsqr(self.residuals)
        self._region: Region | None = None
        self._designed: tuple[Floats, ...] = ()
        self._designer: RegionDesigner | None = None

    def refresh(self, horizon: Horizon, outside: Floats, setpoints: Floats, steady_stage: SteadyStage) -> Floats:
        context = self._context
        target = self._target(outside, setpoints)
        scaled = target / self._dae.scale
        same = self._designed and all(map(np.array_equal, self._asked[2:], self._designed[1:], strict=True))
        if not same or np.abs(scaled - self._designed[0])[: self._dae.layout.clock.start].max() > _REDESIGN:
            with contextlib.suppress(*[SolveError] * (self._region is not None)):
                self._design(horizon.stage, steady_stage(target, setpoints))
            self._designed = (scaled, *self._asked[2:])
        assert self._region is not None
        # The row is e' P e in this unit: 1 on the region's surface, unless the region is tiny.
        unit = max(self._region.level, 1e-3 / horizon.cost_scale)
        horizon.upper[-1, -1] = self._region.level / unit
        horizon.penalty[-1, -1] = (self.option.soft or 0.0) * unit
        root = self._region.root.T[np.tril_indices(self._size)]
        return np.concatenate([scaled[context.entering.embedded[: self._size]], root, [1 / unit]])

    def memory(self) -> dict[str, object]:
        return super().memory() | {"region": self._region, "designed": self._designed}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self._region = memory["region"]
        self._designed = memory["designed"]

    def _design(self, stage: Stage, steady: tuple[Floats, Floats, Floats, Floats]) -> None:
        option = self.option
        self._designer = self._designer or RegionDesigner(stage, self._size, option.margin, option.regularization)
        self._region = self._designer.design(*steady)

    def region(self) -> TerminalRegion:
        assert self._region is not None and self._point is not None
        context = self._context
        gain, root, level = self._region
        scale = context.entering.scale[: self._size]
        names = [*self._dae.states, *self._dae.inputs]
        return TerminalRegion(
            pd.Series(self._dae.report(self._point), list(self._dae.reported)),
            pd.DataFrame(root.T @ root / np.outer(scale, scale), names, names),
            pd.DataFrame(context.entering.input_scale[:, None] * gain / scale, list(self._dae.inputs), names),
            level,
        )

    def describe(self, horizon: Horizon, stage: int, row: int) -> str | None:
        return "the terminal region" if row == horizon.stage.row_size - 1 else None


def ending_of(context: Context, end: ca.SX, leaving: ca.SX, option: object) -> Ending:
    if isinstance(option, type):
        raise DataError(f"terminal must be an object, not the class {option.__name__}. Write {option.__name__}().")
    kinds: dict[type, type[Ending]] = {type(None): Ending, QuasiInfinite: Ellipsoid, TerminalEquality: _Equality}
    return kinds.get(type(option), _Weighted if is_named(option) else _Expression)(context, end, leaving, option)
