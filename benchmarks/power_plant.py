"""IDAES's dynamic subcritical power plant: initialized, read, simulated through a load ramp, and controlled."""

import argparse
import contextlib
import logging
from time import perf_counter

from pyomo.common.tee import capture_output

import pyomo_nmpc as nmpc
from benchmarks.timing import machine

SAMPLE_TIME = 15  # s
DEMAND, POWER = "fs_main.turbine_master_ctrl.setpoint", "fs_main.fs_stc.power_output"
_SHOWN = {DEMAND: "demand {:.1f} MW", POWER: "power {:.1f} MW", "fs_main.main_steam_pressure": "steam {:.3f} MPa"}

# Each PI controller starts from the value that its output has at the steady state.
_LOOPS = {
    **{f"fs_stc.{name}_ctrl": f"fs_stc.{name}_valve.valve_opening" for name in ("fwh2", "fwh3", "fwh5", "fwh6")},
    **{f"fs_stc.{name}_ctrl": f"fs_stc.{name}_valve.valve_opening" for name in ("makeup", "spray")},
    "fs_stc.da_ctrl": "fs_stc.cond_valve.valve_opening",
    "drum_slave_ctrl": "fs_stc.bfp_turb_valve.valve_opening",
    "turbine_master_ctrl": "fs_stc.turb.throttle_valve[1].valve_opening",
    "boiler_master_ctrl": "fs_blr.aBoiler.flowrate_coal_raw",
}


@contextlib.contextmanager
def stage(name):
    start = perf_counter()
    yield
    print(f"{name}: {perf_counter() - start:.1f} s", flush=True)


def flowsheet():
    """At full load, with its own PI controllers."""
    logging.disable(logging.ERROR)  # copying logs each variable that has no value
    with nmpc.in_process_ipopt():
        from idaes.core.util.dyn_utils import copy_non_time_indexed_values, copy_values_at_time
        from idaes.models_extra.power_generation.flowsheets.subcritical_power_plant import subcritical_power_plant

        with stage("IDAES builds and initializes the steady plant"), capture_output(capture_fd=True):
            steady = subcritical_power_plant.get_model(dynamic=False)
        with stage("IDAES builds and initializes the dynamic plant"), capture_output(capture_fd=True):
            m = subcritical_power_plant.get_model(dynamic=True, time_set=[0, 60], nstep=2)
            fs = m.fs_main
            copy_non_time_indexed_values(fs, steady.fs_main, copy_fixed=True)
            for time in fs.time:
                copy_values_at_time(fs, steady.fs_main, time, 0.0, copy_fixed=True)
    logging.disable(logging.NOTSET)
    return m


def start_controllers(fs):
    for loop, output in _LOOPS.items():
        fs.find_component(loop).mv_ref[:].value = fs.find_component(output)[0].value
    fs.turbine_master_ctrl.setpoint[:].value = fs.fs_stc.power_output[0].value
    fs.boiler_master_ctrl.setpoint[:].value = fs.main_steam_pressure[0].value
    fs.drum_slave_ctrl.setpoint[:].value = fs.fs_stc.bfp.outlet.flow_mol[0].value
    spray = fs.fs_stc.spray_ctrl
    spray.negative_pv[:].value = -spray.setpoint[0].value
    # With derivative action the steam's temperature cannot jump, and a step in demand would need a negative spray.
    spray.gain_d.fix(0)


def read(m):
    start_controllers(m.fs_main)
    with stage("Reading"):
        system = nmpc.System(m, inputs=[DEMAND])
    print(
        f"{len(system.states)} states, {len(system.algebraics)} algebraics, {len(system.outputs)} outputs", flush=True
    )
    return system


def show(time, values):
    print(f"{time:4d} s: " + ", ".join(text.format(values[name]) for name, text in _SHOWN.items()), flush=True)


def ramp(system, samples):
    """IDAES's own ramp: 5 % of the full load in a minute."""
    with stage(f"Simulating {samples * SAMPLE_TIME} s of the ramp"):
        plant = nmpc.Simulator(system, sample_time=SAMPLE_TIME, tolerance=1e-6)
        for time in range(SAMPLE_TIME, (samples + 1) * SAMPLE_TIME, SAMPLE_TIME):
            show(time, plant.step([system.nominal[DEMAND] * (1 - 0.05 * time / 60)]))


def control(system, samples):
    """Real-time iterations move the demand of the plant's own controllers, to deliver 5 % less power."""
    cost = nmpc.Tracking(setpoints={POWER: 0.95 * system.nominal[POWER]}, move_weights={DEMAND: 0.1})
    limit = nmpc.RateLimit(DEMAND, max_move=8)
    with stage("Building the controller"):
        controller = nmpc.Controller(
            system,
            sample_time=SAMPLE_TIME,
            horizon=5,
            cost=cost,
            constraints=[limit],
            strategy=nmpc.RealTimeIteration(),
        )
    plant = nmpc.Simulator(system, sample_time=SAMPLE_TIME, tolerance=1e-6)
    for sample in range(samples):
        with stage("Move"):
            move = controller.step(plant.state)
        print(f"It is {move.status}.")
        with stage("Simulating it"):
            show((sample + 1) * SAMPLE_TIME, plant.step(move.u))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=8)
    samples = parser.parse_args().samples
    print(machine())
    system = read(flowsheet())
    ramp(system, samples)
    control(system, samples)


if __name__ == "__main__":
    main()
