"""What the IDAES flowsheets share."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.dyn_utils import deactivate_model_at
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.dae import DerivativeVar
from pyomo.util.subsystems import TemporarySubsystemManager

import pyomo_nmpc as nmpc


def dynamic_flowsheet(name: str, horizon: float) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name)
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, horizon], time_units=pyo.units.s)
    return m


@contextlib.contextmanager
def _building() -> Iterator[None]:
    """With no binaries, and without IDAES's notes on its own default options."""
    with nmpc.in_process_ipopt(), contextlib.ExitStack() as stack:
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.WARNING)  # each of its loggers has a level of its own
        yield


def connect(m: pyo.ConcreteModel, elements: int | None) -> None:
    """Expand the Arcs, and discretize if asked. Fix variables only afterwards, or the new points stay free."""
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    if elements is not None:
        pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.fs.time, nfe=elements, ncp=3)


def start_steady(m: pyo.ConcreteModel, rates: list[Any]) -> None:
    """Put the flowsheet at its steady state, and fix the states of these DerivativeVars at the first point."""
    system = nmpc.System(m)
    system.write_to(m, system.steady_state())
    for rate in rates:
        rate.parent_component().get_state_var()[rate.index()].fix()


def settled(
    assemble: Callable[[int | None], pyo.ConcreteModel],
    elements: int | None,
    *,
    guess: Callable[[BlockData], None],
    held: Callable[[BlockData], list[VarData]],
    freed: Callable[[BlockData], list[VarData]],
    states: Callable[[BlockData], list[VarData]],
) -> pyo.ConcreteModel:
    """A flowsheet at the steady state where the Vars `held` have their guessed values, and `freed` what that takes.

    Its `states` are fixed at the first time point. The functions take the flowsheet's Block.
    """
    with _building():
        m = assemble(None)
        fs = m.fs
        rates = [data for rate in m.component_objects(DerivativeVar) for data in rate.values()]
        with TemporarySubsystemManager(to_fix=rates):
            for rate in rates:
                rate.value = 0.0
            guess(fs)
            later = deactivate_model_at(fs, fs.time, fs.time.last())[fs.time.last()]
            with TemporarySubsystemManager(to_fix=held(fs), to_unfix=[next(iter(v.values())) for v in freed(fs)]):
                pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt").solve(m))
        for component in later:
            component.activate()
        values = [next(iter(variable.values())).value for variable in freed(fs)]
        whole = m if elements is None else assemble(elements)
        for model in (m, whole):
            for variable, value in zip(freed(model.fs), values, strict=True):
                variable.fix(value)
        system = nmpc.System(m)
        system.write_to(whole, system.nominal)
    for state in states(whole.fs):
        state.fix()
    return whole
