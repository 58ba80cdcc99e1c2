import copy
import functools
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock, MaterialBalanceType
from idaes.core.initialization import BlockTriangularizationInitializer, InitializationStatus
from idaes.core.solvers import get_solver
from idaes.core.util import scaling
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.initialization import initialize_by_time_element
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.unit_models import PFR, Flash, Heater
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import differentiate

import pyomo_nmpc as nmpc
from case_studies import idaes_cstr, idaes_tank, idaes_train
from flowsheets import gas_tank, saponification
from tests.plants import printed

BASE, FLOW = "fs.mixer.base.flow_vol", "fs.outlet_valve.outlet.flow_mol"
PLANTS = {  # builder, input, output, states, index
    "cstr": (saponification.build, BASE, "fs.cstr.outlet.conc_mol_comp[NaOH]", 5, 2),
    "train": (saponification.build_train, BASE, "fs.cstr3.outlet.conc_mol_comp[NaOH]", 15, 2),
    "pi": (gas_tank.build, "fs.pi.setpoint", FLOW, 4, 1),
    "pid": (functools.partial(gas_tank.build, derivative_gain=2e-6), "fs.pi.setpoint", FLOW, 4, 2),
}


def timed(m, name):
    """The members over time of "unit.port.variable[index]"."""
    path, _, index = name.rstrip("]").partition("[")
    return [m.find_component(path)[(t, index) if index else t] for t in m.fs.time]


def worst_residual(m):
    """By Pyomo itself, each over the largest term of its equation, where a variable counts as 1 at least."""
    worst = 0.0
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        variables = list(identify_variables(constraint.body))
        slopes = differentiate(constraint.body, wrt_list=variables)
        size = max(abs(slope * var.value) for slope, var in zip(slopes, variables, strict=True))
        worst = max(worst, abs(constraint.body() - constraint.ub) / max(size, 1.0))
    return worst


@pytest.mark.parametrize("plant", PLANTS)
def test_a_step_response_is_that_of_the_model_solved_whole(plant):
    build, given, output, states, index = PLANTS[plant]
    system = nmpc.System(build(), inputs=[given])
    assert len(system.states) == states
    assert system.report().startswith(f"A DAE of index {index}")
    assert np.abs(system.linearize().rates).max() < 1e-6
    m = build(horizon=4, elements=8)
    for data in timed(m, given)[1:]:
        data.value *= 1.1
    if plant == "pid":  # one equation too many at the first point, and one too few
        m.fs.pi.derivative_term[0].fix()
    pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt").solve(m))
    whole = np.array([data.value for data in timed(m, output)])[::6]
    simulator, name = nmpc.Simulator(system, sample_time=1), system._vocabulary.name(output, "")
    response = np.array([simulator.step([timed(m, given)[-1].value])[name] for _ in range(4)])
    np.testing.assert_allclose(response - whole[0], whole[1:] - whole[0], rtol=2e-4)
    assert abs(response[-1] / whole[0] - 1) > 1e-3


@pytest.mark.parametrize("plant", PLANTS)
def test_a_written_prediction_solves_the_flowsheet(plant):
    build, given, output, _, _ = PLANTS[plant]
    m = build(horizon=3, elements=3)
    before = printed(m) if plant == "cstr" else None
    system, start, held = nmpc.System(m, inputs=[given]), timed(m, output)[0].value, timed(m, given)[0].value
    cost = nmpc.Tracking(
        setpoints={output: 1.1 * start}, weights={output: start**-2}, move_weights={given: 0.01 / held**2}
    )
    move = nmpc.Controller(system, sample_time=1, horizon=3, cost=cost).step(system.nominal)
    assert before is None or printed(m) == before
    move.write_to(m)
    assert timed(m, given)[1].value == move.u[0] != pytest.approx(held, rel=0.01)
    assert worst_residual(m) < 1e-6
    other = build(horizon=3, elements=3)
    DynamicModelInterface(other, other.fs.time).load_data(move.to_time_series())
    assert [v.value for v in timed(other, output)] == [v.value for v in timed(m, output)]


