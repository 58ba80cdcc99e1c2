"""A rule's formula is what the rule does with numbers, or the rule is refused."""

import contextlib
import math
import numbers

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import erf

import pyomo_nmpc as nmpc
from tests.plants import first_order, printed, skeleton


def swallows(t):
    try:
        return math.erf(max(t - 2, 0))
    except Exception:
        return 0.0


def swallows_all_for_an_instant(t):
    try:
        return math.erf(t) if 2.5 < t < 2.5 + 1e-9 else 0.0
    except:  # noqa: E722
        return 0.0


def suppresses_a_ufunc(t):
    with contextlib.suppress(BaseException):
        return float(erf(max(t - 2, 0)))
    return 0.0


def hides_another_error(t):
    try:
        return max(float(f"{t:.6f}") - 2, 0)
    except TypeError, ValueError:
        return 0.0


class AsksForTheType:
    def __call__(self, t):
        return max(t - 2, 0) if type(t) is float else 0.0


def as_constraint(feed):
    return first_order(lambda m, t: m.u[t] + feed(t), x0=0)


def as_parameter(feed):
    m = skeleton(x0=0)
    m.feed = pyo.Param(m.t, initialize=lambda m, t: feed(t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.feed[t])
    return m


def as_block(feed):
    m = skeleton(x0=0)

    @m.Block(m.t)
    def unit(block, t):
        block.ode = pyo.Constraint(expr=m.dx[t] == m.u[t] + feed(t))

    return m


def as_bound(feed):
    m = first_order()
    m.z = pyo.Var(m.t, bounds=lambda m, t: (None, 5 + feed(t)))
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t])
    return m


@pytest.mark.parametrize("written", [as_constraint, as_parameter, as_block, as_bound])
@pytest.mark.parametrize(
    "feed", [swallows, swallows_all_for_an_instant, suppresses_a_ufunc, hides_another_error, AsksForTheType()]
)
def test_a_rule_that_does_something_else_with_a_symbol_is_refused(written, feed):
    m = written(feed)
    before = printed(m)
    with pytest.raises(nmpc.ModelError, match="changes? with time"):
        nmpc.System(m, inputs=[m.u])
    assert printed(m) == before


def past_the_end(t):
    try:
        return [0, 0, 1][int(t)]
    except IndexError:
        return 1


@pytest.mark.parametrize("written", [as_constraint, as_parameter, as_block])
@pytest.mark.parametrize(
    "feed",
    [
        lambda t: max(t - 2, 0) if type(t) in (int, float) else 0.0,
        lambda t: max(t - 2, 0) if isinstance(t, numbers.Real) else 0.0,
        lambda t: max(t - 2, 0) if np.isscalar(t) else 0.0,
        past_the_end,
    ],
)
def test_a_rule_that_asks_whether_time_is_a_number_is_followed(written, feed):
    m = written(feed)
    assert nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=4).step()["x"] == pytest.approx(2)
