"""A model from one sample to the next, for `runtime/plant`."""

import contextlib

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.point import Point
from pyomo_nmpc.export.tables.stops import stop_times
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import Depths, continued, continued_expression
from pyomo_nmpc.model.timing.sampled import SampledModel
from pyomo_nmpc.solvers.symbolic.matrices import column


def write_model(
    source: Source, name: str, sampled: SampledModel, start: Floats, depths: ca.SX, shown: ca.SX
) -> tuple[Point, list[int]]:
    """The other functions of its point are the `depths` of its roots, what is `shown`, and what its legs record.

    Returns that point, and the entry that each of the last kind is recorded in.
    """
    dae = continued(sampled.dae)
    legs = sampled.legs
    point = Point(dae, sampled.lines.sample_time)
    records = [i for leg in legs for i in leg.record.tolist()]
    recorded = [continued_expression(sampled.dae, leg.recorded.expression) for leg in legs if leg.recorded is not None]
    point.write(source, f"{name}_point", start, [depths, shown, *recorded])
    point.write_step(source, f"{name}_step_stage", start)
    source.at_least(MOST_ENTERING=point.entering)
    source.doubles(f"{name}_start", point.scaled(start))
    places = {
        "arrive": point.place[legs[0].arrive],
        "arrive_from": [point.place[leg.sources] for leg in legs],
        "record_start": np.cumsum([0, *(leg.record.size for leg in legs)]),
        "record": point.place[indices(records)],
        "record_from": depths.numel() + shown.numel() + np.arange(len(records)),
        "shifted_from": point.place[sampled.source[point.entries[: point.entering]]],
    }
    switch_times = stop_times(sampled, start)
    numbers: dict[str, ArrayLike] = {
        "scale": point.scale,
        "switch_time": switch_times,
        "periodic": dae.switches.periodic,
        "leg_share": [leg.share for leg in legs],
    }
    fields: dict[str, object] = {
        "point": f"&{name}_point_stage",
        "step": f"&{name}_step_stage",
        "step_at_rest": f"&{name}_step_stage_at_rest",
        "is_positive": f"{name}_point_is_positive",
        "states": len(dae.states),
        "clock": point.entering - 1 if CLOCK in dae.position else -1,
        "depths": depths.numel(),
        "switches": switch_times.size,
        "periodics": len(dae.switches.periodic),
        "legs": len(legs),
        "arrivals": legs[0].arrive.size,
    }
    fields |= {key: source.doubles(f"{name}_{key}", values) for key, values in numbers.items()}
    fields |= {key: source.ints(f"{name}_{key}", values) for key, values in places.items()}
    source.struct("Model", f"{name}_model", fields)
    return point, records


def write_plant(source: Source, core: Core, sample_time: float, point: Floats, history: Floats) -> None:
    """The controller's model, at this point of its own DAE. What is given follows no schedule."""
    sampled = SampledModel(core, sample_time, (), ())
    controller_dae = core.dae
    start = sampled.dae.nominal.copy()
    start[[sampled.dae.position[name] for name in controller_dae.names]] = point
    start[[sampled.flag_of(name) for name in controller_dae.schedules]] = 0.0
    sampled.start(start, history)
    with contextlib.suppress(SolveError):
        start = continued(sampled.dae).consistent(start)
    start[sampled.present] = sampled.present_values(start)
    depths = Depths(sampled.dae)
    source.heading("The plant")
    source.define(VALUES=len(controller_dae.reported))
    written, _ = write_model(
        source, "plant", sampled, start, depths.expression if depths.count else ca.SX(0, 1), ca.SX(0, 1)
    )
    values = column([sampled.expression(name) for name in controller_dae.reported])
    written.write_tape(source, "report_tape", [continued_expression(sampled.dae, values)])
