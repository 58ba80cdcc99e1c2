"""From one guess, in one way after another, until the fit is convincing."""

import numpy as np

from mhe.fitting.solving.search import LocalSearch, SearchOptions, Solution
from mhe.fitting.solving.shooting import Shooting
from mhe.fitting.solving.trust_region import Box
from mhe.plant_data.whiteness import whiteness
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats

_ATTEMPTS = (
    SearchOptions(1.0, 0.01, True),
    SearchOptions(30.0, 1.0, True),
    SearchOptions(1.0, 1.0, False),
    SearchOptions(0.0, 1.0, False),
)
_CLOSE = 0.05  # the share of the readings' variance that a good fit to real data may leave


def best_from(shooting: Shooting, values: Floats, box: Box) -> Solution:
    found = list[Solution]()
    errors = list[SolveError]()
    free = (box.lower < box.upper).any()
    for options in _ATTEMPTS if free else _ATTEMPTS[::-1]:
        try:
            found.append(LocalSearch(shooting, box, values).run(options))
        except SolveError as error:
            errors.append(error)
            continue
        found.sort(key=lambda solution: solution.rank)
        confirmed = len(found) > 1 and found[1].cost < 1.001 * found[0].cost + 0.01
        if not free or _is_convincing(shooting, found[0], confirmed):
            break
        del found[1:]
    if not found:
        raise errors[-1]
    return found[0]


def _is_convincing(shooting: Shooting, solution: Solution, confirmed: bool) -> bool:
    """Nothing is left to explain if the residuals are white. Real data seldom allow that, so two ways must agree."""
    problem = shooting.problem
    residuals = shooting.residuals(solution.reduced) * solution.reduced.weighing.weights
    runs = problem.by_row(residuals)
    used = solution.reduced.weighing.weights > 0.5
    for j in np.unique(problem.channel_of):
        in_channel = problem.channel_of == j
        left = np.mean(residuals[in_channel] ** 2)
        spread = (
            np.var(problem.readings[in_channel & used]) / problem.noise[j] ** 2 if (in_channel & used).any() else 0.0
        )
        white = left < 2 + 20 / in_channel.sum() and whiteness([run[:, j] for run in runs]).is_white
        if not (white or left <= (_CLOSE if confirmed else 1e-10) * spread):
            return False
    return not solution.trouble
