"""A DAE whose variables have offsets.

Each name then stands for the *shown* value: what its own equation gives from the shown values of the others, plus its
own offset. The rates go on with the *model's* values, which know no offset but those of the inputs. An algebraic
variable that an offset reaches, and that the rates need, has both values. The model's is a hidden copy.
"""

import dataclasses
from collections.abc import Mapping

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import Dae, Inequality, Layout
from pyomo_nmpc.model.formulas import Formulas, written_out
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.structure.blocks import Block, blocks_by_level
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take


def shifted(core: Core, variables: Mapping[str, str]) -> tuple[Dae, Formulas]:
    """`variables` takes the name of each new offset to that of its variable."""
    return _Shifter(core, variables).result()


class _Shifter:
    """*Quantities* are the entries of a point, and then the outputs.

    *Relations* are the equations, the outputs' definitions and the inequalities, in terms of the quantities.
    """

    def __init__(self, core: Core, variables: Mapping[str, str]) -> None:
        dae = self._dae = core.dae
        self._variables = variables
        self._size = len(dae.names)
        self._equations = len(dae.equation_names)
        self._definitions = slice(self._equations, self._equations + len(dae.outputs))
        self._output_symbols = core.formulas.symbols
        self._quantities = column([dae.symbols, self._output_symbols])
        place = {name: i for i, name in enumerate((*dae.names, *dae.outputs))}
        entries = [place[name] for name in variables.values()]
        self._new = ca.SX.sym("offset", len(entries))
        self._offsets = ca.SX.zeros(len(place))
        self._offsets[entries] = self._new
        self._has_offset = np.isin(np.arange(len(place)), entries)

        # A hidden subexpression keeps the model's value, so what is shown has it written out.
        self._shared_rows = indices([i for i, name in enumerate(dae.equation_names) if _is_subexpression(dae, name)])
        self._shared = indices([place[dae.equation_names[i]] for i in self._shared_rows])
        self._plain = column([dae.residual, *dae.outputs.values(), *(i.expression for i in dae.inequalities.values())])
        relations = ca.SX(self._plain)
        if core.formulas.places:
            relations[core.formulas.places] = core.formulas.expressions
        shared = dae.symbols_of(self._shared)
        pairs = zip(ca.vertsplit(take(dae.residual, self._shared_rows)), ca.vertsplit(shared), strict=True)
        definitions = column([-ca.substitute(row, symbol, 0) for row, symbol in pairs])
        self._relations = written_out(relations, shared, definitions)
        self._is_dynamic = _dynamic(core, len(place))

    def result(self) -> tuple[Dae, Formulas]:
        dae = self._dae
        blocks = self._blocks()
        reached, differs = self._reach(blocks)
        copied = self._needed_by_the_model(reached)
        rows = _joined([block.rows for block in reached], self._equations)
        copied_rows = _joined([block.rows for block in copied], self._equations)
        copied_entries = _joined([block.columns for block in copied], self._size)
        copies = ca.SX.sym("copy", copied_entries.size)

        relations = self._shown_relations(blocks)
        shown = written_out(relations, self._output_symbols, take(relations, self._definitions))
        changing = column([self._new, take(dae.symbols, np.flatnonzero(differs[: self._size]))])
        is_shown = pattern(ca.jacobian_sparsity(shown, changing)).sum(axis=1) > 0
        is_shown[: self._equations] = np.isin(np.arange(self._equations), rows)
        of_model = ca.substitute(dae.residual, dae.symbols, self._model_values(copied_entries, copies))
        otherwise = [*ca.vertsplit(of_model), *ca.vertsplit(self._plain)[self._equations :]]
        chosen = [a if which else b for which, a, b in zip(is_shown, ca.vertsplit(shown), otherwise, strict=True)]
        residual = column([*chosen[: self._equations], take(of_model, copied_rows)])
        rest = iter(chosen[self._equations :])
        wider = dataclasses.replace(
            self._widened(copied_entries, copies, residual),
            equation_names=(*dae.equation_names, *(dae.equation_names[i] for i in copied_rows)),
            outputs={name: next(rest) for name in dae.outputs},
            inequalities={name: Inequality(next(rest), *item[1:]) for name, item in dae.inequalities.items()},
        )
        static = _joined([block.rows for block in blocks if not self._is_dynamic[block.columns].any()], self._equations)
        places = np.append(static, np.arange(self._equations, relations.numel()))
        moved = places + copied_rows.size * (places >= self._equations)
        return wider, Formulas(self._output_symbols, moved.tolist(), take(relations, places))

    def _blocks(self) -> list[Block]:
        """Of the equations and the outputs' definitions, in an order in which they can be solved."""
        outputs = np.arange(self._size, self._quantities.numel())
        rows = np.setdiff1d(np.arange(self._definitions.stop), self._shared_rows)
        unknown = np.append(np.setdiff1d(self._dae.layout.dependent, self._shared), outputs)
        equations = take(self._relations, slice(0, self._equations))
        definitions = take(self._relations, self._definitions)
        # With the variables behind its outputs, an equation never seems to determine an output alone.
        behind = written_out(equations, self._output_symbols, definitions)
        residuals = column([equations * behind, self._output_symbols - definitions])
        self._incidence = pattern(ca.jacobian_sparsity(residuals, self._quantities))
        levels = blocks_by_level(self._incidence[rows][:, unknown])
        return [Block(rows[block.rows], unknown[block.columns]) for level in levels for block in level]

    def _reach(self, blocks: list[Block]) -> tuple[list[Block], Flags]:
        """The blocks that must be solved for shown values, and the quantities whose shown values may differ."""
        differs = self._has_offset.copy()
        differs[self._dae.layout.inputs] = False  # the model has their offsets too
        reached = []
        for block in blocks:
            used = self._incidence[block.rows].indices
            from_upstream = differs[np.setdiff1d(used, block.columns)].any()
            differs[block.columns[block.columns >= self._size]] |= differs[used].any()
            if from_upstream and not self._is_dynamic[block.columns].any():
                differs[block.columns] = True
                reached.append(block)
        return reached, differs | self._has_offset

    def _needed_by_the_model(self, reached: list[Block]) -> list[Block]:
        uses = pattern(ca.jacobian_sparsity(self._dae.residual, self._dae.symbols))
        others = np.setdiff1d(np.arange(self._equations), _joined([block.rows for block in reached], self._equations))
        needed = np.zeros(self._quantities.numel(), dtype=bool)
        needed[uses[others].indices] = True
        found = []
        for block in reversed(reached):
            if needed[block.columns].any():
                needed[uses[block.rows[block.rows < self._equations]].indices] = True
                found.append(block)
        return found

    def _model_values(self, copied: Indices, copies: ca.SX) -> ca.SX:
        values = self._dae.symbols - take(self._offsets, slice(0, self._size))
        inputs = indices(self._dae.layout.inputs)
        if inputs.size:
            values[inputs.tolist()] = self._acting_inputs()
        if copied.size:
            values[copied.tolist()] = copies
        return values

    def _acting_inputs(self) -> ca.SX:
        return take(self._quantities + self._offsets, self._dae.layout.inputs)

    def _shown_relations(self, blocks: list[Block]) -> ca.SX:
        """An input that a limit names is the one that is sent, as in a Bound."""
        inputs = self._dae.symbols_of(self._dae.layout.inputs)
        acting = ca.substitute(take(self._relations, slice(0, self._definitions.stop)), inputs, self._acting_inputs())
        definitions = take(acting, self._definitions)
        equations = take(acting, slice(0, self._equations))
        for block in blocks:
            rows = block.rows[block.rows < self._equations]
            if rows.size and self._has_offset[block.columns].any():  # it must not undo the offsets that are added to it
                outputs = block.columns[block.columns >= self._size] - self._size
                inside = take(self._output_symbols, outputs)
                own = written_out(take(equations, rows), inside, take(definitions, outputs))
                entries = block.columns[block.columns < self._size]
                symbols = self._dae.symbols_of(entries)
                equations[rows.tolist()] = ca.substitute(own, symbols, symbols - take(self._offsets, entries))
        on_outputs = take(self._offsets, slice(self._size, self._quantities.numel()))
        limits = take(self._relations, slice(self._definitions.stop, self._relations.numel()))
        return column([equations, definitions + on_outputs, limits])

    def _widened(self, copied: Indices, copies: ca.SX, residual: ca.SX) -> Dae:
        """With the copies among the hidden variables, and the offsets among the disturbances."""
        dae = self._dae
        layout = dae.layout
        count = len(self._variables)
        places = [layout.lifted.stop] * copied.size + [layout.disturbances.stop] * count
        order = np.insert(np.arange(self._size), places, self._size + np.arange(len(places)))
        names = [*dae.names, *(f"<{dae.names[i]} without offsets>" for i in copied), *self._variables]
        symbols = take(column([dae.symbols, copies, self._new]), order)
        sizes = [part.stop - part.start for part in layout]
        sizes[Layout._fields.index("lifted")] += copied.size
        sizes[Layout._fields.index("disturbances")] += count
        scales = [expression_scale(dae, dae.expression(name)) for name in self._variables.values()]
        unlimited = np.full(len(places), np.inf)

        def extended(*parts: Floats | list[float]) -> Floats:
            return np.concatenate(parts)[order]

        return dataclasses.replace(
            dae,
            layout=Layout.of_sizes(sizes),
            names=tuple(names[i] for i in order),
            symbols=symbols,
            residual=residual,
            lower=extended(dae.lower, -unlimited),
            upper=extended(dae.upper, unlimited),
            nominal=extended(dae.nominal, dae.nominal[copied], np.zeros(count)),
            scale=extended(dae.scale, dae.scale[copied], scales),
            equations=Differentiable(symbols, residual),
        )


def _is_subexpression(dae: Dae, name: str) -> bool:
    return dae.layout.lifted.start <= dae.position.get(name, -1) < dae.layout.lifted.stop


def _dynamic(core: Core, count: int) -> Flags:
    """Of so many quantities: the derivatives, and what may become a state on the way. They are the model's alone."""
    dae = core.dae
    found = np.zeros(count, dtype=bool)
    found[dae.layout.rates] = True
    if (reduction := core.remarks.reduction) is not None:
        first = 0 if reduction.index > 1 and reduction.varying else 1
        found[[dae.position[name] for chain in reduction.chains.values() for name in chain[first:]]] = True
    return found


def _joined(parts: list[Indices], end: int) -> Indices:
    """Their members below `end`, in order."""
    members = np.sort(np.concatenate([indices([]), *parts]))
    return members[members < end]
