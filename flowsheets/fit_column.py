"""Fit the column's 42nd- and 5th-order models to the 164th-order one: `python -m flowsheets.fit_column`.

Each model starts from the plant's nominal profile and gets the same steps. The fit minimizes the squared differences
of all 42 mole fractions along the way.
"""

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import pyomo_nmpc as nmpc
from flowsheets import column
from flowsheets._column import reduced

__all__ = ["fit", "misfit"]

SAMPLE_TIME = 300  # between two readings
SAMPLES = 4  # of one experiment
STEPS = [
    (name, 1 + sign * size)
    for name, size in {"reflux": 0.05, "boilup": 0.03, "feed": 0.05, "xF": 0.1}.items()
    for sign in (-1, 1)
]
PROFILE = [f"x[{k}]" for k in range(42)]
# Control rests on trays 14 and 28, and the products' impurities are small numbers that matter.
WEIGHTS = np.array([{0: 30.0, 14: 3.0, 28: 3.0, 41: 10.0}.get(k, 1.0) for k in range(42)])


@functools.cache
def _simulator(order: int) -> nmpc.Simulator:
    m = column.build(order) if order == 164 else reduced.model(order)
    parameters = list(reduced.PARAMETERS.get(order, ()))
    system = nmpc.System(m, inputs=["reflux", "boilup", "feed", "xF"], parameters=parameters)
    return nmpc.Simulator(system, sample_time=SAMPLE_TIME, tolerance=1e-9)


def _responses(order: int, parameters: Mapping[str, float]) -> np.ndarray:
    """The profiles [step, sample, stage]."""
    simulator = _simulator(order)
    nominal = _simulator(164).system.nominal
    start = reduced.wave_states(nominal[PROFILE], parameters) if order == 5 else nominal[PROFILE]
    held = nominal[list(simulator.system.inputs)].to_dict()
    profiles = []
    for name, factor in STEPS:
        simulator.update({**start, **held, **parameters, name: factor * held[name]})
        profiles.append([simulator.step()[PROFILE].to_numpy() for _ in range(SAMPLES)])
    return np.array(profiles)


@functools.cache
def _plant() -> np.ndarray:
    return _responses(164, {})


def misfit(order: int, parameters: Mapping[str, float] | None = None) -> np.ndarray:
    """The model's mole fractions minus the plant's, by step, sample and stage.

    Args:
        order: 42 or 5.
        parameters: Values in place of those that `column.build` uses.
    """
    if order not in reduced.PARAMETERS:
        raise nmpc.DataError(f"The fitted models have the orders 42 and 5, not {order!r}.")
    return _responses(order, {**reduced.PARAMETERS[order], **(parameters or {})}) - _plant()


def fit(order: int) -> pd.Series:
    """The parameters of least weighted misfit. The search starts from those that `column.build` uses.

    Args:
        order: 42 or 5.
    """
    start = pd.Series(reduced.PARAMETERS.get(order, {}))

    def residuals(values: np.ndarray) -> np.ndarray:
        return (WEIGHTS * misfit(order, dict(zip(start.index, values, strict=True)))).ravel()

    return pd.Series(least_squares(residuals, start, x_scale="jac", diff_step=1e-4, ftol=1e-6).x, start.index)


if __name__ == "__main__":
    for size in reduced.PARAMETERS:
        best = fit(size).round(5).to_dict()
        errors = misfit(size, best)
        print(
            f"{size}: {best}\n    error in x: {np.sqrt(np.mean(errors**2)):.4f} rms, {np.abs(errors).max():.4f} at most"
        )
