"""The times at which an experiment's elements must end, so that none steps over a pulse."""

import itertools
from collections.abc import Mapping

import numpy as np

from mhe.fitting.formulation.experiments import Experiment
from mhe.fitting.formulation.unknowns import Unknowns
from pyomo_nmpc.toolkit.basics import Floats, indices
from pyomo_nmpc.toolkit.equations import Dae, Stops

_MOST_STEPS = 4096  # in which an experiment is searched, if its rows are closer than that
_BESIDE = 1e-8  # of such a step: further than the errors of a state that counts time


class ExperimentStops:
    """They may move with the unknowns, and with the experiment's columns."""

    def __init__(self, dae: Dae, stops: Stops, unknowns: Unknowns, number: int, experiment: Experiment) -> None:
        self._dae = dae
        self._stops = stops
        self._experiment = experiment
        deciding = [dae.names[i] for i in (*stops.signals.timers, *stops.signals.given)]
        fitted = [name for name in deciding if name in (*unknowns.constants, *unknowns.states)]
        self._entries = indices([dae.position[name] for name in fitted])
        self.places = unknowns.of(number, fitted)  # of the unknowns that move them
        self._columns = [name for name in deciding if name in experiment.signals]
        self._on_states = any(name in dae.states for name in deciding)
        rows = experiment.recording.times
        self._step = max((rows[-1] - experiment.start) / min(rows.size, _MOST_STEPS), np.spacing(1.0))
        self._latest: tuple[object, list[float]] = None, []

    def __call__(self, values: Floats, delays: Mapping[str, float], end: float) -> list[float]:
        key = values[self.places].tolist(), [delays.get(name, 0.0) for name in self._columns], end
        if key != self._latest[0]:
            self._latest = key, self._search(values, delays, end)
        return self._latest[1]

    def _search(self, values: Floats, delays: Mapping[str, float], end: float) -> list[float]:
        experiment = self._experiment
        point = experiment.before.copy()
        point[self._entries] = values[self.places]
        arrivals = {name: experiment.signals[name].times + delays.get(name, 0.0) for name in self._columns}
        changes = np.concatenate([[experiment.start, end], *arrivals.values()]).clip(experiment.start, end)
        found = []
        for first, last in itertools.pairwise(np.unique(changes).tolist()):
            for name, times in arrivals.items():
                if arrived := int(times.searchsorted(first, side="right")):
                    point[self._dae.position[name]] = experiment.signals[name].values[arrived - 1]
            found += self._stops.between(point, first, last, self._step, experiment.start)
        if not self._on_states:
            return found
        # A state may be on either side of a jump at an element's end, so the jump gets a short element of its own.
        around = np.add.outer(found, _BESIDE * self._step * np.array([-1, 1])).ravel()
        return around.clip(experiment.start, end).tolist()
