"""Constant errors on inputs and outputs, whose estimates make control offset-free."""

from dataclasses import replace

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.core import Offset
from pyomo_nmpc.model.shifted import shifted
from pyomo_nmpc.model.system import System, core_of, system_with
from pyomo_nmpc.model.vocabulary import ByName, Vocabulary
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible


@interruptible
def with_offsets(system: System, offsets: ByName) -> System:
    """The system with a disturbance `NAME.offset` on each given variable, for offset-free control.

    Give it to both the estimator and the controller. Estimators estimate the offsets without being asked.
    On an input, the equations and the outputs get the input plus its offset. On a state, an algebraic or an output,
    the name comes to mean the model's value plus the offset, in measurements, costs and limits alike, and all outputs
    and algebraics that are computed from it follow. The states' rates go on with the model's values. Use as many
    offsets as there are sensors, less other estimated values.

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

    dae, formulas = shifted(core, {name: offset.variable for name, offset in added.items()})
    vocabulary = Vocabulary(dae, core.vocabulary.spellings.including(added), core.remarks)
    offsets = {**core.offsets, **added}
    return system_with(replace(core, dae=dae, vocabulary=vocabulary, formulas=formulas, offsets=offsets))
