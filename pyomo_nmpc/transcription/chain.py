"""Intervals that follow one another, as one."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Indices, indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.transcription.interval import Integrate, Interval


def chained(dae: Dae, parts: Sequence[Interval], entries: Indices, values: ca.SX) -> Interval:
    """Its last variables equal `values`, which are for these entries of a point. Its nodes are the last part's."""
    if len(parts) == 1 and not entries.size:
        return parts[0]
    copies = ca.SX.sym("copy", entries.size)
    scale = dae.scale[entries]
    offsets = np.cumsum([0, *(part.origin.size for part in parts)])

    def integrator(variables: ca.SX, parameters: ca.SX) -> Integrate:
        runs = [part.adaptive(variables, parameters) for part in parts if part.adaptive is not None]
        return lambda plan, numbers: np.hstack([run(plan, numbers) for run in runs])

    def shot(field: str) -> Indices:
        return indices(
            np.concatenate([first + getattr(part.shooting, field) for first, part in zip(offsets, parts, strict=False)])
        )

    last = parts[-1]
    return replace(
        last,
        variables=column([*(part.variables for part in parts), copies]),
        origin=np.concatenate([*(part.origin for part in parts), entries]),
        scale=np.concatenate([*(part.scale for part in parts), scale]),
        limited=np.concatenate([*(part.limited for part in parts), np.zeros(entries.size, dtype=bool)]),
        equations=column([*(part.equations for part in parts), copies - values / scale]),
        equation_names=(*(name for part in parts for name in part.equation_names), *(dae.names[i] for i in entries)),
        end=offsets[-2] + last.end,
        shooting=last.shooting
        and replace(last.shooting, variables=shot("variables"), equations=shot("equations"), limited=shot("limited")),
        adaptive=last.adaptive and integrator,
    )
