"""A `BackOff` at work: each limit is tightened by z standard deviations of its row, along the latest plan.

A sample starts with the margins that the last one has found, and is solved again if its own plan needs others.

The feedback gain comes from a Riccati recursion on the controller's own cost. An input that the plan has at a limit
gives no feedback. A limit that is near is defended, as the controller would do: its row gets a large weight.
"""

import dataclasses
import functools

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.control.formulation.limits.limit import BOUND, Key
from pyomo_nmpc.control.formulation.limits.rows import Rows
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.uncertainty.noise import Found, Noise
from pyomo_nmpc.model.domain_edges import continued, continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.solvers.kernels.compilation.simd import aligned, padded
from pyomo_nmpc.solvers.linearized.spread import Sources, reached, variances
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.qp.staged_qp import StagedQp
from pyomo_nmpc.solvers.staged import Failure, Horizon
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.solvers.symbolic.tape import Tape
from pyomo_nmpc.status import Status
from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae

_LEAST, _FELT, _DEFENDED, _FROZEN = 1e-4, 1e-2, 1e7, 1e10  # curvatures, in units of the scaled cost
_STEEPNESS = 16  # with which a row's weight falls, once its limit is further than its margin
_AT_LIMIT, _SAME_PLAN, _SAME_START, _SHORT_STEP = 1e-6, 1e-3, 0.01, 0.05  # scaled
_SETTLED, _LATER = 0.01, 0.25  # shares by which margins may be off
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
        ends = take(problem.stage.interval.nodes[-1] / dae.scale, np.argsort(tuned.place))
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
        self._checked: Floats | None = None  # the plan along which the latest were found, in this sample
        self.in_force: Found | None = None
        self.latest: Found | None = None
        self._slopes = np.zeros((0, 0, 0))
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

    def impose(self, found: Found | None) -> None:
        """Write margins that were found before, if they are for these rows. Each keeps its place in the horizon."""
        problem, noise = self._problem, self._problem.uncertainty
        assert isinstance(noise, Noise)
        if self._for[0] is not problem.limits.all or self._for[1] is not noise:
            self._choose_rows(noise)
            self._for = problem.limits.all, noise
        self._noise, self._checked, self.no_room, self.in_force, self.latest = noise, None, None, None, None
        if (
            found is not None
            and np.array_equal(found.rows, self._rows)
            and len(found.margins) >= problem.horizon.length
        ):
            self._write(Found(found.rows, *(own[: problem.horizon.length] for own in found[1:])))

    def revise(self, plan: Floats, prepared: StagedQp | None = None, *, exactly: bool) -> bool:
        """Find the margins along this plan, and if those in force will not do for it, write them and return True.

        The first two samples matter most. Unless they must be right `exactly`, only those near their limits count.
        The QP that has `prepared` the plan lends its linearization, if its step is short.
        """
        edges, moving = self._problem.grid.edges, slice(self._problem.horizon.stage.state_size, None)
        first = slice(np.searchsorted(edges, self._problem.dead_times.shortest + 2))
        change = np.inf if self._checked is None else np.abs(plan - self._checked)[first, moving].max()
        if change < (_SAME_PLAN if exactly else _SAME_START) or not self._rows.size:
            return False
        step = np.full(plan.shape, np.inf) if prepared is None else np.abs(plan - prepared.linearization.plan)
        if prepared is not None and step[first].max() < _SAME_START and step.max() < _SHORT_STEP:
            found = self._along(plan, prepared.linearization, prepared.values())
        else:
            own = self._linearization
            found = own.update(plan, self._problem.horizon.parameters) or self._along(plan, own, own.values()[1])
        if isinstance(found, Failure):
            self.no_room = found._replace(detail=f"no margins could be found: {found.reason}")
            return False
        margins, self._checked = self._noise.quantile * found[0], plan.copy()
        self.latest = Found(self._rows, margins, self._leeway(*found))
        if self.in_force is not None:
            larger, allowed = (
                np.maximum(margins, self.in_force.margins),
                np.full(margins.shape, _LATER if np.isinf(change) else 1.0),
            )
            allowed[first] = _SETTLED
            differ = np.abs(margins - self.in_force.margins) > allowed * larger + 1e-9
            if not (differ & (exactly | (found[1] < 2 * larger))).any():
                return False
        self._write(self.latest)
        return True

    def _along(
        self, plan: Floats, linearization: StageLinearization, values: Floats
    ) -> tuple[Floats, Floats] | Failure:
        """The rows' standard deviations, and their distances from their limits."""
        problem, horizon, noise, rows = self._problem, self._problem.horizon, self._noise, self._rows
        size = horizon.stage.state_size
        slopes = np.zeros((len(plan), 0, size)) if self._instant is None else self._instant(plan, horizon.parameters)
        if slopes is None:
            return Failure(Status.SINGULAR)
        at_once = np.zeros((len(plan), rows.size if self._ends else 0, size))
        at_once[:, self._last[: self._ends]] = slopes[:, : self._ends]
        roots = noise.roots(problem.entering, problem.covariance)
        sources = Sources(*roots, len(problem.dae.states), self._samples, slopes[:, self._ends :], at_once)

        lower, upper = problem.posed.declared
        firm = np.flatnonzero(horizon.firm & ~problem.integer_rows)
        frozen = np.minimum(values[:, firm] - lower[:, firm], upper[:, firm] - values[:, firm]) < _AT_LIMIT
        firm, frozen = firm[frozen.any(axis=0)], frozen[:, frozen.any(axis=0)]
        weighted: list[tuple[Indices, Floats | float]] = [
            (linearization.residual_nodes, 2 * horizon.cost_scale),
            (indices(horizon.stage.controls), _LEAST),
            (
                indices(problem.stage.absolute.rows),
                20 * horizon.cost_scale * horizon.penalty[:, problem.stage.absolute.rows],
            ),
            (firm, _FROZEN * frozen),
        ]
        record = np.concatenate([horizon.stage.exit, rows, [linearization.one], *(nodes for nodes, _ in weighted)])
        if self._slopes.shape[1] != record.size:
            self._slopes = aligned(len(plan), record.size, padded(horizon.stage.controls.stop + 1))
        self._riccati.slopes(linearization, record, self._slopes)
        places = np.append(np.arange(size), np.arange(size + rows.size, record.size))
        weights = np.hstack([np.broadcast_to(own, (len(plan), nodes.size)) for nodes, own in weighted])
        slopes = self._slopes[:, : size + rows.size].astype(np.float32)  # which is ample, and twice as fast

        fed_back = self._fed_back & reached(slopes, sources)

        def deviations_with(weights: Floats, places: Indices) -> Floats:
            count = np.arange(weights.shape[1])
            self._riccati.factor_from(Quadratic(count, count, weights, convex=True), self._slopes, places)
            return np.sqrt(variances(slopes, self._riccati.gain, sources, fed_back))

        deviations, distances = deviations_with(weights, places), self._distances(values)
        margins = max(noise.quantile, 1.0) * deviations
        nearness = (margins / np.maximum(distances, margins + 1e-300)) ** _STEEPNESS * fed_back
        prices = horizon.cost_scale * (horizon.penalty[:, rows] / (margins + 1e-12) + 2 * horizon.stiffness[:, rows])
        defence = nearness * np.where(prices > 0, np.minimum(prices, _DEFENDED), _DEFENDED)
        if (near := np.flatnonzero(defence.max(axis=0) > _FELT)).size:
            # Using up an input's room costs as much as using up a margin, or the defence would need more than there is.
            own, first = horizon.stage.controls, linearization.residual_nodes.size
            room = np.minimum(values[:, own] - lower[:, own], upper[:, own] - values[:, own])
            weights[:, first : first + room.shape[1]] += (defence * margins**2).max() / np.maximum(room, 1e-3) ** 2
            deviations = deviations_with(np.hstack([weights, defence[:, near]]), np.append(places, size + near))
        return (deviations, distances) if np.isfinite(deviations).all() else Failure(Status.NOT_A_NUMBER)

    def _distances(self, values: Floats) -> Floats:
        """Of the rows, from the nearer of their uncertain limits."""
        (lower, upper), own = self._problem.posed.declared[:, :, self._rows], values[:, self._rows]
        return np.where(self._sides[:, None], [own - lower, upper - own], np.inf).min(axis=0)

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

    def _write(self, found: Found) -> None:
        problem, horizon, (rows, margins, leeway), self.in_force = self._problem, self._problem.horizon, found, found
        declared, base = problem.posed.declared[:, :, rows], problem.base[:2, :, rows]
        base = np.where(base == declared, np.array([-np.inf, np.inf])[:, None, None], base)  # a terminal equality stays
        lower = np.maximum(declared[0] + (margins - leeway) * self._sides[0], base[0])
        upper = np.minimum(declared[1] - (margins - leeway) * self._sides[1], base[1])
        crossed, self.no_room = lower > upper, None
        if crossed.any():
            lower[crossed] = upper[crossed] = np.clip((lower + upper)[crossed] / 2, base[0][crossed], base[1][crossed])
            for stage, place in np.argwhere(crossed & ~horizon.soft[rows])[:1].tolist():
                self.no_room = Failure(Status.INFEASIBLE, "the margins leave no room", stage, int(rows[place]))
        horizon.lower[:, rows], horizon.upper[:, rows] = lower, upper
        problem.posed = problem.posed._replace(margins=functools.partial(_by_name, self._named, margins[:, self._last]))


def _by_name(named: dict[Key, Rows], margins: Floats) -> dict[str, Floats]:
    return {key.name: column * own.scale for (key, own), column in zip(named.items(), margins.T, strict=True)}