def test_a_run_is_written_into_the_flowsheet():
    study, m = idaes_tank.study(), gas_tank.build(horizon=30, elements=15)
    run = study.loop.run(16)
    nmpc.System(m, inputs=["fs.pi.setpoint"]).write_to(m, run.frame)
    recorded = run.frame["fs.outlet_valve.control_volume.properties_out.flow_mol"]
    assert [v.value for v in timed(m, FLOW)][::3] == pytest.approx(recorded.tolist(), rel=1e-8)
    assert m.fs.pi.setpoint[22].value == run.frame["fs.pi.setpoint"][10]
    assert worst_residual(m) < 0.05  # only the discretization equations are off


def test_ports_arcs_and_references_are_names_and_units_are_labels():
    m = saponification.build()
    system = nmpc.System(m, inputs=[m.fs.cstr.heat_duty], disturbances=[m.fs.mixer.ester])
    assert len(system.disturbances) == 8
    for key in ("fs.to_cstr.temperature", "fs.mixer.outlet.temperature[*]", m.fs.mixer.outlet.temperature):
        assert system._vocabulary.name(key, "") == "fs.mixer.mixed_state.temperature"
    assert len(system._vocabulary.names(m.fs.to_cstr, "")) == 8
    docs = system._remarks.docs
    assert (docs["time"], docs["fs.mixer.mixed_state.flow_vol"][-4:], docs[system.inputs[0]][-1]) == (
        "time, s",
        "m³/s",
        "W",
    )


def test_the_volume_of_a_full_tank_is_moved_by_its_rate():
    m = saponification.build()
    system = nmpc.System(m, inputs=[m.fs.cstr.volume])
    volume, outflow = "fs.cstr.control_volume.volume", "fs.cstr.control_volume.properties_out.flow_vol"
    assert system.inputs == (f"{volume}.rate",)
    before = system.nominal
    after = nmpc.Simulator(system, sample_time=2).step([0.1 * before[outflow]])
    assert after[volume] == pytest.approx(before[volume] + 0.2 * before[outflow])
    assert after[outflow] == pytest.approx(0.9 * before[outflow])


def test_a_boiling_drum_whose_pressure_and_level_are_held_is_refused():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 100], time_units=pyo.units.s)
    m.fs.mixture = GenericParameterBlock(**configuration)
    options = {"has_phase_equilibrium": True, "material_balance_type": MaterialBalanceType.componentTotal}
    m.fs.drum = drum = Heater(property_package=m.fs.mixture, has_holdup=True, **options)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    drum.inlet.flow_mol.fix(1), drum.inlet.temperature.fix(368), drum.inlet.pressure.fix(101325)
    drum.inlet.mole_frac_comp.fix(0.5), drum.heat_duty.fix(0)
    drum.control_volume.volume.fix(1), drum.control_volume.phase_fraction[:, "Liq"].fix(0.005)
    m.fs.fix_initial_conditions("steady-state")
    with nmpc.in_process_ipopt():
        drum.initialize()
    with pytest.raises(nmpc.ModelError, match="numerically singular"):
        nmpc.System(m, inputs=[drum.heat_duty])


def test_idaes_scaling_factors_are_taken_and_change_no_result():
    m = saponification.build(elements=2)
    plain = nmpc.System(m, inputs=[BASE])
    for state in m.fs.cstr.control_volume.properties_out.values():
        scaling.set_scaling_factor(state.flow_vol, 128)
    scaling.calculate_scaling_factors(m)
    scaled = nmpc.System(m, inputs=[BASE])
    assert scaled._dae.scale[scaled._dae.position["fs.cstr.control_volume.properties_out.flow_vol"]] == 1 / 128
    ends = [nmpc.Simulator(system, sample_time=10).step([6e-4]) for system in (plain, scaled)]
    np.testing.assert_allclose(*ends, rtol=1e-6, atol=1e-8)


