"""The samples that a served loop keeps in memory, and the `Run` that they make."""

import math
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS, PATH
from pyomo_nmpc.io.runs.events import AT_WORK
from pyomo_nmpc.io.runs.table import PROFIT, Context
from pyomo_nmpc.loop.recorder import Recorder
from pyomo_nmpc.loop.run import Run
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.wiring import Snapshot, Wiring

KEPT = 5000  # samples
_STATUSES = ("status", "estimator_status", "sensor_status", "write_status")


class History:
    """What has no row is counted: the samples before the first good read, and those that no longer fit."""

    def __init__(self, cycle: Cycle, wiring: Wiring) -> None:
        self._cycle = cycle
        self._wiring = wiring
        self._recorder = Recorder(cycle.controller, cycle.estimator, None)
        self._rows: deque[dict[str, Any]] = deque(maxlen=KEPT)
        self._waited = Counter[str]()
        self._dropped = 0
        self._dropped_amiss = 0

    def wait(self, mode: str) -> None:
        self._waited[mode] += 1

    def add(self, row: dict[str, Any], seen: Snapshot, unwritten: Mapping[str, str]) -> dict[str, Any]:
        """Returns the row with all of its columns. `unwritten` has the tags besides the moves that were refused."""
        refusals = "; ".join(f"{tag}: {cause}" for tag, cause in unwritten.items())
        row = row | self._derived(row, seen) | {"write_status": refusals or "ok"}
        if len(self._rows) == KEPT:
            oldest = self._rows[0]
            is_well = oldest["mode"] in (*AT_WORK, "manual") and all(oldest.get(c, "ok") == "ok" for c in _STATUSES)
            self._dropped += 1
            self._dropped_amiss += not is_well
        self._rows.append(row)
        return row

    def _derived(self, row: Mapping[str, Any], seen: Snapshot) -> dict[str, float]:
        """The profit, and what is limited but has no tag. They follow from the estimate, or else from the readings."""
        cycle = self._cycle
        limits = limits_of(cycle.controller).all.values()
        is_needed = self._recorder.is_economic or any(limit.kind in (PATH, *BOUNDS) for limit in limits)
        estimated = cycle.estimate.values.to_dict() if cycle.estimate is not None and is_needed else {}
        # Without a connection nothing is known of the inputs.
        inputs = {name: row.get(name, math.nan) for name in cycle.controller.system.inputs}
        told = {name: seen.values[name] for name in cycle.controller.system.disturbances if name in seen.values}
        values = seen.values | estimated | told  # an estimate has the known disturbances of the sample before
        columns = self._recorder.constraints(values, inputs, row["time"])
        bounded = [limit.name for limit in limits if limit.kind in BOUNDS and limit.name not in row]
        columns |= {f"{name}.estimate": estimated[name] for name in bounded if name in estimated}
        if self._recorder.is_economic:
            is_known = seen.connected and all(map(math.isfinite, inputs.values()))
            columns |= self._recorder.profit([values | inputs], row["time"]) if is_known else {PROFIT: math.nan}
        return columns

    def record(self) -> Run:
        wiring = self._wiring
        known = [name for name in self._cycle.controller.system.disturbances if name in wiring.tags]
        troubles = []
        notes = []
        if self._dropped:
            total = self._dropped + KEPT
            notes.append(f"This is about the last {KEPT:,} of {total:,} samples. The files samples-*.csv have all.")
        if self._dropped_amiss:
            troubles.append(f"{self._dropped_amiss:,} earlier samples were held, or had a failure or an alarm")
        context = Context(waited=dict(self._waited), troubles=troubles, notes=notes)
        predictions = self._cycle.predictions.so_far()
        time_unit = wiring.period / wiring.sample_time
        return self._recorder.run(pd.DataFrame(self._rows), known, predictions, time_unit, context)
