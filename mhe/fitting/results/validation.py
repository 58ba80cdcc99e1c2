"""A fitted model on data that the fit has not seen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhe.fitting.formulation.problem import FitProblem
from mhe.fitting.results.comparison import Comparison
from mhe.fitting.solving.attempts import best_from
from mhe.fitting.solving.shooting import Shooting
from mhe.fitting.solving.trust_region import Box
from pyomo_nmpc.toolkit.basics import Floats


class Validation(Comparison):
    """A fitted model against data that were held out. `Fit.validate` makes it."""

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
