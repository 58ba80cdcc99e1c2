"""Time that goes into a table, a list or a dict is followed."""

import bisect
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import interpolate
from scipy.integrate import quad

import pyomo_nmpc as nmpc
from tests.model.reading.test_reading import discretize
from tests.plants import printed, skeleton

TIMES, VALUES = np.array([0, 2.2, 2.3, 4, 9]), np.array([0.0, 5.0, 0.0, 1.0, 0.0])
HOURLY = [0.0, 0.0, 3.0, 1.0, 0.0, 2.0, 0.0, 0.0]
SCIPY = {kind: interpolate.interp1d(TIMES, VALUES, kind) for kind in ("linear", "previous", "next", "nearest", "cubic")}
SCIPY["pchip"], SCIPY["bspline"] = (
    interpolate.PchipInterpolator(TIMES, VALUES),
    interpolate.make_interp_spline(TIMES, VALUES),
)
LOOKUPS = {name: (lambda t, own=own: float(own(t))) for name, own in SCIPY.items()} | {
    "np.interp": lambda t: np.interp(t, TIMES, VALUES),
    "np.interp beyond the model's time": lambda t: float(np.interp(t, [5, 5.5], [1, 2], left=0, right=-1)),
    "periodic np.interp": lambda t: np.interp(t, [0.25, 0.5], [0, 1], period=1.5),
    "nmpc.interpolate": lambda t: nmpc.interpolate(t, TIMES, VALUES),
    "a dict by floor": lambda t: {2: 2, 5: 1}.get(math.floor(t), 0),
    "a list by int": lambda t: HOURLY[int(t)],
    "a list by round": lambda t: HOURLY[round(t)],
    "a daily list": lambda t: HOURLY[int(2 * t) % 3],
    "an array by searchsorted": lambda t: VALUES[np.searchsorted(TIMES, t, side="right") - 1],
    "a list by bisect": lambda t: list(VALUES)[bisect.bisect(list(TIMES), t) - 1],
    "by hand": lambda t: HOURLY[int(t)] * (1 - t % 1) + HOURLY[int(t) + 1] * (t % 1),
    "NumPy's switches": lambda t: 1 * np.where(t > 3, np.clip(t, 4, 5), np.heaviside(t - 2, 0) * np.maximum(t, 2.5)),
    "a short pulse in each period": lambda t: 100 if 0.4 < t % 1.5 < 0.401 else 0,
}
BREAKS = np.union1d(np.arange(0, 6, 0.25), [1.1, 2.2, 2.3, 3.15, *(np.arange(4) * 1.5 + [[0.4], [0.401]]).ravel()])


def integrated(m, forcing):
    before = printed(m)
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=3)
    assert printed(m) == before
    for end in (3, 6):
        exact = quad(lambda t: float(forcing(t)), 0, end, points=BREAKS[end > BREAKS], limit=200)[0]
        assert plant.step()["x"] == pytest.approx(1 + exact, abs=1e-6, rel=1e-7)


@pytest.mark.parametrize(("place", "scheme"), [("Constraint", "none"), ("Expression", "radau"), ("Param", "none")])
@pytest.mark.parametrize("name", LOOKUPS)
def test_a_lookup_by_time(name, place, scheme):
    m, forcing = skeleton(), LOOKUPS[name]
    if place == "Expression":
        m.source = pyo.Expression(m.t, rule=lambda m, t: forcing(t))
    elif place == "Param":
        m.source = pyo.Param(m.t, initialize=lambda m, t: float(forcing(t)), mutable=len(name) % 2)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.u[t] + (forcing(t) if place == "Constraint" else m.source[t])
    )
    integrated(discretize(m, scheme), forcing)


@pytest.mark.parametrize("mutable", [False, True])
def test_a_param_by_the_hour(mutable):
    m = skeleton()
    m.price = pyo.Param(
        range(8), initialize={i: value for i, value in enumerate(HOURLY) if value}, default=0.0, mutable=mutable
    )
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.price[int(t)])
    integrated(m, lambda t: HOURLY[int(t)])


def test_a_var_that_is_fixed_to_the_values_of_its_rule():
    m = skeleton()
    m.feed = pyo.Var(m.t, initialize=lambda m, t: np.interp(t, [2, 3], [0, 1]))
    m.feed.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.feed[t])
    integrated(m, lambda t: np.interp(t, [2, 3], [0, 1]))


class Hidden:
    """What a rule reaches through an object has no stand-ins."""

    table = SCIPY["previous"]


@pytest.mark.parametrize("place", ["Constraint", "Param", "bounds"])
@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: float(Hidden.table(t)),
        lambda t: {2.5: 1.0}.get(t, 0.0),
        lambda t: 1.0 * (t == 0.5),
        lambda t: 1.0 * (t % 3 == 2),
    ],
    ids=["an object's table", "a dict by time", "an instant", "recurring instants"],
)
def test_what_cannot_be_followed_is_not_read_as_a_constant(forcing, place):
    m = skeleton()
    m.p = pyo.Param(m.t, initialize=(lambda m, t: forcing(t)) if place == "Param" else 0.0)
    m.y = pyo.Var(m.t, bounds=lambda m, t: (0, 1 + (forcing(t) if place == "bounds" else 0)))
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t])
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.p[t] + (forcing(t) if place == "Constraint" else 0)
    )
    with pytest.raises(nmpc.ModelError, match={"Constraint": "'ode'", "Param": "'p'", "bounds": "'y'"}[place]):
        nmpc.System(m, inputs=[m.u])
