"""What the checkpoint of a controller holds, and how earlier versions become this one."""

from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc.control.constraints import Bound, MinimumTime, PathConstraint, RateLimit
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.uncertainty.noise import Found
from pyomo_nmpc.control.robust import BackOff, ScenarioTree
from pyomo_nmpc.control.running.state import PlannerState, Switches
from pyomo_nmpc.control.schedule import Ramps, Steps
from pyomo_nmpc.control.strategies import SQP, AdvancedStep, FullSolve, RealTimeIteration, Strategy
from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality
from pyomo_nmpc.io.checkpoints.codec import checked_record, record
from pyomo_nmpc.io.checkpoints.schema import ARRAY, FLAG, NUMBER, Either, Schema
from pyomo_nmpc.solvers.ipopt.staged_nlp import stage_duals
from pyomo_nmpc.solvers.staged import Duals, Horizon, Region, Solution
from pyomo_nmpc.solvers.state import SolverState, StepHistory
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.integrators import BDF, Radau, RungeKutta, Taylor
from pyomo_nmpc.transcription.interval import Transcription
from pyomo_nmpc.transcription.shooting import MultipleShooting, SingleShooting

OPTIONS = (
    record("Bound", Bound, "variable lower upper soft at_end quadratic rank"),
    record("PathConstraint", PathConstraint, "inequality soft at_end name quadratic rank"),
    record("RateLimit", RateLimit, "variable max_move min_move"),
    record("QuasiInfinite", QuasiInfinite, "margin regularization soft"),
    record("TerminalEquality", TerminalEquality, "tolerance"),
    record("FullSolve", FullSolve, "backend options"),
    record("AdvancedStep", AdvancedStep, "backend options"),
    record("RealTimeIteration", RealTimeIteration, "shift hessian safeguards"),
    record("SQP", SQP, "hessian tolerance max_iterations initialization shift"),
    record("Collocation", Collocation, "points elements scheme"),
    record("MultipleShooting", MultipleShooting, "integrator threads"),
    record("SingleShooting", SingleShooting, "integrator"),
    record("Radau", Radau, "points steps"),
    record("BDF", BDF, "tolerance elements"),
    record("RungeKutta", RungeKutta, "order steps"),
    record("Taylor", Taylor, "order steps"),
)
SOLVER_RECORDS = (
    record("Duals", Duals, "equations rows"),
    checked_record("StepHistory", StepHistory, dict.fromkeys(("proven", "skipped", "errors", "effects"), ARRAY)),
    checked_record(
        "SolverState",
        SolverState,
        {
            "plan": Either(ARRAY, None),
            "duals": Either(Duals, None),
            "is_guess": FLAG,
            "active_set_guess": ARRAY,
            "hessian": Either(str, None),
            "bfgs_blocks": Either(ARRAY, None),
            "damping": NUMBER,
            "last_step": NUMBER,
            "growing_steps": NUMBER,
            "step_history": Either(StepHistory, None),
            "saddle_free_cost": NUMBER,
            "limits_conflict": FLAG,
            "needs_rounding": FLAG,
            "had_solution": FLAG,
        },
    ),
)
RECORDS = (
    *OPTIONS,
    *SOLVER_RECORDS,
    record("Grid", Grid, "lengths held"),
    record("Steps", Steps, "times values"),
    record("Ramps", Ramps, "times values"),
    record("MinimumTime", MinimumTime, "variable on off"),
    record("ScenarioTree", ScenarioTree, "values branching probabilities offsets std"),
    record("BackOff", BackOff, "std probability covariance process_noise measurements"),
    record("Region", Region, "gain root level"),
    record("Solution", Solution, "plan objective gain duals"),
    checked_record("Margins", Found, dict.fromkeys(("rows", "margins", "leeway"), ARRAY)),
    checked_record("Switches", Switches, {"before": Either(ARRAY, None), "changes": ARRAY, "owed": ARRAY}),
    checked_record(
        "PlannerState",
        PlannerState,
        {
            "switches": Switches,
            "solver": SolverState,
            "last_solution": Either(Solution, None),
            "solved_sample": NUMBER,
            "ranks_conflict": FLAG,
            "margins": Either(Found, None),
        },
    ),
)

_SIGNALS: Schema = {"current": ARRAY, "schedules": dict}
_GOALS: Schema = {
    "setpoints": _SIGNALS,
    "tracked": list,
    "weights": ARRAY,  # of the tracked variables, then of the moves
    "weight_schedules": dict,
    "time_constants": dict,
    "norms": list,
    "economic": list,
    "constraints": list,
    "source_asked": Either(ARRAY, None),
}
_TARGET: dict[str, Schema] = {"asked": tuple, "point": Either(ARRAY, None), "warm_start": Either(tuple, None)}

