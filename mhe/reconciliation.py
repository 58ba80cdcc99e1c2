"""Data reconciliation by QR factorization, as Manenti et al. (2009) put it in front of their controller."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from mhe.formulation.instruments import Instruments
from mhe.plant_data.known_screen import screen_inputs
from mhe.running.checkpoint_schema import encoded, tag_of
from pyomo_nmpc import DataError, System
from pyomo_nmpc.toolkit.basics import ByName, Copyable, Flags, Floats, Key, Values, checks, indices, interruptible
from pyomo_nmpc.toolkit.equations import Differentiable, ModelSchedule, column

_RANK = 1e-10
_REDUNDANT = 1e-7  # the least share of a sensor in a relation that checks it
_CONVERGED = 1e-9
_ITERATIONS = 50


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Reconciliation:
    """One set of measurements, made to agree with the balances.

    Args:
        values: All variables and outputs; NaN where sensors and balances do not determine one.
        sensors: For each sensor the value `measured`, the value `reconciled`, the `std` of that, and the `test`:
            its adjustment in standard deviations of the adjustment, or NaN if nothing checks this sensor.
        gross_errors: The sensors that were left out. Those that the balances cannot tell apart are all named.
        redundancy: The number of independent checks on the other sensors.
        p_value: The chance that sound sensors need adjustments as large as theirs.
        status: "ok", or why the measurements were left as they are, or which known value was not believed.
        troubles: The parts of that status.
    """

    values: pd.Series
    sensors: pd.DataFrame
    gross_errors: tuple[str, ...]
    redundancy: int
    p_value: float
    status: str
    troubles: tuple[str, ...] = field(default=(), repr=False)

    @property
    def ok(self) -> bool:
        """Whether the balances could be met, if need be without some sensors."""
        return self.status == "ok"


class _Step(NamedTuple):
    """The solution of one linearized problem."""

    change: Floats  # of the free variables, scaled
    adjustments: Floats  # in standard deviations of the sensors
    checks: Floats  # orthonormal columns that span the adjustments
    determined: Floats  # orthonormal columns that span the changes which the equations see
    conflict: Floats  # what neither can remove from each scaled equation

    @property
    def tests(self) -> Floats:
        sizes = np.linalg.norm(self.checks, axis=1)
        return self.adjustments / np.where(sizes > _REDUNDANT, sizes, np.nan)


class _Fit(NamedTuple):
    """A solution without its gross errors; or the start, and the `trouble`."""

    point: Floats
    step: _Step | None
    trouble: str
    used: Flags
    tests: Floats


class Reconciler(Copyable):
    """Finds the least adjustments, in standard deviations, that make measurements satisfy the model's equations.

    A QR factorization of the linearized equations splits off all that is not measured, and leaves the relations
    among the sensors. A sensor whose adjustment is too large for its own deviation is named as a gross error and
    left out, the worst first, until the rest agree.

    Args:
        system: The model.
        measurements: Each measured variable or output, with the standard deviation of its sensor. Inputs and
            disturbances may be among them.
        estimate: Disturbances and parameters that are neither known nor measured.
        steady: Whether the plant is at rest, so that nothing accumulates. If not, the rates are free, and only the
            algebraic equations check the sensors.
        significance: The chance that a set of sound measurements is blamed for a gross error.
    """

    __slots__ = ("_equations", "_free", "_instruments", "_point", "_schedules", "_significance")
    _TAG = "Reconciler"

    @interruptible
    def __init__(
        self,
        system: System,
        *,
        measurements: ByName,
        estimate: Iterable[Key] = (),
        steady: bool = True,
        significance: float = 0.01,
    ) -> None:
        self._instruments = instruments = Instruments(system, measurements, estimate)
        tabled = [name for name in instruments.dae.schedules if name not in instruments.estimated]
        self._schedules = {instruments.dae.position[name]: ModelSchedule(instruments.dae, name) for name in tabled}
        checks.instance(steady, bool, "steady", "True or False")
        self._significance = checks.positive(significance, "significance")
        if self._significance >= 1:
            raise DataError(f"significance is a probability below 1, such as 0.01, not {significance}.")
        instruments.arguments |= {"steady": steady, "significance": significance}
        dae = instruments.dae
        layout = instruments.dae.layout
        named = [dae.position[name] for name in (*instruments.estimated, *instruments.channels) if name in dae.position]
        self._free = np.union1d(np.arange(layout.states.start if steady else 0, layout.inputs.start), indices(named))
        self._equations = Differentiable(dae.symbols, column([dae.residual, instruments.shown.expression]))
        self._point = dae.nominal.copy()
        if steady:
            self._point[layout.rates] = 0.0

    @property
    def system(self) -> System:
        """The model."""
        return self._instruments.system

    @property
    def measurements(self) -> tuple[str, ...]:
        """The measured names, in the order of arrays of measurements."""
        return self._instruments.channels

    def _stored(self) -> dict[str, Any]:
        return encoded(tag_of(self), self.system, self._instruments.arguments, {"point": self._point})

    def _recall(self, memory: dict[str, Any]) -> None:
        self._point = memory["point"]

    @interruptible
    def reconcile(
        self,
        measurements: Values,
        inputs: Values | None = None,
        disturbances: Values | None = None,
        *,
        time: float | None = None,
        time_limit: float | None = None,
    ) -> Reconciliation:
        """Reconcile one set of measurements. A failure does not raise; the result says so.

        Args:
            measurements: NaN or an absent key is a missing value.
            inputs: Taken as exact, unless they have a sensor; what is not given keeps its last value.
            disturbances: Likewise.
            time: Likewise, for a model whose equations depend on it.
            time_limit: The seconds after which it gives up, and leaves the measurements as they are.
        """
        instruments = self._instruments
        readings = self._instruments.readings(measurements)
        deadline = math.inf if time_limit is None else perf_counter() + checks.positive(time_limit, "time_limit")
        known = instruments.known(inputs, disturbances)
        last = self._point.copy()
        ranges = instruments.channel_ranges
        if time is not None:
            before = last[instruments.dae.layout.clock].sum()
            last[instruments.dae.layout.clock] = checks.number(time, "time")
            for place, schedule in self._schedules.items():  # a value that was given has ended its schedule
                last[place] = schedule(time) if last[place] == schedule(before) else last[place]
        with np.errstate(all="ignore"):
            screened = screen_inputs(
                known, instruments.known_names, instruments.known_ranges, last[instruments.known_entries]
            )
            near = instruments.shown(last)
            coded = ranges.coded(readings, near) & ranges.coded(readings, ranges.nominal)
            possible = ~(np.isnan(readings) | ranges.impossible(readings, near, 10 * instruments.noise) | coded)
            fit = self._fit(instruments.with_known(last, screened.values()), readings, possible, deadline)
            for refused in list(screened.alternatives()):
                if not fit.trouble and (fit.used == possible).all():
                    break
                other = self._fit(instruments.with_known(last, screened.values(refused)), readings, possible, deadline)
                if not other.trouble and (other.used == possible).all():
                    fit = other
                    screened.refused = refused
            self._point = fit.point
            return self._result(fit, readings, screened.troubles())

    def _fit(self, start: Floats, readings: Floats, possible: Flags, deadline: float) -> _Fit:
        """From the last solution; and if that fails, as a wrong reading may have led it astray, from nominal values."""
        fit = self._eliminate(start, readings, possible, deadline)
        afresh = start.copy()
        afresh[self._free] = self._instruments.dae.nominal[self._free]
        if fit.trouble and not np.array_equal(afresh, start):
            again = self._eliminate(afresh, readings, possible, deadline)
            return fit if again.trouble else again
        return fit

    def _eliminate(self, start: Floats, readings: Floats, possible: Flags, deadline: float) -> _Fit:
        used = possible.copy()
        tests = np.full(readings.size, np.nan)
        while True:
            point, step, trouble = self._solve(start, readings, used, deadline)
            if step is None:
                break
            tests[used] = step.tests
            sizes = np.nan_to_num(np.abs(step.tests))
            tested = max(np.isfinite(step.tests).sum(), 1)
            each = -np.expm1(np.log1p(-self._significance) / tested)  # Šidák's level
            if sizes.max(initial=0) <= -special.ndtri(each / 2):
                break
            used[used] = sizes < (1 - 1e-6) * sizes.max()
        return _Fit(point, None if trouble else step, trouble, used, tests)

    def _solve(self, start: Floats, readings: Floats, used: Flags, deadline: float) -> tuple[Floats, _Step | None, str]:
        """Gauss-Newton. If it fails, the first step's tests may still show the gross error that is to blame."""
        dae = self._instruments.dae
        point = start.copy()
        first = None
        move = None
        trouble = "the iteration does not converge"
        for _ in range(_ITERATIONS):
            if perf_counter() > deadline:
                return start, None, "out of time"
            if (step := self._step(point, readings, used)) is None:
                if move is None:
                    return start, None, f"at the last solution {dae.worst_equation(point)}"
                move = move / 2
                point[self._free] -= move
                continue
            first = first or step
            move = step.change * dae.scale[self._free]
            point[self._free] += move
            if (np.abs(move) <= _CONVERGED * np.maximum(dae.scale, np.abs(point))[self._free]).all():
                if step.conflict.max() <= 1e3 * _CONVERGED:
                    return point, step, ""
                worst = dae.equation_names[int(np.argmax(step.conflict[: len(dae.equation_names)]))]
                return start, None, f"no values of the sensors satisfy '{worst}' for the known inputs"
        return start, first, trouble

    def _step(self, point: Floats, readings: Floats, used: Flags) -> _Step | None:
        """Solve residuals + J change = (0, noise adjustments) for the least adjustments, then the least change."""
        dae = self._instruments.dae
        count = len(self._instruments.dae.equation_names)
        rows = np.append(np.ones(count, dtype=bool), used)
        residuals = (self._equations(point) - np.append(np.zeros(count), readings))[rows]
        whole = self._equations.jacobian(point).toarray()[rows] * dae.scale
        if not (np.isfinite(residuals).all() and np.isfinite(whole[:, self._free]).all()):
            return None
        sizes = np.nan_to_num(np.abs(whole), posinf=0).max(axis=1)
        sizes[sizes == 0] = 1.0
        residuals = residuals / sizes
        noise = self._instruments.noise[used] / sizes[count:]
        q, r, order = linalg.qr(whole[:, self._free] / sizes[:, None], pivoting=True)
        rank = int((np.abs(r.diagonal()) > _RANK).sum())
        # The last columns of Q combine the equations so that no variable is left; keep those that have a sensor.
        _, shares, combinations = np.linalg.svd(q[count:, rank:], full_matrices=False)
        relations = q[:, rank:] @ combinations[shares > _REDUNDANT].T
        relations[count:][np.linalg.norm(relations[count:], axis=1) <= _REDUNDANT] = 0.0
        basis, triangle = np.linalg.qr(noise[:, None] * relations[count:])
        adjustments = basis @ np.linalg.solve(triangle.T, residuals @ relations)
        residuals[count:] -= noise * adjustments
        determined, triangle = np.linalg.qr(r[:rank, np.argsort(order)].T)
        change = -determined @ np.linalg.solve(triangle.T, residuals @ q[:, :rank])
        return _Step(change, adjustments, basis, determined, np.abs(q[:, rank:] @ (residuals @ q[:, rank:])))

    def _result(self, fit: _Fit, readings: Floats, troubles: list[str]) -> Reconciliation:
        instruments = self._instruments
        dae = self._instruments.dae
        _, step, trouble, used, tests = fit
        troubles = [*troubles, f"the measurements were not reconciled: {trouble}"] if trouble else troubles
        values = np.full(len(dae.reported), np.nan)
        std = np.where(used, instruments.noise, np.nan)
        reconciled = np.where(used, readings, np.nan)
        redundancy = 0
        p_value = np.nan
        if step is not None:
            values = self._determined(dae.report, step)
            reconciled = self._determined(instruments.shown, step)
            std[used] *= np.sqrt(np.maximum(1 - (step.checks**2).sum(axis=1), 0))
            redundancy = step.checks.shape[1]
            p_value = special.chdtrc(redundancy, step.adjustments @ step.adjustments) if redundancy else 1.0
        table = {"measured": readings, "reconciled": reconciled, "std": std, "test": tests}
        return Reconciliation(
            values=pd.Series(values, list(dae.reported)),
            sensors=pd.DataFrame(table, list(self.measurements)),
            gross_errors=tuple(np.array(self.measurements)[~used & ~np.isnan(readings)].tolist()),
            redundancy=redundancy,
            p_value=float(p_value),
            status="; ".join(troubles) or "ok",
            troubles=tuple(troubles),
        )

    def _determined(self, function: Differentiable, step: _Step) -> Floats:
        """The function at the solution, but NaN where a change that no equation sees would move it."""
        slopes = function.jacobian(self._point)[:, self._free].toarray() * self._instruments.dae.scale[self._free]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        unseen = np.linalg.norm(slopes - slopes @ step.determined @ step.determined.T, axis=1)
        return np.where(unseen > _REDUNDANT * np.linalg.norm(slopes, axis=1), np.nan, function(self._point))


def instruments_of(reconciler: Reconciler) -> Instruments:
    return reconciler._instruments  # noqa: SLF001
