"""`Simulator`: a System as the plant."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError, SolveError
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.vocabulary import Values
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.transcription.simulation.bdf import BdfIntegrator
from pyomo_nmpc.transcription.simulation.state_switching import SwitchingIntegrator

Pieces = Sequence[tuple[float, Values | Move | None]]  # shares of a sample, and the inputs over each
_MOST_STEPS = 1e8  # of the integrator, in one sample


class Simulator(Copyable):
    """Integrates a System one sample at a time, with error control and independent of any controller's mesh.

    Args:
        system: The model.
        sample_time: The length of a step, in the model's unit.
        state: The initial state; what is missing is nominal. It may also hold inputs, disturbances and
            parameters, as a steady state does, and algebraics, which pick the root.
        tolerance: The local error allowed, relative to each state's value or scale. In a run that stays far below
            a state's scale, it is relative to the size that the run reaches.
    """

    __slots__ = (
        "_core",
        "_followers",
        "_integrator",
        "_names",
        "_point",
        "_sample_time",
        "_samples",
        "_states",
        "_system",
        "_tolerance",
    )

    @interruptible
    def __init__(
        self, system: System, *, sample_time: float, state: Values | None = None, tolerance: float = 1e-10
    ) -> None:
        self._system, self._core = system, core_of(system)
        dae = self._core.dae
        self._sample_time, self._samples = checks.positive(sample_time, "sample_time"), 0
        self._tolerance = checks.positive(tolerance, "tolerance")
        self._integrator = _integrator_for(self._core, self._sample_time, self._tolerance)
        self._followers: dict[int, BdfIntegrator] = {}  # for polynomial inputs, by their degree
        self._names, self._states = pd.Index(dae.reported), pd.Index(system.states)
        self._point = dae.nominal
        self.update(state)

    @property
    def system(self) -> System:
        """The model."""
        return self._system

    @property
    def sample_time(self) -> float:
        """The length of a step."""
        return self._sample_time

    @property
    def time(self) -> float:
        """The present time; it starts at the model's first time point."""
        return self._core.dae.start_time + self._samples * self._sample_time

    @property
    def state(self) -> pd.Series:
        """The present states."""
        return pd.Series(self._point[self._core.dae.layout.states].copy(), self._states)

    @property
    def values(self) -> pd.Series:
        """The present values of all variables and outputs."""
        return pd.Series(self._core.dae.report(self._point), self._names)

    @interruptible
    def update(self, state: Values | None) -> None:
        """Change variables at the present time, as an upset does.

        Args:
            state: As in the constructor; what is missing stays.
        """
        point, dae = self._point.copy(), self._core.dae
        self._core.vocabulary.assign(point, state, "state", dae.layout.states, extra=True)
        self._point = dae.consistent(point)

    @interruptible
    def step(
        self,
        inputs: Values | Move | None = None,
        disturbances: Values | None = None,
        *,
        parameters: Values | None = None,
    ) -> pd.Series:
        """Advance one sample, and return all variables at its end. After an error nothing has changed.

        Args:
            inputs: Held over the sample; what is not given keeps its last value. A `Move` may be given as it is,
                and its polynomial inputs are then followed.
            disturbances: Held likewise.
            parameters: Held likewise.
        """
        self._step([(1.0, inputs)], disturbances, parameters)
        return self.values

    def _step(self, pieces: Pieces, disturbances: Values | None, parameters: Values | None) -> None:
        point, layout, start = self._point.copy(), self._core.dae.layout, self.time
        self._core.vocabulary.assign(point, disturbances, "disturbances", layout.disturbances)
        self._core.vocabulary.assign(point, parameters, "parameters", layout.parameters)
        try:
            for share, inputs in pieces:
                moved = inputs.inputs if isinstance(inputs, Move) else inputs
                self._core.vocabulary.assign(point, moved, "inputs", layout.inputs)
                if isinstance(inputs, Move) and inputs.profile is not None:
                    point = self._follow(point, inputs, whole=len(pieces) == 1)
                else:
                    point = self._advance(point, start, share * self._sample_time)
                start += share * self._sample_time
        except SolveError as error:
            raise SolveError(f"The simulation stopped in the sample from time {self.time:g}. {error}") from None
        self._point, self._samples = point, self._samples + 1

    def _integrate(self, point: Floats, length: float) -> Floats:
        return self._integrator(point, stretch=length / self._sample_time)[-1]

    def _follow(self, point: Floats, move: Move, whole: bool) -> Floats:
        """Polynomial inputs, over the whole sample."""
        assert move.profile is not None
        if not whole:
            raise DataError("Polynomial inputs cannot be simulated with a computing delay. Use input_degree=0.")
        dae = self._core.dae
        profile = np.tile(point[dae.layout.inputs], (len(move.profile), 1))
        profile[:, [self._system.inputs.index(name) for name in move.inputs.index]] = move.profile
        if (degree := len(profile) - 1) not in self._followers:
            times = np.array([self._sample_time])
            self._followers[degree] = BdfIntegrator(dae, times, self._tolerance, degree, most_steps=_MOST_STEPS)
        return self._followers[degree](point, profile)[-1]

    def _advance(self, point: Floats, start: float, length: float) -> Floats:
        """Stop just short of each time at which the equations switch."""
        dae, end = self._core.dae, start + length
        margin = 64 * np.spacing(abs(start) + self._sample_time)
        switches = [t for t in self._core.remarks.switch_times if start - margin <= t <= end + margin]
        point[dae.layout.clock] = start + margin  # IDAS cannot start on a jump
        if not switches:
            return self._integrate(point, length)
        for first, last in itertools.pairwise(sorted([start, *switches, end])):
            if last - first > 4 * margin:
                point[dae.layout.clock] = first + margin
                point = self._integrate(point, last - first - 2 * margin)
        point[dae.layout.clock] = end
        return dae.consistent(point)


def _integrator_for(core: Core, length: float, tolerance: float) -> BdfIntegrator | SwitchingIntegrator:
    reduction = core.remarks.reduction
    if reduction is not None and reduction.index > 1 and reduction.varying:
        return SwitchingIntegrator(core.dae, reduction, length, tolerance, _MOST_STEPS)
    return BdfIntegrator(core.dae, np.array([length]), tolerance, most_steps=_MOST_STEPS)


@interruptible
def step_in_pieces(plant: Simulator, pieces: Pieces, disturbances: Values, parameters: Values) -> None:
    """Advance one sample, within which the inputs change."""
    plant._step(pieces, disturbances, parameters)  # noqa: SLF001
