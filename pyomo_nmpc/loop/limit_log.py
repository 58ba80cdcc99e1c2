"""The limits that were in force at each time of a run, and the values of its path constraints."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS, PATH, Key, Limit
from pyomo_nmpc.control.pi import PI
from pyomo_nmpc.control.recipe import Recipe
from pyomo_nmpc.io.headline import amount
from pyomo_nmpc.io.runs.table import NO_BOUNDS
from pyomo_nmpc.loop.quantities import Quantities
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.system import core_of

type Bounds = dict[str, tuple[float, float]]
_SLIGHT = 1e-3  # of its scale, by which a batch may miss a terminal limit through the error of discretization


class _Stretch(NamedTuple):
    start: float
    bounds: Bounds  # the constant ones that constraints add to the model's


class LimitLog:
    """Limits change with a recipe's phase, and with `Controller.update`."""

    def __init__(self) -> None:
        self._limits: dict[Key, Limit] | None = None
        self._pinned: list[str] = []
        self._paths: dict[str, Quantities] = {}
        self._stretches: list[_Stretch] = []
        self.limited: dict[str, None] = {}  # by the user, in their order

    def columns(
        self, controller: Controller | PI | Recipe, values: Mapping[str, float], moved: Mapping[str, float], time: float
    ) -> dict[str, float]:
        """The path constraints in a row. As for outputs, the `moved` inputs count only where nothing else enters."""
        limits = limits_of(controller)
        if limits.all is not self._limits or list(limits.pinned) != self._pinned:
            self._take_up(controller, values, time)
        return {
            name: path.at({**values, **moved} if path.has_only_given else values, time).item()
            for name, path in self._paths.items()
        }

    def _take_up(self, controller: Controller | PI | Recipe, values: Mapping[str, float], time: float) -> None:
        self._limits = limits_of(controller).all
        self._pinned = list(limits_of(controller).pinned)  # an input that is out of service has no limits
        declared = limits_of(controller).declared()
        self._paths = {}
        bounds = {}
        for limit in self._limits.values():
            name = limit.name
            if limit.at_end or name in self._pinned or limit.kind not in (PATH, *BOUNDS):
                continue
            if limit.kind == PATH:
                name = f"{name}.constraint" if name in values or name in ("time", "status") else name
            if limit.kind == PATH or name not in values:  # such as a derivative
                self._paths[name] = Quantities(core_of(controller.system), [limit.expression])
            bounds[name] = (limit.lower, limit.upper) if limit.kind == PATH else declared[name]
            self.limited |= {} if limit.of_model else {name: None}
        if not self._stretches or self._stretches[-1].bounds != bounds:
            self._stretches.append(_Stretch(time, bounds))

    def completed(self, frame: pd.DataFrame, of_model: Bounds) -> tuple[pd.DataFrame, Bounds]:
        """The table, with columns for the limits that have changed; and the bounds that have held throughout."""
        bounds = dict(of_model)
        columns = {}
        stretch_of_row = np.searchsorted([stretch.start for stretch in self._stretches], frame["time"], "right") - 1
        for name in dict.fromkeys(name for stretch in self._stretches for name in stretch.bounds):
            otherwise = of_model.get(name, NO_BOUNDS)
            lower, upper = np.transpose([stretch.bounds.get(name, otherwise) for stretch in self._stretches])
            bounds[name] = (float(lower.min()), float(upper.max()))
            for column, sides, tighter in ((f"{name}.lower", lower, np.fmax), (f"{name}.upper", upper, np.fmin)):
                if (sides != sides[0]).any():
                    fixed = np.where(np.isfinite(sides), sides, math.nan)[stretch_of_row]
                    columns[column] = tighter(fixed, frame.get(column, math.nan))
        return frame.assign(**columns) if columns else frame, bounds


def missed_at_end(controller: Controller, values: Mapping[str, float], time: float) -> list[str]:
    """The terminal limits that the plant does not keep, now that a shrinking horizon has ended."""
    core = core_of(controller.system)
    missed = []
    for limit in limits_of(controller).all.values():
        if limit.at_end:
            value = Quantities(core, [limit.expression]).at(values, time).item()
            lower, upper = limits_of(controller).steady_sides(limit)
            if (excess := max(lower - value, value - upper)) > _SLIGHT * expression_scale(core.dae, limit.expression):
                missed.append(f"the batch ended at {time:.10g}, past the {limit.key} by {amount(excess)}")
    return missed
