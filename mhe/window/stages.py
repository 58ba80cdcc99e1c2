"""The stage of a moving window: an interval of the DAE, then the noise, then the measurement.

    x_k = (the end of the interval from x_{k-1}) + S_k e_k,       cost |e_k|^2 + sum w ((h(x_k) - y_k) / sigma)^2

The controls e are standard normal, so a covariance may be singular. In the window's first stage a switch puts the
arrival cost's mean in place of the interval's end, and S is its root. While the window grows, the stages before
that one are switched off in the same way. The newest measurement is embedded in the entering state. In a bridged
interval the same switch puts an affine function of x_{k-1} there.
"""

import casadi as ca
import numpy as np

from mhe.formulation.problem import EstimationProblem
from mhe.window.smoother import Sample
from pyomo_nmpc.toolkit.basics import Floats, Indices, indices
from pyomo_nmpc.toolkit.equations import column, equation_scales, nonzeros, take
from pyomo_nmpc.toolkit.optimization import Interval, Stage, Transcription, chained, transcribe


class WindowStages:
    """Two views of the same equations.

    In `open` the start and the sample's unknowns are independent, which gives the slopes of a Kalman filter. Its
    variables, a *row*, are the start, the sample's unknowns, its rates and algebraics, and the interval's own.
    `closed` is the optimization problem; between the start and the rest it has the newest measurement and e.
    """

    def __init__(self, problem: EstimationProblem, transcription: Transcription) -> None:
        self._problem = problem
        self._transcription = transcription
        dae = problem.dae
        self.size = problem.unknowns.size
        self.scale = dae.scale[problem.unknowns]
        self.sampled = np.append(problem.unknowns, dae.layout.dependent)  # the entries of a point that a row has
        self.sample = slice(self.size, self.size + self.sampled.size)
        self.unknowns = slice(self.size, 2 * self.size)
        self._no_slopes = np.zeros(self.size**2 if problem.sampled.stops else 0)
        self._start = ca.SX.sym("s", self.size)
        self._sample = ca.SX.sym("x", self.sampled.size)
        self._known = ca.SX.sym(
            "known", 2 * indices(dae.layout.given).size + 1
        )  # in the interval; at its end; its share

        self._interval, equations, shown, constraints = self._parts(self._start)
        interval = self._interval
        variables = ca.vertcat(self._start, self._sample, self._interval.variables)
        self.origin = np.concatenate([problem.unknowns, self.sampled, interval.origin])
        self.equation_names = (*interval.equation_names, *dae.equation_names)
        self.end = self._ends(interval)
        self.open = Stage(
            variables=variables,
            integration=interval.integration(variables, self._known, self.sample.stop),
            parameters=self._known,
            controls=self.unknowns,
            exit=indices(self.unknowns),
            memory=np.arange(self.size),  # no stage is held
            equations=equations,
            residuals=shown,
            constraints=constraints,
        )

    def _point(self, where: Indices, values: ca.SX, known: ca.SX) -> ca.SX:
        dae = self._problem.dae
        point = ca.vertcat(ca.SX.zeros(dae.layout.given.start), known)
        point[where.tolist()] = values * dae.scale[where]
        return point

    def _legs_from(self, first: ca.SX) -> Interval:
        problem = self._problem
        dae = self._problem.dae
        layout = self._problem.dae.layout
        length = self._problem.sample_time
        state = take(first, layout.states)
        parts = []
        recorded = []
        for leg in problem.sampled.legs:
            point = ca.SX(first)
            if leg.arrive.size:
                point[leg.arrive.tolist()] = take(first, leg.sources)
            if leg.start and layout.clock.stop > layout.clock.start:
                point[-1] += leg.start * length * self._known[-1]
            parts.append(
                transcribe(
                    self._transcription, dae, state, take(point, layout.given), leg.share * length, self._known[-1]
                )
            )
            state = take(parts[-1].nodes[-1], layout.states)
            recorded += [] if leg.recorded is None else [dae.function([leg.recorded.expression])(parts[-1].nodes[-1])]
        return chained(dae, parts, np.concatenate([leg.record for leg in problem.sampled.legs]), column(recorded))

    def _ends(self, interval: Interval) -> Indices:
        """Where a row has the unknowns at the interval's end. Most that are no states it has at its start."""
        problem = self._problem
        sampled = self._problem.sampled
        place = np.full(len(problem.dae.names), -1)
        recorded = np.concatenate([leg.record for leg in sampled.legs])
        place[problem.unknowns] = np.arange(self.size)
        place[sampled.legs[-1].arrive] = place[sampled.legs[-1].sources]
        place[recorded] = self.sample.stop + interval.origin.size - recorded.size + np.arange(recorded.size)
        place[problem.dae.layout.states] = self.sample.stop + interval.end
        return place[sampled.source[problem.unknowns]]

    def _parts(self, start: ca.SX) -> tuple[Interval, ca.SX, ca.SX, ca.SX]:
        """The interval from `start`; and with the sample, all equations, the sensors and the constraints."""
        problem = self._problem
        dae = self._problem.dae
        half = self._known.numel() // 2
        restrictions = problem.restrictions
        first = self._point(problem.unknowns, start, take(self._known, slice(0, half)))
        interval = self._legs_from(first)
        point = self._point(self.sampled, self._sample, take(self._known, slice(half, 2 * half)))
        consistency = dae.function([dae.residual / equation_scales(dae, problem.sample_time)])(point)
        rows = [row.expression / scale for row, scale in zip(restrictions.rows, restrictions.scales, strict=True)]
        return (
            interval,
            column([interval.equations, consistency]),
            column([dae.function([problem.shown.expression])(point)]),
            column([dae.function(rows)(point)]),
        )

    def closed(self) -> Stage:
        """Its parameters are those of `parameters`."""
        size = self.size
        noise = self._problem.noise
        newest = ca.SX.sym("y", noise.size)
        controls = ca.SX.sym("e", size)
        linked = ca.SX.sym("linked")
        is_newest = ca.SX.sym("is_newest")
        anchor = ca.SX.sym("anchor", size)
        mean = ca.SX.sym("mean", size)
        readings = ca.SX.sym("readings", noise.size)
        weights = ca.SX.sym("root_of_weights", noise.size)
        root = ca.SX.sym("root", ca.Sparsity.lower(size))
        slopes = ca.SX.sym("slopes", size, size) if self._problem.sampled.stops else ca.SX(size, size)
        start = linked * self._start + (1 - linked) * anchor
        interval, equations, shown, constraints = self._parts(start)
        end = take(ca.vertcat(start, self._sample, interval.variables), self.end)
        jump = take(self._sample, slice(0, size)) - linked * end - (1 - linked) * mean - ca.mtimes(root, controls)
        jump -= ca.mtimes(slopes, self._start - anchor)
        states = size + noise.size
        variables = ca.vertcat(self._start, newest, controls, self._sample, interval.variables)
        matrices = ca.vertcat(nonzeros(root), nonzeros(slopes))
        parameters = ca.vertcat(self._known, linked, is_newest, anchor, mean, readings, weights, matrices)
        return Stage(
            variables=variables,
            parameters=parameters,
            integration=interval.integration(variables, parameters, states + self.sample.stop),
            controls=slice(states, states + size),
            exit=np.append(states + size + np.arange(size), np.arange(size, states)),
            memory=np.arange(self.size),  # no stage is held
            equations=column([equations, jump]),
            residuals=column([controls, weights * ((shown - readings) / noise - is_newest * newest)]),
            constraints=constraints,
        )

    def parameters(
        self, sample: Sample, mean: Floats | None, root: Floats, readings: Floats, weights: Floats
    ) -> Floats:
        """Those of a closed stage that is not the newest. With a `mean` it is cut off from the stage before."""
        anchor = sample.row[: self.size]
        scaled = (root / self.scale[:, None]).T[np.triu_indices(self.size)]
        slopes = self._no_slopes
        if mean is None and sample.bridged:
            mean = sample.motion(anchor * self.scale)
            slopes = (sample.motion.slopes * self.scale / self.scale[:, None]).T.ravel()
        switches = [mean is None, 0]
        centre = np.zeros(self.size) if mean is None else mean / self.scale
        used = np.where(weights > 0, readings, 0.0)
        return np.concatenate([sample.known, switches, anchor, centre, used, np.sqrt(weights), scaled, slopes])

    @property
    def newest_switch(self) -> int:
        """The parameter that is 1 in the newest stage."""
        return int(self._known.numel()) + 1

    def columns(self, count: int) -> Indices:
        """Where the first `count` nodes of the open stage stand in the closed one."""
        places = np.arange(count)
        return np.where(places < self.size, places, places + self.size + self._problem.noise.size)

    def limits(self) -> Floats:
        """The lower and upper limits and the penalties of the open stage's variables and constraints."""
        problem = self._problem
        restrictions = self._problem.restrictions
        scale = self._problem.dae.scale
        table = np.tile([[-np.inf], [np.inf], [0.0]], self.open.row_size)
        table[:2, self.sample] = (np.array([restrictions.lower, restrictions.upper]) / scale)[:, self.sampled]
        for i, (row, size) in enumerate(zip(restrictions.rows, restrictions.scales, strict=True), self.open.size):
            table[:, i] = row.lower / size, row.upper / size, (row.soft or 0.0) * size * problem.sample_time
        return table

    def point(self, row: Floats, given: Floats) -> Floats:
        """The point at a row's sample."""
        dae = self._problem.dae
        point = np.append(np.zeros(dae.layout.given.start), given)
        point[self.sampled] = row[self.sample] * dae.scale[self.sampled]
        return point

    def with_point(self, row: Floats, point: Floats) -> Floats:
        """A copy of the row with this point at its sample."""
        row = row.copy()
        row[self.sample] = (point / self._problem.dae.scale)[self.sampled]
        return row

    def resting_row(self, start: Floats, inside: Floats, sample: Floats) -> Floats:
        """A guess from the points at the interval's start, all through it, and at the sample."""
        scale = self._problem.dae.scale
        unknowns = self._problem.unknowns
        return np.hstack([(start / scale)[unknowns], (sample / scale)[self.sampled], self._interval.at_rest(inside)])
