"""A System described in words."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.dae import CLOCK, Dae
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.structure.numerical_rank import ILL_CONDITIONED, dependent_equations
from pyomo_nmpc.model.structure.unstable_modes import Mode, fastest_growth
from pyomo_nmpc.solvers.newton import outside
from pyomo_nmpc.solvers.symbolic.matrices import pattern

_FAST = 300  # times the other states' median speed: a mode that runs away
_MOST_NOTES = 40  # that are listed


def kind_of(dae: Dae, remarks: Remarks) -> str:
    kind = "A DAE of index 1" if dae.algebraics else "An ODE"
    if remarks.reduction is not None and remarks.reduction.index > 1:
        kind = f"A DAE of index {remarks.reduction.index}, reduced to index 1"
    return kind + (", with explicit time" if CLOCK in dae.position else "")


def describe(dae: Dae, remarks: Remarks, delays: Mapping[str, float]) -> str:
    layout = dae.layout
    reduction = remarks.reduction
    groups = {
        "states": dae.names[layout.states],
        "algebraics": dae.names[layout.algebraics],
        "inputs": dae.names[layout.inputs],
        "disturbances": dae.names[layout.disturbances],
        "parameters": dae.names[layout.parameters],
        "outputs": tuple(dae.outputs),
        "inequalities": tuple(dae.inequalities),
    }
    lines = [kind_of(dae, remarks)]
    lines += [f"  {title:<13}{len(names):>5}  {listing(names, 6)}" for title, names in groups.items() if names]
    lines.append(f"Degrees of freedom: {len(groups['inputs'])}, the inputs.")
    if reduction is not None:
        for times in sorted(set(reduction.differentiated.values())):
            equations = [name for name, n in reduction.differentiated.items() if n == times]
            often = {1: "once", 2: "twice"}.get(times, f"{times} times")
            lines.append(f"Differentiated {often}: {listing(equations, 20)}.")
        demoted = [name for name in reduction.differential if name not in groups["states"]]
        lines.append(f"No longer states: {listing(demoted, 20)}. To choose the states yourself, give states=.")
    if lifted := len(set(dae.names[layout.lifted]) & set(dae.equation_names)):
        lines.append(f"{lifted} widely shared subexpressions are solved for, which keeps the Jacobian sparse.")
    if (mode := _unstable_mode(dae, remarks)) is not None and not _is_fast(dae, mode):
        lines.append(f"Open-loop unstable at the initial values: {mode}.")
    if delays:
        lines.append(f"Dead times: {listing((f'{name} {delay:g}' for name, delay in delays.items()), 20)}.")
    if remarks.notes:
        more = len(remarks.notes) - _MOST_NOTES
        lines += [
            "Remarks:",
            *(f"- {note}" for note in remarks.notes[:_MOST_NOTES]),
            *[f"- And {more} more."] * (more > 0),
        ]
    if found := _findings(dae, remarks, mode):
        lines += ["Needs attention:", *(f"- {finding}" for finding in found)]
    return "\n".join(lines)


def findings(dae: Dae, remarks: Remarks) -> list[str]:
    """What may make a solve fail, each with its remedy."""
    return _findings(dae, remarks, _unstable_mode(dae, remarks))


def _unstable_mode(dae: Dae, remarks: Remarks) -> Mode | None:
    return fastest_growth(dae, dae.nominal) if remarks.consistent else None


def _is_fast(dae: Dae, mode: Mode) -> bool:
    """Whether it runs away before most of the other states have moved, so that no sample time suits both."""
    speeds = dae.scale[dae.layout.rates] / dae.scale[dae.layout.states]
    others = speeds[~np.isin(dae.states, mode.states)]
    return bool(others.size and mode.growth > _FAST * np.quantile(others, 0.5, method="lower"))


def _findings(dae: Dae, remarks: Remarks, mode: Mode | None) -> list[str]:
    found = []
    if remarks.without_value:
        found.append(
            f"No initial value, so 0 or the nearest bound was taken: {listing(remarks.without_value)}. "
            "Give values, if that is not meant."
        )
    if remarks.overruled:
        found.append(
            f"The initial values break the constraints between the states, so {listing(remarks.overruled)}. "
            "Fix only as many of them as there are states."
        )
    if remarks.moved:
        found.append(
            f"The equations have no solution at the model's values of {listing(remarks.moved)}, so the nearest that "
            "have one were taken. Fix the states at the first time point."
        )
    found += _not_numbers(dae)
    if not remarks.consistent:
        found.append(
            f"The equations could not be solved at the initial values: {dae.worst_equation(dae.nominal)}. "
            "Give its variables better initial values."
        )
    if (beyond := np.flatnonzero(outside(dae.nominal, dae.scale, (dae.lower, dae.upper)))).size:
        values = listing(f"{dae.names[i]} = {dae.nominal[i]:g}" for i in beyond)
        found.append(f"Outside their bounds at the start: {values}. Correct the initial values, or widen the bounds.")
    if remarks.singular:
        found.append(f"Singular at the initial values: {listing(remarks.singular)}. Start a little away from there.")
    elif weak := dependent_equations(dae, dae.nominal, ILL_CONDITIONED):
        found.append(
            f"Poor scaling: {listing(weak)} are nearly dependent, and lose 8 digits or more. "
            "Write one of them as its difference from the others."
        )
    if mode is not None and _is_fast(dae, mode):
        found.append(
            f"Unstable at the initial values, and far faster than the other states: {mode}. If the plant is not so, "
            "check the signs and the boundary conditions; long implicit Euler steps hide such a mode."
        )
    if remarks.misscaled:
        found.append(
            f"Poor scaling: the scaling factors of {listing(remarks.misscaled)} are off by more than 1e4. "
            "Correct them, or remove them: scaling is then automatic."
        )
    return found


def _not_numbers(dae: Dae) -> list[str]:
    values = dae.equations(dae.nominal)
    jacobian = dae.equations.jacobian(dae.nominal).tocoo()
    broken = np.flatnonzero(~np.isfinite(values))
    steep = np.setdiff1d(jacobian.row[~np.isfinite(jacobian.data)], broken)
    found = []
    for rows, problem in ((broken, "Not a number"), (steep, "No finite derivative")):
        if rows.size:
            used = pattern(ca.jacobian_sparsity(dae.residual, dae.symbols))[rows].nonzero()[1]
            variables = (f"{dae.names[j]} = {dae.nominal[j]:g}" for j in np.unique(used) if j >= dae.layout.rates.stop)
            found.append(
                f"{problem} at the starting point: {listing((dae.equation_names[i] for i in rows), 20)}, with "
                f"{listing(variables)}. Start inside the domain of each logarithm, root and quotient."
            )
    return found
