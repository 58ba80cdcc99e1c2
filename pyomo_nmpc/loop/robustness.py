"""What a loop tells a robust controller of its estimator, and what it records of the limits."""

import math
from dataclasses import replace
from typing import Any

from pyomo_nmpc.control.controller import Controller, problem_of
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS
from pyomo_nmpc.control.formulation.uncertainty.noise import Noise
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.control.pi import PI
from pyomo_nmpc.control.recipe import Recipe, controllers_of
from pyomo_nmpc.loop.estimator import Estimate, Estimator

_MOST_MARGINS = 12  # with more, only those of the user's own constraints are recorded


def _within(controller: Controller | PI | Recipe) -> list[Controller]:
    return [
        member
        for member in (controllers_of(controller) if isinstance(controller, Recipe) else [controller])
        if isinstance(member, Controller)
    ]


def tell_of_estimator(controller: Controller | PI | Recipe, estimator: Estimator) -> None:
    """A BackOff that names no sensors gets the estimator's, and its process noise, as over one of its own samples."""
    sensors = getattr(estimator, "measurement_noise", {})
    for member in _within(controller):
        problem = problem_of(member)
        ratio = member.sample_time / estimator.sample_time
        if not isinstance(noise := problem.uncertainty, Noise) or noise.sensors:
            continue
        variances = {name: std**2 * ratio for name, std in getattr(estimator, "process_noise", {}).items()}
        for name, intensity in getattr(estimator, "process_intensity", {}).items():
            variances[name] = variances.get(name, 0.0) + intensity**2 * member.sample_time
        process = {name: math.sqrt(variance) for name, variance in variances.items() if name in noise.names}
        shared = {name: std / math.sqrt(ratio) for name, std in sensors.items() if name in problem.dae.reported}
        member.update(robust=replace(noise.option, measurements=shared, process_noise=process | noise.process))


def tell_of_estimate(controller: Controller | PI | Recipe, estimate: Estimate) -> None:
    for member in _within(controller):
        problem = problem_of(member)
        system = member.system
        if problem.uncertainty is not None and problem.uncertainty.takes_covariance:
            known = estimate.state.index.isin([*system.states, *system.disturbances, *system.parameters])
            if (covariance := estimate.covariance.loc[known, known]).abs().max(axis=None, skipna=False) < math.inf:
                member.update(covariance=covariance)


def limit_columns(controller: Controller | PI | Recipe, time: float, move: Move | None) -> dict[str, Any]:
    """The limits that follow schedules or stand in for setpoints, and the margins one sample ahead."""
    found: dict[str, Any] = {}
    for member in _within(controller):
        problem = problem_of(member)
        limits = [limit for limit in problem.limits.all.values() if not limit.of_model]
        zones = not problem.objective.tracked and not problem.objective.economic
        if moving := [limit.name for limit in limits if limit.kind in BOUNDS and (limit.schedules or zones)]:
            sides = problem.limits.declared(time)
            for name in moving:
                values = [side if math.isfinite(side) else math.nan for side in sides.get(name, ())]
                found |= dict(zip((f"{name}.lower", f"{name}.upper"), values, strict=False))
        if isinstance(problem.uncertainty, Noise) and move is not None and (margins := move.margins).size:
            first = margins.iloc[min(problem.dead_times.stride, len(margins)) - 1]
            kept = first.index.isin([limit.name for limit in limits]) | (first.size <= _MOST_MARGINS)
            found |= first[kept].add_suffix(".margin").to_dict()
    return found
