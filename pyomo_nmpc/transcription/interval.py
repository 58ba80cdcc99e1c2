"""What every transcription makes of one interval."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.staged import Integration
from pyomo_nmpc.solvers.symbolic.matrices import entries
from pyomo_nmpc.transcription.course import Rule

Integrate = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Interval:
    """Equations that determine the internal variables from the initial state and the held values.

    Variables and equations are scaled. Nodes are points of the DAE in the model's units. Limits hold at
    `nodes`, the last of which is the interval's end; integrals are sums over `quadrature`.
    """

    variables: ca.SX
    origin: Indices  # for each variable, the entry of a point that it is a value of; -1 if there is none
    scale: Floats
    limited: Flags  # the variables to which the bounds of their origin apply
    equations: ca.SX
    equation_names: tuple[str, ...]
    nodes: list[ca.SX]
    times: Floats  # of the nodes, as fractions of the interval
    weights: Floats  # the share of the interval that each node stands for
    quadrature: list[tuple[ca.SX, float]]  # nodes and weights, which sum to 1
    rule: Rule  # the quadrature has those of its nodes that have a weight
    end: Indices  # the variables that are the state at the end
    shooting: Integration | None = None  # numbered within the interval
    adaptive: Callable[[ca.SX, ca.SX], Integrate] | None = None  # from a stage's symbols, its integrator

    @property
    def limited_origin(self) -> Indices:
        return np.where(self.limited, self.origin, -1)

    def node_of_variables(self) -> Indices:
        """For each variable, the first node that has it as its own entry; failing that, the last."""
        rows, variables = entries(ca.jacobian_sparsity(ca.vertcat(*self.nodes), self.variables))
        nodes, entry = np.divmod(rows, self.nodes[0].numel())
        found = np.full(self.origin.size, len(self.nodes) - 1)
        np.minimum.at(found, variables[matches := entry == self.origin[variables]], nodes[matches])
        return found

    def at_rest(self, point: Floats) -> Floats:
        """A guess of the variables: everything stays at `point`."""
        return np.where(self.origin >= 0, point[self.origin], 0.0) / self.scale

    def integration(
        self, variables: ca.SX, parameters: ca.SX, first_variable: int, first_equation: int = 0
    ) -> Integration | None:
        """For a stage with these symbols, in which the interval's variables and equations start as given."""
        shooting = self.shooting
        return shooting and replace(
            shooting,
            variables=first_variable + shooting.variables,
            equations=first_equation + shooting.equations,
            limited=first_variable + shooting.limited,
            integrator=self.adaptive and self.adaptive(variables, parameters),
        )


def along(dae: Dae, nodes: list[tuple[ca.SX, float]], expression: ca.SX) -> tuple[ca.SX, Floats]:
    """An expression at weighted nodes; only once if it is the same at all, as a held input is."""
    function = dae.function([expression])
    values = [function(node) for node, _ in nodes]
    if all(ca.is_equal(value, values[0], 4) for value in values[1:]):
        return values[0], np.ones(1)
    return ca.vertcat(*values), np.array([weight for _, weight in nodes])


class Transcription(ABC):
    """A way to turn the DAE into finitely many equations."""

    __slots__ = ()

    @abstractmethod
    def _interval(self, dae: Dae, state: ca.SX, held: ca.SX, length: float, stretch: ca.SX | float = 1.0) -> Interval:
        """One interval of the duration `stretch` times `length`, from `state`.

        `held` is the `given` part of a point at the interval's start. With several columns, they are the
        Bernstein coefficients of a polynomial in time. If it is `Previewed`, the disturbances and parameters
        change within the interval.
        """


def transcribe(
    method: Transcription, dae: Dae, state: ca.SX, held: ca.SX, length: float, stretch: ca.SX | float = 1.0
) -> Interval:
    return method._interval(dae, state, held, length, stretch)  # noqa: SLF001
