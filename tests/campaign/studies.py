"""A study whose runs are known in closed form, and that fails on demand."""

import ctypes
import faulthandler
import os
import time

import pyomo.environ as pyo

import pyomo_nmpc as nmpc
from tests.plants import skeleton


def study(setpoint: float = 1.0, noise: float = 0.0, trouble: str = "") -> nmpc.Study:
    """dx/dt = u + leak. The controller knows of no leak and brings u to its setpoint, so x = (setpoint + leak) t."""
    if trouble == "error":
        raise ValueError("=no such tuning")
    if trouble == "hang in building":
        time.sleep(3600)
    m = skeleton(x0=0.0)
    m.leak = pyo.Param(initialize=0.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.leak + int(trouble == "runaway") * m.x[t] ** 2)
    system = nmpc.System(m, inputs=[m.u], parameters=[m.leak])
    cost = nmpc.Tracking(setpoints={"u": setpoint})
    controller = nmpc.Controller(system, sample_time=1, horizon=1, cost=cost, strategy=nmpc.RealTimeIteration())
    scenario = nmpc.Scenario(process_noise={"x": noise})
    loop = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller, scenario=scenario)

    def metrics(run):
        if trouble == "crash":
            os._exit(3)
        if trouble == "sleep unseen":
            faulthandler.cancel_dump_traceback_later()
        if trouble.startswith("sleep"):
            time.sleep(3600)
        if trouble == "hang in C":  # it keeps the interpreter's lock, and takes no signal
            ctypes.PyDLL(None).pause()
        return {"end": run.frame["x"].iloc[-1]}

    return nmpc.Study(loop, steps=4, uncertainty={"leak": (-0.5, 0.5)}, metrics=metrics)
