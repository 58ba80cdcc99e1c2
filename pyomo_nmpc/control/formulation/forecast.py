"""A plan in the model's names and units."""

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.layout.dead_times import Past
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.uncertainty.branches import Branches
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
lazy from pyomo_nmpc.solvers.linearized.delay_predictor import slopes_through  # with it comes Numba


class Forecast:
    """With dead times, the stages of the `past` come before those of the horizon."""

    def __init__(self, problem: ControlProblem, plan: Floats, parameters: Floats, past: Past | None) -> None:
        self._problem = problem
        self._past = past
        self._moves = plan
        self._plan_parameters = parameters
        ahead = past is not None and len(past.plan)
        self._plan = np.vstack([past.plan, plan]) if past is not None and ahead else plan
        self._parameters = np.vstack([past.parameters, parameters]) if past is not None and ahead else parameters

    @interruptible
    def trajectory(self) -> tuple[Floats, Floats]:
        """Times from now, and the points there: the start, with the last inputs, and then every node."""
        problem = self._problem
        layout = self._problem.entering
        times, nodes = problem.stage.nodes(self._plan, self._parameters)
        start = self._plan[0, : layout.embedded.size].copy()
        varied = problem.uncertainty.places.tolist() if isinstance(problem.uncertainty, Branches) else []
        late = [layout.present.start + i for i in (*problem.late_disturbances, *varied)]
        start[late] = nodes[0, layout.embedded[late]] / layout.scale[late]
        return np.append(0.0, times), np.vstack([problem.point_at(start, nodes[0]), nodes])

    def table(self, now: float) -> pd.DataFrame:
        problem = self._problem
        dae = self._problem.dae
        layout = self._problem.dae.layout
        entering = self._problem.entering
        times, nodes = self.trajectory()
        points = nodes[:: (len(nodes) - 1) // len(self._plan)]
        edges = problem.sample_time * np.append(0.0, np.cumsum(self._parameters[:, 0]))
        table = pd.DataFrame(
            [dae.report(point) for point in points], pd.Index(now + edges, name="time"), list(dae.reported)
        )
        held = np.vstack([points[1:], points[-1]])
        controls = self._moves[:, problem.horizon.stage.controls]
        starts = problem.sample_time * (np.cumsum(self._plan_parameters[:, 0]) - 1e-9)[:-1]
        sent = controls[np.searchsorted(starts, edges), : entering.input_scale.size] * entering.input_scale
        rows = slice(-1 if problem.degree else None)  # a polynomial has its last value at the end
        held[rows, layout.inputs] = sent[rows]
        present = (self._plan[0, entering.present] * entering.scale[entering.present])[
            : len(dae.names[layout.exogenous])
        ]
        held[:, layout.exogenous] = np.vstack(
            [points[0, layout.exogenous], present + problem.stage.changes_after(self._parameters)]
        )
        columns = slice(layout.inputs.start, layout.clock.start)
        table[list(dae.names[columns])] = held[:, columns]
        lines = problem.dead_times.lines
        for line, place, name in zip(lines.outputs, lines.shown, lines.reported[len(dae.reported) :], strict=True):
            assert self._past is not None
            known = np.append(-line.ages * problem.sample_time, times)
            values = np.append(self._past.history[line.entries], [dae.report(node)[place] for node in nodes])
            table[name] = table[line.name]
            table[line.name] = np.interp(
                np.round(edges - line.samples * problem.sample_time, 12), np.round(known, 12), values
            )
        return table

    def gain(self, scaled: Floats) -> pd.DataFrame:
        """From the controls' slope in the horizon's entering state, that of the inputs' means in the state."""
        problem = self._problem
        entering = self._problem.entering
        system = self._problem.system
        slopes = scaled.reshape(problem.degree + 1, -1, entering.scale.size).mean(axis=0)
        if self._past is not None and len(self._past.plan):
            slopes = slopes @ slopes_through(problem.horizon.stage, self._past.plan, self._past.parameters)
        names = [problem.dae.names[i] for i in entering.embedded]
        before_waiting = slice(entering.waiting.start)
        slopes = entering.input_scale[:, None] * slopes / entering.scale
        return pd.DataFrame(slopes[:, before_waiting], list(system.inputs), names[before_waiting])[
            [*system.states, *system.disturbances, *system.parameters]
        ]
