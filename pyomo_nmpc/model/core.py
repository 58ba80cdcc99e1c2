"""What a `System` is to the library's other parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_nmpc.model.consistent_points.initial_conditions import InitialConditions
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.formulas import Formulas
from pyomo_nmpc.model.vocabulary import Vocabulary


class Offset(NamedTuple):
    """A disturbance that `with_offsets` has added to `variable`, and its change per sample."""

    variable: str
    noise: float


@dataclass(frozen=True, slots=True, eq=False)
class Core:
    """The equations, the names that users may write for their variables, and what else reading has found."""

    dae: Dae
    vocabulary: Vocabulary
    remarks: Remarks
    formulas: Formulas
    offsets: Mapping[str, Offset] = field(default_factory=dict)  # by the names of their disturbances
    delays: Mapping[str, float] = field(default_factory=dict)  # the dead times, none of them zero
    initial: InitialConditions | None = None  # if they follow something that is declared
