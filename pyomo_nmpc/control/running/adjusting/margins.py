"""A `BackOff` at work: each limit is tightened by z standard deviations of its row, along the latest plan.

A sample starts with the margins that the last one has found, and is solved again if its own plan needs others.

The feedback gain comes from a Riccati recursion on the controller's own cost. An input that the plan has at a limit
gives no feedback. A limit that is near is defended, as the controller would do: its row gets a large weight.

A scale follows its variable's nominal value, and so the zero of its unit. No weight here is a number in scaled units:
each is a multiple of the cost's curvature, or of the cost of the noise. Only the solvers' tolerances are scaled.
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
from pyomo_nmpc.solvers.linearized.spread import Sources, pulse_responses, reached, variances
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.qp.staged_qp import StagedQp
from pyomo_nmpc.solvers.staged import KEPT, Failure, Horizon
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.solvers.symbolic.tape import Tape
from pyomo_nmpc.status import Status
from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae

# Weights, as multiples of the cost's curvature in the same control or row.
_REGULARIZATION = 1e-6  # shares the feedback among controls that the cost cannot tell apart
_DEFENDED = 1e5  # of a hard limit that the plan rides
_FROZEN = 1e7  # of an input at its limit

_RANGE_COST = 1e-4  # of an input's whole range, as a share of the noise's cost; it bounds the gain of a weak input
_STEEPNESS = 16  # with which a row's weight falls, once its limit is further than its margin
_FELT = 1e-9  # the share of a row's full weight below which it does not change the gain
_SETTLED = 0.01  # the share by which the margins of the first two samples may be off
_LATER = 0.25  # and those of the later ones, when a sample starts
_SAME_PLAN = 1e-3  # the share of its range by which a control may change before the margins are found again
_SAME_START = 1e-2  # likewise, for a plan that is only prepared
_LEEWAY = 4.0  # standard deviations, by which a limit is wider at the start of the first sample
_NEGLIGIBLE = 1e-9  # a scaled margin or sensor noise that is far below the solvers' tolerance
_SAME_TIME = 1e-9  # in samples


class _Instant:
    """The slopes of some expressions in the state with which a stage ends, all algebraics following."""

    def __init__(self, problem: ControlProblem, expressions: list[ca.SX], length: int) -> None:
        dae = problem.dae
        tuned = TunedDae(continued(dae))
        point = take(tuned.stage.variables, tuned.place) * dae.scale
        values = dae.function([continued_expression(dae, column(expressions))])(point)
        self._linearization = StageLinearization(dataclasses.replace(tuned.stage, residuals=values), length)
        ends = take(problem.stage.interval.nodes[-1] / dae.scale, np.argsort(tuned.place))
        self._ends = Tape(problem.horizon.stage.arguments, ends, 0)
        self._size = problem.entering.scale.size

    def __call__(self, plan: Floats, parameters: Floats) -> Floats | None:
        linearization = self._linearization
        length = len(plan)
        if linearization.update(self._ends.rows(np.hstack([plan, parameters])), np.zeros((length, 0))) is not None:
            return None
        known = linearization.stage.state_size
        width = padded(max(known + 1, self._size))
        gain = np.zeros((length, 0, known + 1))
        start = np.vstack([np.eye(known, width), np.zeros(width)])
        slopes = linearization.forward(
            linearization.residual_nodes, gain, start, np.zeros((length, 0, width)), np.full(length, width), False
        )
        return slopes[:, :, : self._size]


class Margins:
    """For one horizon."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        horizon = problem.horizon
        edges = problem.grid.edges
        self._linearization = StageLinearization(horizon.stage, horizon.length)
        # However the plan is blocked, the controller moves at every sample.
        whole = np.abs(edges - np.round(edges)) < _SAME_TIME
        self._riccati = Riccati(Horizon(horizon.stage, ~whole[:-1] & horizon.held), self._linearization)
        self._samples = np.diff(np.floor(edges + _SAME_TIME))
        self._for: tuple[object, object] = (None, None)
        self._checked: Floats | None = None  # the plan along which the latest were found, in this sample
        self.in_force: Found | None = None
        self.latest: Found | None = None
        self._slopes = np.zeros((0, 0, 0))
        self.no_room: Failure | None = None

    def _choose_rows(self, noise: Noise) -> None:
        problem = self._problem
        dae = problem.dae
        horizon = problem.horizon
        limits = problem.limits.all
        named = {
            key: group
            for key, group in problem.posed.named().items()
            if not (group.as_sent and group.rows[0] < horizon.stage.size) and self._uncertain_sides(key).any()
        }
        self._named: dict[Key, Rows] = named
        groups = list(named.values())
        self._counts = counts = indices([group.rows.size for group in groups])
        self._last = np.cumsum(counts) - 1  # of each limit, the row at the stage's end
        self._first = self._last + 1 - counts
        self._rows = indices(np.concatenate([[], *(group.rows for group in groups)]))
        self._sides = (
            np.array([self._uncertain_sides(key) for key in named], bool).reshape(-1, 2).repeat(counts, axis=0).T
        )
        self._fed_back = np.array([not group.on_inputs for group in groups], bool).repeat(counts)
        self._continuous = np.array([group.continuous for group in groups], bool).repeat(counts)
        self._ranked = np.array([key in limits and bool(limits[key].rank) for key in named], bool).repeat(counts)
        times = [
            np.ones(group.rows.size) if group.nodes is None else problem.rows.times[group.nodes] for group in groups
        ]
        self._times = np.concatenate([[], *times])  # of each row, within its stage
        ends = [
            (limits[key].expression if key in limits else dae.expression(key.name)) / group.scale
            for key, group in named.items()
        ]
        sensors = [
            (measured := dae.expression(name)) / max(std, _NEGLIGIBLE * expression_scale(dae, measured))
            for name, std in noise.sensors.items()
        ]
        self._ends = len(ends) if noise.option.process_noise else 0
        expressions = ends[: self._ends] + sensors
        self._instant = _Instant(problem, expressions, horizon.length) if expressions and named else None

    def _uncertain_sides(self, key: Key) -> Flags:
        """A model's own bound of 0, and that of 1 on a fraction, say what is possible, and not what is allowed."""
        dae = self._problem.dae
        limit = self._problem.limits.all.get(key)
        sides = np.zeros(2, dtype=bool)
        if limit is not None:
            sides = np.isfinite([limit.lower, limit.upper]) | np.isin([0, 1], [side for side, _ in limit.schedules])
        if key == Key(BOUND, key.name) and (i := dae.position.get(key.name)) is not None:
            lower = dae.lower[i]
            upper = dae.upper[i]
            sides |= [lower not in (0, -np.inf), upper not in (0, np.inf) and (lower, upper) != (0, 1)]
        return sides

    def impose(self, found: Found | None) -> None:
        """Write margins that were found before, if they are for these rows. Each keeps its place in the horizon."""
        problem = self._problem
        noise = problem.uncertainty
        length = problem.horizon.length
        assert isinstance(noise, Noise)
        if self._for[0] is not problem.limits.all or self._for[1] is not noise:
            self._choose_rows(noise)
            self._for = problem.limits.all, noise
        self._noise = noise
        self._checked = self.no_room = self.in_force = self.latest = None
        if found is not None and np.array_equal(found.rows, self._rows) and len(found.margins) >= length:
            self._write(Found(found.rows, found.margins[:length], found.leeway[:length]))

    def revise(self, plan: Floats, prepared: StagedQp | None = None, *, exactly: bool) -> bool:
        """Find the margins along this plan, and if those in force will not do for it, write them and return True.

        The first two samples matter most. Unless they must be right `exactly`, only those near their limits count.
        The QP that has `prepared` the plan lends its linearization, if it has converged.
        """
        problem = self._problem
        first = slice(np.searchsorted(problem.grid.edges, problem.dead_times.shortest + 2))
        is_new_sample = self._checked is None
        planned = plan[first, problem.horizon.stage.controls]
        if not self._rows.size or self._is_checked(planned, first, _SAME_PLAN if exactly else _SAME_START):
            return False
        if prepared is not None and np.abs(plan - prepared.linearization.plan).max() < KEPT:
            found = self._along(plan, prepared.linearization, prepared.values())
        else:
            failure = self._linearization.update(plan, problem.horizon.parameters)
            found = failure or self._along(plan, self._linearization, self._linearization.values()[1])
        if isinstance(found, Failure):
            self.no_room = found._replace(detail=f"no margins could be found: {found.reason}")
            return False
        deviations, distances = found
        margins = self._noise.quantile * deviations
        self._checked = plan.copy()
        self.latest = Found(self._rows, margins, self._leeway(deviations, distances))
        if self.in_force is not None:
            larger = np.maximum(margins, self.in_force.margins)
            allowed = np.full(margins.shape, _LATER if is_new_sample else 1.0)
            allowed[first] = _SETTLED
            differ = np.abs(margins - self.in_force.margins) > allowed * larger + _NEGLIGIBLE
            if not (differ & (exactly | (distances < 2 * larger))).any():
                return False
        self._write(self.latest)
        return True

    def hold_for(self, controls: Floats) -> bool:
        """Whether the first controls have all but stayed since the last check, so that feedback needs no other."""
        return self._is_checked(controls, slice(1), _SAME_START)

    def _is_checked(self, planned: Floats, stages: slice, share: float) -> bool:
        """Whether these stages' controls are those of the last check, to within this share of any range."""
        if self._checked is None:
            return False
        controls = self._problem.horizon.stage.controls
        lower, upper = self._problem.posed.declared[:, stages, controls]
        ranges = np.where(upper - lower < np.inf, upper - lower, 0.0)
        return bool((np.abs(planned - self._checked[stages, controls]) < KEPT + share * ranges).all())

    def _sources(self, plan: Floats) -> Sources | None:
        problem = self._problem
        size = problem.horizon.stage.state_size
        slopes = np.zeros((len(plan), 0, size))
        if self._instant is not None:
            if (found := self._instant(plan, problem.horizon.parameters)) is None:
                return None
            slopes = found
        at_once = np.zeros((len(plan), self._rows.size if self._ends else 0, size))
        at_once[:, self._last[: self._ends]] = slopes[:, : self._ends]
        roots = self._noise.roots(problem.entering, problem.covariance)
        return Sources(*roots, len(problem.dae.states), self._samples, slopes[:, self._ends :], at_once)

    def _along(
        self, plan: Floats, linearization: StageLinearization, values: Floats
    ) -> tuple[Floats, Floats] | Failure:
        """The rows' standard deviations, and their distances from their limits."""
        problem = self._problem
        stage = problem.horizon.stage
        size = stage.state_size
        if (sources := self._sources(plan)) is None:
            return Failure(Status.SINGULAR)
        lower, upper = problem.posed.declared
        firm = np.flatnonzero(problem.horizon.firm & ~problem.integer_rows)
        at_limit = np.minimum(values[:, firm] - lower[:, firm], upper[:, firm] - values[:, firm]) < KEPT
        firm = firm[at_limit.any(axis=0)]
        at_limit = at_limit[:, at_limit.any(axis=0)]

        # The slopes of these nodes are recorded, and each array of places says where its nodes stand among them.
        priced = indices(problem.stage.absolute.rows)
        parts = (
            stage.exit,
            self._rows,
            [linearization.one],
            linearization.residual_nodes,
            priced,
            indices(stage.controls),
        )
        record = np.concatenate([*parts, firm])
        exits, limited, constant, squared, absolute, controls, frozen = np.split(
            np.arange(record.size), np.cumsum([len(part) for part in parts])
        )
        if self._slopes.shape[1] != record.size:
            self._slopes = aligned(len(plan), record.size, padded(stage.controls.stop + 1))
        self._riccati.slopes(linearization, record, self._slopes)
        slopes: np.ndarray = self._slopes[:, : size + limited.size].astype(np.float32)  # ample, and twice as fast
        fed_back = self._fed_back & reached(slopes, sources)
        influence = pulse_responses(self._slopes, size, controls.size) ** 2  # [node, control]

        weights = np.zeros((len(plan), record.size))
        weights[:, squared] = 2.0
        # A price p on an absolute value has the curvature p^2 / cost where the term costs that much.
        prices = problem.horizon.penalty[:, priced]
        noise_cost = self._noise_cost(sources, squared, absolute, prices)
        weights[:, absolute] = prices**2 / noise_cost
        curvature = weights.max(axis=0) @ influence  # in each control
        ranges = (upper - lower)[:, stage.controls]
        weights[:, controls] = _REGULARIZATION * curvature + _RANGE_COST * _ratio(noise_cost, ranges**2)

        def deviations_with(weighted: Indices, curvature: Floats) -> Floats:
            weights[:, frozen] = _FROZEN * at_limit * _curvature_in(influence[frozen], curvature)
            count = np.arange(weighted.size)
            cost = Quadratic(count, count, weights.take(weighted, axis=1), convex=True)
            self._riccati.factor_from(cost, self._slopes, np.concatenate([exits, constant, weighted]))
            return np.sqrt(variances(slopes, self._riccati.gain, sources, fed_back))

        weighted = np.concatenate([squared, absolute, controls, frozen])
        deviations = deviations_with(weighted, curvature)
        distances = self._distances(values)
        margins = max(self._noise.quantile, 1.0) * deviations
        weights[:, limited] = self._defence(margins * fed_back, distances, _curvature_in(influence[limited], curvature))
        if (near := limited[weights[:, limited].any(axis=0)]).size:
            curvature = curvature + weights[:, near].max(axis=0) @ influence[near]
            # Using up an input's room costs as much as using up a margin that is still ahead, or the defence would need
            # more than there is.
            price = np.maximum.accumulate((weights[:, limited] * margins**2).max(axis=1)[::-1])[::-1, None]
            planned = values[:, stage.controls]
            room = np.minimum(planned - lower[:, stage.controls], upper[:, stage.controls] - planned)
            weights[:, controls] += np.minimum(price / np.maximum(room, _NEGLIGIBLE) ** 2, _FROZEN * curvature)
            deviations = deviations_with(np.append(weighted, near), curvature)
        return (deviations, distances) if np.isfinite(deviations).all() else Failure(Status.NOT_A_NUMBER)

    def _noise_cost(self, sources: Sources, squared: Indices, absolute: Indices, prices: Floats) -> float:
        """What one stage's errors add to the cost. If that is nothing, any unit of cost will do."""
        errors = np.hstack([sources.error, sources.process])
        squares = (self._slopes[:, squared, : len(errors)] @ errors) ** 2
        sizes = np.linalg.norm(self._slopes[:, absolute, : len(errors)] @ errors, axis=2)
        return float((squares.sum(axis=(1, 2)) + (prices * sizes).sum(axis=1)).max()) or 1.0

    def _defence(self, margins: Floats, distances: Floats, curvatures: Floats) -> Floats:
        """The weights [stage, row] of the limits that are near. `curvatures` are the cost's, in each row."""
        horizon = self._problem.horizon
        margins = np.where(margins > _NEGLIGIBLE, margins, 0.0)
        nearness = _ratio(margins, np.maximum(distances, margins)) ** _STEEPNESS
        soft = _ratio(horizon.penalty[:, self._rows], margins) + 2 * horizon.stiffness[:, self._rows]
        soft[:, self._ranked] = 0.0  # their prices only put them in order
        # Using up any hard limit's margin has one price, which is far above what it costs to move the nearest that far.
        widest = np.maximum.reduceat(margins.max(axis=0), self._first)
        costs = curvatures[self._last] * widest**2
        shares = np.maximum.reduceat(nearness.max(axis=0), self._first) * (costs > 0)
        if shares.any():
            typical = np.exp(np.average(np.log(costs[shares > 0]), weights=shares[shares > 0]))
        else:  # an economic cost has no curvature here
            typical = (soft * margins**2).max() or 1.0
        hard = _DEFENDED * _ratio(typical, widest**2).repeat(self._counts)
        defence: Floats = nearness * np.where(soft > 0, np.minimum(soft, hard), hard)
        return defence * (defence.max(axis=0) > _FELT * hard)

    def _distances(self, values: Floats) -> Floats:
        """Of the rows, from the nearer of their uncertain limits."""
        lower, upper = self._problem.posed.declared[:, :, self._rows]
        planned = values[:, self._rows]
        return np.where(self._sides[:, None], [planned - lower, upper - planned], np.inf).min(axis=0)

    def _leeway(self, deviations: Floats, distances: Floats) -> Floats:
        """A limit that is ridden gets passed now and then. The plant then has until the sample's end to come back."""
        edges = self._problem.grid.edges - self._problem.dead_times.shortest
        times = edges[:-1, None] + np.outer(np.diff(edges), self._times)
        stages = np.flatnonzero((edges[1:] > _SAME_TIME) & (edges[:-1] < 1 - _SAME_TIME))
        reach = _LEEWAY * deviations[stages[-1], self._last]
        reach = (reach * (distances[stages[0], self._first] < reach)).repeat(self._counts)
        return np.where(times > 0, np.maximum(1 - times, 0.0), 0.0) * reach * self._continuous

    def _write(self, found: Found) -> None:
        problem = self._problem
        horizon = problem.horizon
        rows, margins, leeway = self.in_force = found
        declared = problem.posed.declared[:, :, rows]
        base = problem.base[:2, :, rows]
        base = np.where(base == declared, np.array([-np.inf, np.inf])[:, None, None], base)  # a terminal equality stays
        lower = np.maximum(declared[0] + (margins - leeway) * self._sides[0], base[0])
        upper = np.minimum(declared[1] - (margins - leeway) * self._sides[1], base[1])
        crossed = lower > upper
        self.no_room = None
        if crossed.any():
            lower[crossed] = upper[crossed] = np.clip((lower + upper)[crossed] / 2, base[0][crossed], base[1][crossed])
            for stage, place in np.argwhere(crossed & ~horizon.soft[rows])[:1].tolist():
                self.no_room = Failure(Status.INFEASIBLE, "the margins leave no room", stage, int(rows[place]))
        horizon.lower[:, rows] = lower
        horizon.upper[:, rows] = upper
        problem.posed = problem.posed._replace(margins=functools.partial(_by_name, self._named, margins[:, self._last]))


def _ratio(above: Floats | float, below: Floats) -> Floats:
    """With 0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)


def _curvature_in(influence: Floats, curvature: Floats) -> Floats:
    """The cost's, in nodes that the controls move in the cheapest way. Controls that cost nothing are left out."""
    return _ratio(1.0, influence @ _ratio(1.0, curvature))


def _by_name(named: dict[Key, Rows], margins: Floats) -> dict[str, Floats]:
    return {key.name: margin * group.scale for (key, group), margin in zip(named.items(), margins.T, strict=True)}
