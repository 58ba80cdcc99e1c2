"""What a prior must add to the values that were given for it."""

from collections.abc import Collection

import numpy as np

from mhe.filters import square_root
from pyomo_nmpc.toolkit.basics import Floats, Indices, Values
from pyomo_nmpc.toolkit.equations import Dae, InitialConditions, SampledModel, total_derivative

_STEP = 1e-4  # of a parameter's standard deviation


def follow_parameters(
    conditions: InitialConditions,
    dae: Dae,
    point: Floats,
    given: Collection[str],
    unknowns: Indices,
    root: Floats,
    independent: bool,
) -> Floats:
    """Give `point` the initial states for its parameters. If the root's rows are `independent`, an initial state
    also shares the uncertainty of the parameters in its condition; the result is that root.
    """
    conditions.follow(dae, point, given)
    root = root.copy()
    for name in conditions.follows if independent else ():
        if dae.position[name] in unknowns and (row := root[unknowns == dae.position[name]][0].copy()).any():
            step = _STEP * np.linalg.norm(row)
            moved = point.copy()
            moved[dae.position[name]] += step
            conditions.follow(dae, moved, given)
            root[: len(dae.states)] += np.outer((moved - point)[dae.layout.states] / step, row)
    return root


def with_history(
    sampled: SampledModel,
    point: Floats,
    initial: Values | None,
    given: Collection[str],
    unknowns: Indices,
    root: Floats,
) -> tuple[Floats, Floats]:
    """The values from before the start are as uncertain as the present ones, but say nothing about them."""
    dae = sampled.dae
    lines = sampled.lines
    point[sampled.legs[0].arrive] = point[sampled.arriving]
    present = lines.at_rest(sampled.plain_point(point := dae.consistent(point)))
    history = lines.take(lines.at_start(sampled.plain_point(point), given), initial, "initial")
    sampled.start(point, history)
    point = dae.consistent(point)
    point[sampled.present] = sampled.present_values(point)
    spread = np.linalg.norm(total_derivative(dae, point, dae.report.jacobian(point), unknowns) @ root, axis=1)
    added = np.zeros(point.size)
    for line in lines.all:
        deviations = np.hypot(spread[dae.reported.index(line.name)], (present - history)[line.entries])
        added[sampled.history[line.entries]] = np.nan_to_num(deviations)
    added = np.where(root.any(axis=1), 0.0, added[unknowns])
    return point, square_root.triangular(np.hstack([root, np.diag(added)]))
