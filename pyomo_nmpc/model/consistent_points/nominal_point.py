"""From the equations as they are written to a scaled DAE of index 1 at a consistent point."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import power_of_two
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.consistent_points.block_triangular import first_root
from pyomo_nmpc.model.consistent_points.nominal_scales import GROWTH, scales_at_nominal
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.structure.dummy_derivatives import positions
from pyomo_nmpc.model.structure.index_reduction import differentiated, ignores_steps
from pyomo_nmpc.model.structure.numerical_rank import check_rank
from pyomo_nmpc.solvers.newton import find_root, nearest_root
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

_MISSCALED = 1e4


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
    written = dae = _scaled(dae, remarks, span)
    objection = None
    if (found := differentiated(dae, incidence, wanted, rate_names)) is not None:
        dae, remarks.reduction, objection = found
    try:
        dae = _at_consistent_point(dae, remarks, wanted, given, span)
    except ModelError as error:
        raise objection or error from None
    if remarks.reduction is not None:
        if objection is not None and not (remarks.consistent and ignores_steps(dae, remarks.reduction)):
            raise objection
        if objection is not None:
            remarks.notes.append(
                "Differentiated equations have inputs or disturbances in them. Their derivatives are left out, as they "
                "change no variable by more than 0.01 %."
            )
        _note_overruled(written, dae, [name for name in remarks.reduction.differential if name in given], remarks)
    remarks.singular = check_rank(dae, consistent=remarks.consistent)
    if remarks.consistent:
        solved = set(dae.names[dae.layout.algebraics])
        remarks.without_value = [name for name in remarks.without_value if name not in solved]
        dae = _with_room_to_grow(dae, span, remarks)
    given_scales = np.array([scales.get(name, np.nan) for name in dae.names])
    ratio = np.maximum(np.abs(dae.nominal) / given_scales, given_scales / dae.scale)
    remarks.misscaled = [dae.names[i] for i in np.flatnonzero(ratio > _MISSCALED) if i >= dae.layout.states.start]
    dae.scale[~np.isnan(given_scales)] = power_of_two(given_scales[~np.isnan(given_scales)])
    return dae


def _at_consistent_point(
    dae: Dae, remarks: Remarks, wanted: Sequence[str], given: Mapping[str, bool], span: float
) -> Dae:
    if remarks.reduction is not None:
        # Start from the values that are given, whichever variables are to be the states later.
        dae = remarks.reduction.chart(dae, remarks.reduction.choose(dae, given, (), first=True))
        dae = _scaled(dae, remarks, span)
    bounds = (dae.lower, dae.upper)
    root, remarks.consistent = first_root(_finite_at_start(dae), dae.nominal, dae.layout.dependent, dae.scale, bounds)
    if not remarks.consistent and remarks.reduction is not None:
        # Values that are only guesses need not lie near the constraints; find some that do.
        guesses = positions(dae, [name for name in dae.names[dae.layout.states] if name not in given])
        root, remarks.consistent = nearest_root(
            dae.equations, dae.nominal, np.append(dae.layout.dependent, guesses), dae.scale, bounds
        )
        remarks.moved = [dae.names[i] for i in guesses if remarks.consistent]
    if not remarks.consistent and (cause := dae.outside_range(dae.nominal)):
        raise ModelError(f"At the model's first time point, {cause}. Initialize the model, or correct these values.")
    if remarks.consistent:
        dae = _scaled(dataclasses.replace(dae, nominal=root), remarks, span, consistent=True)
    if remarks.reduction is not None:
        dae = remarks.reduction.chart(dae, remarks.reduction.choose(dae, given, wanted, first=False))
        dae = _scaled(dae, remarks, span, consistent=remarks.consistent)
    return dae


def _finite_at_start(dae: Dae) -> Differentiable:
    """The equations, in a form that Newton's method can start on if a tank is empty."""
    slopes = dae.equations.jacobian(dae.nominal)[:, dae.layout.dependent].data
    at_edge = not (np.isfinite(dae.equations(dae.nominal)).all() and np.isfinite(slopes).all())
    return dae.floored if at_edge and np.isfinite(dae.floored(dae.nominal)).all() else dae.equations


def _scaled(dae: Dae, remarks: Remarks, span: float, *, consistent: bool = False) -> Dae:
    return dataclasses.replace(dae, scale=scales_at_nominal(dae, remarks.reduction, span, consistent=consistent).sizes)


def _with_room_to_grow(dae: Dae, span: float, remarks: Remarks) -> Dae:
    """A tank that starts nearly empty is no guide to its scales; one implicit Euler step ahead is."""
    layout = dae.layout
    point = dae.nominal
    scale, guessed, duration = scales_at_nominal(dae, remarks.reduction, span, consistent=True)
    dae = dataclasses.replace(dae, scale=scale)
    drift = np.abs(point[layout.rates])
    if not (drift * span > GROWTH * scale[layout.states]).any():
        if not (drift.any() and guessed[layout.internal].any()):
            return dae
        span = duration
    euler = span * dae.symbols_of(layout.rates) - (dae.symbols_of(layout.states) - point[layout.states])
    equations = Differentiable(dae.symbols, column([dae.residual, euler]))
    ahead, found = find_root(equations, point, np.arange(layout.inputs.start), scale, (dae.lower, dae.upper))
    if not found:
        return dae
    later = scales_at_nominal(dataclasses.replace(dae, nominal=ahead), remarks.reduction, span, consistent=True)
    better = (later.sizes > GROWTH * scale) | (guessed & ~later.guessed)
    better[layout.rates] |= better[layout.states] & guessed[layout.states]
    return dataclasses.replace(dae, scale=np.where(better, later.sizes, scale))


def _note_overruled(written: Dae, dae: Dae, given: list[str], remarks: Remarks) -> None:
    for name in given:
        before = written.nominal[written.position[name]]
        after = dae.nominal[dae.position[name]]
        if abs(after - before) > 1e-6 * dae.scale[dae.position[name]]:
            remarks.overruled.append(f"{name} is {after:.7g}, not {before:.7g}")
    if remarks.overruled:
        warnings.warn(
            f"The initial values break the constraints between the states, so {listing(remarks.overruled)}.",
            stacklevel=7,
        )
