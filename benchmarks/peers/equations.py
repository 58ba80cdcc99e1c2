"""A System's equations in the forms that suit the peers best. All variables are scaled."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import indices
from pyomo_nmpc.model.scaling import equation_scales
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.solvers.symbolic.matrices import pattern, take


class Equations(NamedTuple):
    rates: ca.SX
    states: ca.SX
    algebraics: ca.SX
    inputs: ca.SX
    residual: ca.SX
    errors: ca.SX  # the running cost is their sum of squares
    uncertain: ca.SX  # the values that differ between the problem's scenarios


def scaled(problem, lifted, estimated=()):
    """With `lifted`, shared subexpressions stay variables, which suits a sparse solver; a dense one wants few.

    The `estimated` disturbances become further states, which stay constant.
    """
    dae = core_of(problem.system).dae
    layout = dae.layout
    point = dae.nominal.copy()
    point[[dae.position[name] for name in problem.upset]] = list(problem.upset.values())
    variables = ca.SX.sym("v", layout.inputs.stop)
    scale = dae.scale[: layout.inputs.stop].copy()
    scale[layout.rates] = scale[layout.states]
    values = ca.vertcat(variables * scale, point[layout.inputs.stop :])
    places = [dae.position[name] for name in estimated]
    walks = ca.SX.sym("d", len(places))
    drifts = ca.SX.sym("drift", len(places))
    if places:
        values[places] = walks * dae.scale[places]
    uncertain = ca.SX.sym("p", len(problem.scenarios))
    for i, name in enumerate(problem.scenarios):
        values[dae.position[name]] = uncertain[i]
    residual = dae.function([dae.residual])(values) / equation_scales(dae, problem.sample_time)
    errors = [w**0.5 * (dae.expression(name) - problem.setpoints[name]) for name, w in problem.weights.items()]
    errors = dae.function(errors)(values)
    algebraics = take(variables, layout.all_algebraics)
    if not lifted and (hidden := indices(layout.lifted)).size:
        residual, (errors,) = eliminated(residual, take(variables, hidden), [errors], last=True)
        algebraics = take(variables, layout.algebraics)
    return Equations(
        rates=ca.vertcat(take(variables, layout.rates), drifts),
        states=ca.vertcat(take(variables, layout.states), walks),
        algebraics=algebraics,
        inputs=take(variables, layout.inputs),
        residual=ca.vertcat(residual, drifts),
        errors=errors,
        uncertain=uncertain,
    )


def explicit_rates(equations):
    """dx/dt as an expression in the states and inputs, for a plant that has no algebraics."""
    _, (rates,) = eliminated(equations.residual, equations.rates, [equations.rates])
    return ca.cse(rates)


def semi_explicit(equations):
    """The residual with dx/dt - f(x, z, u) first, and then the equations of the algebraics."""
    algebraic, (rates,) = eliminated(equations.residual, equations.rates, [equations.rates])
    return ca.vertcat(equations.rates - rates, algebraic)


class Scaled:
    """A problem's numbers in the units of its scaled equations."""

    def __init__(self, problem, estimated=()):
        dae = core_of(problem.system).dae
        states = [dae.position[name] for name in (*dae.states, *estimated)]
        nominal = dae.nominal / dae.scale
        self.state_scale = dae.scale[states]
        self.input_scale = dae.scale[dae.layout.inputs]
        self.states = nominal[states]
        self.algebraics = nominal[dae.layout.algebraics]
        self.inputs = nominal[dae.layout.inputs]
        self.input_bounds = problem.input_bounds / self.input_scale
        self.limited = np.array([dae.states.index(name) for name in problem.state_bounds], dtype=int)
        self.state_bounds = np.reshape(list(problem.state_bounds.values()), (-1, 2)).T / self.state_scale[self.limited]


def eliminated(residual, unknowns, others, last=False):
    """Solve one equation each for the `unknowns`, which must stand linearly in it; the remaining equations.

    With `last`, these are the last equations; else for each the shortest that holds no later unknown.
    """
    count = unknowns.numel()
    jacobian = ca.jacobian(residual, unknowns)
    rows = list(range(residual.numel() - count, residual.numel()))
    if not last:
        incidence = pattern(jacobian.sparsity()).toarray() > 0
        rows = []
        sizes = [ca.n_nodes(residual[i]) for i in range(residual.numel())]
        for j in range(count):
            candidates = [
                i for i in np.flatnonzero(incidence[:, j]) if i not in rows and not incidence[i, j + 1 :].any()
            ]
            rows.append(int(min(candidates, key=sizes.__getitem__)))
    solutions = [-ca.substitute(residual[i], unknowns[j], 0) / jacobian[i, j] for j, i in enumerate(rows)]
    rest = take(residual, np.setdiff1d(np.arange(residual.numel()), rows))
    _, (rest, *others) = ca.substitute_inplace([unknowns], [ca.vertcat(*solutions)], [rest, *others], False)
    return rest, others
