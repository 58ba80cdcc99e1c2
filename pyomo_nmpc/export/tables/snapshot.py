"""Where a controller stands at its export, for `runtime/control/restoring.h`."""

import contextlib
import copy
import math

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.controller import Controller, running_state
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.horizon import given_history
from pyomo_nmpc.model.domain_edges import continued
from pyomo_nmpc.solvers.iterations.guarded_real_time import GuardedRealTimeSolver


class Snapshot:
    """Of a copy, so the controller stays as it is.

    One that has no plan yet gets its first here, where IPOPT can help. The runtime starts from that plan if its first
    problem is still this one.
    """

    def __init__(self, controller: Controller) -> None:
        own = copy.deepcopy(controller)
        planner, initial, self._progress, self._clock = running_state(own)
        self.problem = planner.problem
        self.time = own.time
        self._entering = initial.entering.copy()
        self._history = self.problem.history
        self._lead = initial.lead_plan
        self._memory = memory = copy.deepcopy(planner.memory())
        self._solver = memory["solver"]
        self._expected = self._entering / self.problem.entering.scale
        is_prepared = self._progress.expected is not None
        if memory["restart"] and not is_prepared:
            own.prepare()
            self._solver = planner.memory()["solver"]
            self._expected = initial.entering / self.problem.entering.scale
        self._is_first = memory["restart"] and planner.failure is None
        guarded = planner.active if isinstance(planner.active, GuardedRealTimeSolver) else None
        self._is_posed = (is_prepared or self._is_first) and not (planner.failure or (guarded and guarded.is_settled))
        self._exact = guarded.exact_posing if guarded and self._is_posed else None
        if memory["restart"] and planner.failure:
            self._solver["plan"] = self.problem.resting_plan(self._expected)
        self.problem.refresh(self.time)
        self.plan: Floats = self._solver["plan"]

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
            point[dae.layout.states] = self._lead[0, layout.states] * layout.scale[layout.states]
        with contextlib.suppress(SolveError):
            point = continued(dae).consistent(point)
        return point, np.where(np.isnan(self._history), problem.dead_times.lines.at_rest(point), self._history)

    @property
    def _given(self) -> Floats:
        return self.problem.exogenous.current

    def write(self, source: Source) -> None:
        problem = self.problem
        progress = self._progress
        memory = self._memory
        solver = self._solver
        good = memory["good"]
        guards = solver["safeguards"]
        kept = given_history(problem)
        entering = self._entering.copy()
        stage = problem.horizon.stage
        entering[problem.entering.present] = self._given
        proven, skipped = guards.get("check", (np.zeros(stage.size), 0))
        names = [*problem.exogenous.names, *(problem.dead_times.lines.names[i] for i in kept)]
        duals, likely, damping = self._exact or (None, solver["likely"], solver["progress"][2])
        source.heading("The controller at its export")
        source.define(
            EXPORTED_CLOCK=float(self._clock),
            EXPORTED_SAMPLE=progress.sample,
            EXPORTED_RESTARTS=memory["restart"],
            EXPORTED_IS_FIRST=self._is_first,
            EXPORTED_IS_PREPARED=progress.expected is not None,
            EXPORTED_IS_POSED=self._is_posed,
            EXPORTED_IS_EXACT=duals is not None,
            EXPORTED_DAMPING=float(damping),
            EXPORTED_IS_GUESSED=guards.get("guessed", False),
            EXPORTED_HAS_LAST_STATE=progress.last_state is not None,
            EXPORTED_HAS_GOOD=good is not None,
            EXPORTED_GOOD_IS_FINISHED=good is not None and good.duals is not None,
            EXPORTED_GOOD_SAMPLE=memory["good_sample"],
            EXPORTED_HAS_LEAD=self._lead is not None,
            EXPORTED_LIKELIES=min(likely.size, source.sizes["QP_ROWS"]),
            EXPORTED_LAST_STEP=float(solver["progress"][0]),
            EXPORTED_GROWING=int(solver["progress"][1]),
            EXPORTED_SKIPPED=skipped,
            EXPORTED_CLEARED=float(guards.get("cleared", -math.inf)),
        )
        source.doubles("exported_setpoint", problem.objective.setpoints.current)
        source.doubles("exported_weight", problem.objective.weights)
        source.doubles("exported_entering", entering)
        source.doubles("exported_expected", self._expected)
        source.doubles("exported_last_state", self._expected if progress.last_state is None else progress.last_state)
        source.doubles("exported_history", self._history[kept])
        source.ints("exported_is_lost", [name in progress.missing for name in names])
        source.doubles("exported_plan", self.plan)
        source.doubles("exported_good", self.plan if good is None else good.plan)
        source.doubles("exported_lead", np.zeros(stage.size) if self._lead is None else self._lead)
        source.ints("exported_likely", likely)
        source.doubles("exported_multiplier", [] if duals is None else np.hstack(duals))
        source.doubles("exported_proven", proven)
        source.doubles("exported_surprises", guards.get("proven", np.zeros(stage.state_size)))
        source.doubles("exported_effects", guards.get("effects", np.zeros(7)))
