"""A `BackOff` at work: each limit is tightened by z standard deviations of its row, along the latest plan.

The feedback gain comes from a Riccati recursion on the controller's own cost. An input that the plan has at a limit
gives no feedback. A limit that is near is defended, as the controller would do: its row gets a large weight.
"""

import dataclasses
import functools

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, indices
from pyomo_nmpc.control.formulation.limits.limit import BOUND, Key
from pyomo_nmpc.control.formulation.limits.rows import Rows
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.uncertainty.noise import Noise
from pyomo_nmpc.model.domain_edges import continued, continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.solvers.kernels.simd import padded
from pyomo_nmpc.solvers.linearized.spread import Sources, variances
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.staged import Failure, Horizon
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.solvers.symbolic.tape import Tape
from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae

_LEAST, _DEFENDED, _FROZEN = 1e-4, 1e7, 1e10  # curvatures, in units of the scaled cost
_STEEPNESS = 16  # with which a row's weight falls, once its limit is further than its margin
_AT_LIMIT, _SAME_PLAN, _SETTLED = 1e-6, 3e-3, 0.01
_LEEWAY = 4.0  # standard deviations
_EXACT = 1e-9  # of a sensor's scale: the least noise


class _Instant:
    """The slopes of some expressions in the state with which a stage ends, all algebraics following."""

    def __init__(self, problem: ControlProblem, expressions: list[ca.SX], length: int) -> None:
        dae = problem.dae
        tuned = TunedDae(continued(dae))
        point = take(tuned.stage.variables, tuned.place) * dae.scale
        values = dae.function([continued_expression(dae, column(expressions))])(point)
        self._linearization = StageLinearization(dataclasses.replace(tuned.stage, residuals=values), length)
        ends = take(problem.last_node / dae.scale, np.argsort(tuned.place))
        self._ends, self._size = Tape(problem.horizon.stage.arguments, ends, 0), problem.entering.scale.size

    def __call__(self, plan: Floats, parameters: Floats) -> Floats | None:
        own, length = self._linearization, len(plan)
        if own.update(self._ends.rows(np.hstack([plan, parameters])), np.zeros((length, 0))) is not None:
            return None
        known = own.stage.state_size
        width, gain = padded(max(known + 1, self._size)), np.zeros((length, 0, known + 1))
        start = np.vstack([np.eye(known, width), np.zeros(width)])
        slopes = own.forward(
            own.residual_nodes, gain, start, np.zeros((length, 0, width)), np.full(length, width), False
        )
        return slopes[:, :, : self._size]


