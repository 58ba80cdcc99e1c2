"""An experiment's initial states, as a function of the unknowns."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mhe.fitting.formulation.experiments import Experiment
from mhe.fitting.formulation.unknowns import Unknowns
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats, indices
from pyomo_nmpc.toolkit.equations import Core, Dae, InitialConditions, newton, steady_point


class InitialStates:
    """They are estimated, or given, or follow from the model's initial conditions or from a steady state."""

    def __init__(self, core: Core, dae: Dae, unknowns: Unknowns, number: int, experiment: Experiment) -> None:
        self._dae = dae
        self._conditions = core.initial
        self._experiment = experiment
        names = [*unknowns.constants, *unknowns.states]
        self._entries = indices([dae.position[name] for name in names])
        self._places = unknowns.of(number, names)
        self._kept = {*experiment.stated, *unknowns.states}
        self._changed = {*experiment.stated, *names}
        self._constants = len(unknowns.constants)
        self._near = experiment.before

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """The point before the start, and the slopes [state, unknown]. Its rates and algebraics may be guesses."""
        dae = self._dae
        point = self._experiment.before.copy()
        entries = self._entries[: self._constants]
        places = self._places[: self._constants]
        point[self._entries], slopes = values[self._places], np.zeros((point.size, values.size))
        slopes[entries, places] = 1.0
        if self._experiment.steady:
            self._come_to_rest(point, slopes)
        elif self._conditions is not None and not self._changed.isdisjoint(self._conditions.follows):
            self._follow(self._conditions, point, slopes)
        point[self._entries] = values[self._places]
        slopes[self._entries] = 0.0
        slopes[self._entries, self._places] = 1.0
        return point, slopes[dae.layout.states]

    def _come_to_rest(self, point: Floats, slopes: Floats) -> None:
        dae = self._dae
        internal = self._dae.layout.internal
        point[dae.layout.rates] = 0.0
        point[internal] = self._near[internal]
        root = newton(dae.equations, point, indices(internal), dae.scale)
        point[:] = steady_point(dae, {}, point) if root is None else root
        self._near = point.copy() if self._near is self._experiment.before else self._near
        jacobian = dae.equations.jacobian(point)
        try:
            slopes[internal] = -splu(sparse.csc_array(jacobian[:, internal])).solve(jacobian @ slopes)
        except RuntimeError:
            raise SolveError(
                'The model has no single steady state, as when a level only adds up flows, so initial="steady" does '
                "not determine it. Give the initial states, or estimate them."
            ) from None

    def _follow(self, conditions: InitialConditions, point: Floats, slopes: Floats) -> None:
        dae = self._dae
        entries = [self._dae.position[name] for name in conditions.follows]
        solved = conditions.solved(dict(zip(conditions.follows, point[entries].tolist(), strict=True)))
        jacobian = solved.equations.jacobian(solved.point).toarray()
        block = jacobian[:, solved.unknown]
        rows = np.maximum(np.abs(block).max(axis=1, keepdims=True), 1e-300)
        columns = np.maximum(np.abs(block / rows).max(axis=0), 1e-300)
        pushed = jacobian[:, [solved.names.index(name) for name in conditions.follows]] @ slopes[entries]
        changes = -np.linalg.lstsq(block / rows / columns, pushed / rows)[0] / columns[:, None]
        for (name, value), change in zip(solved.values.items(), changes, strict=True):
            if name in dae.states and name not in self._kept:
                point[dae.position[name]] = value
                slopes[dae.position[name]] = change
