"""What the live page shows of a sample. It holds nothing of the server's login.

The page can tell the loop nothing, so every sample brings it all variables, as arrays in the order of a `Layout`.
"""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.control.running.fallbacks import WORDS
from pyomo_nmpc.io import plots
from pyomo_nmpc.online.actuator import HOLDING, INTERRUPTED, WRITING
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.page.binding import binding_limits
from pyomo_nmpc.online.page.layout import Layout
from pyomo_nmpc.online.page.prediction import NO_PREDICTION, Prediction, prediction_of
from pyomo_nmpc.online.wiring import Snapshot, Wiring

_GRACE = 2.0  # seconds beyond two sample times, after which a sample is no longer the present
_UNBOUNDED = (-math.inf, math.inf)


class Sample(NamedTuple):
    mode: str
    cause: str
    row: Mapping[str, Any]  # empty until all inputs have been read once
    seen: Snapshot
    troubles: Mapping[str, str]  # with the server
    answer: float  # the seconds from the start of the read until the move was written
    work: float  # and those of the whole sample before this one
    skipped: int  # samples so far, for lack of time


class _Decision(NamedTuple):
    """A move and what the page shows of it, which lasts until the next if the estimator is the faster."""

    move: Move | None = None
    fate: str = ""  # such as "written" or "advised"
    inputs: Mapping[str, float] = {}
    prediction: Prediction = NO_PREDICTION
    binding: tuple[dict[str, Any], ...] = ()


