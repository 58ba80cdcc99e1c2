"""IDAES's units on its Helmholtz and cubic equations of state, with none of its binaries."""

import copy
import io
import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from CoolProp.CoolProp import PropsSI
from idaes.core import FlowsheetBlock
from idaes.models.properties.general_helmholtz import (
    AmountBasis,
    HelmholtzParameterBlock,
    StateVars,
    helmholtz_available,
)
from idaes.models.unit_models import Compressor, Heater
from scipy.integrate import solve_ivp

import pyomo_nmpc as nmpc
from case_studies.real_fluids import boiler as boiler_study
from case_studies.real_fluids import flash as flash_study
from flowsheets import boiler, flash_drum
from mhe import EKF

OUT = "fs.pot.control_volume.properties_out"
HEAT, ENTHALPY, QUALITY, KELVIN = (
    "fs.pot.control_volume.heat",
    f"{OUT}.enth_mass",
    f"{OUT}.vapor_frac",
    f"{OUT}.temperature",
)
FEED, PASCAL, VOLUME = 7e5, 1e6, 0.02  # J/kg, 63 kJ/kg below boiling; Pa; m3


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "idaes")


def pot(*, dynamic=True, state_vars=StateVars.PH, elements=None):
    """1 kg/s of water flow through it at constant pressure, so its index is 2."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=dynamic, **({"time_set": [0, 40], "time_units": pyo.units.s} if dynamic else {}))
    with nmpc.in_process_ipopt():
        m.fs.water = HelmholtzParameterBlock(pure_component="h2o", amount_basis=AmountBasis.MASS, state_vars=state_vars)
        m.fs.pot = unit = Heater(property_package=m.fs.water, has_holdup=dynamic)
    if elements:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=2)
    feed = {"flow_mass": 1, "pressure": PASCAL, "enth_mass": FEED, "vapor_frac": 0}
    names = {"temperature": "T", "entr_mass": "S", "energy_internal_mass": "U"}
    feed |= {name: PropsSI(key, "H", FEED, "P", PASCAL, "Water") for name, key in names.items()}
    for name, variable in unit.inlet.vars.items():
        variable.fix(feed[name])
        unit.outlet.vars[name][:].set_value(feed[name])
        unit.outlet.vars[name][:].setub(None)  # IDAES's highest entropy is below that of steam
    unit.heat_duty.fix(0)
    if dynamic:
        unit.control_volume.volume.fix(VOLUME)
        unit.outlet.enth_mass[0].fix()
    return m


@pytest.fixture(scope="module")
def system():
    return nmpc.System(pot(), inputs=[HEAT], states=[ENTHALPY])


@pytest.mark.parametrize("state_vars", StateVars)
@pytest.mark.parametrize("heat", [3e4, 1e6, 2.4e6], ids=["liquid", "wet", "vapour"])
def test_a_heater_is_solved_and_reported_afterwards(state_vars, heat):
    m = pot(dynamic=False, state_vars=state_vars)
    m.fs.pot.heat_duty.fix(heat)
    pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt").solve(m))
    assert not helmholtz_available()
    out = m.clone().fs.pot.control_volume.properties_out[0]
    expected = PropsSI(["T", "D"], "H", FEED + heat, "P", PASCAL, "Water")
    assert [pyo.value(out.temperature), pyo.value(out.dens_mass)] == pytest.approx(expected, rel=1e-6)
    m.fs.pot.report(ostream=(text := io.StringIO()))
    assert "Vapor Fraction" in text.getvalue()


def boiling(heat, start, times):
    """rho V dh/dt = F (h_in - h) + Q, whatever flows out."""

    def rate(_time, h):
        return (FEED - h + heat) / (VOLUME * PropsSI("D", "H", h[0], "P", PASCAL, "Water"))

    return solve_ivp(rate, [0, times[-1]], [start], t_eval=times, rtol=1e-10, method="LSODA").y[0]


def test_a_simulation_crosses_the_saturation_line_both_ways(system):
    plant, times = nmpc.Simulator(system, sample_time=5), np.arange(5, 31, 5)
    up = [plant.step([1.2e5]) for _ in times]
    assert [values[ENTHALPY] for values in up] == pytest.approx(boiling(1.2e5, FEED, times), rel=1e-6)
    assert up[0][QUALITY] == 0 and up[-1][QUALITY] > 0.02
    down = [plant.step([5e4]) for _ in times]
    assert [values[ENTHALPY] for values in down] == pytest.approx(boiling(5e4, up[-1][ENTHALPY], times), rel=1e-6)
    assert down[-1][QUALITY] == 0


def test_a_horizon_crosses_the_saturation_line(strategy, system):
    cost = nmpc.Tracking(setpoints={ENTHALPY: 8.2e5}, weights={ENTHALPY: 1e-8}, move_weights={HEAT: 1e-8})
    limit = nmpc.Bound(HEAT, lower=0, upper=2e5)
    controller = nmpc.Controller(system, sample_time=4, horizon=6, cost=cost, constraints=[limit], strategy=strategy)
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=4), controller).run(12).frame
    assert set(frame["status"]) == {"ok"}
    assert frame[QUALITY].iloc[0] == 0 and frame[ENTHALPY].iloc[-1] == pytest.approx(8.2e5, rel=2e-3)


def test_a_checkpoint_a_pickle_and_a_copy_make_the_same_move(system, tmp_path):
    cost = nmpc.Tracking(setpoints={KELVIN: 445}, move_weights={HEAT: 1e-8})
    controller = nmpc.Controller(system, sample_time=4, horizon=4, cost=cost, strategy=nmpc.RealTimeIteration())
    controller.save(tmp_path / "saved")
    twins = nmpc.load(tmp_path / "saved"), pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller)
    move = controller.step([FEED])
    assert move.ok and move.u[0] > 1e4
    assert [twin.step([FEED]).u[0] for twin in twins] == pytest.approx([move.u[0]] * 3, rel=1e-9)
    assert twins[0].system.nominal.to_numpy() == pytest.approx(system.nominal.to_numpy(), rel=1e-12, nan_ok=True)


def test_a_thermometer_tells_the_enthalpy(system):
    estimator = EKF(system, sample_time=1, measurements={KELVIN: 1e-3}, initial_std={ENTHALPY: 1e4})
    kelvin = PropsSI("T", "H", FEED + 2e3, "P", PASCAL, "Water")
    assert estimator.step({KELVIN: kelvin}).state[ENTHALPY] == pytest.approx(FEED + 2e3, abs=2)


def test_optimize_finds_the_heat_that_reaches_a_temperature():
    m = pot(elements=4)
    end = m.fs.pot.control_volume.properties_out[40]
    m.cost = pyo.Objective(expr=(end.temperature - 448) ** 2 + sum((q / 1e6) ** 2 for q in m.fs.pot.heat_duty.values()))
    nmpc.optimize(m, inputs=[m.fs.pot.heat_duty])
    assert PropsSI("T", "H", end.enth_mass.value, "P", PASCAL, "Water") == pytest.approx(448, abs=0.01)


def test_outside_of_the_range_the_variable_is_named(system):
    m = pot()
    out, named = m.fs.pot.control_volume.properties_out[0], r"properties_out(\[0.0\])?.enth_mass'? = "
    out.enth_mass.set_value(2e7, skip_validation=True)
    with pytest.raises(nmpc.DataError, match=f"{named}2e.07.*20000 kJ/kg and 1000 kPa.*range of h2o, 235 to 1300 K"):
        pyo.value(out.temperature)
    with pytest.raises(nmpc.ModelError, match=f"h2o is outside of its range at .*{named}2e.07"):
        nmpc.System(m, inputs=[HEAT], states=[ENTHALPY])
    with pytest.raises(nmpc.SolveError, match=f"h2o is outside of its range at .*{named}2e.07"):
        nmpc.Simulator(system, sample_time=1, state=[2e7]).step()
    with pytest.raises(nmpc.SolveError, match=f"h2o is outside of its range at .*{named}"):
        nmpc.Simulator(system, sample_time=100, state=[3e6]).step([1e7])
    steady = pot(dynamic=False, state_vars=StateVars.TPX)
    steady.fs.pot.inlet.temperature[0].set_value(5000, skip_validation=True)
    with pytest.raises(nmpc.ModelError, match="temperature' = 5000.*outside of the range of h2o"):
        pyo.SolverFactory("nmpc.ipopt").solve(steady)


def test_a_taylor_series_is_refused(system):
    options = {
        "cost": nmpc.Tracking(setpoints={KELVIN: 445}),
        "transcription": nmpc.MultipleShooting(integrator=nmpc.Taylor()),
    }
    with pytest.raises(nmpc.ModelError, match="only 3 derivatives"):
        nmpc.Controller(system, sample_time=1, horizon=2, **options)


STEPS = {
    "boiler": (boiler, "fs.valve.valve_opening", [boiler_study.LEVEL, boiler_study.PRESSURE], 14),
    "flash": (flash_drum, flash_study.VAPOUR, list(flash_study.SENSORS), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("plant", STEPS)
def test_a_step_response_is_that_of_the_flowsheet_solved_whole(plant):
    module, given, outputs, states = STEPS[plant]
    system, m = nmpc.System(module.build(), inputs=[given]), module.build(horizon=6, elements=6)
    assert len(system.states) == states
    opening = 1.1 * system.nominal[given]
    for data in list(m.find_component(given).values())[1:]:
        data.value = opening
    pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt").solve(m))
    simulator = nmpc.Simulator(system, sample_time=2)
    response = np.array([simulator.step([opening])[outputs] - system.nominal[outputs] for _ in range(3)])
    members = [pyo.Reference(pyo.ComponentUID(system._remarks.slices[name]).find_component_on(m)) for name in outputs]
    whole = np.array([[own[t].value - own[0].value for own in members] for t in (2, 4, 6)])
    np.testing.assert_allclose(response, whole, rtol=2e-3)
    assert plant != "boiler" or response[-1, 0] > 0.01  # the level swells, though more steam leaves


@pytest.mark.slow
def test_the_boiler_is_held_better_than_by_tuned_pi_control():
    frames = [boiler_study.study(control).loop.run(boiler_study.STEPS).frame for control in ("nmpc", "pi")]
    assert {*frames[0]["status"], *frames[0]["estimator_status"]} == {"ok"}
    assert boiler_study.outcome(frames[0])["cost"] < boiler_study.outcome(frames[1])["cost"]
    late = frames[0].iloc[-5:].mean(numeric_only=True)
    assert late[boiler_study.LEVEL] == pytest.approx(0.9, abs=0.005)
    assert late[boiler_study.PRESSURE] == pytest.approx(11e6, abs=2e4)
    assert late[f"{boiler_study.EFFICIENCY}.estimate"] == pytest.approx(0.96, abs=0.005)


@pytest.mark.slow
def test_the_flash_drum_keeps_its_purity():
    study = flash_study.study()
    frame = study.loop.run(study.steps).frame
    assert {*frame["status"], *frame["estimator_status"]} == {"ok"}
    late = frame.iloc[-10:].mean(numeric_only=True)
    assert late[flash_study.PURITY] == pytest.approx(frame[flash_study.PURITY][0], abs=1e-3)
    assert late[f"{flash_study.FEED_BENZENE}.estimate"] == pytest.approx(0.47, abs=0.005)


def test_a_model_is_read_alike_where_the_binaries_are_installed(system, tmp_path, monkeypatch):
    """The stand-in for the binary is a file that cannot be loaded, so none of these numbers can have come from it."""
    (library := tmp_path / "general_helmholtz_external.so").touch()
    m = pot()
    functions = list(m.component_objects(pyo.ExternalFunction))
    assert len(functions) > 10
    for function in functions:
        monkeypatch.setattr(function, "_library", str(library))
    with pytest.raises(OSError, match="general_helmholtz_external"):
        pyo.value(m.fs.pot.control_volume.properties_out[0].temperature)
    other = nmpc.System(m, inputs=[HEAT], states=[ENTHALPY])
    ends = [nmpc.Simulator(own, sample_time=30).step([1.2e5]) for own in (system, other)]
    assert ends[1][QUALITY] > 0.02
    assert ends[1].to_numpy() == pytest.approx(ends[0].to_numpy(), rel=1e-12, nan_ok=True)


def test_a_compressor_on_a_refrigerant():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    with nmpc.in_process_ipopt():
        m.fs.fluid = HelmholtzParameterBlock(pure_component="r134a", amount_basis=AmountBasis.MASS)
        m.fs.unit = unit = Compressor(property_package=m.fs.fluid)
        feed = m.fs.fluid.htpx(T=280 * pyo.units.K, p=2e5 * pyo.units.Pa)
        for name, value in {"flow_mass": 1, "pressure": 2e5, "enth_mass": feed}.items():
            unit.inlet.vars[name].fix(value)
        unit.ratioP.fix(5), unit.efficiency_isentropic.fix(0.75)
        unit.initialize()
    entropy, enthalpy = PropsSI(["S", "H"], "T", 280, "P", 2e5, "R134a")
    ideal = PropsSI("H", "S", entropy, "P", 1e6, "R134a") - enthalpy
    assert unit.work_mechanical[0].value == pytest.approx(ideal / 0.75, rel=1e-6)
