"""The scales of a DAE: from its nominal values and its equations' terms, corrected by how it responds over time."""

import numpy as np

from pyomo_nmpc.arrays import Floats, power_of_two
from pyomo_nmpc.model.consistent_points.reach import gains, negligible, settling_reach
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import Scales, ranges, variable_scales
from pyomo_nmpc.model.structure.dummy_derivatives import Reduction, positions

GROWTH = 30  # by which a scale may be too small before it is corrected
_MOST_GAIN = 300
_MOST_SECANTS = 20


def scales_at_nominal(dae: Dae, reduction: Reduction | None, span: float, *, consistent: bool) -> Scales:
    """`span` is the length of the model's time set, and `consistent` whether the equations hold."""
    evidence = _Evidence(dae, reduction, span)
    evidence.clear_negligible(consistent)
    evidence.replace_infinite_slopes()
    evidence.restrain_given()
    evidence.fill_chains()
    evidence.found.sizes[dae.layout.clock] = dae.scale[dae.layout.clock]
    if reduction is not None:  # a derivative that the written equations lack has the model's typical speed
        scale = evidence.found.sizes
        written = set(reduction.differential)
        chains = evidence.chains
        speed = power_of_two(np.median([scale[chains[name][1]] / scale[chains[name][0]] for name in written]))
        for name, chain in chains.items():
            for order in range(1 + (name in written), chain.size):
                scale[chain[order]] = speed * scale[chain[order - 1]]
    return evidence.found


class _Evidence:
    """The values and slopes that the scales are learnt from. Each method mends one way in which they mislead."""

    def __init__(self, dae: Dae, reduction: Reduction | None, span: float) -> None:
        self._dae = dae
        self._span = span
        self._values = dae.nominal.copy()
        self._jacobian = dae.equations.jacobian(dae.nominal)
        self._added = 0 if reduction is None else sum(reduction.differentiated.values())  # equations
        self.chains = {name: positions(dae, chain) for name, chain in (reduction.chains if reduction else {}).items()}
        self._ceilings = np.full(dae.nominal.size, np.inf)
        self._learn()

    def _learn(self) -> None:
        dae = self._dae
        values = self._values.copy()
        for chain in self.chains.values():
            values[chain[1:]] = 0.0  # as with rates, the value says nothing of the size
        found = variable_scales(dae, self._jacobian[: dae.residual.numel() - self._added], values, self._span)
        if self._added and found.guessed.any():
            # A velocity that is no state any more is tied to the others by a differentiated equation only.
            known = np.where(found.guessed, 0.0, found.sizes)
            known[dae.layout.rates] = values[dae.layout.rates]
            whole = variable_scales(dae, self._jacobian, known, self._span)
            learnt = found.guessed & ~whole.guessed
            found = Scales(np.where(learnt, whole.sizes, found.sizes), whole.guessed, found.duration)
        self.found: Scales = found._replace(sizes=np.minimum(found.sizes, self._ceilings))

    def clear_negligible(self, consistent: bool) -> None:
        """As factors, such values would pass for weak couplings. But some stand there to keep a logarithm finite."""
        self._values[negligible(self._dae, self.found.duration, consistent=consistent)] = 0.0
        if (self._values != self._dae.nominal).any():
            cleared = self._dae.equations.jacobian(self._values).data
            self._jacobian.data = np.where(np.isfinite(cleared), cleared, self._jacobian.data)
            self._learn()

    def replace_infinite_slopes(self) -> None:
        """The root of an empty tank has no slope to learn from. It has one at the size found so far."""
        steep = ~np.isfinite(self._jacobian.data)
        aside = np.random.default_rng(0).uniform(0.5, 1, self._values.size)
        for _ in range(_MOST_SECANTS if steep.any() else 0):
            before = self.found
            point = np.where((self._values == 0) & ~before.guessed, aside * before.sizes, self._values)
            self._jacobian.data[steep] = self._dae.equations.jacobian(point).data[steep]
            self._learn()
            if (before.sizes == self.found.sizes).all():
                return

    def restrain_given(self) -> None:
        """Beside the huge terms of a fast equilibrium, a feed looks as if it had to be huge to matter."""
        layout = self._dae.layout
        sizes = self.found.sizes
        least = np.abs(self._values)
        entries = np.arange(layout.inputs.start, layout.clock.start)
        ranged = (entries < layout.inputs.stop) & (least[entries] == 0) & (ranges(self._dae)[entries] < np.inf)
        entries = entries[(sizes[entries] > 2 * least[entries]) & ~self.found.guessed[entries] & ~ranged]
        if entries.size:
            gain = gains(self._dae, entries, sizes, self.found.duration)
            entries = entries[gain > _MOST_GAIN]
            gain = gain[gain > _MOST_GAIN]
            self._ceilings[entries] = sizes[entries] = power_of_two(np.maximum(least[entries], sizes[entries] / gain))

    def fill_chains(self) -> None:
        """What is learnt from neighbour to neighbour may dwindle along a chain, as in a rod that starts cold."""
        dae = self._dae
        layout = self._dae.layout
        sizes = self.found.sizes
        internal = self._dae.layout.internal
        if self._values[layout.states].all():
            return
        changes: Floats = np.abs(self._values)
        told = (self.found.guessed | (ranges(dae) < np.inf)) & (changes == 0)
        changes[layout.inputs] = np.where(told, sizes, changes)[layout.inputs]
        reach = np.minimum(settling_reach(dae, changes, self.found.duration), ranges(dae))[internal]
        if (short := (self._values[internal] == 0) & (reach > GROWTH * sizes[internal])).any():
            before = self.found
            self._values[internal][short] = reach[short]
            self._learn()
            self.found = before._replace(sizes=self.found.sizes)
