"""`Simulator`: a System as the plant."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import BPoly

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError, SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.pulses.stops import Stops
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.tables.switches import rounding_margin
from pyomo_nmpc.model.timing.lines import Lines
from pyomo_nmpc.model.timing.pipeline import Pipeline, Steps, stretches, value_at
from pyomo_nmpc.model.timing.schedules import ModelSchedule, arriving, is_scheduled, with_values
from pyomo_nmpc.model.vocabulary import Values
from pyomo_nmpc.solvers.symbolic.exclusive import one_at_a_time
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.transcription.simulation.integrator import METHODS, Integrator
from pyomo_nmpc.transcription.simulation.state_switching import SwitchingIntegrator
from pyomo_nmpc.waiting import shown_as

Pieces = Sequence[tuple[float, Values | Move | None]]  # shares of a sample, and the inputs over each
_Follow = Callable[[Floats, float, float], Floats]  # takes a point from a time on through a share of the sample
_MOST_STEPS = 1e8  # of the integrator, in one sample


class Simulator(Copyable):
    """Integrates a System one sample at a time, with error control and independent of any controller's mesh.

    What the model gives over time, as a table or a profile, is followed until a step is given a value for it.

    Args:
        system: The model.
        sample_time: The length of a step, in the model's unit.
        state: The initial state; what is missing is nominal. It may also hold inputs, disturbances and
            parameters, as a steady state does, and algebraics, which pick the root.
        tolerance: The local error allowed, relative to each state's value or scale. In a run that stays far below
            a state's scale, it is relative to the size that the run reaches.
        method: "radau" is an implicit Runge-Kutta method on the tuned path, which hands a sample that it cannot
            finish to IDAS. "idas" is that BDF method alone, which compiles nothing.
    """

    __slots__ = (
        *(
            "_core",
            "_followers",
            "_following",
            "_integrator",
            "_kept",
            "_lines",
            "_method",
            "_names",
            "_pipeline",
            "_point",
        ),
        *("_sample_time", "_samples", "_sent", "_states", "_system", "_tolerance"),
    )

    @one_at_a_time
    @interruptible
    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        state: Values | None = None,
        tolerance: float = 1e-10,
        method: str = "radau",
    ) -> None:
        self._system = system
        self._core = core_of(system)
        dae = self._core.dae
        self._sample_time = checks.positive(sample_time, "sample_time")
        self._samples = 0
        self._tolerance = checks.positive(tolerance, "tolerance")
        self._method = checks.choice(method, METHODS, "method")
        self._lines = lines = Lines(self._core, self._sample_time)
        self._following = {name: ModelSchedule(dae, name) for name in dae.schedules}
        self._integrator = self._integrator_for(self._following)
        self._followers: dict[int, Integrator] = {}  # for polynomial inputs, by their degree
        self._names, self._states = pd.Index(lines.reported), pd.Index([*system.states, *lines.names])
        # The point has what has arrived at the equations, and `_sent` what was given.
        self._point = dae.nominal
        self._sent = dae.nominal
        self._kept = frozenset[str]()
        self._pipeline = Pipeline(lines, lines.at_rest(dae.nominal))
        self._update(state, first=True)

    def _integrator_for(self, following: Collection[str]) -> _Integrator:
        core = self._core
        dae = self._core.dae
        reduction = self._core.remarks.reduction
        if following:
            delays = {name: core.delays.get(name, 0.0) for name in following}
            dae = with_values(dae, {name: arriving(dae, name, delays[name]) for name in following}, delays.values())
        if reduction is not None and reduction.index > 1 and reduction.varying:
            options = {"most_steps": _MOST_STEPS, "method": self._method}
            switching = SwitchingIntegrator(dae, reduction, self._sample_time, self._tolerance, **options)
            return _Integrator(dae, switching, Stops(dae))
        return _Integrator(dae, self._over_a_sample(dae, 0), Stops(dae))

    def _over_a_sample(self, dae: Dae, degree: int) -> Integrator:
        times = np.array([self._sample_time])
        return Integrator(dae, times, self._tolerance, degree, most_steps=_MOST_STEPS, method=self._method)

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
        """The present states, and then the history of any dead times."""
        return pd.Series(np.append(self._point[self._core.dae.layout.states], self._pipeline.history), self._states)

    @property
    def values(self) -> pd.Series:
        """The present values of all variables and outputs.

        One with a dead time has its value of that long ago, and its present one as "NAME@0".
        """
        dae = self._core.dae
        lines = self._lines
        values = dae.report(self._point)
        if lines:
            for line in lines.given:
                values[dae.reported.index(line.name)] = self._sent[dae.position[line.name]]
            values = lines.report(values, self._pipeline.history)
        return pd.Series(values, self._names)

    @interruptible
    def update(self, state: Values | None) -> None:
        """Change variables at the present time, as an upset does.

        Args:
            state: As in the constructor; what is missing stays.
        """
        self._update(state, first=False)

    def _update(self, state: Values | None, *, first: bool) -> None:
        core = self._core
        dae = self._core.dae
        lines = self._lines
        state = self._lines.named(state)
        given = core.vocabulary.numbers(state, "state", dae.states, extra=True)
        point = self._point.copy()
        sent = self._sent.copy()
        late = [dae.position[line.name] for line in lines.given]
        for name in given.keys() & dae.position.keys():
            point[dae.position[name]] = sent[dae.position[name]] = given[name]
        kept = self._kept | given.keys()
        if core.initial is not None and not self._samples and not given.keys().isdisjoint(core.initial.follows):
            core.initial.follow(dae, point, kept)
        history = self._pipeline.history
        if first and lines:
            history = lines.at_start(dae.consistent(point), given)
        history = lines.take(history, state, "state")
        point[late] = [history[line.entries.start] for line in lines.given] if first else self._point[late]
        margin = rounding_margin(self.time, self._sample_time)
        ended = [
            n
            for n, schedule in self._following.items()
            if n in given and not is_scheduled(schedule, given[n], self.time, margin)
        ]
        self._point = dae.consistent(point)
        self._sent = sent
        self._kept = kept
        self._pipeline = self._pipeline.with_history(history)
        self._following, self._integrator = self._without(ended)

    def _without(self, ended: Collection[str]) -> tuple[dict[str, ModelSchedule], _Integrator]:
        """The schedules that are left, and the integrator that follows them."""
        following = {name: schedule for name, schedule in self._following.items() if name not in ended}
        return following, self._integrator if len(following) == len(self._following) else self._integrator_for(
            following
        )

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

    @shown_as("simulating a sample")
    def _step(self, pieces: Pieces, disturbances: Values | None, parameters: Values | None) -> None:
        dae = self._core.dae
        vocabulary = self._core.vocabulary
        sent = self._sent
        told = vocabulary.numbers(disturbances, "disturbances", dae.disturbances)
        told |= vocabulary.numbers(parameters, "parameters", dae.parameters)
        moves = []
        start = 0.0
        profile = None
        for share, inputs in pieces:
            told |= vocabulary.numbers(inputs.inputs if isinstance(inputs, Move) else inputs, "inputs", dae.inputs)
            sent = sent.copy()
            sent[[dae.position[name] for name in told]] = list(told.values())
            moves.append((start, sent))
            start = start + share
            profile = inputs if isinstance(inputs, Move) and inputs.profile is not None else profile
        following, integrator = self._without(told)
        if profile is not None and (len(pieces) > 1 or any(line.name in dae.inputs for line in self._lines.given)):
            raise DataError(
                "Polynomial inputs cannot be simulated with a computing delay or a dead time. Use input_degree=0."
            )
        if integrator is not self._integrator:
            self._followers = {}
        try:
            point, pipeline = self._through(moves, following, integrator, profile)
        except SolveError as error:
            raise SolveError(f"The simulation stopped in the sample from time {self.time:g}. {error}") from None
        for name, schedule in following.items():
            sent[dae.position[name]] = schedule(self.time + self._sample_time)
        if profile is not None:
            sent[dae.layout.inputs] = point[dae.layout.inputs]
        self._point = point
        self._sent = sent
        self._pipeline = pipeline
        self._samples += 1
        self._following = following
        self._integrator = integrator

    def _through(
        self,
        moves: list[tuple[float, Floats]],
        following: Mapping[str, ModelSchedule],
        integrator: _Integrator,
        profile: Move | None,
    ) -> tuple[Floats, Pipeline]:
        """The sample, in stretches over which all that arrives is constant. `moves` has what is sent from when on."""
        dae = self._core.dae
        lines = self._lines
        length = self._sample_time
        point = self._point.copy()
        held = slice(dae.layout.inputs.start, dae.layout.clock.start)
        sent = {
            line.name: tuple((start, move.item(dae.position[line.name])) for start, move in moves)
            for line in lines.given
        }
        sent |= {name: self._scheduled(following[name]) for name in sent.keys() & following.keys()}
        arrivals = {
            line.name: self._pipeline.arrivals(line, sent[line.name])
            for line in lines.given
            if line.name not in following
        }
        changes = [start for steps in (moves, *arrivals.values()) for start, _ in steps]
        recorded: dict[str, float] = {}
        for start, end in stretches(changes + [line.share for line in lines.outputs]):
            for line, place in zip(lines.outputs, lines.shown, strict=True):
                if line.name not in recorded and line.share < (start + end) / 2:
                    recorded[line.name] = dae.report(point).item(place)
            point[held] = [move for first, move in moves if first < (start + end) / 2][-1][held]
            for name, steps in arrivals.items():
                point[dae.position[name]] = value_at(steps, start)
            follow = None if profile is None else functools.partial(self._follow, integrator.dae, profile)
            point = integrator.advance(point, self.time + start * length, end - start, length, follow)
            if following:
                for name, schedule in following.items():
                    time = max(self.time + end * length - self._core.delays.get(name, 0.0), dae.start_time)
                    point[dae.position[name]] = schedule(time)
                point = dae.consistent(point)
        for line, place in zip(lines.outputs, lines.shown, strict=True):
            recorded.setdefault(line.name, dae.report(point).item(place))
        return point, self._pipeline.moved_on(sent, recorded) if lines else self._pipeline

    def _scheduled(self, schedule: ModelSchedule) -> Steps:
        """This sample of a schedule, as it stays in the history."""
        now = self.time
        length = self._sample_time
        parts = stretches([(time - now) / length for time in schedule.stops(now, now + length)])
        return tuple((start, schedule.mean(now + start * length, now + end * length)) for start, end in parts)

    def _follow(self, dae: Dae, move: Move, point: Floats, time: float, share: float) -> Floats:
        """Polynomial inputs, over a share of the sample from this time on."""
        assert move.profile is not None
        profile = np.tile(point[dae.layout.inputs], (len(move.profile), 1))
        profile[:, [self._system.inputs.index(name) for name in move.inputs.index]] = move.profile
        if (degree := len(profile) - 1) not in self._followers:
            self._followers[degree] = self._over_a_sample(dae, degree)
        if share < 1:
            start = (time - self.time) / self._sample_time
            basis = BPoly(np.eye(degree + 1)[:, None], [0, 1])
            nodes = np.linspace(0, 1, degree + 1)
            profile = np.linalg.solve(basis(nodes), basis(start + share * nodes) @ profile)
        return self._followers[degree](point, profile, stretch=share)[-1]


class _Integrator(NamedTuple):
    dae: Dae  # with the schedules that are followed
    integrate: Integrator | SwitchingIntegrator
    stops: Stops

    def advance(self, point: Floats, start: float, share: float, length: float, follow: _Follow | None) -> Floats:
        """Over a share of the sample. It halts just short of each of the stops."""
        clock = self.dae.layout.clock
        margin = rounding_margin(start, length)
        parts = self.stops.stretches(point, start, share * length, length, margin)
        point[clock] = start + margin  # IDAS cannot start on a jump
        if parts is None:
            return self._over(point, start, share, follow)
        for first, duration in parts:
            point[clock] = first
            point = self._over(point, first, duration / length, follow)
        point[clock] = start + share * length
        return self.dae.consistent(point)

    def _over(self, point: Floats, time: float, share: float, follow: _Follow | None) -> Floats:
        return self.integrate(point, stretch=share)[-1] if follow is None else follow(point, time, share)


def schedules_of(plant: Simulator) -> Collection[str]:
    """What still follows the model's own values over time."""
    return plant._following.keys()  # noqa: SLF001


@interruptible
def step_in_pieces(plant: Simulator, pieces: Pieces, disturbances: Values, parameters: Values) -> None:
    """Advance one sample, within which the inputs change."""
    plant._step(pieces, disturbances, parameters)  # noqa: SLF001
