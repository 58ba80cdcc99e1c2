"""One run of a campaign, wherever it is executed."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.campaign.cases import Case
from pyomo_nmpc.errors import described
from pyomo_nmpc.loop.closed_loop import ClosedLoop
from pyomo_nmpc.loop.run import Run, headline_of
from pyomo_nmpc.loop.study import Study, build
from pyomo_nmpc.model.system import core_of

StudySource = str | Callable[..., Study]
_ONE_AT_A_TIME = threading.Lock()  # neither Pyomo nor CasADi builds models safely in several threads


class Job(NamedTuple):
    """What all runs share."""

    study: StudySource
    options: dict[str, Any]
    steps: int | None
    names: list[str]  # whose trajectories are kept


class RunResult(NamedTuple):
    status: str
    figures: dict[str, float]
    columns: list[str]
    trajectories: Floats  # [sample, column]

    @classmethod
    def failure(cls, status: str) -> RunResult:
        return cls(status, {"steps": 0}, [], np.zeros((0, 0)))


def run_case(job: Job, case: Case) -> RunResult:
    """The study is built anew, so that no run depends on those that its process has done before."""
    log = logging.getLogger("pyomo_nmpc")
    quiet = logging.Filter("nothing")  # the table counts the fallbacks
    with _ONE_AT_A_TIME:
        log.addFilter(quiet)
        try:
            return _run(job, case)
        except (Exception, SystemExit) as error:
            return RunResult.failure(described(error))
        finally:
            log.removeFilter(quiet)


def try_building(study: StudySource, options: dict[str, Any]) -> None:
    """Only to see that it comes to an end."""
    with contextlib.suppress(Exception, SystemExit):
        build(study, options)


def _run(job: Job, case: Case) -> RunResult:
    study = build(job.study, job.options | case.options)
    status = "ok"
    loop = _varied(study.loop, case)
    try:
        loop.run(job.steps or study.steps, progress=False)
    except Exception as error:
        status = described(error)
    run = loop.record
    figures = _figures(run)
    if study.metrics is not None and status == "ok":
        try:
            for name, value in study.metrics(run).items():
                figures[str(name)] = checks.number(value, f"The metric '{name}'", finite=False)
        except Exception as error:
            status = f"In the study's metrics: {described(error)}"
    wanted = ["time", *job.names, *(f"{name}.setpoint" for name in job.names)]
    columns = [name for name in wanted if name in run.frame]
    return RunResult(status, figures, columns, run.frame[columns].to_numpy(float))


def _varied(loop: ClosedLoop, case: Case) -> ClosedLoop:
    """The drawn values take the place of the scenario's, in the plant only."""
    plant = loop.plant
    scenario = loop.scenario
    system = plant.system
    changes = dict[str, Any]()
    for role in ("parameters", "disturbances"):
        drawn = {name: value for name, value in case.parameters.items() if name in getattr(system, role)}
        changes[role] = core_of(system).vocabulary.mapping(getattr(scenario, role), role) | drawn
    if case.parameters:
        plant.update(case.parameters)
    scenario = dataclasses.replace(scenario, seed=case.seed, **changes)
    return ClosedLoop(plant, loop.controller, loop.estimator, scenario=scenario)


def _figures(run: Run) -> dict[str, float]:
    """No computing times: they would depend on the machine and its load."""
    summary = run.summary
    figures: dict[str, float] = {
        name: summary[name] for name in ("steps", "failed_moves", "failed_estimates", "alarm_events") if name in summary
    }
    violations = summary.get("violations", {})
    figures["troubles"] = len(headline_of(run).troubles)
    figures["bounds_passed"] = sum(not found["slight"] for found in violations.values())
    figures |= {"profit": summary["profit"]} if "profit" in summary else {}
    for name, errors in summary.get("tracking_error", {}).items():
        figures |= {f"{name}.{kind}_error": value for kind, value in errors.items()}
    figures |= {f"{name}.travel": use["travel"] for name, use in summary.get("inputs", {}).items()}
    return figures | {f"{name}.violation": found["furthest"] for name, found in violations.items()}
