"""The state that enters a controller's stage."""

from dataclasses import dataclass

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.model.dae import Dae


@dataclass(frozen=True, slots=True, eq=False)
class EnteringLayout:
    """It has the plant's `states`, the `previous` inputs, and the `present` disturbances, parameters and time.

    These last are embedded like the state, so that feedback answers a new estimate of them at once.
    """

    embedded: Indices  # its entries in a point
    scale: Floats
    input_scale: Floats
    states: slice
    previous: slice
    present: slice

    @classmethod
    def of(cls, dae: Dae) -> "EnteringLayout":
        layout, states, moving = dae.layout, len(dae.states), len(dae.states) + len(dae.inputs)
        embedded = np.append(indices(layout.states), indices(layout.given))
        parts = slice(0, states), slice(states, moving), slice(moving, embedded.size)
        return cls(embedded, dae.scale[embedded], dae.scale[layout.inputs], *parts)
