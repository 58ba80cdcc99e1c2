"""A few of a run's plans, for its report."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyomo_nmpc.control.move import Move, overview_of, scenarios_in

_MOST = 24  # plans that are kept
_MOST_TREES = 8  # if they are scenario trees


class Predictions:
    """Evenly spaced, however long the run grows."""

    def __init__(self) -> None:
        self._moves: list[Move] = []
        self._count = 0
        self._stride = 1

    def add(self, move: Move) -> None:
        if self._count % self._stride == 0:
            self._moves.append(move)
            if len(self._moves) > (_MOST if scenarios_in(move) == 1 else _MOST_TREES):
                self._moves = self._moves[::2]
                self._stride = 2 * self._stride
        self._count += 1

    def so_far(self) -> Sequence[pd.DataFrame]:
        return _Plans(tuple(self._moves))


class _Plans(Sequence[pd.DataFrame]):
    """Most records are never drawn. A copy holds the tables, and not the controller that would make them."""

    def __init__(self, moves: Sequence[Move]) -> None:
        self._moves = moves

    def __len__(self) -> int:
        return len(self._moves)

    def __getitem__(self, i: Any) -> Any:
        return overview_of(self._moves[i])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)
