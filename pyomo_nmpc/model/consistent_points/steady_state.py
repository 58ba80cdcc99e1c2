"""Steady states: F(0, x, z, u, d, p) = 0."""

import warnings

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.errors import DataError, SolveError, listing
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.newton import find_root, outside
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

_STATE_WEIGHT = 1e-4  # of several steady states, take the one with the nearest inputs


def steady_point(dae: Dae, fix: dict[str, float], guess: Floats) -> Floats:
    """The steady point that meets `fix`. If that names states, algebraics or outputs, other inputs are freed."""
    layout = dae.layout
    point = guess.copy()
    point[layout.rates] = 0.0
    given = [dae.position[name] for name in fix if name in dae.position]
    point[given] = [fix[dae.names[i]] for i in given]
    targets = [name for name in fix if dae.position.get(name, 0) < layout.inputs.start]
    free_inputs = np.setdiff1d(indices(layout.inputs), given) if targets else indices([])
    if len(targets) > free_inputs.size:
        raise DataError(
            f"fix= sets {len(targets)} dependent variables ({listing(targets)}), but only {free_inputs.size} "
            f"inputs are free to meet them ({listing(dae.names[i] for i in free_inputs)}). Fix fewer."
        )
    dependent = np.setdiff1d(np.arange(layout.states.start, layout.inputs.start), given)
    unknown = np.concatenate([dependent, free_inputs])
    equations = dae.equations
    if outputs := [dae.outputs[name] - fix[name] for name in targets if name in dae.outputs]:
        equations = Differentiable(dae.symbols, column([dae.residual, *outputs]))
    weights = np.where(unknown < layout.inputs.start, _STATE_WEIGHT, 1.0)
    bounds = (dae.lower, dae.upper)
    root, found = find_root(equations, point, unknown, dae.scale, bounds, weights)
    if not found and not outputs and dae.floored is not equations:  # it may lie at the edge of a root's domain
        edge, found = find_root(dae.floored, np.clip(root, *bounds), unknown, dae.scale, bounds, weights)
        root = edge if found else root
    wanted = listing(f"{name} = {value:g}" for name, value in fix.items()) if fix else "the nominal inputs"
    if not found:
        raise SolveError(
            f"No steady state was found for {wanted}; at the nearest point {dae.worst_equation(root)}. "
            "The values may be out of the plant's reach; if not, pass a better guess=."
        )
    beyond = unknown[outside(root, dae.scale, bounds)[unknown]]
    values = listing(f"{dae.names[i]} = {root[i]:g}" for i in beyond)
    if np.isin(beyond, free_inputs).any():
        raise SolveError(f"No steady state was found for {wanted} within the bounds; it would take {values}.")
    if beyond.size:
        warnings.warn(f"The steady state lies outside the model's bounds: {values}.", stacklevel=3)
    return root
