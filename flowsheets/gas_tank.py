"""A tank of gas between two valves, from IDAES's unit models. A PI controller holds its pressure with the first.

The gas is an ideal mixture of nitrogen and carbon dioxide with constant heat capacities. Units are SI.
"""

from typing import Any

import pyomo.environ as pyo
from idaes.core import Component, VaporPhase
from idaes.models.control.controller import ControllerType, PIDController
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.eos.ideal import Ideal
from idaes.models.properties.modular_properties.pure.ConstantProperties import Constant
from idaes.models.properties.modular_properties.state_definitions import FTPx
from idaes.models.unit_models import Heater, Valve
from pyomo.core.base.block import BlockData
from pyomo.environ import units
from pyomo.network import Arc

from flowsheets._idaes import connect, dynamic_flowsheet, start_steady

__all__ = ["build"]

GASES = {"N2": (0.028013, 29.12, 0.8), "CO2": (0.044010, 37.13, 0.2)}  # kg/mol, J/(mol K), share of the feed
SUPPLY = 5e5  # Pa
SETPOINT = 3e5  # Pa, in the tank
DISCHARGE = 101325.0  # Pa, behind the outlet valve
TEMPERATURE = 300.0  # K
VOLUME = 2.0  # m3


def build(*, horizon: float = 20.0, elements: int | None = None, derivative_gain: float = 0.0) -> pyo.ConcreteModel:
    """`fs.inlet_valve`, `fs.tank`, `fs.outlet_valve` and the controller `fs.pi`, at their steady state.

    The input of an MPC is `fs.pi.setpoint`. It is fixed, as are the supply and the outlet valve's opening.

    Args:
        horizon: The length of the time set, in seconds.
        elements: If given, time is discretized with so many elements of three Radau points.
        derivative_gain: In s/Pa. Unless it is 0, the controller is a PID controller, and the index is 2.
    """
    m = dynamic_flowsheet("gas tank", horizon)
    fs = m.fs
    fs.gas = GenericParameterBlock(**_properties())
    fs.inlet_valve = Valve(dynamic=False, has_holdup=False, property_package=fs.gas)
    fs.tank = Heater(has_holdup=True, property_package=fs.gas)
    fs.outlet_valve = Valve(dynamic=False, has_holdup=False, property_package=fs.gas)
    fs.pi = PIDController(
        process_var=fs.tank.control_volume.properties_out[:].pressure,
        manipulated_var=fs.inlet_valve.valve_opening,
        controller_type=ControllerType.PID if derivative_gain else ControllerType.PI,
        calculate_initial_integral=False,
    )
    fs.to_tank = Arc(source=fs.inlet_valve.outlet, destination=fs.tank.inlet)
    fs.from_tank = Arc(source=fs.tank.outlet, destination=fs.outlet_valve.inlet)
    connect(m, elements)

    _guess(fs)
    supply = fs.inlet_valve.inlet
    supply.pressure.fix(SUPPLY)
    supply.temperature.fix(TEMPERATURE)
    for gas, (_, _, share) in GASES.items():
        supply.mole_frac_comp[:, gas].fix(share)
    fs.outlet_valve.outlet.pressure.fix(DISCHARGE)
    for valve in (fs.inlet_valve, fs.outlet_valve):
        valve.Cv.fix(0.045)
        valve.valve_opening.fix(0.5)
    fs.inlet_valve.valve_opening.unfix()
    fs.tank.heat_duty.fix(0)
    fs.tank.control_volume.volume.fix(VOLUME)
    fs.pi.setpoint.fix(SETPOINT)
    fs.pi.setpoint.setlb(1.5e5)
    fs.pi.setpoint.setub(4.5e5)
    fs.pi.mv_ref.fix(0.5)
    fs.pi.gain_p.fix(4e-6)
    fs.pi.gain_i.fix(4e-7)
    if derivative_gain:
        fs.pi.gain_d.fix(derivative_gain)
    volume = fs.tank.control_volume
    rates = [*volume.material_accumulation[0, :, :], *volume.energy_accumulation[0, :]]
    start_steady(m, [*rates, fs.pi.mv_integral_component_dot[0]])
    return m


def _guess(fs: BlockData) -> None:
    for unit in (fs.inlet_valve, fs.tank, fs.outlet_valve):
        for port in (unit.inlet, unit.outlet):
            port.flow_mol[:].set_value(10.0)
            port.pressure[:].set_value(SETPOINT)
    moles = SETPOINT * VOLUME / (8.314 * TEMPERATURE)
    for gas, (_, _, share) in GASES.items():
        fs.tank.control_volume.material_holdup[:, "Vap", gas].set_value(share * moles)


def _properties() -> dict[str, Any]:
    def component(mass: float, heat_capacity: float) -> dict[str, Any]:
        data = {
            "mw": (mass, units.kg / units.mol),
            "cp_mol_ig_comp_coeff": (heat_capacity, units.J / units.mol / units.K),
        }
        return {"type": Component, "enth_mol_ig_comp": Constant, "cp_mol_ig_comp": Constant, "parameter_data": data}

    return {
        "components": {gas: component(mass, heat_capacity) for gas, (mass, heat_capacity, _) in GASES.items()},
        "phases": {"Vap": {"type": VaporPhase, "equation_of_state": Ideal}},
        "base_units": {
            "time": units.s,
            "length": units.m,
            "mass": units.kg,
            "amount": units.mol,
            "temperature": units.K,
        },
        "state_definition": FTPx,
        "state_bounds": {
            "flow_mol": (0, 10, 1e3, units.mol / units.s),
            "temperature": (150, TEMPERATURE, 600, units.K),
            "pressure": (5e4, SETPOINT, 1e6, units.Pa),
        },
        "pressure_ref": (101325, units.Pa),
        "temperature_ref": (298.15, units.K),
        "include_enthalpy_of_formation": False,
    }
