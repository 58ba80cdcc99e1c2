"""Threads that share a System get the results of a serial run."""

import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import mhe
import pyomo_nmpc as nmpc
from flowsheets import cstr
from pyomo_nmpc.solvers.symbolic.functions import Buffered


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def test_a_function_gives_each_thread_its_own_values():
    x = ca.SX.sym("x", 50)
    double = Buffered(ca.Function("double", [x], [2 * x]))
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda k: all((double(np.full(50, k))[0] == 2 * k).all() for _ in range(3000)), range(4)))


def reactor():
    m = cstr.build()
    return nmpc.System(m, inputs=[m.flow, m.QK], disturbances=[m.T0])


def simulate(system, k):
    plant = nmpc.Simulator(system, sample_time=20, state={"T0": system.nominal["T0"] + k})
    return [plant.step().to_numpy() for _ in range(3)]


def analyse(system, k):
    point = system.steady_state({"cB": 0.9 + 0.01 * k, "QK": -1000})
    return [*point, *np.ravel(system.linearize(point).A)]


def control(**options):
    def job(system, k):
        cost = nmpc.Tracking(setpoints={"cB": 0.9 + 0.01 * k}, move_weights={"flow": 1e-2, "QK": 1e-7})
        controller = nmpc.Controller(system, sample_time=20, horizon=3, cost=cost, **options)
        return [controller.step(system.nominal).prediction.to_numpy() for _ in range(2)]

    return job


def estimate(kind, **options):
    def job(system, k):
        noise = {"measurements": {"cB": 0.01}, "process_noise": dict.fromkeys(system.states, 0.01)}
        estimator, readings = kind(system, sample_time=20, **noise, **options), {"cB": system.nominal["cB"] + 0.002 * k}
        return [estimator.step(readings, {"flow": 14} if i else None).values.to_numpy() for i in range(3)]

    return job


JOBS = [
    simulate,
    analyse,
    control(),
    control(strategy=nmpc.RealTimeIteration()),
    control(strategy=nmpc.SQP(), transcription=nmpc.MultipleShooting(integrator=nmpc.BDF(), threads=2)),
    control(strategy=nmpc.AdvancedStep(), time_limit=600),
    estimate(mhe.EKF),
    estimate(mhe.UKF),
    estimate(mhe.MHE, horizon=2),
]


@pytest.mark.slow
def test_objects_are_built_and_run_in_threads_of_their_own():
    shared, alone, work = reactor(), reactor(), [(job, k) for job in JOBS for k in range(2)]
    with ThreadPoolExecutor(6) as pool:
        found = [pool.submit(job, shared, k) for job, k in work]
    for (job, k), result in zip(work, found, strict=True):
        np.testing.assert_array_equal(result.result(), job(alone, k))
