"""Control of the error of collocation: each element is compared with two of half its length."""

import numpy as np

from mhe.fitting.formulation.element import NODES
from mhe.fitting.formulation.mesh import mesh_of
from mhe.fitting.solving.shooting import COARSE, Path, Reduced, Shooting
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats, indices

MOST_ROUNDS = 8
_COARSE_ERROR = 1e-4  # of an element in a coarse search, as a share of the states' sizes
_ROUGH = 0.03  # the roughness, likewise, below which no error is estimated
_ORDER = 6  # of the error in one element
_MOST_PIECES = 8  # into which one round cuts an element
_ITERATIONS = 6  # of Newton's method on half an element
_FADING = 8  # elements over which an error is followed toward the next reading
_THIRD_DIFFERENCE = np.linalg.inv(np.vander(np.append(0.0, NODES)))[0]


def _roughness(shooting: Shooting, plan: Floats) -> Floats:
    """The cubic term of each element, as a share of the states' sizes. It costs next to nothing."""
    element = shooting.element
    states = shooting.problem.dae.layout.states
    cubic = _THIRD_DIFFERENCE[1:] @ element.nodes(plan)[..., states] + _THIRD_DIFFERENCE[0] * plan[:, : element.states]
    return (np.abs(cubic) / shooting.sizes(plan)[states]).max(axis=1, initial=0.0)


def errors(shooting: Shooting, reduced: Reduced, tolerance: float) -> Floats:
    """Of each element, as a share of the states' sizes. A stiff transient counts with what the next reading sees."""
    element, mesh, plan = shooting.element, *shooting.path_after(reduced)[1:]
    sizes = shooting.sizes(plan)[shooting.problem.dae.layout.states]
    try:
        found = _by_halves(shooting, Path(reduced.values, mesh, plan), sizes * tolerance / 3) - plan[:, element.end]
    except SolveError:
        rough = _roughness(shooting, plan)
        return np.where(rough >= rough.max() / 10, np.inf, 0.0)
    elements = np.flatnonzero(mesh.at_knot & (np.abs(found) > tolerance * sizes).any(axis=1))
    for later in range(1, _FADING + 1):
        if not (elements := elements[elements + later < len(plan)]).size:
            break
        carried = (
            shooting.slopes(reduced.linearized)[elements + later, : element.states, : element.states]
            @ found[elements, :, None]
        )[..., 0]
        found[elements] = carried
        elements = elements[mesh.at_knot[elements + later]]
    return np.nan_to_num(np.abs(found) / sizes, nan=np.inf).max(axis=1, initial=0.0)


def _by_halves(shooting: Shooting, path: Path, allowed: Floats) -> Floats:
    """The states at the elements' ends; NaN where Newton's method does not converge."""
    element = shooting.element
    _, mesh, plan = path
    half = plan.copy()
    parameters = element.parameters(mesh)
    layout = shooting.problem.dae.layout
    parameters[:, mesh.given.shape[1]] /= 2
    lost = np.zeros(len(plan), dtype=bool)
    for first in (0.0, 0.5):
        if first:
            half[:, : element.states] = np.where(lost[:, None], half[:, : element.states], half[:, element.end])
            if layout.clock.stop > layout.clock.start:
                parameters[:, mesh.given.shape[1] - 1] += mesh.lengths / 2
        element.nodes(half)[:] = element.within(plan, first + NODES / 2)
        for _ in range(_ITERATIONS):
            step = shooting.factor(half, parameters).newton_step(None)
            half += np.clip(step, -(most := shooting.reach(plan)), most)
            length = np.abs(step[:, element.end])
            if not (open_ := (length * np.minimum(1e3 * length, 1) > allowed).any(axis=1)).any():
                break
        lost |= open_
    return np.where(lost[:, None], np.nan, half[:, element.end])


def refined(shooting: Shooting, reduced: Reduced, found: Floats, tolerance: float) -> Path | None:
    """On elements that are short enough for these errors; None if there would be too many."""
    pieces = np.ceil(np.minimum(1.2 * (found / tolerance) ** (1 / _ORDER), _MOST_PIECES))
    values, mesh, plan = shooting.path_after(reduced)
    pieces = indices(np.where((found > tolerance) & (mesh.lengths > 0), pieces, 1))
    if pieces.sum() > min(shooting.most_elements, 20 * len(shooting.plain_mesh.ends) + 20_000):
        return None
    new = mesh_of(shooting.problem, values, mesh.finer(pieces))
    return Path(values, new, shooting.element.carried(plan, mesh, new))


def coarsely(shooting: Shooting, reduced: Reduced) -> Reduced:
    """On elements that are short enough for a coarse search; the same object if they are, or if none can be had."""
    for _ in range(MOST_ROUNDS):
        if _roughness(shooting, reduced.path.plan).max() < _ROUGH:
            break
        found = errors(shooting, reduced, _COARSE_ERROR)
        if found.max() < 30 * _COARSE_ERROR or (path := refined(shooting, reduced, found, _COARSE_ERROR)) is None:
            break
        try:
            reduced = shooting.converge_trajectories(path, reduced.weighing, COARSE, 30)
        except SolveError:
            break
    return reduced
