"""An extended Kalman filter, for `runtime/plant/estimator.h`."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.horizon import given_history
from pyomo_nmpc.export.tables.plant import write_model
from pyomo_nmpc.loop.instruments.plausibility import FAR, FAULT_CODES, SINGLE_PRECISION, Ranges
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.timing.sampled import SampledModel


class KalmanFilter(NamedTuple):
    """What an estimator says of itself for its export. Values are in the model's units."""

    system: System
    sampled: SampledModel
    estimates: tuple[str, ...]  # the states, then the estimated disturbances and parameters
    unknowns: Indices  # those and the uncertain history, in a point of `sampled`
    channels: tuple[str, ...]
    shown: ca.SX  # by each
    noise: Floats
    depths: ca.SX  # of the roots in the equations and in what is shown
    point: Floats  # the latest estimate
    root: Floats  # of its covariance; square
    process_root: Floats
    screening: bool
    rules: dict[str, float]  # its tolerances, by the names of the runtime's macros
    time: float
    is_corrected: bool  # False for the prior
    unexported: list[str]  # what else it has


def write_filter(source: Source, kalman: KalmanFilter, problem: ControlProblem) -> None:
    """Its inputs, its known disturbances and its estimate meet the controller's by name."""
    sampled = kalman.sampled
    dae = kalman.sampled.dae
    system = problem.system
    start = kalman.point.copy()
    start[[sampled.flag_of(name) for name in dae.inputs if name in dae.schedules]] = 0.0
    source.heading("The extended Kalman filter")
    point, records = write_model(source, "ekf", sampled, start, kalman.depths, kalman.shown)

    def places(names: tuple[str, ...], among: tuple[str, ...] | list[str]) -> list[int]:
        return [point.place[dae.position[name]] if name in among else -1 for name in names]

    unknowns = kalman.unknowns.tolist()
    scale = dae.scale[kalman.unknowns, None]
    first_recorded = kalman.depths.numel() + kalman.shown.numel()
    copies = sampled.present.tolist()
    source.define(
        UNKNOWNS=len(unknowns),
        ESTIMATES=len(kalman.estimates),
        READINGS=len(kalman.channels),
        NOISES=kalman.process_root.shape[1],
        COPIES=len(copies),
        EKF_DEPTHS=kalman.depths.numel(),
        SCREENS=kalman.screening,
        EXPORTED_IS_CORRECTED=kalman.is_corrected,
        SINGLE_PRECISION=SINGLE_PRECISION,
        **kalman.rules,
    )
    source.doubles("fault_codes", FAULT_CODES)
    source.ints("unknown_place", point.place[kalman.unknowns])
    source.doubles("start_root", kalman.root / scale)
    source.doubles("process_root", kalman.process_root / scale)
    source.doubles("sensor_noise", kalman.noise)
    source.ints("copy_unknown", [unknowns.index(i) for i in copies])
    source.ints("copy_function", [first_recorded + records.index(sampled.source[i]) for i in copies])

    given = (*system.inputs, *system.disturbances)
    known = [name for name in given if name in (*dae.inputs, *dae.disturbances) and name not in kalman.estimates]
    source.ints("known_place", places(given, known))
    _write_ranges(source, kalman, given, known)
    source.ints("handed_state", places(system.states, kalman.estimates))
    source.ints("handed_signal", places((*system.disturbances, *system.parameters), kalman.estimates))
    past = [sampled.lines.place.get(problem.dead_times.lines.names[i]) for i in given_history(problem)]
    source.ints("handed_history", [-1 if i is None else point.place[sampled.history[i]] for i in past])
    source.ints("value_of_reading", [problem.dae.reported.index(name) for name in kalman.channels])


def _write_ranges(source: Source, kalman: KalmanFilter, given: tuple[str, ...], known: list[str]) -> None:
    """Beyond which values are not believed. A known one may well break its bounds: a pump can stop."""
    dae = core_of(kalman.system).dae
    readings = Ranges(dae, kalman.channels)
    ranges = Ranges(dae, known)
    source.doubles("nominal_reading", kalman.sampled.dae.function([kalman.shown])(kalman.point).full())
    source.doubles(
        "reading_range", np.transpose(readings.limits(readings.nominal, kalman.rules["SCREEN_NOISE"] * kalman.noise))
    )
    lower, upper = ranges.limits(ranges.nominal)
    far = FAR * ranges.sizes(ranges.nominal)
    sides = dict(zip(known, zip(np.minimum(lower, -far), np.maximum(upper, far), strict=True), strict=True))
    source.doubles("known_range", [sides.get(name, (-np.inf, np.inf)) for name in given])
