"""Constant errors on inputs and outputs, whose estimates make control offset-free."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.core import Offset
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.system import System, core_of, system_with
from pyomo_nmpc.model.vocabulary import ByName, Vocabulary
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import take


@interruptible
def with_offsets(system: System, offsets: ByName) -> System:
    """The system with a disturbance `NAME.offset` on each given variable, for offset-free control.

    Give it to both the estimator and the controller. Estimators estimate the offsets without being asked.
    On an input, the equations get the input plus its offset. On a state, an algebraic or an output, the name
    comes to mean the model's value plus the offset, in measurements, costs and bounds alike; the equations go
    on with the model's value. Use as many offsets as there are sensors, less other estimated values.

    Args:
        system: The model, which is left unchanged.
        offsets: For each variable, the standard deviation of its offset's change per sample.
    """
    core = core_of(system)
    allowed = (*system.inputs, *system.states, *system.algebraics, *system.outputs)
    given = core.vocabulary.mapping(offsets, "offsets", allowed)
    added = {f"{name}.offset": Offset(name, checks.positive(v, f"In offsets: '{name}'")) for name, v in given.items()}
    if not added:
        raise DataError("offsets is empty. Give an input or a measured variable, and its change per sample.")
    if taken := [name for name in added if name in core.dae.reported]:
        raise DataError(f"The System already has '{taken[0]}'.")

    dae = _augmented(core.dae, added)
    vocabulary = Vocabulary(dae, core.vocabulary.spellings.including(added), core.remarks)
    return system_with(replace(core, dae=dae, vocabulary=vocabulary, offsets={**core.offsets, **added}))


def _augmented(dae: Dae, added: dict[str, Offset]) -> Dae:
    layout = dae.layout
    place = dae.layout.disturbances.stop
    count = len(added)
    new = ca.SX.sym("offset", count)
    shifted = ca.SX(dae.symbols)
    on_outputs = {}
    for i, (variable, _) in enumerate(added.values()):
        if (position := dae.position.get(variable)) is None:
            on_outputs[variable] = new[i]
        else:
            shifted[position] += new[i] if position >= layout.inputs.start else -new[i]
    residual, *outputs = ca.substitute([dae.residual, *dae.outputs.values()], [dae.symbols], [shifted])
    symbols = ca.vertcat(take(dae.symbols, slice(0, place)), new, take(dae.symbols, slice(place, len(dae.names))))

    def inserted(values: Floats, more: float | list[float]) -> Floats:
        return np.insert(values, [place] * count, more)

    return replace(
        dae,
        layout=Layout.of_sizes([p.stop - p.start + count * (p is layout.disturbances) for p in layout]),
        names=(*dae.names[:place], *added, *dae.names[place:]),
        symbols=symbols,
        residual=residual,
        outputs={name: value + on_outputs.get(name, 0) for name, value in zip(dae.outputs, outputs, strict=True)},
        lower=inserted(dae.lower, -np.inf),
        upper=inserted(dae.upper, np.inf),
        nominal=inserted(dae.nominal, 0.0),
        scale=inserted(dae.scale, [expression_scale(dae, dae.expression(o.variable)) for o in added.values()]),
        equations=Differentiable(symbols, residual),
    )
