"""`System`: a Pyomo model, read once."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.dae import ContinuousSet

from pyomo_nmpc import checks
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.model.components.copied_names import note_time
from pyomo_nmpc.model.components.inventory import Inventory, find_time
from pyomo_nmpc.model.components.write_back import table_points, write_trajectory
from pyomo_nmpc.model.consistent_points.steady_state import steady_point
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.linear import Linearization, linearize
from pyomo_nmpc.model.overview import system_view
from pyomo_nmpc.model.reading.immutable_params import immutable_among, made_mutable, rebuilt
from pyomo_nmpc.model.reading.reader import read
from pyomo_nmpc.model.reading.time_slices import Declared
from pyomo_nmpc.model.report import describe
from pyomo_nmpc.model.vocabulary import ByName, Key, Values, Vocabulary, is_named, keys
from pyomo_nmpc.solvers.symbolic.exclusive import BUILDING
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.waiting import shown_as


class System(Copyable):
    """The implicit DAE F(dx/dt, x, z, u, d, p) = 0 of a Pyomo.DAE model, which is left unchanged.

    The initial state and all nominal values are the model's at its first time point. Var bounds and
    inequality Constraints are hard constraints of a controller. Objectives are ignored. An index above 1
    is reduced, and equations may depend on time. A declared variable whose values change with time follows
    them until it is given others.

    Args:
        model: A Pyomo model or Block, discretized in time or not.
        inputs: The variables that a controller moves.
        disturbances: Variables that change from outside, and may be measured, previewed or estimated.
        parameters: Constants (fixed Vars or Params) that may be changed or estimated.
        states: Variables that are to be states; the rest are chosen automatically. This picks among the
            states of a model whose index is above 1, and can put a temperature in the place of an energy holdup.
        time: The time set; needed only if the model has several ContinuousSets, and what is declared does not tell.
        delays: Dead times, in the model's unit. An input or a disturbance reaches the equations that much later. The
            name of another variable stands for its value that long ago, in measurements and costs.
    """

    __slots__ = ("_core",)

    @shown_as("reading the model", holding=BUILDING)
    @interruptible
    def __init__(
        self,
        model: BlockData,
        *,
        inputs: Iterable[Key] = (),
        disturbances: Iterable[Key] = (),
        parameters: Iterable[Key] = (),
        states: Iterable[Key] = (),
        time: ContinuousSet | str | None = None,
        delays: ByName | None = None,
    ) -> None:
        given = {"inputs": keys(inputs), "disturbances": keys(disturbances), "parameters": keys(parameters)}
        states = keys(states)
        delayed = [key for key, _ in delays.items()] if delays is not None and is_named(delays) else []
        timed = _indexed_by_time(given["parameters"])
        time_set = find_time(model, time, [*given["inputs"], *given["disturbances"], *states, *delayed, *timed])
        immutable = immutable_among(model, [key for group in given.values() for key in group])
        with made_mutable(immutable), rebuilt(inventory := Inventory(model, time_set, tables=True), immutable):
            roles = Declared(*(declared(inventory, items, what) for what, items in given.items()))
            if twice := [name for name, uses in Counter(roles.names).items() if uses > 1]:
                raise ModelError(f"{listing(twice)} is declared twice among inputs, disturbances and parameters.")
            dae, remarks, initial, formulas = read(inventory, roles, declared(inventory, states, "states"))
            remarks.recovered = [name for item in immutable for name in inventory.names.expand(item)]
        vocabulary = Vocabulary(dae, inventory.names.including(remarks.added), remarks)
        dead_times = _dead_times(dae, vocabulary, remarks, delays)
        self._core = Core(dae, vocabulary, remarks, formulas, delays=dead_times, initial=initial)
        note_time(inventory.names.time_name)

    @property
    def _dae(self) -> Dae:
        return self._core.dae

    @property
    def _vocabulary(self) -> Vocabulary:
        return self._core.vocabulary

    @property
    def _remarks(self) -> Remarks:
        return self._core.remarks

    @property
    def states(self) -> tuple[str, ...]:
        """The variables that are integrated: those with a time derivative, less those that index reduction ties."""
        return self._dae.states

    @property
    def algebraics(self) -> tuple[str, ...]:
        """The other variables that the equations determine."""
        return self._dae.algebraics

    @property
    def inputs(self) -> tuple[str, ...]:
        """The manipulated variables, in the order of arrays of inputs."""
        return self._dae.inputs

    @property
    def disturbances(self) -> tuple[str, ...]:
        """The declared disturbances."""
        return self._dae.disturbances

    @property
    def parameters(self) -> tuple[str, ...]:
        """The declared parameters."""
        return self._dae.parameters

    @property
    def outputs(self) -> tuple[str, ...]:
        """The named Expressions, which serve like variables in costs, bounds and measurements."""
        return tuple(self._dae.outputs)

    @property
    def delays(self) -> dict[str, float]:
        """The dead times by name."""
        return dict(self._core.delays)

    @property
    def nominal(self) -> pd.Series:
        """All variables at the model's first time point, with consistent algebraics."""
        return pd.Series(self._dae.report(self._dae.nominal), list(self._dae.reported))

    @interruptible
    def steady_state(self, fix: ByName | None = None, *, guess: ByName | None = None) -> pd.Series:
        """All variables at a steady state.

        Args:
            fix: Values to meet. If a state, algebraic or output is among them, the inputs that are not fixed
                are freed; should more be free than needed, they stay as near to nominal as they can.
            guess: Where to start the search; by default, the nominal values.
        """
        dae = self._dae
        point = self._dae.nominal.copy()
        given = self._vocabulary.mapping(fix, "fix")
        if rates := [name for name in given if name not in dae.reported]:
            raise DataError(f"In fix: {listing(rates)} is a derivative, and zero at a steady state.")
        start = self._vocabulary.present(guess, "guess")
        self._vocabulary.assign(point, start, "guess", dae.layout.states, extra=True)
        fixed = self._vocabulary.numbers(given, "fix", dae.reported)
        return pd.Series(dae.report(steady_point(dae, fixed, point)), list(dae.reported))

    @interruptible
    def linearize(self, point: Values | None = None) -> Linearization:
        """The linear model at a point, which need not be steady. It has no dead times.

        Args:
            point: States, inputs, disturbances and parameters; what is missing is nominal.
        """
        values = self._dae.nominal.copy()
        self._vocabulary.assign(values, point, "point", self._dae.layout.states, extra=True)
        return linearize(self._dae, self._dae.consistent(values))

    @interruptible
    def write_to(self, model: BlockData, values: ByName | pd.DataFrame) -> None:
        """Give a Pyomo model's variables these values, and the consistent values of all others.

        Args:
            model: This System's model or one like it. Fixed Vars get values too, and stay fixed.
            values: One point for all times, such as a steady state; what is missing is nominal. Or a table over
                time, such as `Run.frame`, whose first row goes to the model's first time point.
        """
        dae = self._dae
        assign = self._vocabulary.assign
        if isinstance(values, pd.DataFrame):
            times, points = table_points(dae, values)
        else:
            point = dae.nominal.copy()
            assign(point, values, "values", dae.layout.states, extra=True)
            times = np.zeros(1)
            points = dae.consistent(point)[None]
        write_trajectory(dae, self._remarks, model, times, points)

    @interruptible
    def report(self) -> str:
        """What was read: the variables by role, the index, and what needs attention, with the remedy."""
        return describe(self._dae, self._remarks, self._core.delays)

    def __repr__(self) -> str:
        return f"<System: {len(self.states)} states, {len(self.algebraics)} algebraics, {len(self.inputs)} inputs>"

    def _repr_html_(self) -> str:
        return system_view(self._core)


