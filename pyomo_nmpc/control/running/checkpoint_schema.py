"""What the checkpoint of a controller holds, and how earlier versions become this one."""

from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc.control.constraints import Bound, MinimumTime, PathConstraint, RateLimit
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.robust import BackOff, ScenarioTree
from pyomo_nmpc.control.schedule import Ramps, Steps
from pyomo_nmpc.control.strategies import SQP, AdvancedStep, FullSolve, RealTimeIteration, Strategy
from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality
from pyomo_nmpc.io.checkpoints.codec import record
from pyomo_nmpc.io.checkpoints.schema import ARRAY, FLAG, NUMBER, Either, Schema
from pyomo_nmpc.solvers.staged import Duals, Region, Solution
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
RECORDS = (
    *OPTIONS,
    record("Grid", Grid, "lengths held"),
    record("Steps", Steps, "times values"),
    record("Ramps", Ramps, "times values"),
    record("MinimumTime", MinimumTime, "variable on off"),
    record("ScenarioTree", ScenarioTree, "values branching probabilities offsets std"),
    record("BackOff", BackOff, "std probability covariance process_noise measurements"),
    record("Duals", Duals, "equations rows"),
    record("Region", Region, "gain root level"),
    record("Solution", Solution, "plan objective gain duals"),
)

# `progress` is the last step's length, the count of steps that have grown, and the Hessian's damping.
_TUNED: dict[str, Schema] = {"plan": ARRAY, "duals": list, "likely": ARRAY, "progress": list}
_SOLVERS: list[dict[str, Schema]] = [
    {"x": ARRAY, "duals": Either(list, None)},
    _TUNED,
    _TUNED | {"blocks": Either(ARRAY, None)},
]
# Version 1 has no `safeguards`. They hold the surprises over which the linearization is `proven`, the last step's
# `check`, the latest surprises' `effects`, the cost at which a stationary point was `cleared`, and whether
# the limits have `conflicted` and the plan is only `guessed`.
SOLVER = Either(*_SOLVERS, *(solver | {"safeguards": dict} for solver in _SOLVERS))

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
_SWITCHES: Schema = {"before": Either(ARRAY, None), "changes": ARRAY, "owed": ARRAY}
_TARGET: dict[str, Schema] = {"asked": tuple, "point": Either(ARRAY, None)}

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
    "planner": {
        "adjustments": Either({}, {"switches": _SWITCHES, "conflict": FLAG, "margins": Either(list, None)}),
        "length": NUMBER,
        "good": Either(Solution, None),
        "good_sample": NUMBER,
        "restart": FLAG,
        "solver": SOLVER,
        "rescuer": Either(SOLVER, None),  # while it is in charge
    },
    "progress": {
        "clock": NUMBER,
        "samples": NUMBER,
        "entering": ARRAY,
        "history": ARRAY,  # of the dead times
        "last_state": Either(ARRAY, None),
        "pinned": tuple,
        "lost": list,
        "prepared": FLAG,
    },
}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of a file, still encoded, as this version has it."""
    if version < 2:
        own = content["controller"]
        own["options"] = dict(zip(("strategy", "shrinking", "time_limit"), own["options"][:3], strict=True))
        own["progress"] = own.pop("controller")
        own["planner"]["rescuer"] = None
        content["source"] = _source_of_version_1(content["source"])
    own = content["controller"]
    source = content["source"]
    own["progress"].setdefault("history", np.zeros(0))
    if "endings" not in own:
        own |= {"endings": [], "covariance": None, "out_of_service": []}
        own["formulation"]["robust"] = None
        own["planner"]["adjustments"] = {}
        own["goals"] |= (added := {"weight_schedules": {}, "time_constants": {}, "norms": [2, 2]})
        while source is not None:
            source["optimizer"]["goals"] |= added
            source = source["source"]
    return content


def _source_of_version_1(stored: list[Any] | None) -> dict[str, Any] | None:
    if stored is None:
        return None
    system, optimizer = stored
    return {"system": system, "optimizer": optimizer, "source": _source_of_version_1(optimizer["goals"].pop("source"))}
