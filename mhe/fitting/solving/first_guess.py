"""Trajectories to start from."""

import contextlib

import numpy as np

from mhe.fitting.formulation.element import NODES
from mhe.fitting.formulation.mesh import Mesh, mesh_of
from mhe.fitting.formulation.problem import FitProblem
from mhe.fitting.solving.shooting import Path, Shooting
from mhe.plant_data.whiteness import are_spikes
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.simulation import Integrator

_RESOLVED = 1e-3  # the share of a state's size above which an element is split
_MOST_SPLITS = 16  # of one element, one within the other
_WEIGHTS = np.linalg.solve(np.vander(NODES, increasing=True).T, 1 / np.arange(1, NODES.size + 1))


def spikes(problem: FitProblem) -> Floats:
    """For each reading, 1 if it stands far apart from its neighbours, and else 0."""
    found = np.zeros(problem.readings.size)
    for numbers in problem.numbers:
        for column, noise in zip(numbers.T, problem.noise, strict=True):
            in_channel = column[column >= 0]
            found[in_channel] = are_spikes(problem.readings[in_channel], noise)
    return found


def _measured_states(problem: FitProblem, number: int, values: Floats, times: Floats) -> dict[int, Floats]:
    """By their entries in a point: the readings' lines at these times, kept a little inside the bounds."""
    dae = problem.dae
    found = {}
    delays = problem.delays(number, values)
    sound = np.append(problem.task.loss is None or spikes(problem) == 0, False)
    for name, column in zip(problem.channels, problem.numbers[number].T, strict=True):
        if name in dae.states and (used := (column >= 0) & (sound[column] if sound.size > 2 else True)).any():
            i = dae.position[name]
            rows = problem.experiments[number].recording.times[used]
            line = np.interp(times, rows - delays.get(name, 0.0), problem.readings[column[used]])
            margin = 1e-3 * min(dae.scale[i], dae.upper[i] - dae.lower[i])
            found[i] = np.clip(line, dae.lower[i] + margin, dae.upper[i] - margin)
    return found


def _initial_point(problem: FitProblem, number: int, values: Floats) -> Floats:
    point = problem.initial[number](values)[0]
    with contextlib.suppress(SolveError):
        return problem.dae.consistent(point)
    return point


def along_the_data(shooting: Shooting, values: Floats) -> Path:
    """States that are measured follow their readings, and all else stays as it is at the start."""
    problem = shooting.problem
    element = shooting.element
    mesh = mesh_of(shooting.problem, values)
    plan = np.zeros((len(mesh.ends), element.stage.size))
    for number, part in enumerate(mesh.parts):
        times = mesh.ends[part, None] - mesh.lengths[part, None] * (1 - np.append(0.0, NODES))
        points = np.tile(_initial_point(problem, number, values)[: element.node_size], (*times.shape, 1))
        points[..., : element.states] = 0.0
        for entry, line in _measured_states(problem, number, values, times).items():
            points[..., entry] = line
        points /= element.scale
        plan[part, : element.states] = points[:, 0, problem.dae.layout.states]
        element.nodes(plan)[part] = points[:, 1:]
    return Path(values, mesh, element.linked(plan, mesh))


def simulated(shooting: Shooting, values: Floats, nudged: bool) -> Path:
    """By the integrator, element by element, with knots where collocation could not follow it.

    If it is `nudged`, the measured states are put back to their readings whenever there are any.
    """
    problem = shooting.problem
    element = shooting.element
    mesh = mesh_of(shooting.problem, values)
    march = _March(shooting)
    knots = []
    for number, part in enumerate(mesh.parts):
        point = problem.dae.consistent(problem.initial[number](values)[0])
        first = len(march.rows)
        constants = point[element.constants]
        lines = _measured_states(problem, number, values, mesh.ends[part])
        for k in range(part.start, part.stop):
            point[problem.dae.layout.given] = mesh.given[k]
            point[element.constants] = constants
            point = march.over(point, mesh.ends[k], mesh.lengths[k], _MOST_SPLITS)
            for entry, line in lines.items() if nudged and mesh.freedom[k] and k > part.start else ():
                point[entry] = line[k - part.start]
        knots.append(np.array(march.ends[first:]))
    ends = np.array(march.ends)
    lengths = np.array(march.lengths)
    firsts = np.cumsum([0, *map(len, knots)])
    marched = Mesh(mesh.knots, firsts, ends, lengths, *[ends] * 5)  # its times are all that is needed
    new = mesh_of(problem, values, tuple(np.setdiff1d(times, mesh.ends) for times in knots))
    return Path(values, new, element.carried(np.array(march.rows), marched, new))


class _March:
    def __init__(self, shooting: Shooting) -> None:
        self._dae = shooting.problem.dae
        self._element = shooting.element
        self._most = shooting.most_elements
        self._integrate = Integrator(self._dae, NODES, 1e-7, most_steps=1e5)
        self.rows: list[Floats] = []
        self.ends: list[float] = []
        self.lengths: list[float] = []

    def over(self, start: Floats, end: float, length: float, splits: int) -> Floats:
        dae = self._dae
        element = self._element
        layout = self._dae.layout
        start[layout.clock] = end - length * (1 - 1e-12)
        try:
            points = self._integrate(start, stretch=length) if length else np.tile(dae.consistent(start), (3, 1))
        except SolveError as error:
            raise SolveError(f"The simulation stopped after the time {end - length:g}. {error}") from None
        change = points[-1, layout.states] - start[layout.states] - length * _WEIGHTS @ points[:, layout.rates]
        sizes = np.maximum(dae.scale, np.abs(start))[layout.states]
        if splits and len(self.rows) < self._most // 2 and (np.abs(change) > _RESOLVED * sizes).any():
            return self.over(self.over(start, end - length / 2, length / 2, splits - 1), end, length / 2, splits - 1)
        first = start[layout.states] / element.scale[layout.states]
        nodes = (points[:, : element.node_size] / element.scale).ravel()
        self.rows.append(
            np.concatenate(
                [
                    first,
                    np.zeros(element.entering - element.states),
                    nodes,
                    np.zeros(element.stage.size - element.last.stop),
                ]
            )
        )
        self.ends.append(end)
        self.lengths.append(length)
        return points[-1].copy()
