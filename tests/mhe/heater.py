"""A heated room with no bounds and no curvature, so that nothing but the data can give a wrong value away."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from mhe import Reconciled, Reconciler
from tests.mhe.gaussian import RTI, STRATEGIES, build, label

NOISE, DECAY = 0.1, math.exp(-0.1)
SLOW = [pytest.param(k, marks=pytest.mark.slow, id=label(k)) for k in ["ukf", *STRATEGIES] if k is not RTI]
KINDS = ["ekf", pytest.param(RTI, id="rti"), *SLOW]
CHEAP = [pytest.param("ekf", marks=pytest.mark.slow), pytest.param(RTI, id="rti")]
RECONCILED = pytest.param("reconciled", marks=pytest.mark.slow)


@functools.cache
def room(bounds=(None, None)):
    """10 dT/dt = heat + outside + loss - T, at rest at 320 K."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(m.t, initialize=320, bounds=bounds)
    m.heat, m.outside, m.loss = (pyo.Var(m.t, initialize=value) for value in (40, 290, -10))
    m.dT = DerivativeVar(m.T)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: 10 * m.dT[t] == m.heat[t] + m.outside[t] + m.loss[t] - m.T[t])
    return nmpc.System(m, inputs=[m.heat], disturbances=[m.outside, m.loss])


def estimator_of(kind, bounds=(None, None), **changes):
    if kind == "reconciled":
        reconciler = Reconciler(room(bounds), measurements={"T": NOISE}, steady=False)
        limit = changes.pop("time_limit", None)
        return Reconciled(estimator_of("ekf", bounds, **changes), reconciler, time_limit=limit)
    options = {"measurements": {"T": NOISE}, "estimate": ["loss"], "process_noise": {"T": 0.02, "loss": 0.05}}
    options |= {"initial_std": {"T": 1, "loss": 1}}
    return build(kind, room(bounds), sample_time=1, **options | changes)


def course(targets, start=320.0):
    """The temperatures at the samples, when it tends to each target for one."""
    values = [start]
    for target in targets:
        values.append(target + DECAY * (values[-1] - target))
    return np.array(values)


def noisy(values, seed=0):
    return values + NOISE * np.random.default_rng(seed).standard_normal(len(values))


def run(estimator, readings, heat=40.0, outside=290.0):
    """From the prior. The known values are those of the sample before each reading."""
    estimator.reset()
    rows = enumerate(zip(readings, *np.broadcast_arrays(heat, outside, readings)[:2], strict=True))
    return [estimator.step({"T": y}, *([{"heat": u}, {"outside": d}] if k else [])) for k, (y, u, d) in rows]


def states(estimates):
    return np.array([estimate.state for estimate in estimates])


def not_ok(estimates):
    return [k for k, estimate in enumerate(estimates) if not estimate.ok]
