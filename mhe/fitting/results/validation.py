"""A fitted model on data that the fit has not seen."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhe.fitting.formulation.problem import FitProblem
from mhe.fitting.results.comparison import FAR_OFF, Comparison
from mhe.fitting.solving.attempts import best_from
from mhe.fitting.solving.shooting import Shooting
from mhe.fitting.solving.trust_region import Box
from pyomo_nmpc.toolkit.basics import Floats

_ENOUGH = 10  # readings, for their spread to say how large the noise can be
_HOPELESS = -1.0  # an R² below which the model's error is larger than all the scatter of the readings


class Validation(Comparison):
    """A fitted model against data that were held out. `Fit.validate` makes it."""

    def _misfit(self, channel: int) -> str:
        """It must also predict the held-out readings themselves, however widely the fitted ones have varied."""
        row = self._sensors[channel]
        misfit = super()._misfit(channel)
        if not misfit and row.readings >= _ENOUGH and -math.inf < row.r_squared < _HOPELESS:
            spread = row.rms / math.sqrt(1 - row.r_squared)
            if row.rms > max(FAR_OFF * min(row.noise, spread), row.noise):
                misfit = self._does_not_follow(row, spread)
        return misfit

    def _objections(self) -> list[str]:
        return self._troubles + ["there is no reading"] * (not any(row.readings for row in self._sensors))

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {rms:.3g}" for name, rms in self.sensors["rms"].items())
        return f"<Validation, off by {errors}; {self.status}>"


def on_other_data(
    fitted: FitProblem, values: Floats, tables: Mapping[str, pd.DataFrame], changes: dict[str, Any]
) -> tuple[Validation, list[str]]:
    """What each experiment has of its own is fitted to these; the rest stays. With it come the notes on the data."""
    old = fitted.unknowns
    task = fitted.task
    for name in ("initial", "start"):
        if name not in changes and isinstance(getattr(task, name), list | tuple) and len(fitted.experiments) > 1:
            changes[name] = None
    first = dict(zip(old.bases, old.of(0, old.bases).tolist(), strict=True))
    task = task._replace(
        estimate=old.bases,
        separate=old.separate,
        guess={base: values[i] for base, i in first.items() if base not in old.states or base not in old.separate},
        bounds={base: (old.lower[i], old.upper[i]) for base, i in first.items()},
        priors=None,
        **changes,
    )
    problem = FitProblem(fitted.system, tables, task, whole=False)
    new = problem.unknowns
    shooting = Shooting(problem)
    free = np.isin(new.base_of, new.separate)
    box = Box(*np.where(free, [new.lower, new.upper], new.guess))
    return Validation(shooting, best_from(shooting, new.guess, box)), problem.notes


def on_the_rest(whole: FitProblem, values: Floats, cuts: Sequence[float]) -> Validation:
    """The fitted trajectories go on past the cuts."""
    shooting = Shooting(whole)
    return Validation(shooting, best_from(shooting, values, Box(values, values)), cuts)
