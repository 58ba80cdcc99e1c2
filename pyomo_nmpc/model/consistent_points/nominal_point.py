"""From the equations as they are written to a scaled DAE of index 1 at a consistent point."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import power_of_two
from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.consistent_points.block_triangular import first_root
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.scaling import variable_scales
from pyomo_nmpc.model.structure.dummy_derivatives import positions
from pyomo_nmpc.model.structure.index_reduction import differentiated
from pyomo_nmpc.model.structure.numerical_rank import check_rank
from pyomo_nmpc.solvers.newton import find_root, nearest_root
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

_MISSCALED = 1e4
_GROWTH = 30
_ROUNDING = 1e-13


def started(
    dae: Dae,
    incidence: sparse.csr_array,
    remarks: Remarks,
    *,
    wanted: Sequence[str],
    given: Mapping[str, bool],
    rate_names: Mapping[str, str],
    scales: Mapping[str, float],
    span: float,
) -> Dae:
    """`wanted` are to be states, `scales` are the user's, and `span` is the length of the model's time set.

    The initial values of `given` are more than guesses: they are fixed (True), or follow from initial conditions.
    """
    written = dae = _scaled(dae, remarks)
    if (found := differentiated(dae, incidence, wanted, rate_names)) is not None:
        # Start from the values that are given, whichever variables are to be the states later.
        dae, remarks.reduction = found
        dae = _scaled(remarks.reduction.chart(dae, remarks.reduction.choose(dae, given, (), first=True)), remarks)
    bounds = (dae.lower, dae.upper)
    root, remarks.consistent = first_root(dae.equations, dae.nominal, dae.layout.dependent, dae.scale, bounds)
    if not remarks.consistent and remarks.reduction is not None:
        # Values that are only guesses need not lie near the constraints; find some that do.
        guesses = positions(dae, [name for name in dae.names[dae.layout.states] if name not in given])
        root, remarks.consistent = nearest_root(
            dae.equations, dae.nominal, np.append(dae.layout.dependent, guesses), dae.scale, bounds
        )
        remarks.moved = [dae.names[i] for i in guesses if remarks.consistent]
    if remarks.consistent:
        dae = _scaled(dataclasses.replace(dae, nominal=root), remarks)
    if remarks.reduction is not None:
        dae = _scaled(remarks.reduction.chart(dae, remarks.reduction.choose(dae, given, wanted, first=False)), remarks)
        _note_overruled(written, dae, [name for name in remarks.reduction.differential if name in given], remarks)
    remarks.singular = check_rank(dae, consistent=remarks.consistent)
    if remarks.consistent:
        solved = set(dae.names[dae.layout.algebraics])
        remarks.without_value = [name for name in remarks.without_value if name not in solved]
    if remarks.consistent:
        dae = _with_room_to_grow(dae, span, remarks)
    own = np.array([scales.get(name, np.nan) for name in dae.names])
    ratio = np.maximum(np.abs(dae.nominal) / own, own / dae.scale)
    remarks.misscaled = [dae.names[i] for i in np.flatnonzero(ratio > _MISSCALED) if i >= dae.layout.states.start]
    dae.scale[~np.isnan(own)] = power_of_two(own[~np.isnan(own)])
    return dae


def _scaled(dae: Dae, remarks: Remarks) -> Dae:
    """Scales come from the equations as written. A derivative that they lack has the model's typical speed."""
    # What is zero but for rounding, such as cos(pi / 2), would pass for a weak coupling.
    reduction, point = remarks.reduction, np.where(np.abs(dae.nominal) < _ROUNDING, 0.0, dae.nominal)
    jacobian = dae.equations.jacobian(point)
    chains = {} if reduction is None else {name: positions(dae, chain) for name, chain in reduction.chains.items()}
    if reduction is not None:
        jacobian = jacobian[: jacobian.shape[0] - sum(reduction.differentiated.values())]
    for chain in chains.values():
        point[chain[1:]] = 0.0  # as with rates, the value says nothing of the size
    scale = variable_scales(jacobian, point, (dae.lower, dae.upper), dae.layout)
    if reduction is not None:
        written = set(reduction.differential)
        speed = power_of_two(np.median([scale[chains[name][1]] / scale[chains[name][0]] for name in written]))
        for name, chain in chains.items():
            for order in range(1 + (name in written), chain.size):
                scale[chain[order]] = speed * scale[chain[order - 1]]
    scale[dae.layout.clock] = dae.scale[dae.layout.clock]
    return dataclasses.replace(dae, scale=scale)


def _with_room_to_grow(dae: Dae, span: float, remarks: Remarks) -> Dae:
    """A tank that starts nearly empty is no guide to its scales; one implicit Euler step over `span` is."""
    layout, point = dae.layout, dae.nominal
    if not (np.abs(point[layout.rates]) * span > _GROWTH * dae.scale[layout.states]).any():
        return dae
    euler = span * dae.symbols_of(layout.rates) - (dae.symbols_of(layout.states) - point[layout.states])
    equations = Differentiable(dae.symbols, column([dae.residual, euler]))
    ahead, found = find_root(equations, point, np.arange(layout.inputs.start), dae.scale, (dae.lower, dae.upper))
    if not found:
        return dae
    later = _scaled(dataclasses.replace(dae, nominal=ahead), remarks).scale
    return dataclasses.replace(dae, scale=np.where(later > _GROWTH * dae.scale, later, dae.scale))


def _note_overruled(written: Dae, dae: Dae, given: list[str], remarks: Remarks) -> None:
    for name in given:
        before, after = written.nominal[written.position[name]], dae.nominal[dae.position[name]]
        if abs(after - before) > 1e-6 * dae.scale[dae.position[name]]:
            remarks.overruled.append(f"{name} is {after:.7g}, not {before:.7g}")
    if remarks.overruled:
        warnings.warn(
            f"The initial values break the constraints between the states, so {listing(remarks.overruled)}.",
            stacklevel=6,
        )
