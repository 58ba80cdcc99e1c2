"""Choose the shared subexpressions that become variables of their own.

A subexpression of d unknowns that reaches c equations puts d c entries into the Jacobian; as a
variable with its own equation it puts d + c + 1. Nested Expressions, such as vapour fractions that
each use the tray below, would otherwise make the Jacobian dense.
"""

from collections import Counter, defaultdict

import casadi as ca

from pyomo_nmpc.model.expressions.graph import Graph

_LEAST_SAVING = 16  # entries; below this the extra unknown costs more than it saves
_CAP = _LEAST_SAVING  # larger sets need not be known exactly
_LOGICAL = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND)


def _union(first: frozenset[int], second: frozenset[int]) -> frozenset[int]:
    return first if len(first) > _CAP else first | second


def nodes_to_lift(graph: Graph, equations: list[int], unknowns: set[str]) -> list[int]:
    """The nodes worth lifting, operands first."""
    nodes = graph.below(equations)
    uses = Counter(operand for node in nodes for operand in set(graph.operands[node]))
    reach: dict[int, frozenset[int]] = defaultdict(frozenset, {e: frozenset([e]) for e in equations})
    # What stands only in a branch of Expr_if may be undefined while the other branch is taken.
    unconditional = set(equations)
    for node in reversed(nodes):
        for operand in graph.operands[node]:
            reach[operand] = _union(reach[operand], reach[node])
            if node in unconditional and graph.operations[node] != ca.OP_IF_ELSE_ZERO:
                unconditional.add(operand)

    lifted = []
    depends: dict[int, frozenset[int]] = {}
    for node in nodes:
        found = frozenset([node] if graph.symbols.get(node) in unknowns else [])
        for operand in graph.operands[node]:
            found = _union(found, depends[operand])
        saving = (len(found) - 1) * (len(reach[node]) - 1)
        smooth = node in unconditional and graph.operations[node] not in _LOGICAL
        if smooth and uses[node] > 1 and len(found) > 2 and saving >= _LEAST_SAVING:
            lifted.append(node)
            found = frozenset([node])
        depends[node] = found
    return lifted
