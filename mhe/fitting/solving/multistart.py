"""Fits from many guesses, here or on an executor."""

import functools
import threading
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
lazy from scipy.stats import qmc  # it is slow to import

from mhe.fitting.formulation.problem import FitProblem
from mhe.fitting.formulation.unknowns import Unknowns
from mhe.fitting.solving.attempts import best_from
from mhe.fitting.solving.search import LocalSearch, Solution
from mhe.fitting.solving.shooting import Path, Shooting, Weighing
from mhe.fitting.solving.trust_region import Box
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats, progress_bar, shown_as
from pyomo_nmpc.toolkit.parallel import Work, dispatch

_DECADES = 1.5  # to either side of a guess that has no bounds
_ONE_AT_A_TIME = threading.Lock()  # CasADi builds nothing safely in several threads


class _Reached(NamedTuple):
    status: str
    rank: tuple[float, bool] = (np.inf, True)
    cost: float = np.inf
    path: Path | None = None
    weighing: Weighing | None = None


def guesses(unknowns: Unknowns, seed: int, count: int) -> list[Floats]:
    """The first is the user's own. The others come from a Halton sequence, which leaves no large gaps."""
    shares = qmc.Halton(unknowns.guess.size, rng=np.random.default_rng(seed)).random(count - 1)
    return [unknowns.guess, *(_drawn(unknowns, draw) for draw in shares)]


def _drawn(unknowns: Unknowns, shares: Floats) -> Floats:
    """From the priors or between the bounds, or else around the user's guess."""
    guess = unknowns.guess
    lower = unknowns.lower
    upper = unknowns.upper
    drawn = guess.copy()
    for i, share in enumerate(shares):
        width = upper[i] - lower[i]
        if np.isfinite(unknowns.prior_std[i]):
            drawn[i] = unknowns.prior_mean[i] + unknowns.prior_std[i] * ndtri(share)
        elif np.isfinite(width) and lower[i] >= 0 and not unknowns.is_additive[i] and upper[i] > 10 * lower[i]:
            least = lower[i] or min(1e-3 * upper[i], 0.03 * guess[i] or np.inf)
            drawn[i] = least * (upper[i] / least) ** share
        elif np.isfinite(width):
            drawn[i] = lower[i] + share * width
        elif unknowns.is_delay[i]:
            drawn[i] = lower[i] + share * max(3 * guess[i], 5 * unknowns.scale[i])
        elif guess[i] and not unknowns.is_additive[i]:
            drawn[i] *= 10 ** (_DECADES * (2 * share - 1))
        elif not unknowns.is_state[i]:
            drawn[i] += (2 * share - 1) * unknowns.scale[i] * (0.2 if guess[i] else 1.0)
    return np.clip(drawn, lower, upper)


@shown_as("fitting")
def _solved(shooting: Shooting, guess: Floats) -> Solution:
    unknowns = shooting.problem.unknowns
    return best_from(shooting, guess, Box(unknowns.lower, unknowns.upper))


def _start(problem: FitProblem, drawn: list[Floats], number: int) -> _Reached:
    """Each has a `Shooting` of its own, so that none depends on those that its process has done before."""
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        try:
            found = _solved(shooting := Shooting(problem), drawn[number])
        except SolveError as error:
            return _Reached(str(error))
        path = shooting.path_after(found.reduced)
        return _Reached(found.trouble or "ok", found.rank, found.cost, path, found.reduced.weighing)


def best_of(
    shooting: Shooting,
    starts: int,
    seed: int,
    executor: Executor | str | None,
    workers: int | None,
    progress: bool | None,
) -> tuple[Solution, pd.DataFrame]:
    """With a table of all starts."""
    problem = shooting.problem
    unknowns = shooting.problem.unknowns
    rows: dict[int, list[object]] = {}
    best = (_Reached(""), starts)

    def table() -> pd.DataFrame:
        return pd.DataFrame([rows[n] for n in range(starts)], columns=["cost", "status", *unknowns.names])

    if starts == 1:
        found = _solved(shooting, unknowns.guess)
        rows[0] = [found.cost, found.trouble or "ok", *found.reduced.values]
        return found, table()
    with progress_bar("Starts", starts, progress) as advance:

        def done(number: int, reached: _Reached, _from_run: bool) -> None:
            nonlocal best
            values = np.full(len(unknowns.names), np.nan) if reached.path is None else reached.path.values
            rows[number] = [reached.cost, reached.status, *values]
            best = min(best, (reached, number), key=lambda pair: (pair[0].rank, pair[1]))
            advance()

        work = Work(functools.partial(_start, problem, guesses(unknowns, seed, starts)), _Reached, "fit")
        if executor is None and workers is None:
            for number in range(starts):
                done(number, work.run(number), True)
        else:
            dispatch(work, list(range(starts)), done, executor, workers)
    if best[0].path is None or best[0].weighing is None:
        raise SolveError(f"All {starts} starts have failed. The first: {rows[0][1]}")
    search = LocalSearch(shooting, Box(unknowns.lower, unknowns.upper), best[0].path.values)
    return search.from_path(best[0].path, best[0].weighing), table()
