"""Setpoints from an optimizer, for the disturbances and parameters of each time."""

import contextlib
from collections.abc import Sequence

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.costs import Targets
from pyomo_nmpc.errors import SolveError

_MOST_PER_INTERVAL = 3  # optima; enough for a step, with the values before, across and after it


class MovingTargets:
    """Each optimum is kept while its disturbances lie within the horizon, so a sample solves only for what is new."""

    def __init__(self, source: Targets, tracked: Sequence[str], given: Sequence[str]) -> None:
        """`given` names the controller's disturbances and parameters."""
        self._source = source
        self._tracked = list(tracked)
        model = source.system
        self._places = [
            {n: given.index(n) for n in names if n in given} for names in (model.disturbances, model.parameters)
        ]
        self._used = [i for places in self._places for i in places.values()]
        self._known: dict[str, Floats | None] = {}
        self._held: dict[str, dict[str, float]] = {}  # an argument that a source of the user's own need not take
        self._takes_held = "out_of_service" in checks.signature_of(source.solve).parameters

    def hold(self, out_of_service: dict[str, float]) -> None:
        """These inputs stay at these values."""
        inputs = {name: value for name, value in out_of_service.items() if name in self._source.system.inputs}
        held = {"out_of_service": inputs} if inputs and self._takes_held else {}
        if held != self._held:
            self._held = held
            self._known = {}

    def optimum(self, values: Floats) -> Floats | None:
        disturbances, parameters = ({name: values[i] for name, i in places.items()} for places in self._places)
        with contextlib.suppress(SolveError):
            found = self._source.solve(disturbances, parameters=parameters, **self._held)
            return found[self._tracked].to_numpy(dtype=float)
        return None

    def _key(self, values: Floats) -> str:
        return " ".join(f"{value:.10g}" for value in values[self._used].tolist())

    def along(
        self, present: Floats, setpoints: Floats, nodes: Floats, weights: Floats, end: Floats
    ) -> tuple[Floats, Floats]:
        """The setpoints [interval, node, name], and those at the end, from the `present` values and their `setpoints`.

        Where there is no optimum, the one before goes on. If the values change all through an interval, their means
        stand for it.
        """
        keys: list[str] = []
        rows: list[Floats] = []
        for interval in nodes:
            interval_keys = [self._key(values) for values in interval]
            if len(set(interval_keys)) > _MOST_PER_INTERVAL:
                interval = np.tile(weights @ interval, (len(interval), 1))
                interval_keys = [self._key(interval[0])] * len(interval_keys)
            keys += interval_keys
            rows += list(interval)
        known = {self._key(present): setpoints}
        solved = False
        found = [setpoints]
        kept: dict[str, Floats | None] = {**known}
        for key, values in zip([*keys, self._key(end)], [*rows, end], strict=True):
            if key not in kept:
                solved = solved or key not in self._known
                kept[key] = self._known[key] if key in self._known else self.optimum(values)
            optimum = kept[key]
            found.append(found[-1] if optimum is None else optimum)
        self._known = {key: optimum for key, optimum in kept.items() if key not in known}
        if solved:
            self.optimum(present)  # the optimizer keeps the values that it was last asked for
        return np.array(found[1:-1]).reshape(*nodes.shape[:2], -1), found[-1]
