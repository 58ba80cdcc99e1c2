"""What a controller knows of its plant between two moves."""

import math

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.layout.dead_times import Past
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.state_reader import Given
from pyomo_nmpc.control.strategies import RealTimeIteration, Strategy
from pyomo_nmpc.solvers.staged import Failure
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible
lazy from pyomo_nmpc.solvers.linearized.delay_predictor import DelayPredictor  # with it comes Numba

# Of a prediction error, the share that may be left for the next sample. One step of the horizon leaves more.
REAL_TIME_SHARE = 1e-3
_NEAR = 1e-5  # samples, on either side of a step of a schedule


class InitialCondition:
    """The horizon's `entering` state in the model's units, and with the problem, the history of the dead times.

    If the horizon starts after a lead, a state that is given is first carried through that.
    """

    def __init__(self, problem: ControlProblem, strategy: Strategy) -> None:
        self._problem = problem
        self._layout = problem.entering
        self._late = problem.dead_times
        self.entering = problem.dae.nominal[problem.entering.embedded]
        self.past: Past | None = None  # behind the present entering state
        self.failure: Failure | None = None  # why the last state could not be carried through the lead
        self.predictor: DelayPredictor | None = None
        self._solved: tuple[Floats, Floats] | None = None  # what the predictor was last solved for
        if self._late.lead:
            share = REAL_TIME_SHARE if isinstance(strategy, RealTimeIteration) else 0.0
            self.predictor = DelayPredictor(
                problem.horizon.stage, self._late.lead_edges.size, len(problem.dae.states), share
            )

    @property
    def previous(self) -> Floats:
        """The inputs in force; a view, to read and write."""
        return self.entering[self._layout.previous]

    def reset(self, point: Floats) -> None:
        """The inputs of `point` have long been in force."""
        problem = self._problem
        history = self._late.lines.at_rest(point)
        self.entering = point[self._layout.embedded]
        self.past = None
        self._solved = None
        for i, line in problem.late_disturbances.items():
            history[line.entries] = (
                history[line.entries] if problem.exogenous.follows_model(i) else problem.exogenous.current[i]
            )
        for line in self._late.lines.outputs:
            history[line.entries] = np.nan  # it is only shown, and only if a state brings it along
        problem.history = history
        if self.predictor is not None:
            self.predictor.plan = None

    def take(self, given: Given, progress: Progress, now: float) -> Progress:
        """Take up what comes with a state. What was given by name for this sample, or has a preview, wins."""
        problem = self._problem
        exogenous = self._problem.exogenous
        first = self._layout.present.start
        fixed = problem.fixed
        for i, value in given.exogenous:
            if (
                i in progress.pinned
                or i in fixed
                or (i in exogenous.schedules and not self._ends_schedule(i, value, now))
            ):
                continue
            if not math.isfinite(value):
                progress = progress.mark_missing([exogenous.names[i]])
                continue
            if exogenous.schedules.pop(i, None) is not None or (
                i in problem.late_disturbances and value != exogenous.current[i]
            ):
                progress = progress.updated(())
            self.entering[first + i] = exogenous.current[i] = value
            if progress.missing:
                progress = progress.clear_missing([exogenous.names[i]])
        if given.history is not None:
            entries, values = given.history
            before = problem.history
            problem.history = before.copy()
            problem.history[entries] = np.where(np.isfinite(values), values, before[entries])
            if lost := [self._late.lines.names[i] for i in entries[~np.isfinite(values)]]:
                progress = progress.mark_missing(lost)
            for line in problem.late_disturbances.values():
                if not np.allclose(problem.history[line.entries], before[line.entries], rtol=1e-12, atol=0):
                    progress = progress.updated(())
        return progress

    def _ends_schedule(self, i: int, value: float, now: float) -> bool:
        """A value that is neither nominal nor the model's own is a reading or an estimate."""
        problem = self._problem
        exogenous = self._problem.exogenous
        if not (exogenous.follows_model(i) and math.isfinite(value)):
            return False
        scheduled = exogenous.schedules[i](now + problem.sample_time * np.array([-_NEAR, 0.0, _NEAR]))
        nominal = problem.dae.nominal[problem.dae.layout.exogenous.start + i]
        return not np.isclose(value, [*scheduled, nominal], rtol=1e-9, atol=0).any()

    def expected(self, states: Floats | None) -> Floats:
        """`place` them, and return the scaled entering state. If they cannot be carried, the last guess stays."""
        if self._late.lines:
            guess = self.entering / self._layout.scale
            with Interruptible():
                self.place(states)
            if self.failure is not None:
                self.expect(guess)
        elif states is not None:
            self.entering[self._layout.states] = states
        return self.entering / self._layout.scale

    def place(self, states: Floats | None) -> None:
        """Complete the entering state; with None, for the states that are expected."""
        layout = self._layout
        late = self._late
        problem = self._problem
        if not late.lines:
            if states is not None:
                self.entering[layout.states] = states
            return
        self.entering[layout.waiting] = late.waiting(problem.history)
        plan = np.zeros((0, 0))
        self.failure = None
        if self.predictor is not None and states is None:
            self.predictor.prepare(problem.lead_parameters)
        elif self.predictor is not None and states is not None and math.isfinite(states.dot(states)):
            with np.errstate(all="ignore"):
                found = self._carried(self.predictor, states)
            if isinstance(found, Failure):
                self.failure = Failure(found.status, f"no prediction through the dead time: {found.reason}")
                states = states * np.nan
            else:
                plan = found
                states = found[-1, problem.horizon.stage.exit[layout.states]] * layout.scale[layout.states]
        if states is not None:
            self.entering[layout.states] = states
        self.past = Past(plan, problem.lead_parameters, problem.history)

    def _carried(self, predictor: DelayPredictor, states: Floats) -> Floats | Failure:
        problem = self._problem
        layout = self._layout
        parameters = self._problem.lead_parameters
        known = np.tile(np.append(self.entering, self.previous), (len(parameters), 1))
        known[:, layout.previous], known[:, layout.waiting], known[:, layout.waiting.stop :] = self._late.lead_inputs(
            problem.history
        )
        known[:, layout.states] = states
        known /= np.append(layout.scale, layout.input_scale)
        if (
            predictor.plan is not None
            and self._solved is not None
            and self._solved[1] is parameters
            and np.array_equal(known, self._solved[0])
        ):
            return predictor.plan
        self._solved = known, parameters
        if (found := predictor.solve(known, parameters)) is None:
            resting = problem.stage.at(problem.point_at(known[0, : layout.scale.size], problem.dae.nominal))
            found = predictor.solve(known, parameters, np.tile(resting, (len(known), 1)))
        assert found is not None
        return found

    def advance_history(self, samples: int) -> None:
        """So many samples have gone into the history, with the inputs in force and the present disturbances."""
        problem = self._problem
        history = self._problem.history.copy()
        given = dict(
            zip(problem.dae.names[problem.dae.layout.given], [*self.previous, *problem.exogenous.current], strict=True)
        )
        for line in self._late.lines.all:
            history[line.entries] = np.append(
                history[line.entries], [given.get(line.name, np.nan)] * min(samples, line.size)
            )[-line.size :]
        problem.history = history

    def overrule(self, inputs: Floats) -> None:
        """These have been in force since the last move."""
        self.previous[:] = inputs
        history = self._problem.history.copy()
        for value, line in zip(inputs.tolist(), self._late.of_inputs, strict=True):
            if line is not None:
                history[line.entries.stop - 1] = value
        self._problem.history = history

    def expect(self, scaled: Floats) -> None:
        """The states of this entering state are the best guess of the next."""
        states = self._layout.states
        np.multiply(scaled[states], self._layout.scale[states], out=self.entering[states])

    def follow(self, plan: Floats | None) -> None:
        """The last move came from this plan, if from any."""
        horizon = self._problem.horizon
        if plan is not None:
            self.expect(horizon.following(plan))
        if self.predictor is not None:
            whole = plan is not None and len(plan) >= self._late.stride and self._solved is not None
            self.predictor.advance(plan[: self._late.stride] if plan is not None and whole else None)
            self._solved = None
