"""Index reduction: Pryce's (2001) structural analysis says what to differentiate.

Each derivative that this brings in is a new unknown, and every original equation stays, so no constraint
can drift. `dummy_derivatives` then says which derivatives are true ones.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pyomo_nmpc.arrays import Indices, indices
from pyomo_nmpc.errors import ModelError, SolveError, listing
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.model.structure.degrees_of_freedom import defects
from pyomo_nmpc.model.structure.dummy_derivatives import Reduction
from pyomo_nmpc.model.structure.numerical_rank import nudged
from pyomo_nmpc.solvers.newton import solver_of
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take

_UNMOVED = 1e-4  # of a variable's size, if an input changes as fast as the states do


def offsets(signature: sparse.csr_array, least: Indices) -> tuple[Indices, Indices]:
    """How often to differentiate each equation, and the highest derivative of each variable, at least `least`.

    `signature` holds 1 where an equation has a variable, and 2 where it has its derivative.
    """
    cost = signature.copy()
    cost.data = 3 - cost.data
    matched = min_weight_full_bipartite_matching(cost)[1]
    entries = signature.tocoo()
    orders = indices(entries.data) - 1
    on_matching = np.zeros(matched.size, dtype=np.int64)
    chosen = matched[entries.row] == entries.col
    on_matching[entries.row[chosen]] = orders[chosen]
    times = np.zeros(matched.size, dtype=np.int64)
    while True:
        highest = least.copy()
        np.maximum.at(highest, entries.col, orders + times[entries.row])
        needed = highest[matched] - on_matching
        if np.array_equal(needed, times):
            return times, highest
        times = needed


def differentiated(
    dae: Dae, incidence: sparse.csr_array, wanted: Sequence[str], rate_names: Mapping[str, str]
) -> tuple[Dae, Reduction, ModelError | None] | None:
    """The DAE with the derivatives that index 1 and the `wanted` states need; None if it needs none.

    The new unknowns are hidden algebraics. The result is square only after `Reduction.chart`. Inputs and disturbances
    are taken as constant. If their derivatives would stand in it, that is the error, unless `ignores_steps`.
    """
    layout = dae.layout
    count = dae.layout.rates.stop
    variables = dae.names[layout.internal]
    if not defects(incidence[:, layout.dependent]).surplus and set(wanted) <= set(variables[:count]):
        return None
    rates = sparse.hstack([incidence[:, layout.rates], sparse.csr_array((len(variables), len(variables) - count))])
    signature = sparse.csr_array(incidence[:, layout.internal].maximum(2 * rates))
    times, highest = offsets(signature, np.zeros(len(variables), dtype=np.int64))
    index = int(times.max() + (highest == 0).any())
    objection = _objection(dae, incidence, times, by_choice=False)
    if wanted:
        times, highest = offsets(signature, indices([name in wanted for name in variables]))
        objection = objection or _objection(dae, incidence, times, by_choice=True)

    chains = {name: [name, *dae.names[j : min(j + 1, count)]] for j, name in enumerate(variables)}
    symbol = dict(zip(dae.names, ca.vertsplit(dae.symbols), strict=True))
    for (name, chain), order in zip(chains.items(), highest.tolist(), strict=True):
        while len(chain) <= order:
            plain = f"<{name}{chr(39) * len(chain)}>"
            chain.append(rate_names.get(name, plain) if len(chain) == 1 else plain)
            symbol[chain[-1]] = ca.SX.sym(chain[-1])
    pairs = [(symbol[a], symbol[b]) for chain in chains.values() for a, b in itertools.pairwise(chain)]
    pairs += [(symbol[name], ca.SX(1)) for name in dae.names[layout.clock]]
    changing, slopes = (column(list(side)) for side in zip(*pairs, strict=True))

    residuals = [dae.residual]
    equation_names = list(dae.equation_names)
    rows = np.arange(times.size)
    last = np.arange(times.size)  # the row of each highest derivative
    for order in range(1, times.max() + 1):
        again = np.flatnonzero(times[rows] >= order)
        rows = rows[again]
        residuals.append(ca.jtimes(take(residuals[-1], again), changing, slopes))
        last[rows] = len(equation_names) + np.arange(rows.size)
        equation_names += [f"{'d/dt ' * order}{dae.equation_names[i]}" for i in rows]

    new = list(symbol)[len(dae.names) :]
    cut = layout.lifted.stop
    names = (*dae.names[:cut], *new, *dae.names[cut:])
    symbols = column([symbol[name] for name in names])
    residual = column(residuals)
    sizes = [part.stop - part.start for part in layout]
    sizes[Layout._fields.index("lifted")] += len(new)
    size_of = {name: dae.scale[dae.position[chain[0]]] for chain in chains.values() for name in chain}
    larger = dataclasses.replace(
        dae,
        layout=Layout.of_sizes(sizes),
        names=names,
        symbols=symbols,
        residual=residual,
        equation_names=tuple(equation_names),
        lower=np.insert(dae.lower, cut, np.full(len(new), -np.inf)),
        upper=np.insert(dae.upper, cut, np.full(len(new), np.inf)),
        nominal=np.insert(dae.nominal, cut, np.zeros(len(new))),
        scale=np.insert(dae.scale, cut, [size_of[name] for name in new]),
        equations=Differentiable(symbols, residual),
    )
    rows = np.flatnonzero(times)
    chains = {name: chain for name, chain in chains.items() if len(chain) > 1}
    slopes = ca.jacobian(take(residual, last[rows]), column([symbol[chain[-1]] for chain in chains.values()]))
    reduction = Reduction(
        index=index,
        differentiated={dae.equation_names[i]: int(times[i]) for i in rows},
        rows=last[rows],
        chains=chains,
        differential=variables[:count],
        visible=dae.names[layout.states.start : layout.algebraics.stop],
        varying=bool(pattern(ca.jacobian_sparsity(slopes, take(symbols, larger.layout.internal))).nnz),
    )
    return larger, reduction, objection


def ignores_steps(dae: Dae, reduction: Reduction) -> bool:
    """Whether only hidden variables depend on the derivatives of inputs and disturbances, near the nominal point.

    The pattern of a flash says that its compositions need its flows, and so its valves. The numbers say otherwise, but
    for the smoothing of the phase boundary.
    """
    layout = dae.layout
    stepping = slice(dae.layout.inputs.start, dae.layout.disturbances.stop)
    rows = indices([dae.equation_names.index(name) for name in reduction.differentiated])
    twice = rows[np.array(list(reduction.differentiated.values())) > 1]
    speeds = dae.scale[stepping] * np.median(dae.scale[layout.rates] / dae.scale[layout.states])
    try:
        points = dae.nominal, dae.consistent(nudged(dae, dae.nominal))
    except SolveError:
        return False
    for point in points:
        jacobian = dae.equations.jacobian(point)
        sizes = np.maximum(dae.scale, np.abs(point))[layout.dependent]
        slopes = jacobian[:, stepping].toarray()
        terms = np.zeros((jacobian.shape[0], stepping.stop - stepping.start))
        terms[reduction.rows] = slopes[rows]
        if slopes[twice].any() or (solve := solver_of(jacobian, layout.dependent, sizes)) is None:
            return False
        changes = np.abs(solve(terms)) * speeds / sizes[:, None]
        if not (changes[layout.dependent < layout.lifted.start] <= _UNMOVED).all():
            return False
    return True


class InputsDifferentiated(ModelError):
    """The index needs the derivatives of these inputs, so they must become states."""

    def __init__(self, message: str, inputs: list[str]) -> None:
        super().__init__(message)
        self.inputs = inputs


def _objection(dae: Dae, incidence: sparse.csr_array, times: Indices, *, by_choice: bool) -> ModelError | None:
    """Inputs and disturbances move in steps, and the derivative of a step is an impulse."""
    stepping = slice(dae.layout.inputs.start, dae.layout.disturbances.stop)
    rows = np.flatnonzero(times)
    equations, variables = incidence[rows][:, stepping].nonzero()
    if not variables.size:
        return None
    names = [dae.names[stepping][j] for j in np.unique(variables)]
    inputs = [] if by_choice else [name for name in names if name in dae.inputs]
    message = (
        f"The model needs the derivative of {listing(names)}, as "
        f"{'these states= need' if by_choice else 'its index needs'} that of "
        f"{listing(dae.equation_names[i] for i in rows[np.unique(equations)])}; but inputs and disturbances change in "
        "steps. Give it a DerivativeVar, and declare that in its place. If it is constant, declare it in parameters=."
    )
    return InputsDifferentiated(message, inputs) if inputs else ModelError(message)
