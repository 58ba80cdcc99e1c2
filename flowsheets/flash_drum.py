"""A flash drum for benzene and toluene on the equation of Peng and Robinson, from IDAES's units. Units are SI.

The drum is a Heater that holds both phases in equilibrium. Each phase leaves through a valve of its own, which has a
property package of that phase alone: a phase that is just saturated is the worst case for a flash calculation.
"""

import copy
import functools
from typing import Any

import pyomo.environ as pyo
from idaes.core import MaterialBalanceType
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_PR import configuration
from idaes.models.unit_models import Heater, Valve
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from flowsheets._idaes import connect, dynamic_flowsheet, settled

__all__ = ["build"]

PRESSURE = 3e5  # Pa
TEMPERATURE = 409.0  # K
LEVEL = 0.4  # the liquid's share of the volume
FEED = 50.0  # mol/s
BENZENE = 0.5  # its share of the feed
FEED_TEMPERATURE = 380.0  # K
VOLUME = 3.0  # m3
DISCHARGE = 1.5e5  # Pa, behind both valves
PHASES = {"Vap": "vapour_valve", "Liq": "liquid_valve"}


def build(*, horizon: float = 60.0, elements: int | None = None) -> pyo.ConcreteModel:
    """`fs.drum`, `fs.vapour_valve` and `fs.liquid_valve`, at their steady state, with the valves half open.

    The inputs are the valves' openings and `fs.drum.heat_duty`. They are fixed, as are the feed and `fs.benzene`.

    Args:
        horizon: The length of the time set, in seconds.
        elements: If given, time is discretized with so many elements of three Radau points.
    """
    return settled(
        functools.partial(_assembled, horizon),
        elements,
        guess=_guess,
        held=_states,
        freed=lambda fs: [fs.vapour_valve.Cv, fs.liquid_valve.Cv, fs.drum.heat_duty],
        states=_states,
    )


def _states(fs: BlockData) -> list[VarData]:
    return [fs.drum.control_volume.phase_fraction[0, "Liq"], fs.drum.outlet.pressure[0], fs.drum.outlet.temperature[0]]


def _assembled(horizon: float, elements: int | None) -> pyo.ConcreteModel:
    m = dynamic_flowsheet("flash drum", horizon)
    fs = m.fs
    fs.mixture = GenericParameterBlock(**_of_both_phases())
    balances = {"has_phase_equilibrium": True, "material_balance_type": MaterialBalanceType.componentTotal}
    fs.drum = drum = Heater(property_package=fs.mixture, has_holdup=True, **balances)
    for phase, name in PHASES.items():
        fs.add_component(phase.lower(), package := GenericParameterBlock(**_of_one_phase(phase)))
        fs.add_component(name, valve := Valve(dynamic=False, has_holdup=False, property_package=package))
        _draw_off(fs, phase, valve)
    fs.benzene = pyo.Var(fs.time, doc="benzene in the feed, mol/mol")
    fs.composition = pyo.Constraint(
        fs.time,
        fs.mixture.component_list,
        rule=lambda fs, t, j: (
            drum.inlet.mole_frac_comp[t, j] == (fs.benzene[t] if j == "benzene" else 1 - fs.benzene[t])
        ),
    )
    connect(m, elements)

    for block in (*drum.control_volume.properties_in.values(), *drum.control_volume.properties_out.values()):
        block.eps_t_Vap_Liq = block.eps_z_Vap_Liq = 1e-2  # mol/s; by default, the phase boundary is very blurred
    drum.inlet.flow_mol.fix(FEED)
    fs.benzene.fix(BENZENE)
    drum.inlet.temperature.fix(FEED_TEMPERATURE)
    drum.control_volume.volume.fix(VOLUME)
    drum.heat_duty.setlb(0)
    drum.heat_duty.setub(2e6)
    for name in PHASES.values():
        valve = fs.component(name)
        valve.valve_opening.fix(0.5)
        valve.outlet.pressure.fix(DISCHARGE)
    return m


def _draw_off(fs: BlockData, phase: str, valve: BlockData) -> None:
    def pairs(t: float) -> dict[str, tuple[Any, Any]]:
        inside = fs.drum.control_volume.properties_out[t]
        inlet = valve.control_volume.properties_in[t]
        by_name = {name: (inlet.component(name), inside.component(name)) for name in ("temperature", "pressure")}
        by_name |= {
            j: (inlet.mole_frac_comp[j], inside.mole_frac_phase_comp[phase, j]) for j in fs.mixture.component_list
        }
        return by_name | {"flow": (inlet.flow_mol, inside.flow_mol_phase[phase])}

    valve.supply = pyo.Constraint(fs.time, list(pairs(0)), rule=lambda _, t, name: pairs(t)[name])


def _of_both_phases() -> dict[str, Any]:
    """IDAES's example, with what the internal energy of a holdup needs."""
    package: dict[str, Any] = copy.deepcopy(configuration)
    package["include_enthalpy_of_formation"] = False
    return package


def _of_one_phase(phase: str) -> dict[str, Any]:
    package = {key: value for key, value in _of_both_phases().items() if "equilibrium" not in key}
    package["phases"] = {phase: package["phases"][phase]}
    for component in package["components"].values():
        component.pop("phase_equilibrium_form")
    package.pop("bubble_dew_method")
    return package


def _guess(fs: BlockData) -> None:
    drum = fs.drum
    drum.inlet.pressure[:].set_value(PRESSURE)
    drum.heat_duty.fix(5e5)
    drum.control_volume.phase_fraction[:, "Liq"].set_value(LEVEL)
    drum.control_volume.phase_fraction[:, "Vap"].set_value(1 - LEVEL)
    state = {"flow_mol": FEED, "pressure": PRESSURE, "mole_frac_comp": {"benzene": BENZENE, "toluene": 1 - BENZENE}}
    drum.control_volume.properties_in.initialize(state_args=state | {"temperature": FEED_TEMPERATURE})
    drum.control_volume.properties_out.initialize(state_args=state | {"temperature": TEMPERATURE})
    for name in PHASES.values():
        volume = fs.component(name).control_volume
        for block in (volume.properties_in, volume.properties_out):
            block.initialize(state_args=state | {"temperature": TEMPERATURE, "flow_mol": FEED / 2})
        fs.component(name).Cv.fix(0.1)
        fs.component(name).deltaP[:].set_value(DISCHARGE - PRESSURE)