def core_of(system: System) -> Core:
    """The inner interface of a System, which users do not see. Anything else is refused."""
    checks.instance(system, System, "system", "a System, such as System(model, inputs=[...])")
    return system._core  # noqa: SLF001


def system_with(core: Core) -> System:
    """A System that no Pyomo model stands behind."""
    system = object.__new__(System)
    system._core = core
    note_time(core.vocabulary.spellings.time_name)
    return system


def _indexed_by_time(parameters: list[Key]) -> list[Key]:
    """A parameter that one ContinuousSet indexes is more often a profile in space, so the set's name must tell."""
    sets = (
        (key, key.index_set().subsets()) for key in parameters if isinstance(key, IndexedComponent) and key.is_indexed()
    )
    return [key for key, index_sets in sets if any(item.local_name.lower() in ("t", "time") for item in index_sets)]


def _dead_times(dae: Dae, vocabulary: Vocabulary, remarks: Remarks, given: ByName | None) -> dict[str, float]:
    """That of an input which has become a state goes to its rate."""
    allowed = (*dae.inputs, *dae.disturbances, *dae.states, *dae.algebraics, *dae.outputs)
    found = vocabulary.mapping(given, "delays", allowed)
    delays = {name: checks.non_negative(value, f"In delays: '{name}'") for name, value in found.items()}
    return {remarks.steered.get(name, name): delay for name, delay in delays.items() if delay}


def declared(inventory: Inventory, items: list[Key], what: str) -> list[str]:
    """The names of the Vars and Params that `items` stand for."""
    try:
        names = [name for key in items for name in inventory.names.expand(key)]
    except ModelError as error:
        raise ModelError(f"In {what}: {error}") from None
    if computed := [name for name in names if name not in inventory.variables]:
        raise ModelError(f"In {what}: {listing(computed)} is an Expression. Give a Var or a mutable Param.")
    return names
