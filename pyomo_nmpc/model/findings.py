"""What reading a model has found besides the DAE."""

from dataclasses import dataclass, field

from pyomo_nmpc.model.structure.dummy_derivatives import Reduction


@dataclass
class Remarks:
    constants: dict[str, float] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)  # a name of the model -> why the DAE lacks it
    without_value: list[str] = field(default_factory=list)
    docs: dict[str, str] = field(default_factory=dict)  # the components' doc strings and units, and those of "time"
    slices: dict[str, str] = field(default_factory=dict)  # a time-indexed variable -> its name with `*` for time
    notes: list[str] = field(default_factory=list)  # how something was read that could have been read otherwise
    added: dict[str, str] = field(default_factory=dict)  # a rate that the model has no Var for -> whose it is
    recovered: list[str] = field(default_factory=list)  # the members of immutable Params that are declared
    steered: dict[str, str] = field(default_factory=dict)  # a declared input that has become a state -> the input now
    integers: list[str] = field(default_factory=list)  # the inputs that take whole values only
    time_name: str = ""
    consistent: bool = True
    reduction: Reduction | None = None
    overruled: list[str] = field(default_factory=list)  # initial values that the constraints do not allow
    moved: list[str] = field(default_factory=list)  # states whose values were only guesses, and had no solution
    singular: list[str] = field(default_factory=list)  # equations that are dependent at the initial values only
    misscaled: list[str] = field(default_factory=list)  # variables whose scaling factors are far from their sizes
