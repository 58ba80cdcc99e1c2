"""The runs of a campaign. Each follows from the seed and its own number alone."""

import itertools
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError

MOST_RUNS = 1_000_000


class Case(NamedTuple):
    point: int  # of the grid
    draw: str  # such as "corner-3" or "random-17"
    options: dict[str, Any]
    parameters: dict[str, float]
    seed: int

    @property
    def key(self) -> str:
        return f"{self.point}-{self.draw}"


def grid_points(grid: Mapping[str, Iterable[object]] | None) -> list[dict[str, Any]]:
    checks.instance(grid, (Mapping, type(None)), "grid", 'a mapping, such as {"horizon": [10, 20]}')
    axes = {}
    for name, values in (grid or {}).items():
        axes[name] = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
        if not axes[name]:
            raise DataError(f"In grid: '{name}' needs a list of values, not {values!r}.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def checked_range(name: str, given: Any) -> Any:
    """(low, high), or a distribution."""
    if hasattr(given, "ppf"):
        return given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise DataError(f"The range of '{name}' must be (low, high) or a distribution of scipy.stats, not {given!r}.")
    low, high = (checks.number(end, f"An end of the range of '{name}'") for end in given)
    if low > high:
        raise DataError(f"The range of '{name}' must be (low, high), but {low:g} is above {high:g}.")
    return low, high


def quantile(given: Any, share: float) -> float:
    return float(given.ppf(share) if hasattr(given, "ppf") else (1 - share) * given[0] + share * given[1])


def cases(points: list[dict[str, Any]], ranges: dict[str, Any], runs: int, corners: bool, seed: int) -> list[Case]:
    """Every point of the grid meets the same plants and the same noise, so that differences are due to tuning."""
    if (total := len(points) * (runs + corners * 2 ** len(ranges))) > MOST_RUNS:
        raise DataError(f"That is {total:,} runs, and the limit is {MOST_RUNS:,}. Vary less, or leave out the corners.")
    names = sorted(ranges)
    draws = []
    if corners:
        if not names or not all(isinstance(ranges[name], tuple) for name in names):
            raise DataError("Corners need parameters, each with a range (low, high).")
        for i, ends in enumerate(itertools.product(*(ranges[name] for name in names))):
            values = dict(zip(names, ends, strict=True))
            draws.append((f"corner-{i}", {name: values[name] for name in ranges}, _seed(seed, 0, i)))
    for i in range(runs):
        # A parameter has its own stream, so that its values stay when others are added.
        shares = {name: np.random.default_rng([seed, 2, i, zlib.crc32(name.encode())]).random() for name in ranges}
        draws.append(
            (f"random-{i}", {name: quantile(ranges[name], shares[name]) for name in ranges}, _seed(seed, 1, i))
        )
    return [
        Case(point, draw, options, values, noise)
        for draw, values, noise in draws
        for point, options in enumerate(points)
    ]


def _seed(*entropy: int) -> int:
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])
