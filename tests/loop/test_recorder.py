"""What a loop records for its verdict: the limits in force, its profit, and why it has stopped."""

import copy
import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import mhe
import pyomo_nmpc as nmpc
from pyomo_nmpc.loop.run import headline_of
from tests.plants import first_order

WEAK = 1e-6  # a penalty that changes no move


def tank(efficiency=1.0):
    """dx/dt = u from 0, with the algebraic power = 2 u / efficiency."""
    m = first_order(lambda m, t: m.u[t], x0=0.0)
    m.t.doc, m.x.doc = "time, min", "level, m"
    m.u.setlb(0), m.u.setub(1)
    m.power, m.price = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=1.0)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: efficiency * m.power[t] == 2 * m.u[t])
    m.margin = pyo.Expression(m.t, rule=lambda m, t: 10 * m.x[t] - m.price[t] * m.power[t], doc="margin, $/min")
    return m, nmpc.System(m, inputs=[m.u], disturbances=[m.price])


def controller_of(system, cost=None, **options):
    cost = cost or nmpc.Tracking(setpoints={"u": 1})
    return nmpc.Controller(system, **{"sample_time": 1, "horizon": 3, "cost": cost} | options)


def loop_of(system, controller, *estimator, sample_time=1, **scenario):
    plant = nmpc.Simulator(system, sample_time=sample_time)
    return nmpc.ClosedLoop(plant, controller, *estimator, scenario=nmpc.Scenario(**scenario))


def violations(run):
    return {name: (found["samples"], round(found["furthest"], 3)) for name, found in run.summary["violations"].items()}


@pytest.mark.parametrize(("efficiency", "sample_time"), [(1.0, 1), (0.5, 1), (0.5, 0.25)])
def test_the_profit_is_the_integral_on_the_plant_and_not_on_the_model(efficiency, sample_time):
    """The pump runs but for the minute from 2, in which power is dear. x is piecewise linear."""
    m, system = tank()
    prices = {"disturbances": {"price": {2: 100.0, 3: 1.0}}, "measured": ["price"]}
    controller = controller_of(system, nmpc.Economic(-m.margin[0]))
    run = loop_of(tank(efficiency)[1], controller, sample_time=sample_time, **prices).run(round(4 / sample_time))
    np.testing.assert_allclose(run.frame["u"][:: round(1 / sample_time)], [1, 1, 0, 1], atol=1e-6)
    profit = 10 * (2 + 2 + 2.5) - 3 * 2 / efficiency
    assert run.summary["profit"] == pytest.approx(profit, abs=1e-4)
    assert (f"{profit:g} $", "profit", False) in headline_of(run).cards
    assert run.plot().axes[0].get_title("left").startswith("profit.rate")


def test_a_price_that_only_the_controller_has_counts_as_updated_and_an_offset_does_not():
    m = first_order(x0=1.0)
    m.u.setlb(1), m.u.setub(1.000001)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    model = nmpc.with_offsets(nmpc.System(m, inputs=[m.u], parameters=[m.price]), {"x": 0.5})
    controller = controller_of(model, nmpc.Economic(-m.price * m.x[0]))
    controller.update(parameters={"price": 3.0})
    estimator = mhe.EKF(model, sample_time=1, measurements={"x": 0.01})
    run = loop_of(nmpc.System(m, inputs=[m.u]), controller, estimator, measurement_bias={"x": 0.5}).run(4)
    assert run.frame["x.offset.estimate"].iloc[-1] > 0.4
    assert run.summary["profit"] == pytest.approx(3 * 4, rel=1e-4)


def test_only_a_batch_collects_its_terminal_value_and_may_miss_its_terminal_limit(tmp_path):
    m, system = tank()
    options = {"cost": nmpc.Economic(m.power[0]), "terminal": -10 * m.x[0]}
    assert loop_of(system, controller_of(system, **options)).run(3).summary["profit"] == pytest.approx(-6, abs=1e-4)
    full = nmpc.Bound("x", lower=5, at_end=True, soft=1)
    batch = loop_of(system, controller_of(system, shrinking=True, constraints=[full], **options)).run(3)
    assert batch.summary["profit"] == pytest.approx(30 - 6, abs=1e-4)
    assert batch.summary["status"] == "the batch ended at 3, past the terminal soft bound on 'x' by 2"
    batch.save(tmp_path)
    assert nmpc.load(tmp_path).summary == batch.summary


def test_setpoints_from_an_optimizer_bring_its_profit():
    m = first_order(x0=1.0)
    system = nmpc.System(m, inputs=[m.u])
    best = nmpc.SteadyStateOptimizer(system, cost=nmpc.Economic(m.u[0] ** 2 - 2 * m.x[0]))
    controller = controller_of(system, nmpc.Tracking(setpoints=best, weights={"x": 1, "u": 1}))
    assert loop_of(system, controller).run(5).summary["profit"] == pytest.approx(5, abs=1e-4)


