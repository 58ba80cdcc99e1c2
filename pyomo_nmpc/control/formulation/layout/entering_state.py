"""The state that enters a controller's stage."""

from dataclasses import dataclass

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.model.dae import Dae


@dataclass(frozen=True, slots=True, eq=False)
class EnteringLayout:
    """It has the plant's `states`, the `previous` inputs, and the `present` disturbances, parameters and time.

    These last are embedded like the state, so that feedback answers a new estimate of them at once. Where the
    inputs have different dead times, the controls that are still `waiting` to arrive come last.
    """

    embedded: Indices  # its entries in a point
    scale: Floats
    input_scale: Floats
    states: slice
    previous: slice
    present: slice
    waiting: slice

    @classmethod
    def of(cls, dae: Dae, waiting_inputs: Indices) -> EnteringLayout:
        layout = dae.layout
        states = len(dae.states)
        moving = len(dae.states) + len(dae.inputs)
        embedded = np.append(indices(layout.states), indices(layout.given))
        parts = slice(0, states), slice(states, moving), slice(moving, embedded.size)
        embedded = np.append(embedded, layout.inputs.start + waiting_inputs)
        return cls(
            embedded, dae.scale[embedded], dae.scale[layout.inputs], *parts, slice(parts[-1].stop, embedded.size)
        )

    def differ(self, one: Floats, other: Floats) -> bool:
        """In the plant's states, or in the controls that are on their way to it."""
        return one[self.states].tolist() != other[self.states].tolist() or (
            one[self.waiting].tolist() != other[self.waiting].tolist()
        )
