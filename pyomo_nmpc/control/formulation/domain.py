"""Whether a plan stays where the model's equations are defined. Its solver has had them continued beyond."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.domain_edges import Depths
from pyomo_nmpc.solvers.staged import Failure
from pyomo_nmpc.solvers.symbolic.functions import Buffered
from pyomo_nmpc.status import Status

# As shares of the size of a root's argument. A polynomial dips below an empty tank's level, and so does a sensor.
_AT_NODES = 0.01
_AT_START = 0.1


class Domain:
    def __init__(self, dae: Dae, depths: Depths, stage: list[ca.SX], start: ca.SX, nodes: list[ca.SX]) -> None:
        """`stage` has the variables and the parameters, of which the states at the `start` and the nodes are made."""
        first = ca.SX(nodes[0])
        first[dae.layout.states] = start
        at = dae.function([depths.expression])
        shares = ca.horzcat(at(first) / _AT_START, *(at(node) / _AT_NODES for node in nodes))
        self.worst = ca.densify(ca.vertcat(*(ca.mmax(row) for row in ca.vertsplit(shares))))  # beyond the edge above 1
        self._depths = depths
        self._function = ca.Function("depths", stage, [self.worst], {"cse": True})
        self._mapped: dict[int, Buffered] = {}

    def __call__(self, plan: Floats, parameters: Floats) -> Failure | None:
        if len(plan) not in self._mapped:
            self._mapped = {len(plan): Buffered(self._function.map(len(plan)))}
        beyond = np.flatnonzero(self._mapped[len(plan)](plan, parameters)[0] > 1)
        if not beyond.size:
            return None
        stage, root = divmod(int(beyond[0]), self._depths.count)
        return Failure(
            Status.OUTSIDE_DOMAIN,
            f"the root in the equation '{self._depths.equation(root)}' has a negative argument",
            stage,
        )
