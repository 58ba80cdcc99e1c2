"""The samples of a moving window, and the model linearized along them."""

import contextlib
import copy
import functools
import itertools
import math
from typing import Any

import numpy as np

from mhe import losses
from mhe.filters import square_root
from mhe.filters.span import Piece
from mhe.formulation.domain import OVERSHOOT
from mhe.formulation.problem import EstimationProblem
from mhe.formulation.transition import Transition
from mhe.window import smoother
from mhe.window.smoother import Affine, Belief, Sample
from mhe.window.stages import WindowStages
from pyomo_nmpc import SolveError, Status
from pyomo_nmpc.toolkit.basics import Floats, indices
from pyomo_nmpc.toolkit.optimization import Failure, NewtonOptions, Shooter, StageLinearization, padded, solve_stages
from pyomo_nmpc.toolkit.simulation import Integrator

_NEWTON = NewtonOptions(
    tolerance=1e-3,  # a step so short that the linearization is right to its square
    max_iterations=25,
)
# A full step overshoots an exponential by more than all later ones can take back.
_CAUTIOUS_NEWTON = _NEWTON._replace(max_step=0.15)
_TOLERANCE = 1e-8  # scaled, of the limits
_BRIDGE_REACH = 1e-5  # scaled: how far the start of a bridged interval may move before it is integrated again


