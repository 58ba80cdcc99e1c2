"""Which variables have put a fluid outside of its range."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import listing
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.routines import label_of


class Ranges:
    """For the calls of fluids' routines in an expression. A routine's label starts with the name of its fluid."""

    def __init__(self, symbols: ca.SX, expression: ca.SX) -> None:
        function = ca.Function("f", [symbols], [ca.densify(expression)])
        places = [i for i in range(function.n_instructions()) if function.instruction_id(i) == ca.OP_CALL]
        nodes = function.instructions_sx() if places else None
        self._symbols = symbols
        self._calls = list[tuple[str, ca.SX]]()
        results = []
        for node in (nodes[i] for i in places if nodes is not None):
            if "_" in (label := label_of(routine := node.which_function()) or ""):
                self._calls.append((label.partition("_")[0], column([node.dep(k) for k in range(node.n_dep())])))
                results += [ca.sum1(self._calls[-1][1]), routine(self._calls[-1][1])[0]]
        self._results = Differentiable(symbols, column(results))

    def cause(self, names: tuple[str, ...], point: Floats) -> str | None:
        """None if all are within their ranges."""
        given, results = np.isnan(self._results(point)).reshape(-1, 2).T
        if not (failed := np.flatnonzero(results & ~given)).size:
            return None
        fluid, arguments = self._calls[failed[0]]
        used = {symbol.element_hash() for symbol in ca.symvar(arguments)}
        places = (i for i, symbol in enumerate(ca.vertsplit(self._symbols)) if symbol.element_hash() in used)
        values = listing((f"{names[i]} = {point[i]:.6g}" for i in places), 4)
        return f"the fluid {fluid} is outside of its range at {values}"