def test_path_constraints_and_bounds_on_derivatives_are_judged_on_the_plant():
    m, system = tank()
    constraints = [
        nmpc.PathConstraint(m.x[0] ** 2 <= 4, soft=WEAK, name="square"),
        nmpc.PathConstraint(m.u[0] + m.price[0] <= 1.5, soft=WEAK),
        nmpc.Bound(m.dx, upper=0.75, soft=WEAK),
        nmpc.Bound("power", upper=3),
    ]
    loop = loop_of(system, controller_of(system, constraints=constraints))
    loop.run(2)
    run = copy.deepcopy(loop).run(3)
    assert violations(run) == {"square": (2, 12), "u[0] + price[0]  <=  1.5": (5, 0.5), "dx": (4, 0.25)}
    assert "the constraint u[0] + price[0] <= 1.5 was broken in 5 samples" in run.summary["status"]
    assert [axes.get_title("left") for axes in run.plot().axes][-2:] == ["dx", "power"]


def test_a_bound_counts_only_while_it_is_in_force():
    _, system = tank()
    loop = loop_of(system, controller_of(system, constraints=[nmpc.Bound("x", upper=0.5, soft=WEAK)]))
    loop.run(3)
    loop.controller.update(constraints=[nmpc.Bound("x", upper=100, soft=WEAK)])
    run = loop.run(3)
    assert violations(run) == {"x": (2, 1.5)}
    assert run.frame["x.upper"].tolist() == [0.5] * 3 + [100] * 3


def test_the_bounds_of_a_recipes_phase_count_in_that_phase():
    _, system = tank()
    filling = controller_of(system, constraints=[nmpc.Bound("x", upper=2.5, soft=WEAK)])
    phases = [nmpc.Phase("fill", controller=filling, duration=4), nmpc.Phase("top up", hold={"u": 1}, duration=9)]
    run = loop_of(system, nmpc.Recipe(system, sample_time=1, phases=phases)).run(7)
    assert violations(run) == {"x": (1, 0.5)}
    assert run.summary["notes"] == ["The run ends before its recipe does, in the phase 'top up'."]


def test_an_input_that_a_phase_holds_has_no_limit_to_pass():
    _, system = tank()
    filling = controller_of(system, constraints=[nmpc.Bound("u", lower=0.5)])
    phases = [
        nmpc.Phase(name, controller=filling, hold=hold, duration=2) for name, hold in (("a", {}), ("b", {"u": 0}))
    ]
    assert loop_of(system, nmpc.Recipe(system, sample_time=1, phases=phases)).run(9).summary["status"] == "ok"


def test_a_limit_on_a_state_that_the_plant_lacks_is_judged_by_its_estimate():
    m, _ = tank()
    plant = first_order(lambda m, t: m.u[t], x0=0.0)
    m.stock = pyo.Var(m.t, initialize=0.0)
    m.dstock = DerivativeVar(m.stock)
    m.doubling = pyo.Constraint(m.t, rule=lambda m, t: m.dstock[t] == 2 * m.u[t])
    model = nmpc.System(m, inputs=[m.u], disturbances=[m.price])
    controller = controller_of(
        model, constraints=[nmpc.PathConstraint(m.stock[0] + m.x[0] <= 4, soft=WEAK, name="all")]
    )
    estimator = mhe.EKF(model, sample_time=1, measurements={"x": 0.01}, initial_std={"x": 0.1})
    assert violations(loop_of(nmpc.System(plant, inputs=[plant.u]), controller, estimator).run(4)) == {"all": (2, 5)}


@pytest.mark.parametrize(("rows", "error"), [(2, nmpc.SolveError("No root.")), (0, KeyboardInterrupt())])
def test_a_run_that_stops_says_so_in_the_place_of_an_earlier_report(rows, error, tmp_path, monkeypatch):
    _, system = tank()
    loop = loop_of(system, controller_of(system))
    (tmp_path / "report.html").write_text("ok")
    feedback = nmpc.Controller.feedback

    def failing(controller, state):
        if controller.time == rows:
            raise error
        return feedback(controller, state)

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(nmpc.Controller, "feedback", failing)
        loop.run(5)
    loop.record.save(tmp_path)
    words = "the run stopped after 2 of 5 samples: No root" if rows else "the run was interrupted after 0 of 5 samples"
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == words
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert headline_of(nmpc.load(tmp_path)).failed
    assert loop.run(1).summary["status"] == "ok"


def test_a_replay_has_no_estimate_of_what_it_was_told_and_says_when_it_is_interrupted():
    _, system = tank()

    class Interrupted(mhe.EKF):
        def step(self, *arguments):
            if self.time > 1.5:
                raise KeyboardInterrupt
            return super().step(*arguments)

    data = pd.DataFrame({"u": [1.0, 0, 1, 0, 1], "price": [1.0, 2, 3, 4, 5], "x": [0.0, 1, 1, 2, 2]})
    run = nmpc.replay(Interrupted(system, sample_time=1, measurements={"x": 0.1}, initial_std={"x": 1}), data)
    assert [column for column in run.frame if column.endswith(".estimate")] == ["x.estimate"]
    assert run.summary["status"] == "the run was interrupted after 3 of 5 samples"
