"""The task `mismatch`: a model with wrong parameters, and the offsets that make up for them.

The true plant stays as it is, so its setpoints stay within reach. The plants' parameters are the numbers in the source
of their `equations`. They are changed there, because Python and Pyomo fold them into each other later.
"""

import ast
import inspect
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.gauntlet.plant import Numbers, Plant

ERROR = 0.1  # of each parameter
DRIFT = 0.01  # of an offset per sample, as a share of a sensor's size or an input's range

_PROBE = 1e-3  # the step of a difference quotient, in sizes and ranges
_DETECTABLE = 1e-3  # the least singular value, in those units, that is more than the quotients' error


def _numbers(node: ast.AST, *, is_coefficient: bool = False) -> Iterator[tuple[ast.Constant, bool]]:
    """The numbers outside of powers and functions, and whether each is a factor, a divisor or a whole term."""
    match node:
        case ast.Constant(value=int() | float()):
            yield node, is_coefficient
        case ast.Call(func=ast.Attribute(attr="Expr_if")):
            for argument in node.args:
                yield from _numbers(argument)
        case ast.Call() | ast.BinOp(op=ast.Pow()):
            pass
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            for side in (node.left, node.right):  # in `k * (x - 300)`, the 300 is no coefficient
                yield from _numbers(side, is_coefficient=not isinstance(side, ast.BinOp))
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _numbers(child, is_coefficient=is_coefficient or isinstance(node, ast.Compare))


def _parameters(source: ast.AST) -> list[ast.Constant]:
    """Equal numbers are one parameter, so that what leaves one balance still enters the other."""
    (equations,) = (node for node in ast.walk(source) if isinstance(node, ast.FunctionDef) and node.name == "equations")
    numbers = list(_numbers(equations))
    values = {number.value for number, is_coefficient in numbers if is_coefficient}
    # The 1 of `1 - x` is no parameter, even if a flow elsewhere is 1.
    return [number for number, is_coefficient in numbers if number.value in values - {0, None if is_coefficient else 1}]


def wrong_values(builder: Callable[[], Plant], seed: int) -> dict[float, float]:
    """For each true parameter, the model's."""
    values = sorted({number.value for number in _parameters(ast.parse(inspect.getsource(builder)))})
    random = np.random.default_rng([seed, zlib.crc32(builder.__name__.encode())])
    return {value: value * (1 + ERROR * int(random.choice([-1, 1]))) for value in values}


def mismatched(builder: Callable[[], Plant], seed: int) -> Plant:
    """The same plant, but for the parameters of its Pyomo model."""
    source = ast.parse(inspect.getsource(builder))
    wrong = wrong_values(builder, seed)
    for number in _parameters(source):
        number.value = wrong[number.value]
    names = dict(builder.__globals__)
    exec(compile(source, f"<{builder.__name__} with wrong parameters>", "exec"), names)
    return names[builder.__name__]()


def offsets(plant: Plant) -> Numbers:
    """Up to one for each sensor, with their drifts: on the inputs first, and then on the sensors that suit best.

    All must be detectable on the true plant: [[A - I, B], [C, D]] has full rank with their columns of B and D.
    """
    sizes = {name: plant.sizes[name] for name in plant.states}
    sizes |= {name: float(np.ptp(plant.bounds(name))) for name in plant.inputs}
    columns = _slopes(plant, sizes)
    for i, name in enumerate(plant.sensors, len(plant.states)):
        columns[f"{name} as read"] = np.eye(len(plant.states) + len(plant.sensors))[i]
    chosen: list[str] = []

    def detectability(name: str) -> float:
        matrix = np.array([columns[key] for key in (*plant.states, *chosen, name)])
        return float(np.linalg.svd(matrix, compute_uv=False)[-1])

    for candidates in (list(plant.inputs), [f"{name} as read" for name in plant.sensors]):
        while candidates and len(chosen) < len(plant.sensors):
            best = max(candidates, key=detectability)
            candidates.remove(best)
            chosen += [best] if detectability(best) > _DETECTABLE else []
    names = [name.removesuffix(" as read") for name in chosen]
    return {name: DRIFT * (sizes | plant.sizes)[name] for name in names}


def _slopes(plant: Plant, sizes: Numbers) -> dict[str, np.ndarray]:
    """Of one sample's change of the states, and of the sensors, in each state and input."""
    # A start may be empty or at rest, where slopes vanish. So this is a third of the way to the limit's other side.
    point = plant.nominal([*plant.states, *plant.inputs])
    point |= {name: point[name] + (value - point[name]) / 3 for name, value in plant.broken.items()}
    point |= {name: sizes[name] / 3 for name in sizes if point[name] == plant.bounds(name)[0] == 0}

    def response(values: Numbers) -> np.ndarray:
        state = {name: values[name] for name in plant.states}
        first, *_, last = plant.advance(0.0, state, {name: values[name] for name in plant.inputs})
        changes = [(last[name] - first[name]) / plant.sizes[name] for name in plant.states]
        return np.array([*changes, *(first[name] / plant.sizes[name] for name in plant.sensors)])

    return {
        name: (response(point | {name: point[name] + _PROBE * size}) - response(point)) / _PROBE
        for name, size in sizes.items()
    }
