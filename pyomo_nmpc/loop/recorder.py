"""What a loop records besides its variables, so that its report can judge it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc.control.controller import Controller, problem_of, samples_left
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.pi import PI
from pyomo_nmpc.control.recipe import Recipe, controllers_of, in_charge
from pyomo_nmpc.errors import described
from pyomo_nmpc.io.runs.table import PROFIT, Context
from pyomo_nmpc.loop.estimator import Estimator
from pyomo_nmpc.loop.limit_log import LimitLog, missed_at_end
from pyomo_nmpc.loop.profit import earnings_of
from pyomo_nmpc.loop.quantities import Point
from pyomo_nmpc.loop.run import Run, with_context
from pyomo_nmpc.model.system import System, core_of


class Recorder:
    """`plant` is the model of a simulated one."""

    def __init__(self, controller: Controller | PI | Recipe, estimator: Estimator | None, plant: System | None) -> None:
        self._controller = controller
        self._estimator = estimator
        self._plant = plant
        members = controllers_of(controller) if isinstance(controller, Recipe) else [controller]
        self._earnings = [(member, found) for member in members if (found := earnings_of(member)) is not None]
        self._point = Point(core_of(plant)) if plant is not None and self._earnings else None
        self._limits = LimitLog()
        known = {*(() if plant is None else core_of(plant).dae.reported)}
        self._unseen = dict.fromkeys((name for name in controller.system.states if name not in known), math.nan)
        self._missed: list[str] = []
        self._final_value: float | None = None
        self.stopped = ""

    @property
    def is_economic(self) -> bool:
        return bool(self._earnings)

    @property
    def is_batch_over(self) -> bool:
        """Whether a shrinking horizon has just ended."""
        return isinstance(controller := in_charge(self._controller), Controller) and samples_left(controller) == 0

    def take_state(self, state: pd.Series) -> None:
        """As the controller gets it. Of a reduced model's states, the plant has no values."""
        self._unseen = {name: state.get(name, math.nan) for name in self._unseen}

    def _completed(self, values: Mapping[str, float]) -> dict[str, float]:
        """With what only the controller's model has, such as prices. An offset is its error, and not the plant's."""
        if not isinstance(controller := in_charge(self._controller), Controller):
            return dict(values)
        exogenous = problem_of(controller).exogenous
        offsets = dict.fromkeys(core_of(controller.system).offsets, 0.0)
        given = dict(zip(exogenous.names, exogenous.current.tolist(), strict=True))
        return {**given, **offsets, **self._unseen, **values}

    def constraints(self, values: Mapping[str, float], moved: Mapping[str, float], time: float) -> dict[str, float]:
        """A row's columns for what is limited, and is none of the `values`."""
        return self._limits.columns(in_charge(self._controller), self._completed(values), moved, time)

    def profit(self, ends: Sequence[Mapping[str, float]], time: float) -> dict[str, float]:
        """A row's column: the mean of the rate at these `ends` of its sample. A recipe's other phases earn nothing."""
        controller = in_charge(self._controller)
        earnings = next((found for member, found in self._earnings if member is controller), None)
        if earnings is None:
            return {PROFIT: 0.0}
        assert isinstance(controller, Controller)
        ends = [self._completed(values) for values in ends]
        if isinstance(self._controller, Recipe) or math.isfinite(samples_left(controller)):
            self._final_value = earnings.final_value(ends[-1], time)  # a continuous plant never collects it
        return {PROFIT: float(np.mean([earnings.rate(values, time, self._point) for values in ends]))}

    def end_batch(self, values: Mapping[str, float], time: float) -> None:
        if isinstance(controller := in_charge(self._controller), Controller):
            self._missed += missed_at_end(controller, self._completed(values), time)

    def run(
        self,
        frame: pd.DataFrame,
        disturbances: Sequence[str],
        predictions: Sequence[pd.DataFrame],
        time_unit: float | None = None,
        context: Context | None = None,
    ) -> Run:
        """`context` has what only a served loop knows."""
        controller = self._controller
        estimator = self._estimator
        systems = [system for system in (self._plant, controller.system, estimator and estimator.system) if system]
        labels = dict[str, str]()
        for system in reversed(systems):
            labels |= {name: label for name, label in core_of(system).remarks.docs.items() if label}
        if self._earnings:
            labels[PROFIT] = self._earnings[0][1].label
        bounds = limits_of(controller).declared()  # a campaign draws those of a loop that has not run yet
        if not frame.empty:
            frame, bounds = self._limits.completed(frame, self._bounds_of_models())
        run = Run(
            frame,
            inputs=controller.system.inputs,
            disturbances=disturbances,
            bounds=bounds,
            labels=labels,
            predictions=predictions,
            time_unit=time_unit,
        )
        context = context or Context()
        unfinished = []
        if isinstance(controller, Recipe) and not controller.finished:
            unfinished.append(f"The run ends before its recipe does, in the phase '{controller.phase}'.")
        context = dataclasses.replace(
            context,
            limited=list(self._limits.limited),
            priced=[name for _, earnings in self._earnings for name in earnings.variables],
            exogenous=[*estimator.system.disturbances, *estimator.system.parameters] if estimator else [],
            sample_time=(estimator or controller).sample_time,
            final_value=self._final_value,
            stopped=self.stopped,
            troubles=self._missed + context.troubles,
            notes=unfinished + context.notes,
        )
        return with_context(run, context)

    def _bounds_of_models(self) -> dict[str, tuple[float, float]]:
        """The plant may have variables that the controller's model lacks."""
        of_plant = {} if self._plant is None else core_of(self._plant).dae.bounds()
        return of_plant | core_of(self._controller.system).dae.bounds()


def why_stopped(error: BaseException, done: int, planned: int) -> str:
    progress = f"after {done:,} of {planned:,} samples"
    if isinstance(error, KeyboardInterrupt):
        return f"the run was interrupted {progress}"
    return f"the run stopped {progress}: {described(error).rstrip('.')}"
