"""Moves that reach the plant only when they have been computed."""

from collections import deque
from collections.abc import Sequence

from pyomo_nmpc.control.move import Move
from pyomo_nmpc.loop.scenario import Scenario
from pyomo_nmpc.loop.simulator import Simulator, step_in_pieces

Inputs = dict[str, float] | Move  # a Move only for its polynomial
_TICKS = 1000  # per sample; each distinct length of a piece needs an integrator of its own


class Actuators:
    """Until a move arrives, the plant keeps the one before. Moves arrive in their order."""

    def __init__(self, plant: Simulator, inputs: Sequence[str], scenario: Scenario, period: float) -> None:
        """`period` is the time between moves."""
        self._period = period
        self._plant = plant
        self._fixed = scenario.computing_delay
        self._pace = scenario.time_per_second
        self.delayed = bool(self._fixed or self._pace)
        self._names = list(inputs)
        self._held: Inputs = plant.values[self._names].to_dict()
        self._queue: deque[tuple[int, Inputs]] = deque()  # the tick at which each takes effect
        self._now = 0
        self._feedback = 0.0

    def send(self, inputs: Inputs, preparation: float, feedback: float) -> float:
        """Queue a move that took these seconds, and return its delay.

        The first move is computed before the plant starts. Lateness does not pile up: a real loop that falls
        behind skips a sample.
        """
        length = self._plant.sample_time
        pace = self._pace if self._now else 0.0
        overrun = max(min(self._feedback, self._period) + pace * preparation - self._period, 0.0)
        self._feedback = pace * feedback
        due = self._now + round((self._fixed + overrun + self._feedback) / length * _TICKS)
        self._queue.append((max(due, self._queue[-1][0]) if self._queue else due, inputs))
        return (self._queue[-1][0] - self._now) * length / _TICKS

    def advance(self, disturbances: dict[str, float], parameters: dict[str, float]) -> dict[str, float]:
        """Simulate one sample, and return the mean of the inputs over it."""
        pieces = []
        end = self._now + _TICKS
        while self._now < end:
            while self._queue and self._queue[0][0] <= self._now:
                self._held = self._queue.popleft()[1]
            until = min(self._queue[0][0], end) if self._queue else end
            pieces.append(((until - self._now) / _TICKS, self._held))
            self._now = until
        step_in_pieces(self._plant, pieces, disturbances, parameters)
        means = [(share, inputs.inputs if isinstance(inputs, Move) else inputs) for share, inputs in pieces]
        return {name: float(sum(share * inputs[name] for share, inputs in means)) for name in self._names}
