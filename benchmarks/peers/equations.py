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
    layout, point = dae.layout, dae.nominal.copy()
    point[[dae.position[name] for name in problem.upset]] = list(problem.upset.values())
    own, scale = ca.SX.sym("v", layout.inputs.stop), dae.scale[: layout.inputs.stop].copy()
    scale[layout.rates] = scale[layout.states]
    values, places = ca.vertcat(own * scale, point[layout.inputs.stop :]), [dae.position[name] for name in estimated]
    walks, drifts = ca.SX.sym("d", len(places)), ca.SX.sym("drift", len(places))
    if places:
        values[places] = walks * dae.scale[places]
    uncertain = ca.SX.sym("p", len(problem.scenarios))
    for i, name in enumerate(problem.scenarios):
        values[dae.position[name]] = uncertain[i]
    residual = dae.function([dae.residual])(values) / equation_scales(dae, problem.sample_time)
    errors = [w**0.5 * (dae.expression(name) - problem.setpoints[name]) for name, w in problem.weights.items()]
    errors = dae.function(errors)(values)
    rates, states, algebraics, inputs = (
        take(own, part) for part in (layout.rates, layout.states, layout.all_algebraics, layout.inputs)
    )
    if not lifted and (hidden := indices(layout.lifted)).size:
        residual, (errors,) = eliminated(residual, take(own, hidden), [errors], last=True)
        algebraics = take(own, layout.algebraics)
    rates, states, residual = ca.vertcat(rates, drifts), ca.vertcat(states, walks), ca.vertcat(residual, drifts)
    return Equations(rates, states, algebraics, inputs, residual, errors, uncertain)


def eliminated(residual, unknowns, others, last=False):
    """Solve one equation each for the `unknowns`, which must stand linearly in it; the remaining equations.

    With `last`, these are the last equations; else for each the shortest that holds no later unknown.
    """
    count, jacobian = unknowns.numel(), ca.jacobian(residual, unknowns)
    rows = list(range(residual.numel() - count, residual.numel()))
    if not last:
        incidence, rows = pattern(jacobian.sparsity()).toarray() > 0, []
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