class Margins:
    """For one horizon."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, horizon = problem, problem.horizon
        self._linearization = StageLinearization(horizon.stage, horizon.length)
        # However the plan is blocked, the controller moves at every sample.
        whole = np.abs((edges := problem.grid.edges) - np.round(edges)) < 1e-9
        self._riccati = Riccati(Horizon(horizon.stage, ~whole[:-1] & horizon.held), self._linearization)
        self._samples = np.diff(np.floor(edges + 1e-9))
        self._for: tuple[object, object] = (None, None)
        self._plan: Floats | None = None  # along which the margins were found
        self._margins = np.zeros((0, 0))
        self.no_room: Failure | None = None

    def _choose_rows(self, noise: Noise) -> None:
        problem, dae, horizon = self._problem, self._problem.dae, self._problem.horizon
        named = {
            key: own
            for key, own in problem.posed.named().items()
            if not (own.as_sent and own.rows[0] < horizon.stage.size)
        }
        named = {key: own for key, own in named.items() if self._uncertain_sides(key).any()}
        self._named: dict[Key, Rows] = named
        counts = [own.rows.size for own in named.values()]
        self._rows = indices(np.concatenate([[], *(own.rows for own in named.values())]))
        self._sides = (
            np.array([self._uncertain_sides(key) for key in named], bool).reshape(-1, 2).repeat(counts, axis=0).T
        )
        self._fed_back = np.array([not own.on_inputs for own in named.values()], bool).repeat(counts)
        self._last = np.cumsum(indices(counts)) - 1  # of each limit, the row at the stage's end
        times = [
            np.ones(own.rows.size) if own.nodes is None else problem.rows.times[own.nodes] for own in named.values()
        ]
        self._times = np.concatenate([[], *times])  # of each row, within its stage
        self._continuous = np.array([own.continuous for own in named.values()], bool).repeat(counts)
        limits = problem.limits.all
        ends = [
            (limits[key].expression if key in limits else dae.expression(key.name)) / own.scale
            for key, own in named.items()
        ]
        sensors = [
            (own := dae.expression(name)) / max(std, _EXACT * expression_scale(dae, own))
            for name, std in noise.sensors.items()
        ]
        self._ends = len(ends) if noise.option.process_noise else 0
        expressions = ends[: self._ends] + sensors
        self._instant = _Instant(problem, expressions, horizon.length) if expressions and named else None

    def _uncertain_sides(self, key: Key) -> Flags:
        """A model's own bound of 0, and that of 1 on a fraction, say what is possible, and not what is allowed."""
        dae, limit = self._problem.dae, self._problem.limits.all.get(key)
        sides = np.zeros(2, dtype=bool)
        if limit is not None:
            sides = np.isfinite([limit.lower, limit.upper]) | np.isin([0, 1], [side for side, _ in limit.schedules])
        if key == Key(BOUND, key.name) and (i := dae.position.get(key.name)) is not None:
            lower, upper = dae.lower[i], dae.upper[i]
            sides |= [lower not in (0, -np.inf), upper not in (0, np.inf) and (lower, upper) != (0, 1)]
        return sides

    def clear(self) -> None:
        """Until there is a plan."""
        self._plan, self.no_room = None, None

    def tighten(self, plan: Floats, *, anew: bool) -> bool:
        """Write the margins along this plan. Unless they are found `anew`, False if those in force will do."""
        problem, before = self._problem, None if anew else self._plan
        if before is not None and np.abs(plan - before).max() < _SAME_PLAN:
            return False
        noise = problem.uncertainty
        assert isinstance(noise, Noise)
        if self._for[0] is not problem.limits.all or self._for[1] is not noise:
            self._choose_rows(noise)
            self._for = problem.limits.all, noise
        if not self._rows.size:
            return False
        if isinstance(found := self._along(plan, noise), Failure):
            self.no_room = found._replace(reason=f"no margins could be found: {found.reason}")
            return False
        margins = noise.quantile * found[0]
        if before is not None and (np.abs(margins - self._margins) <= _SETTLED * margins.max(axis=0) + 1e-9).all():
            return False
        self._plan, self._margins = plan.copy(), margins
        self._write(margins, self._leeway(*found))
        return True

    def _along(self, plan: Floats, noise: Noise) -> tuple[Floats, Floats] | Failure:
        """The rows' standard deviations, and their distances from their limits."""
        problem, horizon, linearization, rows = self._problem, self._problem.horizon, self._linearization, self._rows
        if (failure := linearization.update(plan, horizon.parameters)) is not None:
            return failure
        size = horizon.stage.state_size
        slopes = np.zeros((len(plan), 0, size)) if self._instant is None else self._instant(plan, horizon.parameters)
        if slopes is None:
            return Failure("singular")
        at_once = np.zeros((len(plan), rows.size if self._ends else 0, size))
        at_once[:, self._last[: self._ends]] = slopes[:, : self._ends]
        roots = noise.roots(problem.entering, problem.covariance)
        sources = Sources(*roots, len(problem.dae.states), self._samples, slopes[:, self._ends :], at_once)

        values, (lower, upper) = linearization.values()[1][:, : horizon.stage.row_size], problem.posed.declared
        distances = np.minimum(values - lower, upper - values)
        weights = np.zeros((len(plan), linearization.one))
        weights[:, linearization.residual_nodes], weights[:, horizon.stage.controls] = 2 * horizon.cost_scale, _LEAST
        weights[:, problem.absolute.rows] = 20 * horizon.cost_scale * horizon.penalty[:, problem.absolute.rows]
        firm = horizon.firm & ~problem.integer_rows
        weights[:, : firm.size] += _FROZEN * (firm & (distances < _AT_LIMIT))
        nodes = np.union1d(np.flatnonzero(weights.any(axis=0)), rows)
        places, wanted = (
            np.searchsorted(nodes, rows),
            np.append(np.arange(size), size + 1 + np.searchsorted(nodes, rows)),
        )
        cost = Quadratic(nodes, nodes, np.ascontiguousarray(weights[:, nodes]), convex=True)
        self._riccati.factor(cost)
        slopes = self._riccati.recorded[:, wanted]
        deviations = np.sqrt(variances(slopes, self._riccati.gain, sources, self._fed_back))
        margins = max(noise.quantile, 1.0) * deviations

        distances = np.where(
            self._sides[:, None], [values[:, rows] - lower[:, rows], upper[:, rows] - values[:, rows]], np.inf
        )
        nearness = (margins / np.maximum(distances.min(axis=0), margins + 1e-300)) ** _STEEPNESS * self._fed_back
        prices = horizon.cost_scale * (horizon.penalty[:, rows] / (margins + 1e-12) + 2 * horizon.stiffness[:, rows])
        defence = nearness * np.where(prices > 0, np.minimum(prices, _DEFENDED), _DEFENDED)
        if defence.max() > _LEAST:
            np.add.at(cost.values.T, places, defence.T)
            self._riccati.recur(cost)
            deviations = np.sqrt(variances(slopes, self._riccati.gain, sources, self._fed_back))
        return (deviations, distances.min(axis=0)) if np.isfinite(deviations).all() else Failure("not a number")

    def _leeway(self, deviations: Floats, distances: Floats) -> Floats:
        """A limit that is ridden gets passed now and then. The plant then has until the sample's end to come back."""
        edges = self._problem.grid.edges - self._problem.dead_times.shortest
        times = edges[:-1, None] + np.outer(np.diff(edges), self._times)
        stages = np.flatnonzero((edges[1:] > 1e-9) & (edges[:-1] < 1 - 1e-9))
        first, last = (
            own.repeat(np.diff(self._last, prepend=-1)) for own in (np.append(0, self._last[:-1] + 1), self._last)
        )
        reach = _LEEWAY * deviations[stages[-1], last]
        return (
            np.where(times > 0, np.maximum(1 - times, 0.0), 0.0)
            * reach
            * (distances[stages[0], first] < reach)
            * self._continuous
        )

    def _write(self, margins: Floats, leeway: Floats) -> None:
        problem, horizon, rows = self._problem, self._problem.horizon, self._rows
        declared, base = problem.posed.declared[:, :, rows], problem.base[:2, :, rows]
        base = np.where(base == declared, np.array([-np.inf, np.inf])[:, None, None], base)  # a terminal equality stays
        lower = np.maximum(declared[0] + (margins - leeway) * self._sides[0], base[0])
        upper = np.minimum(declared[1] - (margins - leeway) * self._sides[1], base[1])
        crossed, self.no_room = lower > upper, None
        if crossed.any():
            lower[crossed] = upper[crossed] = np.clip((lower + upper)[crossed] / 2, base[0][crossed], base[1][crossed])
            for stage, place in np.argwhere(crossed & ~horizon.soft[rows])[:1].tolist():
                self.no_room = Failure("the margins leave no room", stage, int(rows[place]))
        horizon.lower[:, rows], horizon.upper[:, rows] = lower, upper
        problem.posed = problem.posed._replace(margins=functools.partial(_by_name, self._named, margins[:, self._last]))


def _by_name(named: dict[Key, Rows], margins: Floats) -> dict[str, Floats]:
    return {key.name: column * own.scale for (key, own), column in zip(named.items(), margins.T, strict=True)}
