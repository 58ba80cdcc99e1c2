"""The time that one sample may take."""

import contextlib
import math
from collections.abc import Iterator
from time import perf_counter

from pyomo_nmpc.toolkit.basics import checks


class Stopwatch:
    """Runs within `with`, and so counts the phases of a sample but not the wait between them."""

    def __init__(self, time_limit: float | None) -> None:
        self.limit = math.inf if time_limit is None else checks.positive(time_limit, "time_limit")
        self.deadline = math.inf  # on `perf_counter`
        self._spent = self._since = 0.0

    def __enter__(self) -> None:
        self._since = perf_counter()
        self.deadline = self._since + self.limit - self._spent

    def __exit__(self, *_: object) -> None:
        self._spent += perf_counter() - self._since

    @contextlib.contextmanager
    def at_most(self, limit: float | None) -> Iterator[None]:
        """A lower limit for a while."""
        previous = self.limit
        self.limit = min(self.limit, math.inf if limit is None else limit)
        try:
            yield
        finally:
            self.limit = previous

    @property
    def expired(self) -> bool:
        return perf_counter() > self.deadline

    def next_sample(self, spent: float = 0.0) -> None:
        self._spent = spent
