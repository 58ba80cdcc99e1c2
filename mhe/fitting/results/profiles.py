"""Intervals by the profile likelihood (Venzon and Moolgavkar 1988).

An end is where the cost, minimized over all other unknowns, has risen by z^2. The root of that rise is about linear in
the unknown, so few secant steps find it.
"""

import math

import numpy as np

from mhe.fitting.solving.search import LocalSearch, Solution
from mhe.fitting.solving.shooting import Shooting
from mhe.fitting.solving.trust_region import Box
from pyomo_nmpc import SolveError

_MOST_POINTS = 40
_FAR = 1e4  # sizes, beyond which there is no end
_ACCURACY = 1e-3  # of z


def profile_end(shooting: Shooting, best: Solution, place: int, std: float, z: float) -> float:
    """On the side of z's sign. It is the bound if the cost does not rise enough until there, and NaN if solves fail."""
    unknowns = shooting.problem.unknowns
    side = math.copysign(1, z)
    centre = best.reduced.values[place]
    bound = (unknowns.upper if side > 0 else unknowns.lower)[place]
    size = max(abs(centre), unknowns.scale[place] if unknowns.is_additive[place] or not centre else 0.0)
    room = abs(bound - centre)
    near = best
    inner = (0.0, 0.0)  # a distance, and the root of the rise there
    outer = None  # likewise
    distance = min(abs(z) * std, size / 2)
    for _ in range(_MOST_POINTS):
        if inner[0] >= room * (1 - 1e-6) or inner[0] > _FAR * size:
            return float(bound)
        distance = min(distance, room)
        if (found := _fixed_at(shooting, near, place, centre + side * distance)) is None:
            distance = (inner[0] + distance) / 2
            continue
        if found.cost < best.cost - 0.01 * (1 + 1e-3 * best.cost):
            raise SolveError(
                f"The profile has found a better fit, at {unknowns.names[place]} = {centre + side * distance:g}. "
                "Fit again with that guess, or with more starts."
            )
        root = math.sqrt(max(found.cost - best.cost, 0.0))
        if abs(root - abs(z)) <= _ACCURACY * abs(z):
            return float(centre + side * distance * abs(z) / root)
        before = inner
        if root < abs(z):
            inner = (distance, root)
            near = found
        else:
            outer = distance, root
        if outer is None:
            slope = max((root - before[1]) / (distance - before[0]), 1e-300)
            distance = min(distance + (abs(z) - root) / slope, 3 * distance)
        else:
            share = np.clip((abs(z) - inner[1]) / (outer[1] - inner[1]), 0.02, 0.98)
            distance = inner[0] + (share if outer[1] < 3 * abs(z) else max(share, 0.4)) * (outer[0] - inner[0])
    return math.nan


def _fixed_at(shooting: Shooting, near: Solution, place: int, value: float) -> Solution | None:
    unknowns = shooting.problem.unknowns
    box = Box(unknowns.lower.copy(), unknowns.upper.copy())
    box.lower[place] = box.upper[place] = value
    try:
        found = LocalSearch(shooting, box, near.reduced.values).from_nearby(near.reduced)
    except SolveError:
        return None
    return None if found.trouble else found
