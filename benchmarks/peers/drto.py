"""drto's ideal NMPC on the Pyomo model itself, with the solver pounce, in the steps of its own loop."""

import drto
import numpy as np
import pyomo.environ as pyo
from drto.scaling import solved_to_optimality, solver_by_name
from pyomo.core.expr import differentiate, identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.flatten import flatten_dae_components
from pyomo.dae.misc import expand_components

from pyomo_nmpc.model.system import core_of


class Drto:
    """It sums its cost over the samples."""

    def __init__(self, problem, m):
        """`m` is the model that the problem's System was read from; it is changed."""
        system = problem.system
        slices = core_of(system).remarks.slices
        time = _with_samples(m, problem.sample_time * np.arange(problem.horizon + 1))
        samples = list(time)

        def timed(name):
            return pyo.Reference(m.find_component(slices[name]).referent)

        for name, value in problem.upset.items():
            timed(name).fix(value)
        states = [timed(name) for name in system.states]
        self._inputs = [timed(name) for name in system.inputs]
        controls = [_control(m, time, variable, f"input{i}") for i, variable in enumerate(self._inputs)]
        for variable, lower, upper in zip(controls, *problem.input_bounds, strict=True):
            variable.setlb(lower)
            variable.setub(upper)
        for i, state in enumerate(states):
            m.add_component(f"state{i}", state)
            state.unfix()
        tracked = {name: timed(name) for name in problem.weights} | dict(zip(system.inputs, controls, strict=True))
        m.measured = pyo.Param(range(len(states)), mutable=True, initialize=lambda m, i: states[i][0].value)
        m.start = pyo.Constraint(range(len(states)), rule=lambda m, i: states[i][0] == m.measured[i])
        m.stage_cost = pyo.Var(samples[:-1], initialize=0)
        m.stage = pyo.Constraint(
            samples[:-1],
            rule=lambda m, t: (
                m.stage_cost[t]
                == sum(float(w) * (tracked[n][t] - problem.setpoints[n]) ** 2 for n, w in problem.weights.items())
            ),
        )
        drto.horizon(time)
        drto.state(*states)
        drto.dynamics(*_balances(m))
        drto.control(*controls)
        for i, variable in enumerate([*states, *controls]):  # its warm start fills the horizon's end with these
            m.add_component(f"target{i}", target := pyo.Param(initialize=variable[0].value, mutable=True))
            (drto.steady_state if i < len(states) else drto.steady_state_control)(variable, target)
        drto.economic_stage_cost(m.stage)
        drto.initial_condition(m.start)
        self._m = m
        names = [control.name for control in controls]
        _hold(
            m,
            time,
            lambda: pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=time, nfe=problem.horizon, ncp=3),
        )
        pyo.TransformationFactory("drto.dynamic_optimization").apply_to(m)
        self._inputs = [m.find_component(name) for name in names]
        _scale(m)
        self._solver = solver_by_name("pounce")
        self._options = {"nlp_scaling_method": "user-scaling", "tol": 1e-6}

    def prepare(self):
        if "mu_init" in self._options:
            drto.warm_start_dynamic(self._m)

    def feedback(self, state):
        for i, value in enumerate(state):
            self._m.measured[i] = value
        if not solved_to_optimality(self._solver.solve(self._m, solver_options=self._options)):
            raise SystemExit("drto has failed.")
        self._options["mu_init"] = 1e-6
        return np.array([next(iter(variable.values())).value for variable in self._inputs])


def _control(m, time, variable, name):
    """drto wants a Var over time, which one in IDAES's Blocks over time is not."""
    variable.unfix()
    component = variable[0].parent_component()
    if component.index_set() is time:
        return component
    control = pyo.Var(time, initialize=variable[0].value)
    m.add_component(name, control)
    m.add_component(f"{name}_link", pyo.Constraint(time, rule=lambda m, t: variable[t] == control[t]))
    return control


def _scale(m):
    """Each variable by its value, and each large equation by its largest term.

    `drto.scale` would do about that, but it needs PyNumero's binary, which pip does not install.
    """
    m.scaling_factor = factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for equation in m.component_data_objects(pyo.Constraint, active=True):
        variables = list(identify_variables(equation.body, include_fixed=False))
        sizes = [abs(variable.value) if abs(variable.value) > 1e-5 else 1.0 for variable in variables]
        factors.update((variable, 1 / size) for variable, size in zip(variables, sizes, strict=True))
        factors[equation] = (
            1 / np.abs(np.multiply(differentiate(equation.body, wrt_list=variables), sizes)).max(initial=1).item()
        )


def _balances(m):
    """The Constraints in which each equation has one derivative."""

    def has_one(equation):
        return sum(isinstance(v.parent_component(), DerivativeVar) for v in identify_variables(equation.body)) == 1

    return [c for c in m.component_objects(pyo.Constraint, active=True) if len(c) and all(map(has_one, c.values()))]


def _hold(m, time, add_points):
    """The new time points get the values of the first, and what is fixed throughout stays so."""
    before = flatten_dae_components(m, time, pyo.Var)[1]
    fixed = {id(series[time.first()]) for series in before if all(variable.fixed for variable in series.values())}
    add_points()
    for series in flatten_dae_components(m, time, pyo.Var)[1]:
        first = series[time.first()]
        for variable in series.values():
            variable.set_value(first.value, skip_validation=True)
            variable.setlb(first.lb)
            variable.setub(first.ub)
            variable.fixed = id(first) in fixed


def _with_samples(m, samples):
    """Stretch the model's time set over the horizon, and return it."""
    (time,) = {id(t): t for t in m.component_objects(ContinuousSet)}.values()

    def add_points():
        time._domain = pyo.Reals  # noqa: SLF001  (its bounds cannot be changed otherwise)
        for sample in sorted(set(samples.tolist()) - set(time)):
            time.add(sample)
        time._fe = list(time)  # noqa: SLF001  (nor its finite elements)
        time.set_changed(True)
        expand_components(m)

    _hold(m, time, add_points)
    return time
