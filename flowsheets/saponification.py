"""Saponification of ethyl acetate, NaOH + EtOAc -> NaOAc + EtOH, from IDAES's unit models and example properties.

A Mixer joins a stream of base and one of ester, and feeds one CSTR or a train of them. Units are SI. The tanks are
full of water of constant density, so the flowsheets are of index 2.
"""

import pyomo.environ as pyo
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, Mixer
from pyomo.core.base.block import BlockData
from pyomo.network import Arc, Port

from flowsheets._idaes import connect, dynamic_flowsheet, start_steady

__all__ = ["build", "build_train"]

VOLUME = 0.02  # m3, of each tank
FEED_FLOW = 5e-4  # m3/s, of each stream
FEED_CONCENTRATION = 100.0  # mol/m3
FEED_TEMPERATURE = 303.15  # K
MOST_HEAT = 3e4  # W


def build(*, horizon: float = 20.0, elements: int | None = None) -> pyo.ConcreteModel:
    """`fs.mixer`, with the inlets `base` and `ester`, and `fs.cstr`, at their steady state.

    The feeds and `fs.cstr.heat_duty` are fixed, so whichever a System does not declare stays constant.

    Args:
        horizon: The length of the time set, in seconds.
        elements: If given, time is discretized with so many elements of three Radau points.
    """
    return _flowsheet(["cstr"], horizon, elements)


def build_train(*, horizon: float = 20.0, elements: int | None = None) -> pyo.ConcreteModel:
    """The same with three tanks in series: `fs.cstr1`, `fs.cstr2` and `fs.cstr3`.

    Args:
        horizon: As in `build`.
        elements: As in `build`.
    """
    return _flowsheet(["cstr1", "cstr2", "cstr3"], horizon, elements)


def _flowsheet(names: list[str], horizon: float, elements: int | None) -> pyo.ConcreteModel:
    m = dynamic_flowsheet("saponification", horizon)
    fs = m.fs
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    fs.mixer = Mixer(property_package=fs.properties, inlet_list=["base", "ester"])
    units = [fs.mixer]
    for name in names:
        tank = CSTR(
            property_package=fs.properties,
            reaction_package=fs.reactions,
            has_holdup=True,
            has_heat_transfer=True,
            has_heat_of_reaction=True,
        )
        fs.add_component(name, tank)
        fs.add_component(f"to_{name}", Arc(source=units[-1].outlet, destination=tank.inlet))
        units.append(tank)
    connect(m, elements)

    _feed(fs.mixer.base, "NaOH", fs.properties)
    _feed(fs.mixer.ester, "EthylAcetate", fs.properties)
    fs.mixer.base.flow_vol.setlb(0.2 * FEED_FLOW)
    fs.mixer.base.flow_vol.setub(2 * FEED_FLOW)
    rates = []
    for tank in units[1:]:
        tank.volume.fix(VOLUME)
        tank.heat_duty.fix(0)
        tank.heat_duty.setlb(-MOST_HEAT)
        tank.heat_duty.setub(MOST_HEAT)
        volume = tank.control_volume
        rates += [volume.material_accumulation[0, "Liq", j] for j in fs.properties.component_list if j != "H2O"]
        rates.append(volume.energy_accumulation[0, "Liq"])
        for state in (*volume.properties_in.values(), *volume.properties_out.values()):
            state.flow_vol.value = 2 * FEED_FLOW
        for (_, _, component), holdup in volume.material_holdup.items():
            holdup.value = VOLUME * (fs.properties.dens_mol.value if component == "H2O" else 10)
    start_steady(m, rates)
    return m


def _feed(port: Port, solute: str, properties: BlockData) -> None:
    port.flow_vol.fix(FEED_FLOW)
    port.temperature.fix(FEED_TEMPERATURE)
    port.pressure.fix(101325)
    port.conc_mol_comp.fix(0)
    port.conc_mol_comp[:, "H2O"].fix(properties.dens_mol.value)
    port.conc_mol_comp[:, solute].fix(FEED_CONCENTRATION)
