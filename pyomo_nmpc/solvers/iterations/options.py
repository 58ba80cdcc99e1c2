"""What a strategy chooses for SQP and for IPOPT."""

from collections.abc import Mapping
from typing import NamedTuple


class SqpOptions(NamedTuple):
    hessian: str = "gauss-newton"  # of the first QP
    switches_hessian: bool = True  # to the exact one, when progress is slow
    tolerance: float = 1e-9
    max_iterations: int = 200
    embeds: bool = True  # or else the first plan is simulated from the initial state


class IpoptOptions(NamedTuple):
    backend: str
    options: Mapping[str, object]
    max_iterations: int  # unless `options` has another limit
