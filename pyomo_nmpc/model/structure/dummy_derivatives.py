"""The choice of states in a DAE whose equations were differentiated: Mattsson and Söderlind's (1993) dummy derivatives.

Each added equation turns one derivative into an algebraic unknown. All choices have the same variables and
equations; a choice, or chart, only says where each variable stands in a point.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.model.structure.numerical_rank import nudged, singular
from pyomo_nmpc.solvers.symbolic.functions import Differentiable

# A variable's claim to be a state. The derivatives of the weakest become dummies first.
_HIDDEN = 0  # no variable of the user's
_ALGEBRAIC = 1  # an algebraic variable
_BLANK = 2  # a differential one whose value is 0, so perhaps not set
_DIFFERENTIAL = 3  # a differential one
_IMPLIED = 4  # its initial value is implied
_FIXED = 5  # its initial value is fixed
_WANTED = 6  # asked for by name
_PIVOT = 1e-8
_MARGIN = 4.0  # how much better another chart must be before it replaces the present one


class _Dependent(Exception):
    """Its argument holds the differentiated equations that are not independent."""


@dataclass(frozen=True, eq=False)
class Reduction:
    index: int
    differentiated: dict[str, int]  # equation -> how often
    rows: Indices  # of the highest derivative of each
    chains: dict[str, list[str]]  # variable -> itself and its derivatives
    differential: tuple[str, ...]  # the variables whose derivatives the model itself has
    visible: tuple[str, ...]
    varying: bool  # whether the best choice may depend on the point

    def choose(self, dae: Dae, given: Mapping[str, bool], wanted: Sequence[str], *, first: bool) -> tuple[str, ...]:
        """States for the nominal point: all of `wanted`, as many as can be of `given`, then the best.

        The `first` choice says whose values are kept, and a value of 0 often only means that none was set.
        """
        claims = dict.fromkeys(self.visible, _ALGEBRAIC)
        for name in self.differential:
            blank = first and dae.nominal[dae.position[name]] == 0
            claims[name] = _BLANK if blank else _DIFFERENTIAL
            if name in given:
                claims[name] = _FIXED if given[name] else _IMPLIED
        claims |= dict.fromkeys(wanted, _WANTED)
        sizes = _favouring(dae, dae.scale, () if first else dae.names[dae.layout.states], _MARGIN)
        try:
            states = self._states(dae, dae.nominal, claims, sizes)
        except _Dependent:
            try:
                states = self._states(dae, nudged(dae, dae.nominal), claims, sizes)
            except _Dependent as error:
                raise singular(error.args[0]) from None
        if not states:
            raise ModelError(
                f"No state is left, as {listing(self.differentiated)} determine {listing(self.differential)}. "
                "Deactivate one of these equations, or free a variable in it."
            )
        if refused := [name for name in wanted if name not in states]:
            raise ModelError(
                f"In states: {listing(refused)} cannot be a state beside the others, as the equations tie them "
                f"together at the initial values. The model has {len(states)} states, such as {listing(states, 20)}."
            )
        return states

    def follow(
        self, dae: Dae, point: Floats, sizes: Floats, present: tuple[str, ...], margin: float
    ) -> tuple[str, ...]:
        """The `present` states, unless others are better at `point` by the factor `margin`."""
        claims = dict.fromkeys(self.visible, _ALGEBRAIC) | dict.fromkeys(self.differential + present, _DIFFERENTIAL)
        try:
            return self._states(dae, point, claims, _favouring(dae, sizes, present, margin))
        except _Dependent, ModelError:
            return present

    def _states(self, dae: Dae, point: Floats, claims: Mapping[str, int], sizes: Floats) -> tuple[str, ...]:
        """Among equal claims, the variables that weigh most in the differentiated equations are solved for."""
        names = list(self.chains)
        times = indices(list(self.differentiated.values()))
        lowest, highest = ([dae.position[chain[i]] for chain in self.chains.values()] for i in (0, -1))
        jacobian = sparse.csr_array(dae.equations.jacobian(point)[:, highest] * sizes[lowest])[self.rows]
        jacobian.data = np.nan_to_num(jacobian.data, nan=0.0, posinf=0.0, neginf=0.0)
        jacobian.eliminate_zeros()
        order = indices([len(chain) - 1 for chain in self.chains.values()])  # of the highest true derivative
        claim = indices([claims.get(name, _HIDDEN) for name in names])
        dummies = np.arange(len(names))
        for level in range(1, times.max() + 1):
            rows = np.flatnonzero(times >= level)
            candidates = dummies[order[dummies] > 0]
            strength = np.where(order > 1, _HIDDEN, claim)[candidates]
            try:
                dummies = candidates[_basis(jacobian[rows][:, candidates], strength)]
            except _Dependent as error:
                raise _Dependent([list(self.differentiated)[i] for i in rows[error.args[0]]]) from None
            order[dummies] -= 1
        if odd := [names[j] for j in np.flatnonzero((order > 1) | ((order > 0) & (claim == _HIDDEN)))]:
            raise ModelError(
                f"Reducing the index needs a state for {listing(odd)} or its derivative, and the model has no Var for "
                "it. Add one, with an equation that defines it, and name it in states=."
            )
        states = {names[j] for j in np.flatnonzero(order)}
        return tuple(name for name in self.visible if name in states)

    def chart(self, dae: Dae, states: Sequence[str]) -> Dae:
        """The DAE of index 1 that has these states."""
        rates = [self.chains[name][1] for name in states]
        taken = {*rates, *self.visible}
        hidden = [name for name in dae.names[: dae.layout.lifted.stop] if name not in taken]
        algebraics = sorted(set(self.visible) - set(states), key={n: i for i, n in enumerate(self.visible)}.__getitem__)
        groups = [rates, states, algebraics, hidden, *(dae.names[part] for part in dae.layout[4:])]
        names = tuple(name for group in groups for name in group)
        order = positions(dae, names)
        symbols = dae.symbols_of(order)
        return dataclasses.replace(
            dae,
            layout=Layout.of_sizes([len(group) for group in groups]),
            names=names,
            symbols=symbols,
            equations=Differentiable(symbols, dae.residual),
            **{key: getattr(dae, key)[order] for key in ("lower", "upper", "nominal", "scale")},
        )


def positions(dae: Dae, names: Sequence[str]) -> Indices:
    return indices([dae.position[name] for name in names])


def _favouring(dae: Dae, sizes: Floats, states: Sequence[str], margin: float) -> Floats:
    sizes = sizes.copy()
    sizes[positions(dae, states)] /= margin
    return sizes


def _basis(matrix: sparse.csr_array, claims: Indices) -> Indices:
    """As many independent columns as there are rows, with the weakest claims; each connected part on its own."""
    size = matrix.shape[0]
    part = connected_components(sparse.block_array([[None, matrix], [matrix.T, None]]), directed=False)[1]
    chosen = []
    for label in np.unique(part[:size]):
        rows = np.flatnonzero(part[:size] == label)
        columns = np.flatnonzero(part[size:] == label)
        found = _dense_basis(matrix[rows][:, columns].toarray(), claims[columns]) if columns.size else []
        if len(found) < rows.size:
            raise _Dependent(rows)
        chosen += columns[found].tolist()
    return indices(chosen)


def _dense_basis(matrix: Floats, claims: Indices) -> list[int]:
    """Pivoted QR, one claim after the other, each on what the earlier ones do not span."""
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    lengths = np.linalg.norm(matrix, axis=0)
    matrix = matrix / np.where(claims <= _ALGEBRAIC, lengths, 1)  # of these, all that can be are taken
    lengths = np.linalg.norm(matrix, axis=0)
    chosen: list[int] = []
    for claim in np.unique(claims):
        remaining = np.linalg.norm(matrix, axis=0)
        live = (remaining > 1e-3 * _PIVOT * lengths) & (claims >= claim)
        if not (columns := np.flatnonzero(live & (claims == claim))).size:
            continue
        q, r, pivots = linalg.qr(matrix[:, columns], pivoting=True)
        least = np.maximum(_PIVOT * remaining[live].max(), 1e-3 * _PIVOT * lengths[columns[pivots[: min(r.shape)]]])
        rank = int(np.cumprod(np.abs(np.diag(r)) > least).sum())
        chosen += columns[pivots[:rank]].tolist()
        matrix = q[:, rank:].T @ matrix
    return chosen
