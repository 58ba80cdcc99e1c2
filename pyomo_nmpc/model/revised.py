"""A System with other values as its own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_nmpc.arrays import Floats, power_of_two
from pyomo_nmpc.model.system import System, core_of, system_with
from pyomo_nmpc.model.vocabulary import Vocabulary

_MISSCALED = 30.0


def revised(system: System, values: Mapping[str, float], delays: Mapping[str, float], sizes: Floats) -> System:
    """With these nominal values and dead times. `sizes` are those that the rates, states and algebraics have reached.

    The scale of a variable that starts at zero has come from the old values, so its size takes the place of that.
    """
    core = core_of(system)
    dae = core.dae
    layout = core.dae.layout
    initial = core.initial
    point = dae.nominal.copy()
    scale = dae.scale.copy()
    entries = [dae.position[name] for name in values]
    point[entries] = list(values.values())
    if initial is not None and not values.keys().isdisjoint(initial.follows):
        initial.follow(dae, point, values)
        initial = initial.solved({name: point.item(dae.position[name]) for name in initial.follows})
    wanted = np.zeros(point.size)
    wanted[entries] = np.abs(point[entries]) * (np.array(entries) >= layout.parameters.start)
    moved = (dae.nominal[layout.internal] == 0) & (sizes[layout.internal] > 2e-2 * scale[layout.internal])
    wanted[layout.internal] = np.where(moved, sizes[layout.internal], 0.0)
    far = (wanted > 0) & ((wanted > _MISSCALED * scale) | (_MISSCALED * wanted < scale))
    scale[far] = power_of_two(wanted[far])
    scale[layout.rates] *= (scale / dae.scale)[layout.states]
    schedules = {name: schedule for name, schedule in dae.schedules.items() if name not in values}
    dae = replace(dae, nominal=dae.consistent(point), scale=scale, schedules=schedules)
    return system_with(
        replace(
            core,
            dae=dae,
            vocabulary=Vocabulary(dae, core.vocabulary.spellings, core.remarks),
            delays={name: delay for name, delay in {**core.delays, **delays}.items() if delay},
            initial=initial,
        )
    )
