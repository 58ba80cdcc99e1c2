"""What the estimator and the controller do at each sample. It knows nothing of OPC UA or the clock."""

import logging
import math
from collections.abc import Mapping
from time import perf_counter
from typing import Any, NamedTuple

import pandas as pd

from pyomo_nmpc.control.controller import Controller, problem_of, skip
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.errors import listing
from pyomo_nmpc.loop.closed_loop import among, estimate_columns, for_controller
from pyomo_nmpc.loop.estimator import Estimate, Estimator, Prepares, Resets, restart
from pyomo_nmpc.loop.predictions import Predictions
from pyomo_nmpc.loop.robustness import limit_columns, tell_of_estimate, tell_of_estimator
from pyomo_nmpc.online.wiring import Snapshot, Wiring

_MOST_MISSED = 200  # samples that the estimator predicts through
_log = logging.getLogger("pyomo_nmpc")


class Order(NamedTuple):
    """An input's next value, with its hard limits."""

    value: float
    least: float  # change
    greatest: float
    lower: float
    upper: float


class Cycle:
    """`decide` stands between a measurement and its move; `prepare` has the rest of the sample.

    `time` is that of the last sample, if the two come from a checkpoint.
    """

    def __init__(
        self,
        controller: Controller,
        estimator: Estimator | None,
        wiring: Wiring,
        blind_samples: int,
        time: float | None = None,
    ) -> None:
        self.controller = controller
        self.estimator = estimator
        self.time = time
        self._wiring = wiring
        self.predictions = Predictions()
        self.estimate: Estimate | None = None
        self.move: Move | None = None  # the last, unless there has been an objection at or since its sample
        self.objection = ""
        self._patience = 1 if estimator is None else blind_samples
        self._blind = self._patience  # nothing is written before something has been measured
        self._known: dict[str, float] = {}  # the last good value of each tag
        self._disturbances: dict[str, float] = {}  # told to the estimator for the running sample
        self._expected: dict[str, float] = {}
        self._prepare_s = 0.0
        self._prepared = False
        self._in_force: dict[str, Any] = {f"{name}.move": math.nan for name in controller.system.inputs} | {
            "status": "ok"
        }
        if estimator is not None:
            tell_of_estimator(controller, estimator)

    def ready(self, seen: Snapshot) -> bool:
        """The first move is counted from the inputs in force, so all of them must have been read once."""
        for name, value in seen.values.items():
            # A readback in single precision is no reason to prepare again.
            if math.isclose(value, self._expected.get(name, math.nan), rel_tol=2e-7):
                self._known[name] = self._expected[name]
            elif math.isfinite(value):
                self._known[name] = value
        return all(name in self._known for name in self._wiring.inputs)

    def decide(self, time: float, seen: Snapshot) -> tuple[dict[str, Any], dict[str, float], str]:
        """The sample's row, its move if one is due, and why that must not be written, if so."""
        controller = self.controller
        wiring = self._wiring
        missed = None if self.time is None else round((time - self.time) / wiring.sample_time) - 1
        inputs = among(self._known, controller.system.inputs)
        self.time = time
        if missed is None:
            controller.reset(inputs=inputs, time=time)
        # A move whose sample was missed is made at the next, if that is still within its own time.
        late = math.floor((time + wiring.sample_time / 2 - controller.time) / controller.sample_time)
        if late > 0:
            skip(controller, late, inputs)
        elif late == 0 and missed is not None:
            controller.applied(inputs)
        held = controller.setpoints
        if changed := {name: v for name, v in seen.setpoints.items() if math.isfinite(v) and v != held[name]}:
            controller.update(setpoints=changed)
            held = controller.setpoints
            self._prepared = False

        measured = {name: seen.values[name] for name in wiring.measurements}
        row: dict[str, Any] = dict(seen.values)
        row |= {f"{name}.setpoint": value for name, value in held.items()}
        row |= {f"{name}.measured": value for name, value in measured.items()}
        state = among(self._known, controller.system.disturbances)
        if self.estimator is None:
            state |= measured
        else:
            start = perf_counter()
            self.estimate = estimate = self._estimate(self.estimator, time, measured, missed)
            seconds = {"estimator_prepare_s": self._prepare_s, "estimate_s": perf_counter() - start}
            whole = math.isclose(controller.sample_time, wiring.sample_time)
            state |= for_controller(estimate, controller.system, whole=whole).to_dict()
            if missed is None:
                tell_of_estimate(controller, estimate)
        moves = {}
        times = dict.fromkeys(("prepare_s", "feedback_s"), math.nan)
        if late >= 0:
            move = controller.feedback(pd.Series(state))
            self._prepared = False
            self.move = move
            self.predictions.add(move)
            moves = move.inputs.to_dict()
            times = dict(zip(times, move.timing, strict=True))
            self._in_force = {f"{name}.move": value for name, value in moves.items()}
            self._in_force |= limit_columns(controller, time, move) | {"status": move.status}
        if self.estimator is not None:
            row |= estimate_columns(estimate, [*measured, *held.index, *wiring.estimates]) | seconds
        self.objection = self._objection(seen, measured)
        if self.objection:
            self.move = None
        return row | self._in_force | times, moves, self.objection

    @property
    def in_service(self) -> list[str]:
        """The inputs that are the controller's to move."""
        return [name for name in self.controller.system.inputs if name not in limits_of(self.controller).pinned]

    def orders(self, moves: Mapping[str, float]) -> dict[str, Order]:
        """For the moves that `decide` has just given."""
        limits = dict(zip(moves, problem_of(self.controller).inputs.table.T.tolist(), strict=False))
        return {name: Order(moves[name], *limits[name]) for name in self.in_service if name in moves}

    def _estimate(self, estimator: Estimator, time: float, measured: dict[str, float], missed: int | None) -> Estimate:
        if missed is None or (missed > _MOST_MISSED and isinstance(estimator, Resets)):
            if missed:
                _log.warning("%d samples have been missed, so the estimator starts again from its prior.", missed)
            if isinstance(estimator, Resets):
                restart(
                    estimator, time, among(self._known, estimator.system.inputs) if estimator.system.delays else None
                )
            return estimator.step(measured)
        inputs = among(self._known, estimator.system.inputs)
        for _ in range(min(missed, _MOST_MISSED)):
            estimator.step({}, inputs, self._disturbances)
        return estimator.step(measured, inputs, self._disturbances)

    def _objection(self, seen: Snapshot, measured: dict[str, float]) -> str:
        lost = [name for name, value in measured.items() if math.isnan(value)]
        blind = bool(lost) if self.estimator is None else len(lost) == len(measured)
        self._blind = self._blind + 1 if blind else 0
        if not seen.connected:
            return "no connection"
        if unread := [name for name in self.controller.system.inputs if math.isnan(seen.values[name])]:
            return f"no value of {listing(unread)}"
        return f"no value of {listing(lost)}" if self._blind >= self._patience else ""

    def applied(self, written: Mapping[str, float]) -> None:
        """What has not been written stays as it is."""
        self._known |= written
        self._expected = among(self._known, self._wiring.inputs)
        if not self._prepared:
            self.controller.applied(among(self._known, self.controller.system.inputs))

    def prepare(self) -> None:
        if not self._prepared:
            if self.estimate is not None:
                tell_of_estimate(self.controller, self.estimate)
            self.controller.prepare()
            self._prepared = True
        if self.estimator is not None and self.estimate is not None:
            start = perf_counter()
            system = self.estimator.system
            told = [name for name in system.disturbances if name not in self.estimate.state.index]
            self._disturbances = among(self._known, told)
            if isinstance(self.estimator, Prepares):
                self.estimator.prepare(among(self._known, system.inputs), self._disturbances)
            self._prepare_s = perf_counter() - start
