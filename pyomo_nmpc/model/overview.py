"""A System as a notebook shows it."""

import math
from collections.abc import Sequence

from pyomo_nmpc.io import notebook
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.report import findings, kind_of

UNBOUNDED = (-math.inf, math.inf)


def system_view(core: Core) -> str:
    dae = core.dae
    nominal = dict(zip(dae.reported, dae.report(dae.nominal).tolist(), strict=True))
    bounds = dae.bounds()

    def table(role: str, names: Sequence[str]) -> str:
        return notebook.variables(
            role,
            names,
            core.remarks.docs,
            nominal=[nominal[name] for name in names],
            lower=[bounds.get(name, UNBOUNDED)[0] for name in names],
            upper=[bounds.get(name, UNBOUNDED)[1] for name in names],
            dead_time=[core.delays.get(name, math.nan) for name in names],
        )

    return notebook.view(
        f"System. {kind_of(dae, core.remarks)}",
        notebook.warnings(findings(dae, core.remarks)),
        table("Inputs", dae.inputs),
        table("Disturbances", dae.disturbances),
        table("Parameters", dae.parameters),
        table("States", dae.states),
        table("Outputs", tuple(dae.outputs)),
        table("Algebraic variables", dae.algebraics),
    )
