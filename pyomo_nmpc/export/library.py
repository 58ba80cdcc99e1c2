"""All files of an export, as texts."""

import re

from pyomo_nmpc.control.controller import Controller, planner_of
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.export.interface.constants import c_name_functions, groups_of
from pyomo_nmpc.export.interface.files import Templates, runtime_files
from pyomo_nmpc.export.refusals import refuse_unexported
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.horizon import given_history, write_problem
from pyomo_nmpc.export.tables.kalman import KalmanFilter, write_filter
from pyomo_nmpc.export.tables.limits import settable_limits
from pyomo_nmpc.export.tables.plant import write_plant
from pyomo_nmpc.export.tables.rules import write_method
from pyomo_nmpc.export.tables.snapshot import Snapshot


def _source_for(problem: ControlProblem) -> Source:
    source = Source()
    dae = problem.dae
    source.define(
        SAMPLE_TIME=float(problem.sample_time),
        STATES=len(dae.states),
        INPUTS=len(dae.inputs),
        DISTURBANCES=len(dae.disturbances),
        SIGNALS=len(dae.disturbances) + len(dae.parameters),
        HISTORY=given_history(problem).size,
    )
    return source


def library_files(controller: Controller, kalman: KalmanFilter | None, name: str) -> dict[str, str]:
    """By their paths within the directory."""
    planner = planner_of(controller)
    refuse_unexported(planner, controller.time, kalman)
    snapshot = Snapshot(controller)
    problem = snapshot.problem
    limits = settable_limits(problem)
    control = _source_for(problem)
    plant = _source_for(problem)
    write_problem(control, problem, limits, snapshot.plan, planner.solver.usual.hessian)
    write_method(control, planner.solver.usual)
    snapshot.write(control)
    write_plant(plant, problem.core, problem.sample_time, *snapshot.plant())
    if kalman is not None:
        write_filter(plant, kalman, problem)

    templates = Templates(name, kalman is not None)
    last = "simulator" if kalman is None else "estimator"
    sources = {
        f"{name}.c": control.text(name, "runtime_point.h", "runtime_interface.h"),
        f"{name}_plant.c": plant.text(name, "runtime_integrator.h", f"runtime_{last}.h"),
    } | runtime_files()
    inner = {word for text in sources.values() for word in re.findall(r"(?<!PUBLIC\()\b[A-Za-z]\w*", text)}
    if shared := sorted(inner & templates.identifiers):
        raise DataError(f"With name={name!r}, the runtime's own {listing(shared)} would be public too. Take another.")
    groups = groups_of(name, inner | templates.identifiers, problem, limits, kalman)
    sources[f"{name}.c"] += "\n".join(c_name_functions(groups)) + "\n"
    time_label = problem.core.remarks.docs.get("time", "")
    return templates.files(groups, problem.sample_time, time_label, problem.horizon.length) | sources
