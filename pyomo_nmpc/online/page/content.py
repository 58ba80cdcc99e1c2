"""What the live page shows of a sample, as plain data. It holds nothing of the server's address or its login."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.control.controller import problem_of
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS
from pyomo_nmpc.control.move import Move, overview_of
from pyomo_nmpc.io import plans, plots
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.page.binding import binding_limits
from pyomo_nmpc.online.wiring import Snapshot, Wiring

_MOST_TRENDS = 12  # in a group
_MOST_ROWS = 300  # in a table
_MOST_SCENARIOS = 27  # in a trend


class Sample(NamedTuple):
    mode: str
    cause: str
    row: Mapping[str, Any]  # empty until all inputs have been read once
    seen: Snapshot
    troubles: Mapping[str, str]  # with the server
    answer: float  # the seconds from the start of the read until the move was written
    work: float  # and those of the whole sample before this one
    skipped: int  # samples so far, for lack of time


class Content:
    def __init__(self, cycle: Cycle, wiring: Wiring) -> None:
        self._cycle = cycle
        self._wiring = wiring
        self._layout: dict[str, Any] = {}
        self._names: list[str] = []
        self._planned: tuple[Move | None, dict[str, Any]] = None, {}

    def of(self, sample: Sample) -> dict[str, Any]:
        """`latest` replaces that of the sample before, and `row` is added to the trends."""
        cycle = self._cycle
        row = sample.row
        seen = sample.seen
        alarms = [*seen.faults.items(), *(cycle.estimate.faults.items() if cycle.estimate else ())]
        statuses = {"Controller": row.get("status"), "Estimator": row.get("estimator_status"), **sample.troubles}
        latest = {
            "mode": sample.mode,
            "cause": sample.cause,
            "period": self._wiring.period,
            "alarms": alarms[:_MOST_ROWS],
            "troubles": [[part, text] for part, text in statuses.items() if text and text != "ok"],
            "skipped": sample.skipped,
        }
        if not row:
            return {"latest": latest}
        if not self._layout:
            self._lay_out(row)
        if cycle.move is not None and cycle.move is not self._planned[0]:
            self._planned = cycle.move, self._plan(cycle.move)
        latest |= self._layout | self._planned[1] | {"estimates": self._estimates(row)}
        latest["out_of_service"] = list(limits_of(cycle.controller).pinned)
        latest["phases"] = [[words, row[column]] for column, words in plots.PHASES.items() if column in row]
        bounds = limits_of(cycle.controller).declared(cycle.time)
        trends = [self._point(name, row, bounds) for name in self._names]
        timing = {"answer": sample.answer, "work": sample.work}
        return plain({"latest": latest, "row": {"time": cycle.time, "mode": sample.mode, "trends": trends, **timing}})

    def _lay_out(self, row: Mapping[str, Any]) -> None:
        controller = self._cycle.controller
        estimator = self._cycle.estimator
        wiring = self._wiring
        system = controller.system
        limits = limits_of(controller).all.values()
        bounded = [limit.name for limit in limits if limit.kind in BOUNDS and not limit.of_model]
        estimated = [column.removesuffix(".estimate") for column in row if column.endswith(".estimate")]
        estimated.sort(key=lambda name: name in system.states)  # disturbances and parameters first
        groups = {
            "Controlled": [name for name in (*controller.setpoints.index, *bounded) if name not in system.inputs],
            "Inputs": system.inputs,
            "Measured and estimated": [*wiring.measurements, *wiring.estimates, *wiring.tags, *estimated],
        }
        labels = (core_of(estimator.system).remarks.docs if estimator else {}) | core_of(system).remarks.docs
        taken = set[str]()
        shown = []
        for title, wanted in groups.items():
            names = [name for name in dict.fromkeys(wanted) if name not in taken]
            taken.update(drawn := names[:_MOST_TRENDS])
            self._names += drawn
            trends = [{"name": name, "label": labels.get(name, ""), "held": name in wiring.inputs} for name in drawn]
            shown.append({"title": title, "trends": trends, "more": len(names) - len(drawn)})
        self._layout = {"groups": shown, "time_label": labels.get("time", "time"), "sample_time": wiring.sample_time}

    def _point(self, name: str, row: Mapping[str, Any], bounds: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
        point = {kind: row.get(f"{name}.{kind}") for kind in ("setpoint", "estimate", "std", "move")}
        point |= {"value": row.get(name)} | dict(zip(("lower", "upper"), bounds.get(name, ()), strict=False))
        estimate = self._cycle.estimate
        if point["estimate"] is None and estimate is not None and name not in self._wiring.tags:
            point["estimate"] = estimate.values.get(name)
        if point["estimate"] is None and name not in row and (plan := self._planned[1].get("plan")):
            point["estimate"] = next(iter(plan[self._names.index(name)].get("values", ())), None)
        return {kind: value for kind, value in point.items() if value is not None}

    def _estimates(self, row: Mapping[str, Any]) -> list[list[object]]:
        names = [column.removesuffix(".estimate") for column in row if column.endswith(".estimate")]
        names.sort(key=lambda name: name not in self._names)
        kinds = ("estimate", "std", "measured")
        return [[name, *(row.get(f"{name}.{kind}") for kind in kinds)] for name in names[:_MOST_ROWS]]

    def _plan(self, move: Move) -> dict[str, Any]:
        controller = self._cycle.controller
        table = overview_of(move)
        limits = limits_of(controller)
        setpoints = problem_of(controller).objective.setpoints
        times = table.index.to_numpy(float)
        moving = any(limit.schedules for limit in limits.all.values())
        bounds = [limits.declared(time) for time in times] if moving else [limits.declared()] * times.size
        planned = []
        for name in self._names:
            traces = _branches(table, name)
            for side, kind in enumerate(("lower", "upper")):
                traces[kind] = [at.get(name, (math.nan, math.nan))[side] for at in bounds]
            if name in setpoints.names and times.size:
                schedule = setpoints.schedules.get(i := setpoints.names.index(name))
                traces["setpoint"] = np.full(times.size, setpoints.current[i]) if schedule is None else schedule(times)
            planned.append(traces)
        binding = [entry._asdict() for entry in binding_limits(move)[:_MOST_ROWS]]
        return {"plan_times": times, "plan": planned, "binding": binding, "fallback": move.fallback}


def _branches(table: pd.DataFrame, name: str) -> dict[str, Any]:
    if name not in table:
        return {}
    margin = f"{name}.margin"
    others = [column for column in plans.only(table, [name]) if column not in (name, margin)]
    others = others[:: math.ceil(len(others) / _MOST_SCENARIOS) or 1]
    found = {"values": table[name].to_numpy(), "scenarios": [table[column].to_numpy() for column in others]}
    return found | ({"margin": table[margin].to_numpy()} if margin in table else {})


def plain(data: object) -> Any:
    """For JSON, which has no NaN and no infinity."""
    if isinstance(data, float):
        return data if math.isfinite(data) else None
    if isinstance(data, np.ndarray | np.generic):
        return plain(data.tolist())
    if isinstance(data, Mapping):
        return {key: plain(value) for key, value in data.items()}
    return [plain(item) for item in data] if isinstance(data, Iterable) and not isinstance(data, str) else data
