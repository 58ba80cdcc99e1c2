"""A drum boiler with natural circulation, from IDAES's power-generation units on IAPWS-95. Units are SI.

Water falls from the drum through the downcomer, and boils as it rises through three sections of the furnace's wall. The
steam leaves through the turbine's valve. The sizes are near those of IDAES's subcritical boiler.
"""

import functools
import itertools
from typing import Any

import pyomo.environ as pyo
from idaes.models.properties import iapws95
from idaes.models_extra.power_generation.unit_models import Downcomer, Drum, WaterwallSection
from idaes.models_extra.power_generation.unit_models.helm import HelmValve
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.environ import units
from pyomo.network import Arc
from pyomo.util.subsystems import TemporarySubsystemManager

from flowsheets._idaes import connect, dynamic_flowsheet, settled

__all__ = ["build"]

PRESSURE = 11e6  # Pa, in the drum
LEVEL = 0.9  # m, in the drum
FIRING = 250e6  # W
OPENING = 0.7  # of the turbine's valve
FEED_ENTHALPY = 22.7e3  # J/mol
BACK_PRESSURE = 3e6  # Pa, behind that valve
WALLS = {1: (8.0, 0.3), 2: (10.0, 0.4), 3: (12.0, 0.3)}  # height in m, and share of the heat


def build(*, horizon: float = 60.0, elements: int | None = None) -> pyo.ConcreteModel:
    """`fs.drum`, `fs.downcomer`, `fs.walls` and `fs.valve`, at their steady state.

    The inputs are `fs.firing` and `fs.drum.feedwater_inlet.flow_mol`. The load is `fs.valve.valve_opening`, and the
    walls take the share `fs.efficiency` of the firing. All four are fixed.

    Args:
        horizon: The length of the time set, in seconds.
        elements: If given, time is discretized with so many elements of three Radau points.
    """
    return settled(
        functools.partial(_assembled, horizon),
        elements,
        guess=_guess,
        held=lambda fs: [fs.drum.drum_level[0], fs.drum.feedwater_inlet.pressure[0]],
        freed=lambda fs: [fs.valve.Cv, fs.drum.feedwater_inlet.flow_mol],
        states=_holdups,
    )


def _holdups(fs: BlockData) -> list[VarData]:
    volumes = [unit.control_volume for unit in (fs.drum, *fs.walls.values())]
    fluid = [data for volume in volumes for data in (*volume.material_holdup[0, ...], *volume.energy_holdup[0, ...])]
    return fluid + [
        holdup[0] for wall in fs.walls.values() for holdup in (wall.energy_holdup_slag, wall.energy_holdup_metal)
    ]


def _assembled(horizon: float, elements: int | None) -> pyo.ConcreteModel:
    m = dynamic_flowsheet("drum boiler", horizon)
    fs = m.fs
    fs.water = iapws95.Iapws95ParameterBlock()
    holding = {"property_package": fs.water, "has_holdup": True, "has_pressure_change": True}
    fs.drum = Drum(**holding)
    fs.downcomer = Downcomer(dynamic=False, property_package=fs.water)
    fs.walls = WaterwallSection(list(WALLS), has_heat_transfer=True, **holding)
    fs.valve = HelmValve(dynamic=False, has_holdup=False, phase="Vap", property_package=fs.water)
    fs.firing = pyo.Var(fs.time, bounds=(0.4 * FIRING, 1.4 * FIRING), units=units.W, doc="firing")
    fs.efficiency = pyo.Var(fs.time, doc="share of the firing that the walls take")
    fs.radiation = pyo.Constraint(
        fs.time,
        list(WALLS),
        rule=lambda fs, t, i: fs.walls[i].heat_fireside[t] == WALLS[i][1] * fs.efficiency[t] * fs.firing[t],
    )
    loop = [fs.downcomer, *fs.walls.values()]
    sources = [fs.drum.liquid_outlet, *(unit.outlet for unit in loop), fs.drum.steam_outlet]
    sinks = [*(unit.inlet for unit in loop), fs.drum.water_steam_inlet, fs.valve.inlet]
    for i, (source, sink) in enumerate(zip(sources, sinks, strict=True)):
        fs.add_component(f"stream_{i}", Arc(source=source, destination=sink))
    connect(m, elements)

    sizes: dict[Any, dict[str, float]] = {
        fs.drum: {"drum_diameter": 1.8, "drum_length": 15, "number_downcomers": 6, "downcomer_diameter": 0.35},
        fs.downcomer: {"diameter": 0.35, "number_downcomers": 6, "height": sum(height for height, _ in WALLS.values())},
        fs: {"firing": FIRING, "efficiency": 1.0},
        fs.valve: {"valve_opening": OPENING},
    }
    for i, (height, _) in WALLS.items():
        sizes[fs.walls[i]] = {
            "height": height,
            "projected_area": 40 * height,
            "number_tubes": 610,
            "fcorrection_dp": 1.2,
        }
        sizes[fs.walls[i]] |= {"tube_diameter": 0.047, "tube_thickness": 0.0035, "slag_thickness": 0.001}
        sizes[fs.walls[i]] |= {"fin_thickness": 0.00455, "fin_length": 0.0115}
    for unit, dimensions in sizes.items():
        for name, value in dimensions.items():
            unit.component(name).fix(value)
    fs.valve.outlet.pressure.fix(BACK_PRESSURE)
    feed = fs.drum.feedwater_inlet
    feed.enth_mol.fix(FEED_ENTHALPY)
    feed.flow_mol.setlb(2e3)
    feed.flow_mol.setub(1.6e4)
    return m


def _guess(fs: BlockData) -> None:
    """Once around the loop, unit by unit."""
    steam = 1e4
    drum = fs.drum
    state = {"flow_mol": 1.5e5, "enth_mol": 25.9e3, "pressure": PRESSURE}
    for block in (drum.control_volume.properties_in, drum.control_volume.properties_out, drum.mixer.mixed_state):
        _set(block, state)
    for unit in (fs.downcomer, *fs.walls.values()):
        heated = [] if unit is fs.downcomer else list(unit.heat_fireside.values())
        for heat in heated:
            heat.value = WALLS[unit.index()][1] * FIRING
        with TemporarySubsystemManager(to_fix=heated):
            unit.initialize(state_args=state)
        state = {name: unit.outlet.vars[name][0].value for name in state}
    _set(drum.flash.mixed_state, state | {"pressure": PRESSURE})
    drum.flash.initialize()
    _set(drum.mixer.SaturatedWater_state, {name: drum.flash.liq_outlet.vars[name][0].value for name in state})
    _set(drum.mixer.FeedWater_state, {"flow_mol": steam, "pressure": PRESSURE})
    _set(fs.valve.control_volume.properties_in, {"flow_mol": steam, "enth_mol": 48.7e3, "pressure": PRESSURE})
    _set(fs.valve.control_volume.properties_out, {"flow_mol": steam, "enth_mol": 48.7e3})
    drum.drum_level[:].set_value(LEVEL)
    drum.volume[:].set_value(20.0)
    fs.valve.Cv.value = steam / (OPENING * PRESSURE)


def _set(blocks: pyo.Block, values: dict[str, float]) -> None:
    for block, (name, value) in itertools.product(blocks.values(), values.items()):
        block.component(name).value = value
