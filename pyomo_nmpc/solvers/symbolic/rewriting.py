"""Expressions with some of their operations replaced."""

from collections.abc import Callable, Collection

import casadi as ca

from pyomo_nmpc.solvers.symbolic.matrices import column

# From a node as it was, and its operands as they are now: what takes its place, or None to keep its operation.
Rule = Callable[[ca.SX, list[ca.SX]], ca.SX | None]


def has_operation(symbols: ca.SX, expression: ca.SX, codes: Collection[int]) -> bool:
    function = ca.Function("f", [symbols], [ca.densify(expression)])
    return not set(codes).isdisjoint(map(function.instruction_id, range(function.n_instructions())))


def rewritten(symbols: ca.SX, expression: ca.SX, codes: Collection[int], rule: Rule) -> ca.SX:
    """The column with `rule` applied to each node that has one of the `codes`, operands first.

    What has no replacement below it stays the same node.
    """
    function = ca.Function("f", [symbols], [ca.densify(expression)])
    nodes = ca.vertsplit(function.instructions_sx())
    results = ca.vertsplit(ca.densify(expression))
    changed: dict[int, ca.SX | None] = {}  # by CasADi's register
    for i, node in enumerate(nodes):
        code = function.instruction_id(i)
        targets = function.instruction_output(i)
        new = [] if code in (ca.OP_INPUT, ca.OP_CONST) else [changed[place] for place in function.instruction_input(i)]
        if code == ca.OP_OUTPUT:
            results[targets[1]] = results[targets[1]] if new[0] is None else new[0]
            continue
        result = None
        moved = any(operand is not None for operand in new)
        if moved or code in codes:
            operands = [node.dep(k) if operand is None else operand for k, operand in enumerate(new)]
            result = rule(node, operands) if code in codes else None
            if moved and code == ca.OP_CALL:
                changed.update(zip(targets, ca.vertsplit(node.which_function()(column(operands))), strict=True))
                continue
            if result is None and moved:
                result = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)
        changed.update(dict.fromkeys(targets, result))
    return column(results)
