"""Why an integration cannot go on, in the model's names."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.structure.unstable_modes import fastest_growth
from pyomo_nmpc.solvers.newton import finite, solver_of

_UNBOUNDED = 1e4  # a speed, over the usual one
_E_FOLDS = 7.0  # within the sample, from which an unstable mode is to blame
_PROBES = (1e-9, 1e-7, 1e-5)  # changes ahead, as shares of the variables' sizes
_JUMP = 1e-3  # of an equation's largest term


def leaves_domain(dae: Dae, equation: str, point: Floats) -> str:
    return (
        f"The solution leaves the domain of '{equation}', near {dae.values_in(equation, point)}. Keep the inputs from "
        "driving it there, or write the equation so that it holds beyond."
    )


def about_the_start(dae: Dae, start: Floats, length: float) -> str:
    layout = dae.layout
    fastest = dae.states[np.argmax(np.abs(start[layout.rates]) / dae.scale[layout.states])]
    text = f"At the start '{fastest}' changes fastest."
    if (mode := fastest_growth(dae, start)) is not None and mode.growth * length > _E_FOLDS:
        text += (
            f" The model is unstable there: {mode}. If the plant is not, check the signs and the boundary conditions."
        )
    return text


class Obstacle:
    """What lies just ahead of `point`, which was reached from `start` in the time `elapsed`."""

    def __init__(self, dae: Dae, start: Floats, point: Floats, elapsed: float) -> None:
        layout = dae.layout
        self._dae = dae
        self._start = start
        self._point = point
        self._elapsed = elapsed
        self._sizes = np.maximum(dae.scale, np.abs(point))
        self._jacobian = finite(dae.equations.jacobian(point))
        self._drift = np.zeros(point.size)  # of the states and the clock
        self._drift[layout.states] = point[layout.rates]
        self._drift[layout.clock] = 1.0
        self._tangent = self._drift.copy()  # and of all that follows from them
        self._solve = solver_of(self._jacobian, layout.dependent, self._sizes[layout.dependent])
        if self._solve is not None:
            self._tangent[layout.dependent] = -self._solve(self._jacobian @ self._drift)

    def cause(self) -> str | None:
        return self._blow_up() or self.domain() or self._pole() or self.chattering() or self._fold()

    def growth(self) -> str:
        states = self._dae.layout.states
        i = states.start + int(np.argmax((self._sizes / self._dae.scale)[states]))
        return (
            f"The solution runs away: '{self._dae.names[i]}' grows without bound, and has reached {self._point[i]:.3g}."
        )

    def _racing(self) -> int | None:
        """The state whose rate has grown without bound."""
        rates = self._dae.layout.rates
        speeds = np.abs(self._point[rates]) / np.maximum(self._dae.scale[rates], np.abs(self._start[rates]))
        return int(np.argmax(speeds)) if speeds.max() > _UNBOUNDED else None

    def _blow_up(self) -> str | None:
        if (i := self._racing()) is None:
            return None
        j = self._dae.layout.states.start + i
        if self._point[i] * self._point[j] <= 0 or abs(self._point[j]) < 10 * abs(self._start[j]):
            return None
        return (
            f"The solution blows up in finite time: '{self._dae.names[j]}' has reached {self._point[j]:.3g}, at a "
            f"rate of {self._point[i]:.3g}. Check the inputs, and whether a term that limits it is missing."
        )

    def _steps(self, direction: Floats) -> list[Floats]:
        fastest = (np.abs(direction) / self._sizes).max()
        return [direction * (share / fastest) for share in _PROBES] if 0 < fastest < np.inf else []

    def domain(self) -> str | None:
        onward = self._steps(self._point - self._start)  # the rates may have vanished at the edge
        for step in (np.zeros(self._point.size), *self._steps(self._drift), *self._steps(self._tangent), *onward):
            if (broken := np.flatnonzero(~np.isfinite(self._dae.equations(self._point + step)))).size:
                if cause := self._dae.outside_range(self._point + step):
                    return f"Just ahead, {cause}. Keep the inputs from driving it there."
                return leaves_domain(self._dae, self._dae.equation_names[broken[0]], self._point)
        return None

    def _pole(self) -> str | None:
        return None if (i := self._racing()) is None else self._singular(i, "grows without bound")

    def chattering(self) -> str | None:
        dae = self._dae
        terms = abs(self._jacobian) @ self._sizes
        for step in self._steps(self._tangent):
            jumps = np.abs(dae.equations(self._point + step) - dae.equations(self._point) - self._jacobian @ step)
            if (jumps > _JUMP * terms).any():
                equation = dae.equation_names[np.argmax(np.where(jumps > _JUMP * terms, jumps, 0) / (terms + jumps))]
                return (
                    f"The solution chatters at a switch in '{equation}', near {dae.values_in(equation, self._point)}: "
                    "each side drives it back to the other. Smooth the switch, for example by tanh."
                )
        return None

    def _fold(self) -> str | None:
        dependent = self._dae.layout.dependent
        if self._solve is None:
            return "The equations have a singular point there: they do not determine the rates and the algebraics."
        speeds = np.abs(self._tangent) / self._sizes
        usual = max(speeds[self._dae.layout.states].max(), 1 / self._elapsed if self._elapsed else 0.0)
        candidates = np.append(dependent[self._dae.layout.rates.stop :], dependent[self._dae.layout.rates])
        steep = candidates[speeds[candidates] > _UNBOUNDED * usual]
        if not steep.size:
            return None
        return self._singular(int(steep[np.argmax(speeds[steep] >= 0.1 * speeds[steep].max())]), "has no finite slope")

    def _singular(self, variable: int, how: str) -> str:
        dae = self._dae
        rows = self._jacobian.indices[self._jacobian.indptr[variable] : self._jacobian.indptr[variable + 1]]
        return (
            f"The solution ends at a singular point of {listing((dae.equation_names[i] for i in rows), 4)}, where "
            f"'{dae.names[variable]}' = {self._point[variable]:.3g} {how}. Check for a divisor that becomes zero, or "
            "an algebraic equation that loses its solution."
        )
