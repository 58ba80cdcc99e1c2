"""First-order references, along which tracked variables go from their present values to their setpoints:

    time_constant dr/dt = setpoint - r,      r(now) = the variable

r is linear in that start, which is known only after the setpoints have been written.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.transcription.course import Rule


class References:
    """Each node's setpoint holds over its cell. `constants` are in samples, and 0 where there is no reference."""

    def __init__(self, rule: Rule, edges: Floats, constants: Floats) -> None:
        self.which = np.flatnonzero(constants)
        shares = np.tile(rule.weights, rule.pieces) / rule.pieces
        lengths = np.diff(edges)
        rates = 1 / constants[self.which]
        widths = np.outer(lengths, shares).ravel()
        times = ((edges[:-1] - edges[0])[:, None] + np.outer(lengths, rule.all_times)).ravel()
        into = np.clip(times - (np.cumsum(widths) - widths), 0.0, widths)
        self._over_cell = np.exp(-np.outer(widths, rates))
        self._to_node = np.exp(-np.outer(into, rates))
        self.of_start: Floats = np.exp(-np.outer(times, rates)).reshape(lengths.size, shares.size, -1)

    def from_zero(self, setpoints: Floats) -> Floats:
        """From the setpoints [interval, node, name], the references there if they start at 0."""
        targets = setpoints[:, :, self.which].reshape(-1, self.which.size)
        result = setpoints.copy()
        starts = np.zeros((len(targets) + 1, self.which.size))
        for j in range(self.which.size):
            value = 0.0
            values = []
            for target, kept in zip(targets[:, j].tolist(), self._over_cell[:, j].tolist(), strict=True):
                values.append(value := target + (value - target) * kept)
            starts[1:, j] = values
        result[:, :, self.which] = (targets + (starts[:-1] - targets) * self._to_node).reshape(self.of_start.shape)
        return result