class Content:
    def __init__(self, cycle: Cycle, wiring: Wiring) -> None:
        self._cycle = cycle
        self._wiring = wiring
        self._layout: Layout | None = None
        self._has_begun = False
        self._decision = _Decision()

    def of(self, sample: Sample) -> tuple[Layout, dict[str, Any]]:
        """In the message, `row` is added to the trends if it has a time. All else replaces that of the last sample."""
        read_at = {"monotonic": time.monotonic() - sample.answer, "wall": time.time() - sample.answer}
        if self._layout is None or (sample.row and not self._has_begun):  # only a row tells what is estimated
            estimated = [column.removesuffix(".estimate") for column in sample.row if column.endswith(".estimate")]
            self._layout = Layout(self._cycle, self._wiring, estimated)
            self._has_begun = bool(sample.row)
        layout = self._layout
        is_new = self._cycle.move is not self._decision.move
        if is_new:
            self._decision = self._decision_in(sample, layout)
        row = {
            "time": self._cycle.time if sample.row else None,
            "mode": sample.mode,
            "answer": sample.answer,
            "work": sample.work,
            "numbers": self._numbers(sample, layout, is_new),
        }
        plan = self._decision.prediction._asdict()
        return layout, {"read_at": read_at, "latest": self._latest(sample, layout), "row": row, "plan": plan}

    def _decision_in(self, sample: Sample, layout: Layout) -> _Decision:
        if (move := self._cycle.move) is None:
            return _Decision()
        fate = {WRITING: "written", HOLDING: "not written", INTERRUPTED: "not confirmed"}.get(sample.mode, "advised")
        inputs = move.inputs.to_dict()
        if sample.mode == WRITING:  # the actuator keeps the limits too, from its own second read
            inputs |= self._inputs_after(sample)
        binding = [entry._asdict() | {"unit": layout.unit(entry.name)} for entry in binding_limits(move)]
        return _Decision(move, fate, inputs, prediction_of(move, layout.names), tuple(binding))

    def _inputs_after(self, sample: Sample) -> dict[str, float]:
        """As written, or else as read."""
        inputs = self._cycle.controller.system.inputs
        return {name: value for name in inputs if isinstance(value := sample.row.get(name), float)}

    def _latest(self, sample: Sample, layout: Layout) -> dict[str, Any]:
        seen = sample.seen
        move = self._decision.move
        period = self._wiring.period
        readings = seen.values | {f"{name}.setpoint": value for name, value in seen.setpoints.items()}
        unread = {name: "no connection" for name, value in readings.items() if math.isnan(value)}
        estimate = self._cycle.estimate
        sensors = (estimate.faults if estimate else {}) | seen.faults
        return {
            "mode": sample.mode,
            "cause": sample.cause,
            "period": period,
            # Without a connection a sample may be all waiting, and has no reading that could grow old.
            "late_after": 2 * (period if seen.connected else max(period, sample.answer)) + _GRACE,
            "alarms": [*self._troubles(sample), *sensors.items()],
            "faults": list((unread | sensors).items()),
            "fate": self._decision.fate,
            "fallback": WORDS[move.fallback] if move and move.fallback else "",
            "moves": [self._move_of(name, seen, layout) for name in self._cycle.controller.system.inputs],
            "binding": self._decision.binding,
            "skipped": sample.skipped,
            "phases": [(words, sample.row[column]) for column, words in plots.PHASES.items() if column in sample.row],
        }

    def _troubles(self, sample: Sample) -> list[tuple[str, str]]:
        """One for each part of the loop that fails now, as the banner counts them."""
        cycle = self._cycle
        move = cycle.move
        estimate = cycle.estimate
        parts = dict(sample.troubles)
        if not sample.seen.connected:
            parts["Connection"] = parts.get("Connection") or "none"
        if sample.row and sample.cause != cycle.objection:  # an objection comes of a fault that has its own alarm
            parts["Move"] = sample.cause
        if move is not None and not move.ok:
            parts["Controller"] = f"{move.status}; {WORDS[move.fallback]}" if move.fallback else move.status
        if estimate is not None and not estimate.ok:
            parts["Estimator"] = estimate.status
        return [(name, text) for name, text in parts.items() if text]

    def _move_of(self, name: str, seen: Snapshot, layout: Layout) -> dict[str, Any]:
        value = self._decision.inputs.get(name, math.nan)
        shown = {
            "name": name,
            "unit": layout.unit(name),
            "reading": seen.values[name],
            "move": value,
            "in_service": name not in limits_of(self._cycle.controller).pinned,
        }
        tag = self._wiring.moves.get(name) or self._wiring.tags[name]
        if (tag.scale, tag.offset) != (1, 0):  # an operator who follows the advice types it in the plant's unit
            shown |= {"on_tag": tag.to_plant(value), "tag_unit": tag.unit or ""}
        return shown

    def _numbers(self, sample: Sample, layout: Layout, is_new_move: bool) -> dict[str, Floats]:
        def featured(values: Mapping[str, float], suffix: str = "") -> Floats:
            return np.array([values.get(name + suffix, math.nan) for name in layout.featured], dtype=float)

        row = sample.row
        bounds = limits_of(self._cycle.controller).declared(self._cycle.time if row else None)
        lower, upper = np.array([bounds.get(name, _UNBOUNDED) for name in layout.names.tolist()], dtype=float).T
        return {
            "value": featured(sample.seen.values | self._inputs_after(sample)),
            "estimate": self._estimates(featured(row, ".estimate"), layout, is_new_move),
            "std": featured(row, ".std"),
            "setpoint": featured(row, ".setpoint") if row else featured(sample.seen.setpoints),
            "move": featured(self._decision.inputs),
            "lower": lower,
            "upper": upper,
        }

    def _estimates(self, recorded: Floats, layout: Layout, is_new_move: bool) -> Floats:
        """Those that the row has `recorded`; else the estimator's; else where a plan of this very sample starts."""
        values = np.full(layout.names.size, math.nan)
        if is_new_move and (scenarios := self._decision.prediction.scenarios):
            values[:] = scenarios[0][0]
        if (estimate := self._cycle.estimate) is not None:
            estimated = estimate.values.reindex(layout.names).to_numpy(float)
            np.copyto(values, estimated, where=~np.isnan(estimated))
        values[layout.is_read] = math.nan  # for a tag that has failed, both have its last good value
        np.copyto(values[: recorded.size], recorded, where=~np.isnan(recorded))
        return values