# The optimizer that gives the setpoints, if one does. It may have another System, so it is encoded on its own.
OPTIMIZER: Schema = {"goals": _GOALS, "point": ARRAY, "last": Either(tuple, None)}
CONTROLLER: Schema = {
    "formulation": {
        "sample_time": NUMBER,
        "grid": Grid,
        "terminal": Either(None, QuasiInfinite, TerminalEquality, pd.DataFrame, ca.SX),
        "degree": NUMBER,
        "transcription": Transcription,
        "robust": Either(None, ScenarioTree, BackOff),
    },
    "options": {"strategy": Strategy, "shrinking": FLAG, "time_limit": NUMBER},
    "goals": _GOALS,
    "exogenous": _SIGNALS,
    "ending": Either({}, _TARGET, _TARGET | {"region": Either(Region, None), "designed": tuple}),
    "endings": list,  # like that, for each branch of a tree
    "covariance": Either(pd.DataFrame, None),
    "out_of_service": list,
    "length": NUMBER,  # of a shrinking horizon, as it now is
    "planner": Either(PlannerState, dict),  # the second up to version 2
    "progress": {
        "clock": NUMBER,
        "samples": NUMBER,
        "entering": ARRAY,
        "history": ARRAY,  # of the dead times
        "predictor": Either(tuple, None),  # through them
        "last_state": Either(ARRAY, None),
        "pinned": tuple,
        "lost": list,
        "prepared": FLAG,
    },
}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of a file, still encoded, as this version has it; but for the planner's state."""
    if version < 2:
        controller = content["controller"]
        controller["options"] = dict(
            zip(("strategy", "shrinking", "time_limit"), controller["options"][:3], strict=True)
        )
        controller["progress"] = controller.pop("controller")
        controller["planner"]["rescuer"] = None
        content["source"] = _source_of_version_1(content["source"])
    controller = content["controller"]
    source = content["source"]
    controller["progress"].setdefault("history", np.zeros(0))
    if "endings" not in controller:
        controller |= {"endings": [], "covariance": None, "out_of_service": []}
        controller["formulation"]["robust"] = None
        controller["planner"]["adjustments"] = {}
        controller["goals"] |= (added := {"weight_schedules": {}, "time_constants": {}, "norms": [2, 2]})
        while source is not None:
            source["optimizer"]["goals"] |= added
            source = source["source"]
    if version < 3:
        controller["length"] = controller["planner"]["length"]
        controller["progress"]["predictor"] = None
        for ending in filter(None, [controller["ending"], *controller["endings"]]):
            ending["warm_start"] = None
    return content


def _source_of_version_1(stored: list[Any] | None) -> dict[str, object] | None:
    if stored is None:
        return None
    system, optimizer = stored
    return {"system": system, "optimizer": optimizer, "source": _source_of_version_1(optimizer["goals"].pop("source"))}


def planner_state_of_version_2(stored: dict[str, Any], samples: int, horizon: Horizon, inputs: int) -> PlannerState:
    """From its decoded entries, after so many samples."""
    last_solution = stored["good"]
    solver = solver_state_of_version_2(stored["rescuer"] or stored["solver"], horizon)
    solver.plan = None if stored["restart"] else solver.plan
    solver.needs_rounding = stored["rescuer"] is not None and not solver.limits_conflict
    solver.had_solution = bool(last_solution and last_solution.duals) and samples - stored["good_sample"] <= 1
    state = PlannerState(Switches.at_rest(inputs), solver, last_solution, stored["good_sample"])
    if adjustments := stored["adjustments"]:
        state.switches = Switches(**adjustments["switches"])
        state.ranks_conflict = adjustments["conflict"]
        state.margins = adjustments["margins"] and Found(*adjustments["margins"])
    return state


def solver_state_of_version_2(stored: dict[str, Any], horizon: Horizon) -> SolverState:
    """Version 1 has no `safeguards`."""
    guards = stored.get("safeguards", {})
    state = SolverState(
        plan=stored["x"][horizon.layout] if "x" in stored else stored["plan"],
        is_guess=guards.get("guessed", False),
        bfgs_blocks=stored.get("blocks"),
        saddle_free_cost=guards.get("cleared", -np.inf),
        limits_conflict=guards.get("conflicted", False),
    )
    if "x" not in stored:
        state.duals = Duals(*stored["duals"])
        state.active_set_guess = stored["likely"]
        state.last_step, state.growing_steps, state.damping = stored["progress"]
    elif stored["duals"]:
        state.duals = stage_duals(horizon, *stored["duals"])
    if (check := guards.get("check")) is not None:
        state.step_history = StepHistory(
            check[0], np.array([check[1]]), guards["proven"], guards.get("effects", np.zeros(7))
        )
    return state
