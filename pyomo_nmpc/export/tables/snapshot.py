"""Where a controller stands at its export, for `runtime/control/restoring.h`."""

import contextlib
import copy

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.controller import Controller, running_state
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.horizon import given_history
from pyomo_nmpc.model.domain_edges import continued
from pyomo_nmpc.solvers.linearized.step_check import whole_history


class Snapshot:
    """Of a copy, so the controller stays as it is.

    One that has no plan yet gets its first here, where IPOPT can help. The runtime starts from that plan if its first
    problem is still this one.
    """

    def __init__(self, controller: Controller) -> None:
        twin = copy.deepcopy(controller)
        planner, initial, self._progress, self._clock = running_state(twin)
        self.problem = planner.problem
        self.time = twin.time
        self._entering = initial.entering.copy()
        self._history = self.problem.history
        self._lead = None if initial.predictor is None else initial.predictor.memory()
        self._state = planner.state
        solver = planner.solver
        self._has_plan = solver.state.plan is not None
        is_prepared = self._progress.expected is not None
        if not (self._has_plan or is_prepared):
            twin.prepare()
        self._expected = initial.entering / self.problem.entering.scale
        self._is_first = not self._has_plan and solver.state.plan is not None
        self._is_posed = (is_prepared or self._is_first) and solver.is_posed
        self.problem.refresh(self.time, initial.previous)
        self.plan = self.problem.resting_plan(self._expected) if solver.state.plan is None else solver.state.plan

    def plant(self) -> tuple[Floats, Floats]:
        """The point at which the controller believes its plant to be, and the history."""
        problem = self.problem
        layout = self.problem.entering
        dae = self.problem.dae
        point = dae.nominal.copy()
        count = layout.waiting.start
        point[layout.embedded[:count]] = self._entering[:count]
        point[dae.layout.exogenous] = self._given[: problem.stage.previews.size]
        point[dae.layout.clock] = self.time
        if self._lead is not None:
            point[dae.layout.states] = self._lead[0][0, layout.states] * layout.scale[layout.states]
        with contextlib.suppress(SolveError):
            point = continued(dae).consistent(point)
        return point, np.where(np.isnan(self._history), problem.dead_times.lines.at_rest(point), self._history)

    @property
    def _given(self) -> Floats:
        return self.problem.exogenous.current

    def write(self, source: Source) -> None:
        problem = self.problem
        progress = self._progress
        solver = self._state.solver
        last_solution = self._state.last_solution
        kept = given_history(problem)
        entering = self._entering.copy()
        stage = problem.horizon.stage
        entering[problem.entering.present] = self._given
        history = whole_history(stage, solver.step_history)
        names = [*problem.exogenous.names, *(problem.dead_times.lines.names[i] for i in kept)]
        duals = solver.duals if solver.hessian == "exact" else None
        zeros = np.zeros(stage.size)
        lead, rate, factored, parameters = self._lead or (zeros, 0.0, zeros, zeros)
        source.heading("The controller at its export")
        source.define(
            EXPORTED_CLOCK=float(self._clock),
            EXPORTED_SAMPLE=progress.sample,
            EXPORTED_HAS_PLAN=self._has_plan,
            EXPORTED_IS_FIRST=self._is_first,
            EXPORTED_IS_PREPARED=progress.expected is not None,
            EXPORTED_IS_POSED=self._is_posed,
            EXPORTED_IS_EXACT=duals is not None,
            EXPORTED_DAMPING=float(solver.damping),
            EXPORTED_IS_GUESS=solver.is_guess,
            EXPORTED_HAS_LAST_STATE=progress.last_state is not None,
            EXPORTED_HAS_LAST_SOLUTION=last_solution is not None,
            EXPORTED_HAD_SOLUTION=solver.had_solution,
            EXPORTED_SOLVED_SAMPLE=self._state.solved_sample,
            EXPORTED_HAS_LEAD=self._lead is not None,
            EXPORTED_LEAD_RATE=float(rate),
            EXPORTED_GUESSED_ROWS=min(solver.active_set_guess.size, source.sizes["QP_ROWS"]),
            EXPORTED_LAST_STEP=float(solver.last_step),
            EXPORTED_GROWING_STEPS=solver.growing_steps,
            EXPORTED_SKIPPED=history.skipped.item(),
            EXPORTED_SADDLE_FREE_COST=float(solver.saddle_free_cost),
        )
        source.doubles("exported_setpoint", problem.objective.setpoints.current)
        source.doubles("exported_weight", problem.objective.weights)
        source.doubles("exported_entering", entering)
        source.doubles("exported_expected", self._expected)
        source.doubles("exported_last_state", self._expected if progress.last_state is None else progress.last_state)
        source.doubles("exported_history", self._history[kept])
        source.ints("exported_is_lost", [name in progress.missing for name in names])
        source.doubles("exported_plan", self.plan)
        source.doubles("exported_last_solution", self.plan if last_solution is None else last_solution.plan)
        source.doubles("exported_lead", lead)
        source.doubles("exported_factored_lead", factored)
        source.doubles("exported_factored_parameters", parameters)
        source.ints("exported_active_set_guess", solver.active_set_guess)
        source.doubles("exported_duals", [] if duals is None else np.hstack(duals))
        source.doubles("exported_proven", history.proven)
        source.doubles("exported_prediction_errors", history.errors)
        source.doubles("exported_effects", history.effects)
