"""A study with names that no Western code page has."""

import os
import threading
import time
from pathlib import Path

import pyomo.environ as pyo

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.plants import skeleton


def study(sample_time: float = 1.0) -> nmpc.Study:
    """τ dx/dt = u - x."""
    m = skeleton(x0=0.0)
    m.t.doc = "time, s"
    m.x.doc = "température Δ, °C"
    m.τ = pyo.Param(initialize=4.0, mutable=True)
    m.θ = pyo.Var(m.t, initialize=0.0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.τ * m.dx[t] == m.u[t] - m.x[t])
    m.double = pyo.Constraint(m.t, rule=lambda m, t: m.θ[t] == 2 * m.x[t])
    system = nmpc.System(m, inputs=[m.u], parameters=[m.τ])
    cost = nmpc.Tracking(setpoints={"θ": 2.0}, move_weights={"u": 0.1})
    strategy = nmpc.RealTimeIteration()
    controller = nmpc.Controller(system, sample_time=sample_time, horizon=5, cost=cost, strategy=strategy)
    estimator = EKF(system, sample_time=sample_time, measurements={"x": 0.01}, process_noise={"x": 0.01})
    plant = nmpc.Simulator(system, sample_time=sample_time)
    if folder := os.environ.get("ANNOUNCE_IN"):
        threading.Thread(target=announce, args=(plant, folder), daemon=True).start()
    return nmpc.Study(nmpc.ClosedLoop(plant, controller, estimator), steps=5, uncertainty={"τ": (3.0, 5.0)})


def announce(plant, folder):
    """For a test that waits until a run is under way: a file with the number of its process."""
    while plant.time < 3 * plant.sample_time:
        time.sleep(0.1)
    Path(folder, f"{os.getpid()}.running").touch()
