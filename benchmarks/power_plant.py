"""IDAES's dynamic subcritical power plant: initialized, read, simulated through a load ramp, and controlled."""

import contextlib
import io
import logging
from time import perf_counter

import pyomo_nmpc as nmpc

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
    """At full load, with its own PI controllers. IDAES's `main_dynamic` starts it in the same way."""
    logging.disable(logging.ERROR)  # copying logs each variable that has no value
    with nmpc.in_process_ipopt():
        from idaes.core.util.dyn_utils import copy_non_time_indexed_values, copy_values_at_time
        from idaes.models_extra.power_generation.flowsheets.subcritical_power_plant import subcritical_power_plant

        with stage("IDAES builds and initializes the steady plant"), contextlib.redirect_stdout(io.StringIO()):
            steady = subcritical_power_plant.get_model(dynamic=False)
        with stage("IDAES builds and initializes the dynamic plant"), contextlib.redirect_stdout(io.StringIO()):
            m = subcritical_power_plant.get_model(dynamic=True, time_set=[0, 60], nstep=2)
            fs = m.fs_main
            copy_non_time_indexed_values(fs, steady.fs_main, copy_fixed=True)
            for time in fs.time:
                copy_values_at_time(fs, steady.fs_main, time, 0.0, copy_fixed=True)
        for loop, output in _LOOPS.items():
            fs.find_component(loop).mv_ref.value = fs.find_component(output)[0].value
        fs.turbine_master_ctrl.setpoint[:].value = fs.fs_stc.power_output[0].value
        fs.boiler_master_ctrl.setpoint[:].value = fs.main_steam_pressure[0].value
    return m
