"""A function may do something else with symbols than with numbers, as when an `except` of its own takes over."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Translator
from pyomo_nmpc.plain.tracing import Traced, untraced

_SPREADS = (0.01, 0.3, 0.3, 3.0, 3.0, 30.0)  # of the points around the initial one, as shares of each value or of 1
_TOLERANCE = 1e-6


def check_against_numbers(
    function: Callable[..., Any], call: str, vectors: list[list[Any]], parameters: Mapping[str, Any], result: Any
) -> None:
    """`result` is what the function has given for the variables in `vectors`, and for the `parameters`."""
    entries = np.ravel(np.array(result, dtype=object))
    if not all(isinstance(entry, Traced | numbers.Real) for entry in entries):
        return  # that has its own message
    variables = [*(data for vector in vectors for data in vector), *parameters.values()]
    start = np.array([data.value or 0.0 for data in variables], dtype=float)
    random = np.random.default_rng(0)
    for spread in _SPREADS:
        point = start + spread * np.where(start, np.abs(start), 1.0) * random.uniform(-1, 1, start.size)
        *arrays, rest = np.split(point.copy(), np.cumsum([len(vector) for vector in vectors]))
        named = [dict(zip(parameters, rest.tolist(), strict=True))] if parameters else []
        try:
            with np.errstate(all="ignore"):
                expected = np.ravel(np.array(function(*arrays, *named), dtype=float)).tolist()
        except Exception:  # it need not know this point
            continue
        found = _values(entries, dict(zip(map(id, variables), point.tolist(), strict=True)))
        for a, b in zip(found, expected, strict=False):
            if math.isfinite(a - b) and not math.isclose(a, b, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE**2):
                raise ModelError(
                    f"{call} gives {b:.6g} for numbers where it gives {a:.6g} for symbols. It must do the same with "
                    "both: look for a test of a type, for an except that hides an error, or for random numbers."
                )


def _values(entries: np.ndarray, by_id: Mapping[int, float]) -> list[float]:
    graph = Graph()

    def leaf(data: ComponentData) -> int:
        return graph.constant(by_id[id(data)])

    translate = Translator(graph, leaf)
    return [graph.constants[translate(untraced(entry))] for entry in entries]
