"""What the page's process is told of a sample, and what it gives a browser."""

# ruff: noqa: F811  (fixtures are imported)

import json
import time
from array import array

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.online.page.web_server import History
from tests.online.faults.conftest import ekf, two_inputs
from tests.online.faults.pages import ask, served, state_when  # noqa: F401
from tests.plants import skeleton

UNITS = {
    "temperature, °C": "°C",
    "flow (m3/h)": "m3/h",
    "kg/s": "kg/s",
    "air, Nm3/h": "Nm3/h",
    "solids, wt%": "wt%",
    "mole fraction, -": "",
    "flow, cold side": "",
    "level": "",
    "": "",
}


def with_outputs(m):
    for i, label in enumerate(UNITS):
        m.add_component(f"y{i}", pyo.Expression(m.t, rule=lambda m, t, i=i: (i + 2) * m.x[t], doc=label))
    return []


def test_a_chosen_variable_comes_with_its_unit_its_past_and_its_prediction(served, python_bench):
    python_bench.plant.set("x", value=1.5)
    with served(two_inputs(more=with_outputs)) as port:
        state_when(port, lambda latest: latest["row"]["time"] >= 3)
        state = state_when(port, bool, "show=y3&show=nothing&show=y3")
        variables = {own["name"]: own for own in json.loads(ask(port, "/variables")[1])}
    assert [variables[f"y{i}"]["unit"] for i in range(len(UNITS))] == list(UNITS.values())
    assert set(variables) == {"x", "a", "b", *(f"y{i}" for i in range(len(UNITS)))}
    assert [group["names"] for group in state["latest"]["groups"]] == [["y3"], ["x"], ["a", "b"]]
    assert state["rows"][0]["time"] == 0
    assert [row["trends"][0] for row in state["rows"]] == [{"estimate": pytest.approx(7.5)}] * len(state["rows"])
    y, x, *_ = state["latest"]["plan"]
    assert y["values"] == pytest.approx(5 * np.array(x["values"]))
    assert len(set(x["values"])) == 3


def test_between_moves_a_plan_is_no_reading_and_a_move_made_blind_is_no_advice(served, python_bench):
    plant = python_bench.plant
    controller = two_inputs(more=with_outputs)
    plant.set("x", value=1.5)
    python_bench.write_tags(speed=10)
    with served(controller, ekf(two_inputs(), sample_time=0.25), write=False) as port:
        state_when(port, lambda latest: latest["row"]["time"] >= 4)
        plant.set("a", quality="BadSensorFailure")
        python_bench.wait_for("holding", 6)
        plant.set("a", quality="Good")
        python_bench.wait_for("advising", 6)
        rows = state_when(port, lambda latest: latest["fate"] == "advised", "show=y0")["rows"]
    timed = python_bench.frame.set_index("time")["feedback_s"]
    has_advice = False
    for row in rows:
        y, _, a, _ = row["trends"]
        is_sound = row["mode"] == "advising"
        is_move = not np.isnan(timed[row["time"]])
        has_advice = is_sound and (has_advice or is_move)
        assert ("estimate" in y, "move" in a, "value" in a) == (is_sound and is_move, has_advice, is_sound)
        assert "estimate" not in a
    assert {row["mode"] for row in rows} == {"advising", "holding"}


def test_a_move_that_is_refused_is_an_alarm(served, python_bench):
    python_bench.plant.set("a", answers=["BadOutOfRange"])
    python_bench.plant.set("b", answers=["BadOutOfRange"])
    with served() as port:
        latest = state_when(port, lambda latest: "BadOutOfRange" in latest["cause"])["latest"]
    assert latest["alarms"] == [["Move", latest["cause"]]]
    assert (latest["fate"], latest["moves"][0]["reading"]) == ("not written", 0)


def uncertain(robust, delays=None):
    """dx/dt = a + b + d, with a setpoint and a limit that step at time 1000."""
    m = skeleton(x0=0.0)
    m.del_component(m.u)
    for name in "abd":
        m.add_component(name, pyo.Var(m.t, initialize=0))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a[t] + m.b[t] + m.d[t])
    system = nmpc.System(m, inputs=[m.a, m.b], disturbances=[m.d], delays=delays)
    cost = nmpc.Tracking(setpoints={"x": {0: 1, 1000: 2}}, weights={"x": 1}, move_weights={"a": 1, "b": 1})
    limits = [nmpc.Bound("x", upper={0: 5000, 1000: 6000})]
    options = {"cost": cost, "constraints": limits, "robust": robust, "strategy": nmpc.SQP()}
    return nmpc.Controller(system, sample_time=1, horizon=[1, 1, 1000], **options)


def test_scenarios_and_schedules_lie_ahead(served):
    with served(uncertain(nmpc.ScenarioTree({"d": [0, -0.5, 0.5]})), write=False) as port:
        x, a, b = state_when(port, lambda latest: latest["plan_times"])["latest"]["plan"]
    first_move = a["values"][0] + b["values"][0]
    assert [values[1] for values in (x["values"], *x["scenarios"])] == pytest.approx(first_move + np.r_[0, -0.5, 0.5])
    assert (x["setpoint"], x["upper"]) == ([1, 1, 1, 2], [5000, 5000, 5000, 6000])


def test_with_a_dead_time_a_constant_and_an_input_out_of_service(served, python_bench):
    controller = uncertain(None, delays={"x": 2})
    controller.update(in_service={"b": False})
    python_bench.write_tags(sections="[constants]\nd = 0.25")
    with served(controller, ekf(controller), write=False) as port:
        latest = state_when(port, lambda latest: latest["plan_times"], "show=x%400&show=d")["latest"]
    present, constant = latest["groups"][0]["trends"]
    assert (present["is_estimated"], constant["is_constant"]) == (True, True)
    assert latest["row"]["trends"][0]["estimate"] == pytest.approx(latest["plan"][0]["values"][0])
    assert latest["row"]["trends"][1] == {"value": 0.25}
    assert [move["in_service"] for move in latest["moves"]] == [True, False]


@pytest.mark.parametrize("clock", ["monotonic", "wall"])
def test_a_sample_is_as_old_as_its_read_by_either_clock(clock):
    """It may have waited in the pipe, or the computer may have slept, which only the wall clock tells."""
    read_at = {"monotonic": time.monotonic(), "wall": time.time()}
    read_at[clock] -= 3600
    layout = {"variables": [], "groups": [], "estimated": [], "time": {}}
    row = {"time": 0.0, "numbers": {"value": array("d")}}
    history = History()
    history.add({"read_at": read_at, "layout": layout, "latest": {}, "row": row, "plan": {"times": []}})
    assert history.since("", 0, [])["age"] >= 3600
