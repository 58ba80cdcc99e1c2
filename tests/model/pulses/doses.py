"""A dose of 1 into a vessel that empties at the rate K, written in many ways, and what is left of it in closed form."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc

K = 0.1


def box(k, w):
    return math.sinh(k * w) / (k * w)


def triangle(k, w):
    return box(k, w / 2) ** 2


def bell(k, w):
    return math.exp((k * w) ** 2 / 4)


def logistic(k, w):
    """Of the density sech(x / w)^2 / (2 w)."""
    return (math.pi * k * w / 2) / math.sin(math.pi * k * w / 2)


def gaussian(x, w, exp=math.exp):
    return exp(-((x / w) ** 2)) / (w * math.sqrt(math.pi))


class Dose(NamedTuple):
    rate: Callable  # of the model, the time, the dose's centre and its half-width
    worth: Callable  # the integral of exp(k x) times the rate at x after the centre


DOSES = {
    "if abs": Dose(lambda m, t, c, w: 0.5 / w if abs(t - c) < w else 0, box),
    "if square": Dose(lambda m, t, c, w: 0.5 / w if (t - c) ** 2 < w**2 else 0, box),
    "if product": Dose(lambda m, t, c, w: 0.5 / w if (t - c + w) * (c + w - t) > 0 else 0, box),
    "if log": Dose(lambda m, t, c, w: 0.5 / w * (math.log(c - w + 1) < math.log(t + 1) < math.log(c + w + 1)), box),
    "if cos": Dose(lambda m, t, c, w: 0.5 / w if math.cos((t - c) / 8) > math.cos(w / 8) else 0, box),
    "Expr_if": Dose(lambda m, t, c, w: pyo.Expr_if(abs(t - m.centre) <= w, 0.5 / w, 0), box),
    "sign": Dose(lambda m, t, c, w: (np.sign(t - c + w) - np.sign(t - c - w)) / (4 * w), box),
    "mod": Dose(lambda m, t, c, w: 0.5 / w if abs(t % 30 - c) < w else 0, box),
    "floor": Dose(lambda m, t, c, w: 0.5 / w * (math.floor((t - c + w) / (2 * w)) == 0), box),
    "max abs": Dose(lambda m, t, c, w: max(0, 1 - abs(t - c) / w) / w, triangle),
    "NumPy's min": Dose(lambda m, t, c, w: np.maximum(0, np.minimum(t - c + w, c + w - t)) / w**2, triangle),
    "three abs": Dose(lambda m, t, c, w: (abs(t - c - w) + abs(t - c + w) - 2 * abs(t - c)) / (2 * w**2), triangle),
    "interp": Dose(lambda m, t, c, w: np.interp(t, [c - w, c, c + w], [0, 1 / w, 0]), triangle),
    "interp of abs": Dose(lambda m, t, c, w: np.interp(abs(t - c), [0, w], [1 / w, 0]), triangle),
    "interpolate": Dose(
        lambda m, t, c, w: nmpc.interpolate(t - m.centre, [-w, 0, w], [0, 1 / w, 0], method="linear", outside="hold"),
        triangle,
    ),
    "Gaussian": Dose(lambda m, t, c, w: gaussian(t - c, w), bell),
    "Gaussian at a parameter": Dose(lambda m, t, c, w: gaussian(t - m.centre, w, pyo.exp), bell),
    "Gaussian of a variable": Dose(lambda m, t, c, w: gaussian(m.since[t], w, pyo.exp), bell),
    "Gaussian of a timer": Dose(lambda m, t, c, w: gaussian(m.age[t] / 60 - c, w, pyo.exp), bell),
    "Expr_if of a timer": Dose(lambda m, t, c, w: pyo.Expr_if(abs(m.age[t] / 60 - c) <= w, 0.5 / w, 0), box),
    "tanh pair": Dose(
        lambda m, t, c, w: (math.tanh(5 * (t - c + w) / w) - math.tanh(5 * (t - c - w) / w)) / (4 * w),
        lambda k, w: box(k, w) * logistic(k, w / 5),
    ),
    "sech": Dose(lambda m, t, c, w: (1 - math.tanh((t - c) / w) ** 2) / (2 * w), logistic),
    "Param": Dose(lambda m, t, c, w: m.profile[t], bell),
    "schedule": Dose(lambda m, t, c, w: m.feed[t], box),
}


def vessel(kind, centre, width, k=K, **options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 24))
    m.c = pyo.Var(m.t, initialize=0)
    m.dc = DerivativeVar(m.c)
    m.k = pyo.Param(initialize=k, mutable=True)
    m.size = pyo.Param(initialize=1, mutable=True)
    m.centre = pyo.Param(initialize=centre, mutable=True)
    if "timer" in kind:
        m.age = pyo.Var(m.t, initialize=0)
        m.ageing = DerivativeVar(m.age)
        m.ages = pyo.Constraint(m.t, rule=lambda m, t: m.ageing[t] == 60)
    if "variable" in kind:
        m.since = pyo.Var(m.t, initialize=0)
        m.counts = pyo.Constraint(m.t, rule=lambda m, t: m.since[t] + centre == t)
    if kind == "Param":
        m.profile = pyo.Param(m.t, initialize=lambda m, t: gaussian(t - centre, width))
    if kind == "schedule":
        m.feed = pyo.Var(m.t, initialize=lambda m, t: 0.5 / width if abs(t - centre) < width else 0)
        m.feed.fix()
        options["disturbances"] = [m.feed]
    rate = DOSES[kind].rate
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.size * rate(m, t, centre, width) - m.k * m.c[t])
    return nmpc.System(m, parameters=[m.k, m.size, m.centre], **options)


def left(kind, centre, width, time, k=K):
    """At a time that is clear of the dose."""
    return np.where(time > centre, DOSES[kind].worth(k, width) * np.exp(-k * (time - centre)), 0.0)
