"""A controller as plain data: its System, arguments that build it as it is now, and its memory."""

import math
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.costs import Economic, Targets, Tracking
from pyomo_nmpc.control.formulation.cost.objective import Objective
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.stage import Formulation
from pyomo_nmpc.control.running.checkpoint_schema import (
    CONTROLLER,
    OPTIMIZER,
    RECORDS,
    migrated,
    planner_state_of_version_2,
)
from pyomo_nmpc.control.running.initial_condition import InitialCondition
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.state import PlannerState
from pyomo_nmpc.control.steady import SteadyStateOptimizer, steady_problem_of
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.checkpoints.archive import write_archive
from pyomo_nmpc.io.checkpoints.schema import checked
from pyomo_nmpc.model.storage import codec_for, system_data, system_from
lazy from pyomo_nmpc.solvers.linearized.delay_predictor import PredictorState


class Saved(NamedTuple):
    """A planner as it was built, and all that has happened since."""

    planner: Planner
    state: PlannerState | dict[str, Any]  # the second up to version 2
    length: int  # of the horizon
    clock: float
    entering: Floats
    history: Floats
    predictor: PredictorState | None
    progress: Progress
    prepared: bool

    @property
    def time(self) -> float:
        return self.clock + self.progress.sample * self.planner.problem.sample_time

    def restore(self, initial: InitialCondition) -> None:
        planner = self.planner
        problem = planner.problem
        planner.lay_out((problem.full_grid.lengths.size - self.length) // problem.dead_times.stride)
        state = self.state
        if isinstance(state, dict):
            state = planner_state_of_version_2(state, self.progress.sample, problem.horizon, len(problem.dae.inputs))
        planner.restore(state)
        problem.history = self.history
        initial.entering = self.entering
        if initial.predictor is not None and self.predictor is not None:
            initial.predictor.recall(self.predictor)


def save(
    path: str | PathLike[str], planner: Planner, initial: InitialCondition, progress: Progress, clock: float
) -> None:
    problem = planner.problem
    last = planner.state.last_solution
    data = {
        "formulation": {
            "sample_time": problem.sample_time,
            "grid": problem.given_grid,
            "terminal": problem.ending.option,
            "degree": problem.degree,
            "transcription": problem.transcription,
            "robust": problem.uncertainty and problem.uncertainty.option,
        },
        "options": {"strategy": planner.strategy, "shrinking": planner.shrinking, "time_limit": planner.time_limit},
        "goals": _goals(problem.objective, problem.limits),
        "exogenous": problem.exogenous.memory(),
        "ending": problem.ending.memory(),
        "endings": problem.forks.endings,
        "covariance": problem.covariance,
        "out_of_service": list(problem.limits.pinned),
        "length": problem.grid.lengths.size,
        "planner": replace(planner.state, last_solution=last and last._replace(gain=None)),
        "progress": {
            "clock": clock,
            "samples": progress.sample,
            "entering": initial.entering,
            "history": problem.history,
            "predictor": initial.predictor and initial.predictor.memory(),
            "last_state": progress.last_state,
            "pinned": progress.pinned,
            "lost": list(progress.missing),
            "prepared": progress.expected is not None,
        },
    }
    source = problem.objective.source
    content = {
        "system": system_data(problem.system),
        "source": source and _optimizer_data(source),
        "controller": codec_for(problem.system, RECORDS).encode(checked(data, CONTROLLER)),
    }
    write_archive(path, "controller", content)


def read(content: dict[str, Any], version: int) -> Saved:
    content = migrated(content, version)
    system = system_from(content["system"])
    data = checked(codec_for(system, RECORDS).decode(content["controller"]), CONTROLLER)
    given, options, goals, reached = (data[part] for part in ("formulation", "options", "goals", "progress"))
    formulation = Formulation(
        sample_time=given["sample_time"],
        grid=given["grid"],
        cost=_cost(goals, content["source"] and _optimizer_from(content["source"])),
        constraints=goals["constraints"],
        terminal=given["terminal"],
        degree=given["degree"],
        transcription=given["transcription"],
        shrinking=options["shrinking"],
        robust=given["robust"],
    )
    problem = ControlProblem(system, formulation)
    problem.objective.setpoints.recall(goals["setpoints"])
    problem.objective.weighting.recall({"current": goals["weights"], "schedules": goals["weight_schedules"]})
    problem.forks.endings = data["endings"]
    problem.covariance = data["covariance"]
    problem.limits.pinned = dict.fromkeys(data["out_of_service"], math.nan)
    problem.objective.source_asked = goals["source_asked"]
    problem.exogenous.recall(data["exogenous"])
    problem.ending.recall(data["ending"])
    planner = Planner(problem, options["strategy"], options["shrinking"], options["time_limit"])
    progress = Progress(reached["samples"], reached["last_state"], pinned=reached["pinned"]).mark_missing(
        reached["lost"]
    )
    return Saved(
        planner,
        data["planner"],
        data["length"],
        reached["clock"],
        reached["entering"],
        reached["history"],
        reached["predictor"],
        progress,
        reached["prepared"],
    )


def _goals(objective: Objective, limits: Limits) -> dict[str, object]:
    return {
        "setpoints": objective.setpoints.memory(),
        "tracked": list(objective.setpoints.names),
        "weights": objective.weights,
        "weight_schedules": objective.weighting.memory()["schedules"],
        "time_constants": dict(zip(objective.setpoints.names, objective.time_constants.tolist(), strict=True)),
        "norms": list(objective.norms),
        "economic": objective.economic,
        "constraints": limits.as_constraints(),
        "source_asked": objective.source_asked,
    }


def _cost(goals: dict[str, Any], source: Targets | None) -> list[Tracking | Economic]:
    tracked = goals["tracked"]
    weights = goals["weights"]
    tracking = Tracking(
        setpoints=source or dict.fromkeys(tracked, 0.0),
        weights=dict(zip(tracked, weights, strict=False)),
        move_weights=weights[len(tracked) :] + 1,  # until they are recalled; a cost of nothing at all is refused
        time_constants=goals["time_constants"],
        norm=goals["norms"][0],
        move_norm=goals["norms"][1],
    )
    return [tracking, *map(Economic, goals["economic"])]


def _optimizer_data(source: Targets) -> dict[str, object]:
    if not isinstance(source, SteadyStateOptimizer):
        kind = type(source).__name__
        raise DataError(f"The setpoints come from a {kind}, and a checkpoint holds no code of your own.")
    problem = steady_problem_of(source)
    data = {"goals": _goals(problem.objective, problem.limits), "point": problem.point, "last": problem.last}
    encoded = codec_for(source.system, RECORDS).encode(checked(data, OPTIMIZER))
    inner = problem.objective.source
    return {"system": system_data(source.system), "optimizer": encoded, "source": inner and _optimizer_data(inner)}


def _optimizer_from(content: dict[str, Any]) -> SteadyStateOptimizer:
    system = system_from(content["system"])
    data = checked(codec_for(system, RECORDS).decode(content["optimizer"]), OPTIMIZER)
    cost = _cost(data["goals"], content["source"] and _optimizer_from(content["source"]))
    optimizer = SteadyStateOptimizer(system, cost=cost, constraints=data["goals"]["constraints"])
    problem = steady_problem_of(optimizer)
    problem.objective.setpoints.recall(data["goals"]["setpoints"])
    problem.objective.weighting.current[:] = data["goals"]["weights"]
    problem.point = data["point"]
    problem.last = data["last"]
    return optimizer
