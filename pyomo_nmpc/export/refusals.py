"""What the C runtime does not have. Each is refused by name."""

import math
from collections.abc import Iterator

from pyomo_nmpc.control.formulation.limits.limit import DWELL
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.terminal_terms import Ending
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.schedule import Ramps, Signals, Steps
from pyomo_nmpc.control.strategies import RealTimeIteration
from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality
from pyomo_nmpc.errors import NotExported, listing
from pyomo_nmpc.export.tables.kalman import KalmanFilter
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.transcription.collocation import Collocation

_SET_IT = "Give it a number, and set that from your program"


def refuse_unexported(planner: Planner, now: float, kalman: KalmanFilter | None) -> None:
    problem = planner.problem
    found = [*_of_method(planner), *_of_cost(problem, now), *_of_limits(problem), *_of_disturbances(problem, now)]
    found += [] if kalman is None else [*kalman.unexported, *_of_pairing(problem, now, kalman)]
    if found:
        raise NotExported("\n- ".join(["This cannot be exported to C:", *(f"{cause}." for cause in found)]))


def _of_method(planner: Planner) -> Iterator[str]:
    problem = planner.problem
    strategy = planner.strategy
    if not isinstance(strategy, RealTimeIteration):
        yield f"the strategy {type(strategy).__name__}. Use strategy=RealTimeIteration()"
    elif strategy.hessian == "exact":
        yield 'hessian="exact". Leave it at "auto"'
    if type(problem.transcription) is not Collocation:
        yield f"the transcription {type(problem.transcription).__name__}. Use Collocation()"
    if problem.uncertainty is not None:
        yield "robust=, with its ScenarioTree or BackOff"
    if planner.shrinking:
        yield "shrinking=True"
    if problem.degree:
        yield f"input_degree={problem.degree}. Inputs are held over each interval"
    if math.isfinite(planner.time_limit):
        yield "time_limit, as the C code reads no clock. Leave it out, and call nmpc_set_most_iterations"


def _scheduled(signals: Signals, now: float) -> list[int]:
    """A trajectory whose last change is past is a number."""
    return [
        i
        for i, schedule in signals.schedules.items()
        if signals.names[i] != CLOCK and not (isinstance(schedule, Steps | Ramps) and (schedule.times <= now).all())
    ]


def _of_cost(problem: ControlProblem, now: float) -> Iterator[str]:
    objective = problem.objective
    ending = problem.ending
    if objective.economic:
        yield "an Economic cost. Use Tracking"
    for argument, norm in zip(("norm", "move_norm"), objective.norms, strict=True):
        if norm != 2:
            yield f"{argument}={norm}. Use squares"
    if objective.source is not None:
        yield "setpoints from a SteadyStateOptimizer. Give numbers, and set them from your program"
    if objective.time_constants.any():
        yield "time_constants. Filter the setpoints in your program"
    for i in _scheduled(objective.setpoints, now):
        yield f"the trajectory of the setpoint of '{objective.setpoints.names[i]}'. {_SET_IT}"
    for i in _scheduled(objective.weighting, now):
        yield f"the trajectory of {objective.weighting.names[i]}. {_SET_IT}"
    if type(ending) is not Ending and (not ending.setpoints.size or ending.follows_disturbances):
        if isinstance(ending.option, QuasiInfinite | TerminalEquality):
            what = f"terminal={type(ending.option).__name__}()"
        elif ending.setpoints.size:
            what = f"terminal weights on {listing(ending.option.index[ending.setpoints < 0])}, which has no setpoint"
        else:
            what = "a terminal expression"
        yield f"{what}. Use terminal weights on variables that have setpoints"


def _of_limits(problem: ControlProblem) -> Iterator[str]:
    if integers := problem.core.remarks.integers:
        yield f"the integer input {listing(integers)}"
    for key, limit in problem.limits.all.items():
        if limit.kind == DWELL:
            yield f"the MinimumTime of '{key.name}'"
        if limit.rank:
            yield f"the rank of the {key}. Make it soft"
        if limit.least_move:
            yield f"the min_move of '{key.name}'"
        if limit.schedules:
            yield f"the trajectory of the {key}. {_SET_IT}"
    for name in problem.limits.pinned:
        yield f"in_service=False for '{name}'. Put it back, and give nmpc_set_limit the same lower and upper value"


def _of_disturbances(problem: ControlProblem, now: float) -> Iterator[str]:
    signals = problem.exogenous
    for i in _scheduled(signals, now):
        if signals.follows_model(i):
            yield f"the model's own trajectory of '{signals.names[i]}'. Leave it undeclared, or give update a number"
        else:
            yield f"the trajectory of '{signals.names[i]}'. {_SET_IT}"
    for i in sorted({signal for signal, _ in problem.stage.previews.extremes} & problem.late_disturbances.keys()):
        yield f"a limit on the inputs that depends on '{signals.names[i]}', which has a dead time"


def _of_pairing(problem: ControlProblem, now: float, kalman: KalmanFilter) -> Iterator[str]:
    ours = problem.system
    theirs = kalman.system
    length = kalman.sampled.lines.sample_time
    if not math.isclose(length, problem.sample_time):
        yield f"an EKF whose sample_time is {length:g}, while the controller's is {problem.sample_time:g}"
    if CLOCK in kalman.sampled.dae.position and not -1e-6 <= (now - kalman.time) / length <= 1 + 1e-6:
        yield f"an EKF at the time {kalman.time:g}, while the controller is at {now:g}. Reset them to the same"
    known = [name for name in theirs.disturbances if name not in kalman.estimates]
    for needed, present, cause in (
        (ours.states, theirs.states, "an EKF that lacks the controller's state {}"),
        (ours.inputs, theirs.inputs, "an EKF that lacks the controller's input {}"),
        (theirs.inputs, ours.inputs, "the EKF's input {}, which the controller lacks"),
        (known, ours.disturbances, "the EKF's known disturbance {}, which the controller lacks"),
        (kalman.channels, problem.dae.reported, "the EKF's measurement {}, which the controller's model lacks"),
        (problem.core.offsets, kalman.estimates, "an EKF that lacks the controller's {}"),
    ):
        if missing := [name for name in needed if name not in present]:
            yield f"{cause.format(listing(missing))}. Build both on one System"
    for name in known:
        if name in kalman.sampled.dae.schedules and kalman.point[kalman.sampled.flag_of(name)]:
            yield f"the model's own trajectory of '{name}' in the EKF. Estimate it, or give a step a number for it"
