"""What a served loop's report knows beyond the values of its tags."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.online import conftest
from tests.online.test_report import serve_with_outage
from tests.plants import first_order
from tests.test_cli import command  # noqa: F401


@pytest.mark.slow
def test_the_samples_before_the_first_connection_count(rig, monkeypatch):
    summary = serve_with_outage(rig, monkeypatch, range(3), steps=6).summary
    waited = 6 - summary["steps"]
    assert waited >= 3
    assert f"holding in {waited} of 6 samples: no connection" in summary["status"]


@pytest.mark.slow
def test_troubles_that_no_longer_fit_in_memory_count(rig, monkeypatch):
    monkeypatch.setattr("pyomo_nmpc.online.history.KEPT", 2)
    summary = serve_with_outage(rig, monkeypatch, range(1, 2), steps=8).summary
    assert "earlier samples were held" in summary["status"]
    assert "the last 2 of 8 samples" in summary["notes"][0]


@pytest.mark.parametrize("estimated", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_profit_and_a_limit_on_what_has_no_tag(rig, estimated):
    m = first_order(lambda m, t: (m.u[t] - m.x[t]) / 5, x0=0.0)
    m.t.doc = "time, s"
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.x[t] + 100)
    system = nmpc.System(m, inputs=[m.u])
    cost = [nmpc.Tracking(setpoints={"x": 0}), nmpc.Economic(m.u[0] - 2 * m.x[0])]
    limits = [nmpc.Bound("y", upper=50, soft=1e-3), nmpc.Bound("u", lower=-3, upper=3)]
    controller = nmpc.Controller(system, sample_time=1, horizon=2, cost=cost, constraints=limits)
    estimator = EKF(system, sample_time=1, measurements={"x": 0.01}, initial_std={"x": 1}) if estimated else None
    rig["u"] = 0.5
    run = nmpc.serve(controller, estimator, tags=rig.tags, steps=3)
    x = run.frame["x.estimate" if estimated else "x"]
    np.testing.assert_allclose(run.frame["profit.rate"], 2 * x - 0.5)
    assert run.summary["violations"]["y"]["furthest"] == pytest.approx(x.max() + 50)


@pytest.mark.slow
def test_the_command_exits_with_1_if_most_samples_are_held(rig, command):  # noqa: F811
    rig.edit('[moves]\nu = "nsu=urn:pyomo-nmpc:plant;s=u"', '[moves]\nu = "nsu=urn:pyomo-nmpc:plant;s=x.true"')
    code, text = command("serve", conftest.__file__, "--out", str(rig.folder), "--write", "--steps", "3")
    assert (code, "Not ok: the loop was holding" in text) == (1, True), text