class Window:
    """`samples` ends with the window, of at most `length`; older ones stay as linear models, for late values.

    The arrival cost is the prior of the window's first sample. It follows from the samples before that one
    alone, by a Kalman filter on the last linearization that each had, so no measurement counts twice.

    The stages' mesh is fixed, and would step over a pulse. An interval that has one is *bridged*: the integrator's
    result and its slopes take the place of the stage's, and follow the estimate of its start.
    """

    def __init__(self, problem: EstimationProblem, stages: WindowStages, length: int) -> None:
        self._problem = problem
        self._stages = stages
        self.length = length
        self._linearization = StageLinearization(stages.open, length)
        self._shooter = Shooter(self._linearization)
        self._nodes = np.arange(self._linearization.one)
        self._no_gain = np.zeros((length, stages.size, stages.size + 1))
        self._limits = stages.limits()
        self._not_rates = ~np.isin(stages.origin, indices(problem.dae.layout.rates))
        self._sound = problem.prior  # the last start whose interval could be solved
        self.samples: list[Sample] = []
        self.prediction = np.zeros(0)  # the newest row before its measurement
        self._transition = Transition(problem) if problem.sampled.stops else None

    @functools.cached_property
    def _integrate(self) -> Integrator:
        return Integrator(self._problem.sampled.dae, np.array([self._problem.sample_time]), 1e-6)

    @property
    def active(self) -> list[Sample]:
        """The window. It does not reach back across an interval that could not be integrated."""
        recent = self.samples[-self.length :]
        return recent[max((k for k, sample in enumerate(recent) if not sample.integrated), default=0) :]

    @property
    def steps(self) -> list[int]:
        """The places of the samples at which a step ends."""
        return [k for k, sample in enumerate(self.samples) if not sample.between]

    def forget_before(self, steps: int) -> None:
        """Keep so many steps, and the window."""
        if len(ends := self.steps) > steps:
            del self.samples[: max(min(ends[-steps], len(self.samples) - self.length - 1), 0)]

    @property
    def staged(self) -> list[Sample]:
        """One sample per stage: the first also fills the stages that the window has not grown into."""
        active = self.active
        return active[:1] * (self.length - len(active)) + active

    def memory(self) -> dict[str, Any]:
        return {"samples": self.samples, "sound": self._sound}

    def recall(self, memory: dict[str, Any]) -> None:
        self.samples = memory["samples"]
        self._sound = memory["sound"]

    def extend(self, point: Floats, known: dict[str, float], piece: Piece, deadline: float) -> str:
        """Add the sample after the estimate `point`, or the first, and linearize. Returns any trouble."""
        problem = self._problem
        first = not self.samples
        start = piece.begin(problem.with_known(point, known))
        nothing = np.zeros(problem.noise.size)
        trouble = ""
        end = start.copy() if first else piece.end(problem.sampled.at_rest(start, piece.share))
        noise = np.zeros((problem.unknowns.size, 0))
        sample = Sample(noise, nothing * np.nan, nothing, nothing > 0, integrated=not first, share=piece.share)
        self.follow_bridges(deadline)
        self.samples.append(sample)
        try:
            self._predict(sample, start, end, deadline)
            if not first:
                square_root.check_size(self.prediction, self.samples[-2].posterior.root)
                sample.noise = problem.process_root(
                    start, self._stages.point(self.prediction, sample.given), share=piece.share
                )
            self._sound = start
        except SolveError as error:
            place = self._hold(sample, point, end, deadline)
            trouble = f"the prediction failed, so the window starts anew from {place}: {error}"
        if first:
            sample.prior = Belief(point[problem.unknowns], problem.prior_root)
        if not sample.integrated:
            here = sample.row[self._stages.unknowns] * self._stages.scale
            sample.motion = Affine(point[problem.unknowns], here, np.eye(here.size))
        self._read_slopes()
        return "" if first else trouble

    def _predict(self, sample: Sample, start: Floats, end: Floats, deadline: float = math.inf) -> None:
        """Solve the newest stage from rest, or failing that from where the integrator ends."""
        stages = self._stages
        given = self._problem.dae.layout.given
        sample.held = start[given]
        sample.given = end[given]
        sample.bridged = self._problem.sampled.is_cut(start, sample.share)
        if sample.bridged and sample.integrated:
            end = self._bridge(sample, start, deadline)
        sample.row = stages.resting_row(start, start, end)
        if (failure := self._newton(sample, _NEWTON)) is not None and not sample.bridged:
            reached = self._integrate(start, deadline=deadline, stretch=sample.share)[-1]
            sample.row = stages.resting_row(start, reached, reached if sample.integrated else end)
            failure = self._newton(sample, _CAUTIOUS_NEWTON)
        if failure is not None:
            at = "" if failure.equation is None else f" at '{stages.equation_names[failure.equation]}'"
            raise SolveError(f"The discretized equations have no solution: {failure.reason}{at}.")
        self._problem.domain.check(stages.point(self.prediction, sample.given), OVERSHOOT)

    def _bridge(self, sample: Sample, start: Floats, deadline: float) -> Floats:
        """Give the sample its motion from this point, and return the point at its end."""
        assert self._transition is not None
        unknowns = self._problem.unknowns
        end, slopes = self._transition(start, np.eye(unknowns.size), sample.share, deadline)
        sample.motion = Affine(start[unknowns], end[unknowns], slopes)
        return end

    def follow_bridges(self, deadline: float) -> bool:
        """Integrate the bridged intervals from the present rows; True if none had to be."""
        stages = self._stages
        done = True
        for before, sample in itertools.pairwise(self.active if self._transition else ()):
            if sample.bridged:
                moved = before.row[stages.unknowns] - sample.motion.at / stages.scale
                if np.abs(moved).max() > _BRIDGE_REACH:
                    with contextlib.suppress(SolveError):  # the last motion stays
                        self._bridge(sample, stages.point(before.row, sample.held), deadline)
                        done = False
        return done

    def cut(self) -> None:
        """Let the window start at the newest sample. Those before it still count, through its prior."""
        self.samples[-1].integrated = False
        self.relinearize()

    def restart(self, point: Floats, root: Floats) -> None:
        """Let the window start at the newest sample, with this prior and nothing of the samples before."""
        sample = self.samples[-1]
        mean = point[self._problem.unknowns]
        sample.row = self.prediction = self._stages.with_point(sample.row, point)
        sample.given = point[self._problem.dae.layout.given]
        sample.noise = root
        sample.prior = Belief(mean, root)
        sample.motion = Affine(mean, mean, np.zeros((mean.size, mean.size)))
        self.cut()

    def _hold(self, sample: Sample, point: Floats, now: Floats, deadline: float) -> str:
        """Make the newest sample the window's first, and say where: at the latest point that the model can go on from.

        If the last estimate is none, it is given up, and the prior's uncertainty comes back.
        """
        problem = self._problem
        clock = self._problem.dae.layout.clock
        choices = [(point, point), (self._sound, self._sound), (problem.dae.nominal, problem.dae.nominal)]
        sample.integrated = False
        sample.noise = problem.process_root(share=sample.share)
        for start, place in choices if len(self.samples) > 1 else [(problem.dae.nominal, now)]:
            end = place.copy()
            end[clock] = now[clock]
            end[problem.sampled.remembered] = now[problem.sampled.remembered]
            with contextlib.suppress(SolveError):
                self._predict(sample, start, end, deadline if place is point else math.inf)
                self._sound = start
                if place is point:
                    return "the last estimate"
                sample.noise = np.hstack([sample.noise, problem.prior_root])
                return "an earlier estimate"
        self.samples.pop()
        raise SolveError(
            "The discretized model has no solution over one sample, neither from the prior nor from its nominal "
            "values. Check those, give the transcription more elements, or shorten sample_time."
        )

    def _newton(self, sample: Sample, options: NewtonOptions) -> Failure | None:
        """Solve the equations of the newest row, and leave the whole window linearized."""
        result = solve_stages(functools.partial(self._step_at, sample), sample.row, options, self._sizes_at)
        if result.failure is None:
            self.prediction = result.point
        return result.failure

    def _step_at(self, sample: Sample, row: Floats) -> Floats | Failure:
        """Newton's step for the newest sample at this row, which gets the values of any integration."""
        sample.row = row.copy()
        failure = self._update()
        row[:] = sample.row
        if failure is not None:
            return failure
        stages = self._stages
        moves = np.zeros((self.length, stages.size, 1))
        if sample.integrated and not sample.bridged:
            end = (row + self._sweep(moves)[-1, : row.size, 0])[stages.end]
            moves[-1, :, 0] = end - row[stages.unknowns]
        return self._sweep(moves)[-1, : row.size, 0]

    def _sizes_at(self, row: Floats) -> Floats:
        """Rates follow the states, so their steps are neither tested nor cut."""
        return np.where(self._not_rates, np.maximum(1, np.abs(row)), np.inf)

    def _update(self) -> Failure | None:
        """Integrate if the intervals are shot, and linearize."""
        staged = self.staged
        integration = self._stages.open.integration
        known = np.array([sample.known for sample in staged])
        plan = self._shooter.complete(np.array([sample.row for sample in staged]), known)
        if isinstance(plan, Failure):
            return plan
        self._plan = plan
        for sample, row in zip(staged, plan, strict=True):
            sample.row = row.copy()
        return self._linearization.update(plan, known, integration.equations if integration else None)

    def _sweep(self, moves: Floats) -> Floats:
        """The nodes [stage, node, case] when the samples' unknowns take the scaled steps `moves`, likewise."""
        width = padded(count := moves.shape[2])
        state = np.zeros((moves.shape[1] + 1, width))
        feed = np.zeros((*moves.shape[:2], width))
        state[-1, :count] = 1.0
        feed[:, :, :count] = moves
        return self._linearization.forward(self._nodes, self._no_gain, state, feed, np.full(self.length, width))[
            ..., :count
        ]

    def _read_slopes(self) -> None:
        """The start and the sample are independent in the open stage, so one set of directions serves both."""
        stages = self._stages
        size = self._stages.size
        scale = self._stages.scale
        active = self.active
        state = np.eye(size + 1, padded(size + 1))
        feed = np.tile(state[:size], (self.length, 1, 1))
        widths = indices([state.shape[1]] * self.length)
        record = np.append(stages.end, self._linearization.residual_nodes)
        nodes = self._linearization.forward(record, self._no_gain, state, feed, widths, False)
        for sample, stage_nodes in zip(active, nodes[-len(active) :], strict=True):
            row = sample.row
            slopes = stage_nodes[:, :size] / scale
            constants = stage_nodes[:, size]
            sample.sensors = Affine(row[stages.unknowns] * scale, constants[size:].copy(), slopes[size:])
            if sample.integrated and not sample.bridged:
                end = (row[stages.end] + constants[:size]) * scale
                sample.motion = Affine(row[:size] * scale, end, scale[:, None] * slopes[:size])

    def relinearize(self) -> None:
        """At the present rows; if that fails, the last linear models stay."""
        if self._update() is None:
            self._read_slopes()

    def filter(self, count: int = 0) -> None:
        """Run the Kalman filter through the window, or through the last `count` samples if those are more."""
        first = len(self.samples) - max(count, len(self.active))
        if first > 0:
            self.samples[first].predict(self.samples[first - 1].posterior)
        smoother.run_filter(self._problem, self.samples[first:])

    def free_step(self) -> tuple[Floats, bool]:
        """The rows after the Gauss-Newton step that ignores all limits, and whether it keeps them anyway."""
        rows, inside = self._free_steps(self.active, np.zeros((1, self._problem.noise.size)))
        return rows[0], inside

    def keeps_limits(self, readings: Floats) -> bool:
        """Whether that step would, for each row as the newest sample's readings. All rows have the same gaps."""
        newest = copy.copy(self.samples[-1])
        absent = np.isnan(readings[0])
        newest.readings = readings[0]
        newest.weights = 1.0 - absent
        newest.correct(self._problem)
        return self._free_steps([*self.active[:-1], newest], np.nan_to_num(readings - readings[0]))[1]

    def _free_steps(self, active: list[Sample], changes: Floats) -> tuple[Floats, bool]:
        stages = self._stages
        first = self.length - len(active)
        moves = np.zeros((self.length, stages.size, len(changes)))
        means = smoother.smoothed_means(self._problem, active, changes)
        moves[first:] = means / stages.scale[:, None] - self._plan[first:, stages.unknowns, None]
        values = self._sweep(moves)[first:, : stages.open.row_size].transpose(2, 0, 1).copy()
        values[:, :, : stages.open.size] += self._plan[first:]
        inside = (values >= self._limits[0] - _TOLERANCE) & (values <= self._limits[1] + _TOLERANCE)
        inside[:, [not sample.limited for sample in active]] = True
        return values[:, :, : stages.open.size], bool(inside.all())

    def accept(self, rows: Floats) -> Failure | None:
        """Take a solution's rows, or say why not. The first interval only fills its stage, so its start stays."""
        active = self.active
        size = self._stages.size
        dae = self._problem.dae
        if not np.isfinite(dae.equations(point := self._stages.point(rows[-1], active[-1].given))).all():
            return Failure(Status.OUTSIDE_DOMAIN, f"the step leaves the equations' domain: {dae.worst_equation(point)}")
        rows = rows[-len(active) :].copy()
        rows[0, :size] = active[0].row[:size]
        for sample, row in zip(active, rows, strict=True):
            sample.row = row
        return None

    def reweight(self) -> bool:
        """Give the readings the weights of their present residuals; True if those were already right."""
        problem = self._problem
        done = True
        if problem.loss is not None:
            for sample in self.active:
                shown = problem.shown(self._stages.point(sample.row, sample.given))
                sizes = np.abs(sample.readings - shown) / problem.noise
                weights = np.where(np.isnan(sizes), 0.0, losses.weights_of(problem.loss, sizes, sample.insistent))
                done = done and losses.settled(sample.weights, weights)
                sample.weights = weights
        return done