def test_idaes_initializes_without_binaries_and_the_registry_is_restored():
    registry = {name: pyo.SolverFactory.get_class(name) for name in pyo.SolverFactory}
    m = saponification.build()
    mixed = m.fs.mixer.outlet.conc_mol_comp[20, "NaOH"]
    with pytest.raises(KeyboardInterrupt), nmpc.in_process_ipopt():
        for initialize in (
            lambda unit: unit.initialize(),
            lambda unit: unit.default_initializer().initialize(unit),
            lambda unit: BlockTriangularizationInitializer().initialize(unit),
        ):
            mixed.value = 1
            assert initialize(m.fs.mixer) in (None, InitializationStatus.Ok)
            assert mixed.value == pytest.approx(50)
        solver = get_solver("ipopt_v2", solver_options={"tol": 1e-9}, writer_config={"scale_model": False})
        assert (solver.options["tol"], solver.config.writer_config["scale_model"]) == (1e-9, False)
        raise KeyboardInterrupt
    assert {name: pyo.SolverFactory.get_class(name) for name in pyo.SolverFactory} == registry


def test_idaes_steps_through_time_with_the_plugin():
    m = saponification.build(horizon=4, elements=2)
    for data in timed(m, BASE)[1:]:
        data.value = 6e-4
    m.fs.cstr.outlet.flow_vol[0].fix()  # at index 2, the first point does not determine it
    with nmpc.in_process_ipopt():
        initialize_by_time_element(m.fs, m.fs.time, solver=get_solver(), ignore_dof=True)
    assert m.fs.cstr.outlet.flow_vol[4].value == pytest.approx(1.1e-3)
    assert worst_residual(m) < 1e-6


def test_a_plug_flow_reactor_that_was_never_initialized_starts_at_its_steady_state():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 10], time_units=pyo.units.s)
    fs.water = SaponificationParameterBlock()
    fs.kinetics = SaponificationReactionParameterBlock(property_package=fs.water)
    fs.tube = tube = PFR(property_package=fs.water, reaction_package=fs.kinetics, has_holdup=True, finite_elements=5)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=fs.time, nfe=2)
    for name, value in {"H2O": 55388, "NaOH": 50, "EthylAcetate": 50, "SodiumAcetate": 0, "Ethanol": 0}.items():
        tube.inlet.conc_mol_comp[:, name].fix(value)
    tube.inlet.flow_vol.fix(1e-3), tube.inlet.temperature.fix(303.15), tube.inlet.pressure.fix(1e5)
    tube.length.fix(1), tube.area.fix(0.02), fs.fix_initial_conditions()
    system = nmpc.System(m, inputs=[tube.inlet.flow_vol])
    left, rate = 50, 4 * 3.132e6 * np.exp(-43000 / (8.314462618 * 303.15))
    for _ in range(5):  # a cell of 4 s
        left = (np.sqrt(1 + 4 * rate * left) - 1) / (2 * rate)
    assert len(system.states) == 25
    assert system.nominal["fs.tube.control_volume.properties[1.0].conc_mol_comp[NaOH]"] == pytest.approx(left)


def test_the_gas_is_ideal_and_has_its_heat_capacity():
    """Property packages are checked before use: IDAES's BT_ideal has its liquid heat capacities 1000 times too low."""
    m = gas_tank.build()
    volume = m.fs.tank.control_volume
    assert sum(volume.material_holdup[0, "Vap", :].value) == pytest.approx(3e5 * 2 / (8.314462 * 300))
    assert pyo.value(volume.properties_out[0].cp_mol) == pytest.approx(0.8 * 29.12 + 0.2 * 37.13)


def two_phase_heater():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 1], time_units=pyo.units.s)
    m.fs.mixture = GenericParameterBlock(**copy.deepcopy(configuration))
    m.fs.heater = heater = Heater(property_package=m.fs.mixture, has_holdup=True, has_phase_equilibrium=True)
    heater.inlet.flow_mol.fix(1), heater.inlet.temperature.fix(368), heater.inlet.pressure.fix(101325)
    heater.inlet.mole_frac_comp.fix(0.5), heater.heat_duty.fix(0), heater.control_volume.volume.fix(1)
    volume = heater.control_volume
    m.fs.mixed = pyo.Constraint(  # the outlet has the phases in the tank's proportion
        m.fs.time,
        rule=lambda _, t: (
            sum(volume.material_holdup[t, "Vap", :])
            == volume.properties_out[t].phase_frac["Vap"] * sum(volume.material_holdup[t, :, :])
        ),
    )
    with nmpc.in_process_ipopt():
        heater.control_volume.initialize(hold_state=False)
    return m


