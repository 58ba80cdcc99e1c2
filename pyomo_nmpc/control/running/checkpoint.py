"""A controller as plain data: its System, arguments that build it as it is now, and its memory."""

from os import PathLike
from typing import Any, NamedTuple

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.costs import Economic, Targets, Tracking
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.formulation.objective import Objective
from pyomo_nmpc.control.formulation.problem import ControlProblem, Formulation
from pyomo_nmpc.control.running.checkpoint_schema import CONTROLLER, OPTIMIZER, RECORDS, migrated
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.steady import SteadyStateOptimizer, steady_problem_of
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.checkpoints.archive import write_archive
from pyomo_nmpc.io.checkpoints.schema import checked
from pyomo_nmpc.model.storage import codec_for, system_data, system_from


class Saved(NamedTuple):
    """A planner as it was built, and all that has happened since."""

    planner: Planner
    plans: dict[str, Any]  # the planner's memory
    clock: float
    entering: Floats
    history: Floats
    progress: Progress
    prepared: bool

    @property
    def time(self) -> float:
        return self.clock + self.progress.sample * self.planner.problem.sample_time


def save(path: str | PathLike[str], planner: Planner, clock: float, entering: Floats, progress: Progress) -> None:
    problem = planner.problem
    data = {
        "formulation": {
            "sample_time": problem.sample_time,
            "grid": problem.given_grid,
            "terminal": problem.ending.option,
            "degree": problem.degree,
            "transcription": problem.transcription,
        },
        "options": {"strategy": planner.strategy, "shrinking": planner.shrinking, "time_limit": planner.time_limit},
        "goals": _goals(problem.objective, problem.limits),
        "exogenous": problem.exogenous.memory(),
        "ending": problem.ending.memory(),
        "planner": planner.memory(),
        "progress": {
            "clock": clock,
            "samples": progress.sample,
            "entering": entering,
            "history": problem.history,
            "last_state": progress.last_state,
            "pinned": progress.pinned,
            "lost": list(progress.lost),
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
    )
    problem = ControlProblem(system, formulation)
    problem.objective.setpoints.recall(goals["setpoints"])
    problem.objective.source_asked = goals["source_asked"]
    problem.exogenous.recall(data["exogenous"])
    problem.ending.recall(data["ending"])
    planner = Planner(problem, options["strategy"], options["shrinking"], options["time_limit"])
    progress = Progress(reached["samples"], reached["last_state"], pinned=reached["pinned"]).losing(reached["lost"])
    return Saved(
        planner,
        data["planner"],
        reached["clock"],
        reached["entering"],
        reached["history"],
        progress,
        reached["prepared"],
    )


def _goals(objective: Objective, limits: Limits) -> dict[str, Any]:
    return {
        "setpoints": objective.setpoints.memory(),
        "tracked": list(objective.setpoints.names),
        "weights": objective.weights,
        "economic": objective.economic,
        "constraints": limits.as_constraints(),
        "source_asked": objective.source_asked,
    }


def _cost(goals: dict[str, Any], source: Targets | None) -> list[Tracking | Economic]:
    tracked, weights = goals["tracked"], goals["weights"]
    tracking = Tracking(
        setpoints=source or dict.fromkeys(tracked, 0.0),
        weights=dict(zip(tracked, weights, strict=False)),
        move_weights=weights[len(tracked) :],
    )
    return [tracking, *map(Economic, goals["economic"])]


def _optimizer_data(source: Targets) -> dict[str, Any]:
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
    problem.point, problem.last = data["point"], data["last"]
    return optimizer
