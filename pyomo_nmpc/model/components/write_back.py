"""Points of a DAE, handed back to Pyomo."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.util.calc_var_value import calculate_variable_from_constraint
from scipy.interpolate import CubicHermiteSpline
lazy from pyomo.contrib.mpc import TimeSeriesData  # it imports much that nothing else needs

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.model.components.inventory import Inventory, find_time
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.findings import Remarks

_SAME_TIME = 1.5e-6  # Pyomo rounds its time points to six decimals


def write_trajectory(dae: Dae, remarks: Remarks, model: BlockData, times: Floats, points: Floats) -> None:
    """Give the model's variables the values of a trajectory, whose time 0 is the model's first point.

    Each point has the inputs that were held up to it. A single point holds at all times.
    """
    inventory = Inventory(model, find_time(model, remarks.time_name, []), tables=True)
    needed = [name for name in dae.reported if name not in dae.outputs and name not in remarks.added]
    if missing := [name for name in needed if name not in inventory.variables and name not in remarks.recovered]:
        raise ModelError(f"This model lacks {listing(missing)}. Give the model that the System was read from.")
    elapsed = np.array(inventory.points, dtype=float) - inventory.points[0]
    if times.size > 1 and elapsed[-1] > times[-1] + _SAME_TIME:
        raise DataError(
            f"The model's time spans {elapsed[-1]:g}, but the values cover only {times[-1]:g}. "
            "Give a model with a shorter time set."
        )
    rows = [_point_at(dae, times, points, t).tolist() for t in elapsed]
    at = dict(zip([None, *inventory.points], [rows[0], *rows], strict=True))
    for name, i in dae.position.items():
        for time, data in inventory.variables.get(name, {}).items():
            _set(data, at[time][i])
    for rate, state in inventory.rates.items():
        if rate not in dae.position and (state in dae.position or state in remarks.constants):
            for data in inventory.variables[rate].values():
                _write_idle_rate(data, constant=state in remarks.constants)


def write_values(dae: Dae, remarks: Remarks, model: BlockData, values: Mapping[str, float]) -> None:
    """Constants at all times, and states at the first. After an error the model is as it was."""
    inventory = Inventory(model, find_time(model, remarks.time_name, []), tables=True)
    targets = []
    for name, value in values.items():
        if name not in inventory.variables:
            cause = "it is an immutable Param; declare it with mutable=True" if name in remarks.recovered else ""
            raise ModelError(f"'{name}' cannot be written: {cause or 'this model has no such Var or mutable Param'}.")
        family = inventory.variables[name]
        targets += [
            (data, value) for time, data in family.items() if name not in dae.states or time == inventory.points[0]
        ]
    for data, value in targets:
        _set(data, value)


def _set(data: ComponentData, value: float) -> None:
    data.set_value(value, **({"skip_validation": True} if data.is_variable_type() else {}))


def _write_idle_rate(data: ComponentData, *, constant: bool) -> None:
    """A derivative that the DAE does not need is still tied to its variable by the discretization."""
    equations = data.parent_block().component(f"{data.parent_component().local_name}_disc_eq")
    if data.fixed:
        return
    data.set_value(0.0, skip_validation=True)
    if not constant and equations is not None and data.index() in equations:
        calculate_variable_from_constraint(data, equations[data.index()])


def _point_at(dae: Dae, times: Floats, points: Floats, time: float) -> Floats:
    """A point of the trajectory. Between its own, states are cubics and the rest is solved for."""
    nearest = int(np.argmin(np.abs(times - time)))
    if times.size == 1 or abs(times[nearest] - time) <= _SAME_TIME:
        return points[nearest]
    layout = dae.layout
    end = int(np.searchsorted(times, time))
    held = slice(layout.inputs.start, layout.clock.start)
    ends = points[end - 1 : end + 1].copy()
    ends[0, held] = ends[1, held]
    ends[0] = dae.consistent(ends[0])
    span = times[end - 1 : end + 1]
    point = ends[0] + (time - span[0]) / (span[1] - span[0]) * (ends[1] - ends[0])
    point[layout.states] = CubicHermiteSpline(span, ends[:, layout.states], ends[:, layout.rates])(time)
    return dae.consistent(point)


def table_points(dae: Dae, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """The trajectory of a table in which a row has the inputs that are held from its time on."""
    layout = dae.layout
    times = np.asarray(table.get("time", table.index), dtype=float)
    if missing := [name for name in dae.names[layout.states] if name not in table]:
        raise DataError(f"The table lacks the states {listing(missing)}.")
    if times.size < 2 or not (np.diff(times) > 0).all():
        raise DataError("The table needs two or more rows, at increasing times.")
    points = np.tile(dae.nominal, (times.size, 1))
    for name in dae.position.keys() & set(table.columns):
        points[:, dae.position[name]] = table[name]
    points[1:, layout.given] = points[:-1, layout.given].copy()
    points[:, layout.clock] = times[:, None]
    return times - times[0], np.array([dae.consistent(point) for point in points])


def time_series(dae: Dae, remarks: Remarks, times: Floats, points: Floats) -> TimeSeriesData:
    """The time-indexed Vars and Params as `TimeSeriesData`. Loading an Expression would overwrite it."""
    data = {text: points[:, dae.position[name]].tolist() for name, text in remarks.slices.items()}
    return TimeSeriesData(data, [round(t, 6) for t in times.tolist()])