def test_a_two_phase_holdup_at_fixed_pressure_is_refused():
    m = two_phase_heater()
    with pytest.raises(nmpc.ModelError, match="numerically singular: .*fs.heater"):
        nmpc.System(m, inputs=[m.fs.heater.heat_duty])
    with pytest.raises((ValueError, ConfigurationError), match="has_holdup"):
        m.fs.flash = Flash(property_package=m.fs.mixture, has_holdup=True)


def test_the_cstr_of_pyomo_contrib_mpc():
    from pyomo.contrib.mpc.examples.cstr.model import create_instance

    m = create_instance()
    before = printed(m)
    system = nmpc.System(m, inputs=[m.flow_in])
    cost = nmpc.Tracking(setpoints={m.conc[:, "B"]: 2.0}, move_weights={"flow_in": 0.01})
    controller = nmpc.Controller(system, sample_time=0.5, horizon=10, cost=cost)
    end = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), controller).run(25).frame.iloc[-1]
    assert end[["conc[B]", "flow_in"]].tolist() == pytest.approx([2, 5 / 1.99 - 1], rel=1e-4)
    assert printed(m) == before


@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")  # it imports tests of IDAES
def test_the_cstr_of_caprese():
    from idaes.apps.caprese.examples.cstr_model import make_model

    m = make_model(horizon=1, ntfe=2, ntcp=2, bounds=True)
    before = printed(m)
    system = nmpc.System(m, inputs=[m.fs.mixer.S_inlet.flow_vol, m.fs.mixer.E_inlet.flow_vol])
    target = nmpc.Simulator(system, sample_time=20).step([2.5, 0.15])
    tracked = [f"fs.cstr.control_volume.material_holdup[aq,{name}]" for name in "PS"]
    cost = nmpc.Tracking(setpoints=target[tracked], move_weights=[1e-3, 1e-3])
    controller = nmpc.Controller(
        system, sample_time=0.5, horizon=6, cost=cost, transcription=nmpc.Collocation(elements=2)
    )
    run = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), controller).run(14)
    assert run.summary["failed_moves"] == 0
    assert run.frame.iloc[-1][tracked].tolist() == pytest.approx(target[tracked].tolist(), rel=1e-4)
    assert printed(m) == before


def test_idaes_is_imported_only_when_it_is_used():
    code = "import sys, pyomo_nmpc.cli, flowsheets, case_studies.idaes_cstr; sys.exit('idaes' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def finished(study):
    run = study.loop.run(study.steps)
    assert run.summary["failed_moves"] == run.summary["failed_estimates"] == 0
    return run.frame


@pytest.mark.parametrize("estimator", ["mhe", "ekf"])
def test_the_cstr_study_holds_the_ester_that_it_does_not_measure(estimator):
    late = finished(idaes_cstr.study(estimator=estimator))[-15:].mean(numeric_only=True)
    outlet, feed = "fs.cstr.control_volume.properties_out", "fs.mixer.ester_state"
    assert late[[f"{outlet}.conc_mol_comp[EthylAcetate]", f"{outlet}.temperature"]].tolist() == pytest.approx(
        [3, 305], abs=0.05
    )
    assert late[f"{feed}.conc_mol_comp[EthylAcetate].estimate"] == pytest.approx(110, abs=0.5)
    assert late[f"{feed}.temperature.estimate"] == pytest.approx(298.15, abs=0.2)


def test_the_train_study_works_against_its_temperature_limit():
    frame = finished(idaes_train.study())
    hottest = frame["fs.cstr2.control_volume.properties_out.temperature"]
    assert (hottest.max(), hottest.iloc[-1]) == pytest.approx((315, 315), abs=0.01)
    assert frame["fs.cstr3.control_volume.properties_out.conc_mol_comp[EthylAcetate]"][5:].between(0.29, 0.34).all()


def test_the_tank_study_delivers_each_flow():
    frame = finished(idaes_tank.study()).set_index("time")
    flow = frame["fs.outlet_valve.control_volume.properties_out.flow_mol"]
    assert flow[[78, 138, 198]].tolist() == pytest.approx([11, 11, 9], abs=0.005)
    assert frame["fs.inlet_valve.valve_opening"].between(0.1 - 1e-3, 0.9 + 1e-3).all()
