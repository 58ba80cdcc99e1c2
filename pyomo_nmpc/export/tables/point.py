"""A model at one time, and over one step of the integrator, as stages."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.stages import write_stage, write_tape
from pyomo_nmpc.model.dae import CLOCK, Dae
from pyomo_nmpc.model.scaling import equation_scales
from pyomo_nmpc.solvers.staged import Stage
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.interval import transcribe

_FINE_STEPS = 5  # of the runtime's integrator, in a sample that is smooth


def _stage(variables: ca.SX, parameters: ca.SX, leaving: Indices, equations: ca.SX, others: ca.SX) -> Stage:
    """One with no controls and no cost."""
    none = slice(leaving.size, leaving.size)
    return Stage(variables, parameters, none, leaving, indices([]), equations, ca.SX(0, 1), others)


class Point:
    """Its variables are scaled: first the states and what is given, which *enter*, then the rates and algebraics."""

    def __init__(self, dae: Dae, sample_time: float) -> None:
        layout = dae.layout
        self.dae = dae
        self._sample_time = sample_time
        entering = np.append(indices(layout.states), indices(layout.given))
        self.entries = np.append(entering, layout.dependent)
        self.entering = entering.size
        self.place = np.argsort(self.entries)  # of each entry of the DAE's point
        self.scale = dae.scale[self.entries]
        self.variables = ca.SX.sym("point", self.entries.size)

    def scaled(self, point: Floats) -> Floats:
        return point[self.entries] / self.scale

    def written(self, expressions: list[ca.SX]) -> ca.SX:
        """Expressions of the DAE, in these variables."""
        return self.dae.function(expressions)(take(self.variables * self.scale, self.place))

    def write(self, source: Source, name: str, near: Floats, others: list[ca.SX], checked: int = 0) -> None:
        """With `others` as its further functions, of which the first `checked` must be numbers."""
        dae = self.dae
        equations = self.written([dae.residual / equation_scales(dae, self._sample_time)])
        stage = _stage(self.variables, ca.SX(0, 1), np.arange(self.entering), equations, self.written(others))
        plan = self.scaled(near)[None]
        write_stage(source, f"{name}_stage", "POINT", stage, plan, np.zeros((1, 0)), equations.numel() + checked)
        source.indices(f"{name}_is_positive", dae.lower[self.entries] == 0)

    def write_tape(self, source: Source, name: str, expressions: list[ca.SX]) -> None:
        write_tape(source, name, self.variables, self.written(expressions))

    def write_at_rest(self, source: Source, name: str, origin: Indices, scale: Floats) -> None:
        """For a stage whose variables are these entries of the DAE's point, with these scales."""
        fields: dict[str, object] = {
            "source": source.indices(f"{name}_source", self.place[origin]),
            "factor": source.doubles(f"{name}_factor", self.dae.scale[origin] / scale),
        }
        source.struct("AtRest", name, fields)

    def write_step(self, source: Source, name: str, near: Floats) -> None:
        """Three Radau points. Its parameters are its share of a sample, and the time since the clock's."""
        dae = self.dae
        count = self.entering
        states = len(self.dae.states)
        entering = ca.SX.sym("entering", count)
        share = ca.SX.sym("share")
        elapsed = ca.SX.sym("elapsed")
        start = entering * self.scale[:count]
        if CLOCK in dae.position:
            start[-1] += elapsed
        state = take(start, slice(0, states))
        given = take(start, slice(states, count))
        interval = transcribe(Collocation(), dae, state, given, self._sample_time, share)
        leaving = np.append(count + interval.end, np.arange(states, count))
        variables = column([entering, interval.variables])
        parameters = column([share, elapsed])
        stage = _stage(variables, parameters, leaving, interval.equations, ca.SX(0, 1))
        origin = np.append(self.entries[:count], interval.origin)
        scale = np.append(self.scale[:count], interval.scale)
        write_stage(source, name, "STEP", stage, (near[origin] / scale)[None], np.array([[1 / _FINE_STEPS, 0.0]]))
        self.write_at_rest(source, f"{name}_at_rest", origin, scale)
