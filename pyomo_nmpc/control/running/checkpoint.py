"""A controller as plain data: its System, arguments that build it as it is now, and its memory."""

from typing import TYPE_CHECKING, Any

from pyomo_nmpc.control.constraints import Bound, PathConstraint, RateLimit
from pyomo_nmpc.control.costs import Economic, Tracking
from pyomo_nmpc.control.formulation.grid import Grid
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.formulation.objective import Objective
from pyomo_nmpc.control.formulation.problem import ControlProblem, Formulation
from pyomo_nmpc.control.schedule import Steps
from pyomo_nmpc.control.steady import SteadyStateOptimizer
from pyomo_nmpc.control.strategies import SQP, AdvancedStep, FullSolve, RealTimeIteration
from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.checkpoints.codec import memory_of, recall
from pyomo_nmpc.model.storage import codec_for, system_data, system_from
from pyomo_nmpc.solvers.staged import Duals, Region, Solution
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.integrators import BDF, Radau, RungeKutta, Taylor
from pyomo_nmpc.transcription.shooting import MultipleShooting, SingleShooting

if TYPE_CHECKING:
    from pyomo_nmpc.control.controller import Controller

OPTIONS = (
    *(Bound, PathConstraint, RateLimit, QuasiInfinite, TerminalEquality),
    *(FullSolve, AdvancedStep, RealTimeIteration, SQP),
    *(Collocation, MultipleShooting, SingleShooting, Radau, BDF, RungeKutta, Taylor),
)
_RECORDS = (*OPTIONS, Grid, Steps, Duals, Region, Solution)
_CONTROLLER = ("_clock", "_samples", "_entering", "_last_state", "_pinned", "_lost")


def _goals(objective: Objective, limits: Limits) -> dict[str, Any]:
    source = objective.source
    if source is not None and not isinstance(source, SteadyStateOptimizer):
        raise DataError(
            f"The setpoints come from a {type(source).__name__}, and a checkpoint holds no code of your own."
        )
    return {
        "setpoints": objective.setpoints.memory(),
        "tracked": list(objective.setpoints.names),
        "weights": objective.weights,
        "economic": objective.economic,
        "constraints": limits.as_constraints(),
        "source": source and _optimizer_data(source),
        "source_asked": objective.source_asked,
    }


def _cost(goals: dict[str, Any]) -> list[Tracking | Economic]:
    tracked, weights = goals["tracked"], goals["weights"]
    setpoints = _optimizer_from(goals["source"]) if goals["source"] else dict.fromkeys(tracked, 0.0)
    tracking = Tracking(
        setpoints=setpoints, weights=dict(zip(tracked, weights, strict=False)), move_weights=weights[len(tracked) :]
    )
    return [tracking, *map(Economic, goals["economic"])]


def _optimizer_data(optimizer: SteadyStateOptimizer) -> list[Any]:
    """Encoded on its own, as it may have another System."""
    data = {
        "goals": _goals(optimizer._objective, optimizer._limits),
        "point": optimizer._point,
        "last": optimizer._problem.last,
    }
    return [system_data(optimizer.system), codec_for(optimizer.system, _RECORDS).encode(data)]


def _optimizer_from(stored: list[Any]) -> SteadyStateOptimizer:
    system = system_from(stored[0])
    data = codec_for(system, _RECORDS).decode(stored[1])
    optimizer = SteadyStateOptimizer(system, cost=_cost(data["goals"]), constraints=data["goals"]["constraints"])
    optimizer._objective.setpoints.recall(data["goals"]["setpoints"])
    optimizer._point, optimizer._problem.last = data["point"], data["last"]
    return optimizer


def controller_data(controller: "Controller") -> dict[str, Any]:
    controller._settle()
    problem, planner = controller._problem, controller._planner
    goals = _goals(problem.objective, problem.limits)
    source = goals.pop("source")
    data = {
        "formulation": {
            "sample_time": problem.sample_time,
            "grid": problem.full_grid,
            "terminal": problem.ending.option,
            "degree": problem.degree,
            "transcription": problem.transcription,
        },
        "options": [planner.strategy, planner.shrinking, planner.time_limit, controller.time],
        "goals": goals,
        "exogenous": problem.exogenous.memory(),
        "ending": problem.ending.memory(),
        "planner": planner.memory() | {"length": problem.horizon.length},
        "controller": memory_of(controller, _CONTROLLER) | {"prepared": controller._prepared is not None},
    }
    encoded = codec_for(problem.system, _RECORDS).encode(data)
    return {"system": system_data(problem.system), "source": source, "controller": encoded}


def restore_controller(controller: "Controller", stored: dict[str, Any]) -> None:
    """Make a blank object the stored controller."""
    system = system_from(stored["system"])
    data = codec_for(system, _RECORDS).decode(stored["controller"])
    goals = data["goals"] | {"source": stored["source"]}
    cost = _cost(goals)
    problem = ControlProblem(system, Formulation(cost=cost, constraints=goals["constraints"], **data["formulation"]))
    problem.objective.setpoints.recall(goals["setpoints"])
    problem.objective.source_asked = goals["source_asked"]
    problem.exogenous.recall(data["exogenous"])
    problem.ending.recall(data["ending"])
    controller._assemble(problem, *data["options"])
    controller._planner.lay_out(problem.full_grid.lengths.size - data["planner"]["length"])
    controller._planner.recall(data["planner"])
    recall(controller, _CONTROLLER, data["controller"])
    controller._stale = True
    if data["controller"]["prepared"]:
        controller.prepare()
