"""For given unknowns, the trajectories that fit best; and how their misfit changes with the unknowns.

This is multiple shooting (Bock 1983): each element starts from a state of its own. A jump between two elements costs
(jump / noise)^2. With much noise the trajectories follow the data, whatever the unknowns. With next to none they are
solutions of the model. They are eliminated by Gauss-Newton steps, so only the unknowns are left to search for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhe.fitting.formulation.element import Element
from mhe.fitting.formulation.mesh import Mesh, mesh_of
from mhe.fitting.formulation.problem import FitProblem
from pyomo_nmpc import DataError, SolveError, Status
from pyomo_nmpc.toolkit.basics import Floats, indices
from pyomo_nmpc.toolkit.optimization import Failure, StageLinearization, functions_of, padded, smoothing

COARSE = 0.01  # a step of the trajectories that a coarse search can neglect
_MOST_BYTES = 8e9
_ROUNDING = 1e-11  # a step that is none
_FLOOR = 1e-6  # a step that may fail to shrink for rounding
_MOST_HALVINGS = 8


class Path(NamedTuple):
    """Values of the unknowns, and trajectories."""

    values: Floats
    mesh: Mesh
    plan: Floats


class Weighing(NamedTuple):
    noise: Floats  # of each scaled state, before a reading
    weights: Floats  # of the readings


@dataclass(frozen=True, eq=False)
class Linearized:
    """Where the model is linearized."""

    path: Path
    initial: list[Floats]  # each experiment's slopes [scaled state, unknown]


@dataclass(frozen=True, eq=False)
class Reduced:
    """After a step d of the unknowns and the best one of the trajectories, the cost is |root (d, 1)|^2."""

    linearized: Linearized
    weighing: Weighing
    root: Floats
    leverage: float  # the log of the determinant in the likelihood: it grows as jumps move the readings more easily
    discount: float = 0.0  # the part of the cost that outliers add beyond their pull

    @property
    def path(self) -> Path:
        return self.linearized.path

    @property
    def values(self) -> Floats:
        return self.path.values

    @property
    def cost(self) -> float:
        return float(self.root[:, -1] @ self.root[:, -1])

    @property
    def variance(self) -> float:
        """Of a typical residual."""
        return (self.cost - self.discount) / self.weighing.weights.size


class LinearResponse(NamedTuple):
    """To a step of the unknowns."""

    entering: Floats  # the step of each element's entering state
    shown: Floats  # [element, channel], less any reading
    jumps: float  # their cost


class Shooting:
    """The factors, slopes and gains are large. It keeps the latest of each, and computes earlier ones again."""

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem
        self.plain_mesh = mesh_of(problem, problem.unknowns.guess)
        lengths = self.plain_mesh.lengths
        self.element = Element(problem, float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0)
        self._places = [problem.unknowns.of(i, problem.unknowns.in_stages) for i in range(len(problem.experiments))]
        self._moves_mesh = problem.unknowns.is_delay.copy()
        for stops in problem.stops:
            self._moves_mesh[stops.places] = True
        self._linearization: StageLinearization | None = None
        self._slopes = self._gains = np.zeros(0)
        self._factored: Linearized | None = None
        self._sloped: Linearized | None = None
        self._gained: tuple[Linearized, Weighing] | None = None
        self._check_size(len(lengths))

    @property
    def most_elements(self) -> int:
        element = self.element
        entries = self.element.stage.shared(functions_of).rows.size
        each = 4 * entries + 12 * element.stage.size + 3 * (element.states + 2) * (element.entering + 8)
        return int(_MOST_BYTES / (8 * each))

    def _check_size(self, count: int) -> None:
        if count > self.most_elements:
            raise DataError(
                f"The data have {count:,} times at which something is read or changes, but for this model at most "
                f"{self.most_elements:,} fit into {_MOST_BYTES / 1e9:g} GB. Take means over several rows, or a part."
            )

    def factor(self, plan: Floats, parameters: Floats) -> StageLinearization:
        self._factored = None
        if self._linearization is None or self._linearization.length != len(plan):
            orders = [] if self._linearization is None else self._linearization.eliminations[:1]
            # Their memory is freed first.
            self._linearization = None
            self._sloped = None
            self._gained = None
            self._slopes = self._gains = np.zeros(0)
            self._linearization = StageLinearization(self.element.stage, len(plan), orders)
        linearization = self._linearization
        if (failure := linearization.update(plan, parameters)) is not None:
            raise _Unsolved(failure)
        return linearization

    def with_values(self, values: Floats, mesh: Mesh, plan: Floats) -> Linearized:
        """These unknowns and their initial states are written into the plan."""
        element = self.element
        layout = self.problem.dae.layout
        slopes = []
        constants = slice(element.states, element.states + element.constants.size)
        plan[:, constants.stop : element.entering] = 0.0
        for part, places, initial in zip(mesh.parts, self._places, self.problem.initial, strict=True):
            point, initial_slopes = initial(values)
            plan[part, constants] = (values[places] / element.unknown_scale)[: element.constants.size]
            plan[part.start, : element.states] = point[layout.states] / element.scale[layout.states]
            slopes.append(initial_slopes / element.scale[layout.states, None])
        return Linearized(Path(values, mesh, plan), slopes)

    def slopes(self, linearized: Linearized) -> Floats:
        """As `smoothing` has them. The next call overwrites them."""
        if self._sloped is linearized:
            return self._slopes
        element = self.element
        _, mesh, plan = linearized.path
        self._sloped = None
        linearization = self.factor(plan, element.parameters(mesh))
        size = element.entering
        states = element.states
        count = len(plan)
        record = np.append(element.end, linearization.residual_nodes)
        width = padded(size + 1)
        no_gain = np.zeros((count, 0, size + 1))
        no_feed = np.zeros((count, 0, width))
        slopes = self._slopes = _reused(self._slopes, count, record.size, width)
        linearization.forward(
            record, no_gain, np.eye(size + 1, width), no_feed, indices(np.full(count, width)), False, slopes
        )
        defects = plan[:, element.end]
        defects[:-1] -= plan[1:, :states]
        slopes[:, :states, size] += defects
        slopes[:, states:, size][mesh.present] -= self.problem.readings[mesh.read]
        self._factored = self._sloped = linearized
        return slopes

    def _noise(self, mesh: Mesh, weighing: Weighing) -> Floats:
        return np.outer(mesh.freedom, weighing.noise)

    def reduce(self, linearized: Linearized, weighing: Weighing) -> Reduced:
        problem = self.problem
        element = self.element
        values, mesh, _ = linearized.path
        states = element.states
        size = element.entering + 1
        noise = self._noise(mesh, weighing)
        weights = np.append(np.sqrt(weighing.weights), 0.0)[mesh.numbers] / problem.noise
        slopes = self.slopes(linearized)
        self._gained = None
        gains = self._gains = _reused(self._gains, len(noise), states, states + size)
        work = np.zeros((max(states, 1), states + size))
        rows = [problem.unknowns.prior_rows(values), np.zeros((values.size + 1, values.size + 1))]
        for part, places, initial in zip(mesh.parts, self._places, linearized.initial, strict=True):
            root = np.zeros((size, size))
            smoothing.eliminate(slopes[part], weights[part], noise[part], gains[part], root, work)
            rows.append(np.column_stack([root[:, :states] @ initial, root[:, -1]]))
            rows[-1][:, places] += root[:, states:-1] / element.unknown_scale
        if not np.abs(stacked := np.vstack(rows)).max() < 1e100:
            raise SolveError("The trajectories grow without bound.")
        self._gained = (linearized, weighing)
        leverage = 2 * np.log(np.abs(gains.diagonal(axis1=1, axis2=2))).sum()
        return Reduced(linearized, weighing, np.asarray(np.linalg.qr(stacked, mode="r")), float(leverage))

    def response(self, reduced: Reduced, step: Floats | None = None) -> LinearResponse:
        """For this step of the unknowns."""
        element = self.element
        linearized = reduced.linearized
        slopes = self.slopes(reduced.linearized)
        jumps = 0.0
        if self._gained is None or self._gained[0] is not linearized or self._gained[1] is not reduced.weighing:
            self.reduce(linearized, reduced.weighing)
        mesh = linearized.path.mesh
        step = np.zeros(reduced.values.size) if step is None else step
        entering = np.empty((len(mesh.ends), element.entering))
        shown = np.empty(mesh.numbers.shape)
        noise = self._noise(mesh, reduced.weighing)
        for part, places, initial in zip(mesh.parts, self._places, linearized.initial, strict=True):
            stacked = np.concatenate(
                [np.zeros(element.states), initial @ step, step[places] / element.unknown_scale, [1]]
            )
            arrays = slopes[part], noise[part], self._gains[part], stacked, entering[part], shown[part]
            jumps += smoothing.substitute(*arrays)
        return LinearResponse(entering, shown, jumps)

    def residuals(self, reduced: Reduced) -> Floats:
        """Reading less model, in standard deviations."""
        mesh = reduced.path.mesh
        found = np.empty(self.problem.readings.size)
        found[mesh.read] = -(self.response(reduced).shown / self.problem.noise)[mesh.present]
        return found

    def step(self, reduced: Reduced, step: Floats | None = None) -> Floats:
        """That of the whole plan."""
        _, mesh, plan = reduced.path
        entering = self.response(reduced, step).entering
        if self._factored is not reduced.linearized:
            self.factor(plan, self.element.parameters(mesh))
            self._factored = reduced.linearized
        assert self._linearization is not None
        return self._linearization.newton_step(entering)

    def path_after(self, reduced: Reduced, values: Floats | None = None, step: Floats | None = None) -> Path:
        """The linear model's trajectories for a `step`, as a guess for these values."""
        old, mesh, plan = reduced.path
        values = old if values is None else values
        delays = self.problem.unknowns.is_delay
        change = self.step(reduced, None if step is None else np.where(delays, 0.0, step))
        plan = plan + np.clip(change, -(most := self.reach(plan)), most)
        if (values == old)[self._moves_mesh].all():
            return Path(values, mesh, plan)
        return Path(values, moved := mesh_of(self.problem, values, mesh.knots), self.element.carried(plan, mesh, moved))

    def sizes(self, plan: Floats) -> Floats:
        """Of the scaled entries of a point, over all trajectories."""
        element = self.element
        sizes = np.maximum(np.abs(plan[:, element.last]).max(axis=0), 1e-6)
        sizes[2 * element.states :] = np.maximum(sizes[2 * element.states :], 1e-2)
        return sizes

    def reach(self, plan: Floats) -> Floats:
        """How far one step may move each variable: twice its range so far. Rates follow the states."""
        last = plan[:, self.element.last]
        high = last.max(axis=0)
        low = last.min(axis=0)
        return self._for_plan(np.maximum(2 * (high - low), 0.2 * np.maximum(np.maximum(high, -low), 1.0)))

    def _for_plan(self, by_entry: Floats) -> Floats:
        """From numbers for the entries of a point. Rates and unknowns get infinity."""
        return np.where(self.element.origin >= self.element.states, by_entry[self.element.origin], np.inf)

    def converge_trajectories(self, path: Path, weighing: Weighing, tolerance: float, iterations: int) -> Reduced:
        """Iterate on the trajectories alone, until their step is below this share of their sizes.

        A variable that swings to and fro, as around a kink, gets ever shorter steps.
        """
        start = self.with_values(*path)
        plan = path.plan
        last = None
        before = np.inf
        halvings = 0
        damping: Floats | float = 1.0
        for _ in range(iterations):
            try:
                reduced = self.reduce(Linearized(path._replace(plan=plan), start.initial), weighing)
            except SolveError as error:
                if last is None or (halvings := halvings + 1) > _MOST_HALVINGS:
                    raise self._explained(error, path.mesh) from None
                plan = plan - (last := last / 2)
                continue
            step = self.step(reduced)
            sizes = self._for_plan(self.sizes(plan))
            length = (np.abs(step).max(axis=0) / sizes).max()
            if length <= max(tolerance, _ROUNDING) or before / 2 < length < _FLOOR:
                return reduced
            if not np.isfinite(length):
                break
            if last is not None and (length > before / 2 or np.ndim(damping)):
                swings = ((step * last / sizes**2).sum(axis=1) < -0.5 * ((last / sizes) ** 2).sum(axis=1))[:, None]
                damping = np.where(swings, damping / 2, np.minimum(1.3 * damping, 1.0))
                if (
                    tolerance >= COARSE
                    and length < 10 * tolerance
                    and (damping * np.abs(step) / sizes).max() < tolerance / 3
                ):
                    return reduced
            plan = plan + (last := damping * np.clip(step, -(most := self.reach(plan)), most))
            before = length
        raise SolveError("The iteration for the trajectories does not converge.")

    def _explained(self, error: SolveError, mesh: Mesh) -> SolveError:
        if not isinstance(error, _Unsolved):
            return error
        failure = error.failure
        names = self.element.equation_names
        what = "The model" if failure.status is Status.SINGULAR else "A measurement"
        what = what if failure.equation is None else f"'{names[failure.equation]}'"
        return SolveError(f"{what} is {failure.reason} {mesh.place(self.problem, failure.stage)}.")


def _reused(array: Floats, *shape: int) -> Floats:
    return array if array.shape == shape else np.empty(shape)


class _Unsolved(SolveError):
    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.reason)
        self.failure = failure
