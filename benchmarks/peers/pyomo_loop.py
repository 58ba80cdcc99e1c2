"""The plain Pyomo loop: pyomo.contrib.mpc on the discretized model, with a fresh IPOPT solve at each sample.

It uses the in-process IPOPT, as a machine with pip alone has no executable; that spares it the files, but translates
the model to CasADi for every solve.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.mpc import DynamicModelInterface

from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.transcription.collocation import quadrature_weights, radau_points


class PyomoLoop:
    def __init__(self, problem, m, time):
        """`m` is discretized over the horizon, with one element of three Radau points a sample."""
        self._problem, self._m, self._time = problem, m, list(time)
        self._interface = DynamicModelInterface(m, time)
        slices = core_of(problem.system).remarks.slices

        def timed(name):
            return pyo.Reference(m.find_component(slices[name]).referent)

        self._inputs = [timed(name) for name in problem.system.inputs]
        self._states = [timed(name) for name in problem.system.states]
        for variable, lower, upper in zip(self._inputs, *problem.input_bounds, strict=True):
            for t in self._time[1:]:
                variable[t].unfix()
                variable[t].setlb(lower)
                variable[t].setub(upper)
        ends = self._time[::3]
        m.input_set, m.held = self._interface.get_piecewise_constant_constraints(self._inputs, ends)
        tracked = {name: timed(name) for name in problem.weights}
        quadrature = np.tile(quadrature_weights(radau_points(3)), problem.horizon) * problem.sample_time
        m.cost = pyo.Objective(
            expr=sum(
                float(share * weight) * (tracked[name][t] - problem.setpoints[name]) ** 2
                for t, share in zip(self._time[1:], quadrature, strict=True)
                for name, weight in problem.weights.items()
            )
        )
        # Unscaled, the enthalpy balances keep IPOPT from converging. The tolerance is that of IDAES.
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        for variable in m.component_data_objects(pyo.Var):
            if abs(variable.value or 0.0) > 1e-5:
                m.scaling_factor[variable] = 1 / abs(variable.value)
        self._solver, self._started = pyo.SolverFactory("nmpc.ipopt"), False
        self._solver.options["tol"] = 1e-6

    def prepare(self):
        if self._started:
            self._interface.shift_values_by_time(self._problem.sample_time)
        self._started = True

    def feedback(self, state):
        for variable, value in zip(self._states, state, strict=True):
            variable[self._time[0]].fix(value)
        pyo.assert_optimal_termination(self._solver.solve(self._m))
        return np.array([variable[self._time[3]].value for variable in self._inputs])
