"""Controllers to export."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import mhe
import pyomo_nmpc as nmpc

WARMEST, FLOW_MOVE, JACKET = 115.0, 4.0, 110.0


def reactor_controller(system, **changes):
    """From the point of optimal yield to less product, against a hard, a soft and a rate limit."""
    arguments = {
        "sample_time": 20,
        "horizon": 12,
        "cost": nmpc.Tracking(
            setpoints={"cB": 0.95, "QK": -1113.5}, weights={"QK": 1e-10}, move_weights={"flow": 1e-3, "QK": 1e-8}
        ),
        "constraints": [
            nmpc.Bound("T", upper=WARMEST),
            nmpc.Bound("TK", lower=JACKET, soft=1e-3, quadratic=1e-3),
            nmpc.RateLimit("flow", max_move=FLOW_MOVE),
        ],
        "strategy": nmpc.RealTimeIteration(),
    }
    return nmpc.Controller(system, **arguments | changes)


def reactor_filter(system, **changes):
    arguments = {
        "sample_time": 20,
        "measurements": {"cB": 0.002, "T": 0.05},
        "estimate": ["T0"],
        "process_noise": {"cA": 0.002, "cB": 0.001, "T": 0.01, "TK": 0.01, "T0": 0.3},
        "initial_std": {"cA": 0.1, "cB": 0.01, "T": 0.1, "TK": 0.5, "T0": 2.0},
    }
    return mhe.EKF(system, **arguments | changes)


def tanks(tables=False, timed=False):
    """Two tanks in series, each with a pump. A demand draws on the second."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 40), doc="time, min")
    m.upper, m.lower = pyo.Var(m.t, initialize=1.0, bounds=(0, 4)), pyo.Var(m.t, initialize=1.0, bounds=(0, 4))
    m.a, m.b = pyo.Var(m.t, initialize=0.5, bounds=(0, 1.2)), pyo.Var(m.t, initialize=0.2, bounds=(0, 1))
    m.demand, m.between, m.power = (pyo.Var(m.t, initialize=value) for value in (0.2, 0.5, 0.29))
    m.rise, m.fill = DerivativeVar(m.upper), DerivativeVar(m.lower)

    def area(level):
        return nmpc.interpolate(level, [0, 1, 2, 4], [0.8, 1, 1.5, 1.7]) if tables else 1

    def pumped(speed, level):
        flows = [[0, 0, 0], [0.55, 0.5, 0.4], [1.3, 1.2, 1.0]]
        return nmpc.interpolate((speed, level), ([0, 0.5, 1.2], [0, 1, 4]), flows) if tables else speed

    def rain(t):
        return (
            0.05 * pyo.sin(t / 2) + np.interp(t, [3, 5.5, 8], [0, 0.2, 0]) + (0.1 if t >= 10.4 else 0) if timed else 0
        )

    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.between[t] == 0.5 * pyo.sqrt(m.upper[t]))
    m.motors = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] == m.a[t] ** 2 + m.b[t] ** 2)
    m.first = pyo.Constraint(
        m.t, rule=lambda m, t: area(m.upper[t]) * m.rise[t] == pumped(m.a[t], m.upper[t]) + rain(t) - m.between[t]
    )
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: 2 * m.fill[t] == m.between[t] + m.b[t] - m.demand[t] - 0.5 * pyo.sqrt(m.lower[t])
    )
    m.stock = pyo.Expression(m.t, rule=lambda m, t: m.upper[t] + 2 * m.lower[t])
    return m


def tanks_system(m=None, **delays):
    return nmpc.System(tanks() if m is None else m, inputs=["a", "b"], disturbances=["demand"], delays=delays)


def tanks_controller(system, more=(), **changes):
    """The upper tank is as full as it may be long before the lower one meets its setpoint."""
    arguments = {
        "sample_time": 1,
        "horizon": 8,
        "cost": nmpc.Tracking(setpoints={"lower": 2.0, "b": 0.2}, weights={"b": 2}, move_weights={"a": 0.1, "b": 0.1}),
        "constraints": [nmpc.Bound("upper", upper=1.6), nmpc.RateLimit("a", max_move=0.3), *more],
        "strategy": nmpc.RealTimeIteration(),
    }
    return nmpc.Controller(system, **arguments | changes)


def tanks_filter(system, **changes):
    arguments = {
        "sample_time": 1,
        "measurements": {"stock": 0.01, "between": 0.002},
        "process_noise": {"upper": 0.002, "lower": 0.002},
        "initial_std": {"upper": 0.02, "lower": 0.02},
    }
    return mhe.EKF(system, **arguments | changes)
