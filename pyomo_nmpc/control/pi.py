"""`PI`: conventional control, to compare with and for the simple phases of a recipe."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from time import perf_counter

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.constraints import Bound, RateLimit
from pyomo_nmpc.control.move import Move, Timing, mark_conflicts, mark_failed
from pyomo_nmpc.control.overview import inputs_table, limits_table
from pyomo_nmpc.control.running.without_plan import ControllerWithoutPlan, code_of
from pyomo_nmpc.control.schedule import Signals, fault_of
from pyomo_nmpc.errors import DataError, SolveError, listing
from pyomo_nmpc.io import notebook
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import ByName, Key, Values, is_named
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.status import Status


@dataclass(frozen=True, slots=True, eq=False)
class Pairing:
    """One loop of a `PI` controller.

    Args:
        variable: The state, algebraic or output to control.
        input: The input that controls it.
        setpoint: A number or a trajectory.
        gain: The input's change per unit of setpoint minus variable; negative if the input lowers the variable.
        integral_time: In the model's unit; `math.inf` for proportional control alone.
    """

    variable: Key
    input: Key
    _: KW_ONLY
    setpoint: object
    gain: float
    integral_time: float

    def __post_init__(self) -> None:
        checks.number(self.gain, f"The gain of '{self.variable}'")
        if self.integral_time != math.inf:
            checks.positive(self.integral_time, f"The integral_time of '{self.variable}'")


class PI(ControllerWithoutPlan):
    """Independent loops u_k = I_k + gain e_k, I_{k+1} = I_k + gain e_k sample_time / integral_time.

    Here e is the setpoint minus the variable, and I starts at the inputs in force. While a limit holds an input back,
    I follows that input with the integral time, so it cannot wind up. Inputs without a loop are held. It takes the
    place of a `Controller` in a `ClosedLoop` or a `Phase`.

    Args:
        system: The model. It gives the names and the inputs' bounds.
        sample_time: The time between moves, in the model's unit.
        pairings: One `Pairing` per loop.
        constraints: Hard `Bound` and `RateLimit` objects on inputs.
    """

    __slots__ = ("_gains", "_integrals", "_moved", "_setpoints", "_shares")

    @interruptible
    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        pairings: Iterable[Pairing],
        constraints: Iterable[Bound | RateLimit] = (),
    ) -> None:
        super().__init__(system, sample_time)
        loops = [pairings] if isinstance(pairings, Pairing) else list(pairings)
        vocabulary = self._core.vocabulary
        if not loops:
            raise DataError("A PI controller needs at least one Pairing.")
        for loop in loops:
            checks.instance(loop, Pairing, "Each of pairings", "a Pairing")
        controllable = (*system.states, *system.algebraics, *system.outputs)
        variables = [vocabulary.name(loop.variable, "a Pairing's variable", controllable) for loop in loops]
        inputs = [vocabulary.name(loop.input, "a Pairing's input", system.inputs) for loop in loops]
        if twice := {name for names in (variables, inputs) for name in names if names.count(name) > 1}:
            raise DataError(f"{listing(sorted(twice))} is in two pairings. Each loop needs its own variable and input.")
        if whole := [name for name in inputs if name in self._core.remarks.integers]:
            raise DataError(
                f"{listing(whole)} takes whole values only, which a PI loop does not give. Use a Controller."
            )
        self._moved = [system.inputs.index(name) for name in inputs]
        self._gains = np.array([loop.gain for loop in loops], dtype=float)
        self._shares = self._sample_time / np.array([loop.integral_time for loop in loops], dtype=float)
        self._limit(constraints)
        self._setpoints = Signals(system.nominal[variables].to_dict(), sample_time)
        self.reset()
        self.update(setpoints={name: loop.setpoint for name, loop in zip(variables, loops, strict=True)})

    def _limit(self, constraints: Iterable[Bound | RateLimit]) -> None:
        system = self._system
        given = [constraints] if isinstance(constraints, Bound | RateLimit) else list(constraints)
        for limit in given:
            checks.instance(limit, (Bound, RateLimit), "A PI controller's constraint", "a Bound or a RateLimit")
            for name in self._core.vocabulary.names(limit.variable, "a PI controller's constraints", system.inputs):
                if isinstance(limit, RateLimit):
                    if limit.min_move:
                        raise DataError(f"A PI controller can only clip '{name}', so it can have no min_move.")
                elif limit.soft or limit.quadratic or limit.rank or limit.at_end:
                    raise DataError(
                        f"A PI controller can only clip '{name}', so its Bound cannot be soft or at_end, or ranked."
                    )
        self._set_limits(given)

    @property
    def setpoints(self) -> pd.Series:
        """The setpoints at `time`."""
        self._setpoints.advance(self.time)
        return pd.Series(self._setpoints.current.copy(), list(self._setpoints.names))

    def reset(self, *, inputs: Values | None = None, time: float | None = None) -> None:
        """Start the integrals anew. Setpoints stay.

        Args:
            inputs: The inputs in force; by default, the nominal ones.
            time: The time of the next move; by default, the model's first time point.
        """
        self._restart(inputs, time)
        self._integrals = self._present.inputs[self._moved]

    def update(self, *, setpoints: ByName | None = None, disturbances: Values | None = None) -> None:
        """Change values, which persist.

        Args:
            setpoints: Of the controlled variables; each a number or a trajectory.
            disturbances: Numbers. They only serve to compute controlled variables from a state. A NaN keeps the
                last value, and gives the next move `ok=False`.
        """
        targets = self._core.vocabulary.ordered(setpoints, "setpoints of these pairings", self._setpoints.names)
        parsed = self._setpoints.parse(targets, "The setpoint", self.time)
        self._present.set(disturbances)
        self._setpoints.set(parsed)

    def step(self, values: Values, setpoints: ByName | None = None) -> Move:
        """The next move. A loop whose value is NaN holds its input, and the move then has `ok=False`.

        Args:
            values: The controlled variables by name; or all states, from which the model computes them.
            setpoints: As in `update`.
        """
        start = perf_counter()
        if setpoints is not None:
            self.update(setpoints=setpoints)
        measured, error = self._controlled(values)
        names = self._setpoints.names
        failed = self._setpoints.advance(self.time)
        errors = self._setpoints.current - measured
        inputs = self._present.inputs
        lost = [name for name, value in zip(names, errors, strict=True) if not math.isfinite(value)]
        usable = np.array([name not in lost and name not in failed for name in names])
        lost += [fault_of(f"the setpoint of {name}", cause) for name, cause in failed.items()] + self._present.lost
        proportional = self._gains * np.where(usable, errors, 0.0)
        wanted = inputs.copy()
        wanted[self._moved] = np.where(usable, self._integrals + proportional, inputs[self._moved])
        move, conflicts = self._move(wanted, ~np.isin(np.arange(inputs.size), self._moved))
        self._integrals += self._shares * proportional + np.minimum(self._shares, 1) * (inputs - wanted)[self._moved]
        if error is not None or lost:
            fallback = None if usable.all() else "hold"  # a disturbance that the loops do not need has not stopped them
            code = Status.NOT_A_NUMBER if error is None else code_of(error)
            mark_failed(move, code, str(error or f"not a finite number: {listing(lost)}"), fallback)
        mark_conflicts(move, conflicts)
        move.timing = Timing(0.0, perf_counter() - start)
        self._next_sample()
        return move

    def _controlled(self, values: Values) -> tuple[Floats, SolveError | None]:
        names = self._setpoints.names
        lines = self._lines
        values = self._lines.named(values)
        given = self._core.vocabulary.present(values, "values") if is_named(values) else {}
        if lines.outputs and is_named(values):  # a state has the delayed value in its history, and values by its name
            written = {key: value for key, value in values.items() if isinstance(key, str)}
            for line in lines.outputs:
                if (value := written.get(lines.names[line.entries.start], written.get(line.name))) is not None:
                    given[line.name] = value
        missing = [name for name in names if name not in given]
        if not missing:
            return np.array([checks.reading(given[n], f"In values: '{n}'") for n in names]), None
        if is_named(values) and not given.keys() >= set(self._system.states):
            raise DataError(f"The values lack {listing(missing)}. Give the controlled variables, or all states.")
        try:
            return self._present.at(values, self.time)[list(names)].to_numpy(), None
        except SolveError as error:
            return np.full(len(names), np.nan), error

    def _repr_html_(self) -> str:
        loops = notebook.variables(
            "Loops",
            self._setpoints.names,
            self._core.remarks.docs,
            setpoint=self.setpoints,
            input=[self._system.inputs[i] for i in self._moved],
            gain=self._gains,
            integral_time=[self._sample_time / share if share else math.inf for share in self._shares],
        )
        return notebook.view(
            f"PI controller at time {self.time:g}, with samples of {self._sample_time:g}",
            loops,
            inputs_table(self._core, self._limits, self._present.inputs, self.time),
            limits_table(self._limits, self.time),
        )


def loops_of(controller: PI) -> tuple[list[int], Signals]:
    """The positions of the inputs that it moves, and its setpoints."""
    return controller._moved, controller._setpoints  # noqa: SLF001
