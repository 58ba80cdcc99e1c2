"""Dead times in a simulated plant, against the closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_nmpc as nmpc
from tests.model.timing.plants import lag, response
from tests.plants import first_order

DELAYS = st.one_of(st.sampled_from([0, 0.1, 0.3, 0.05, 1e-7]), st.floats(0.001, 0.5))


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), u=DELAYS, d=DELAYS, x=DELAYS, y=DELAYS)
def test_a_first_order_plant_equals_its_closed_form(seed, u, d, x, y):
    inputs, upsets = np.random.default_rng(seed).normal(size=(2, 9))
    system = lag(u=u, d=d, x=x, y=y)
    plant = nmpc.Simulator(system, sample_time=0.1)

    def exact(time):
        return response(inputs, 0.1, u, time) + response(upsets, 0.1, d, time)

    for k in range(9):
        values, now = plant.step([inputs[k]], [upsets[k]]), 0.1 * (k + 1)
        shown = [values["x"], values["y"], plant.state["x"], values["u"]]
        assert shown == pytest.approx([exact(now - x), 2 * exact(now - y), exact(now), inputs[k]], abs=1e-8)
        if k == 4:  # the state is all that a plant remembers
            plant = nmpc.Simulator(system, sample_time=0.1, state=plant.state.to_numpy() if seed % 2 else plant.state)


def test_the_history_is_named_by_age_and_starts_nominal():
    plant = nmpc.Simulator(lag(u=1.2, x=0.75), sample_time=0.5, state={"x": 3})
    assert plant.state.to_dict() == {"x": 3, "u@-1.5": 0, "u@-1": 0, "u@-0.5": 0, "x@-0.75": 0, "x@-0.25": 0}
    assert plant.values[["x", "x@0"]].tolist() == [0, 3]
    assert plant.system.linearize(plant.values).point["x"] == 3 == plant.system.linearize(plant.state).point["x"]


def test_a_start_at_a_steady_state_stays_there():
    system = lag(u=1.2, d=0.5, y=0.7)
    plant = nmpc.Simulator(system, sample_time=0.5, state=system.steady_state({"u": 2, "d": 1}))
    assert [plant.step()["y"] for _ in range(4)] == pytest.approx([6] * 4)


def test_a_computing_delay_adds_to_a_dead_time():
    def run(delay, computing):
        system = lag(u=delay)
        controller = nmpc.PI(
            system, sample_time=0.5, pairings=[nmpc.Pairing("x", "u", gain=0.5, integral_time=1, setpoint=1)]
        )
        scenario = nmpc.Scenario(computing_delay=computing)
        return nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), controller, scenario=scenario).run(8).frame

    frame = run(0.7, 0.2)
    assert frame["x"].tolist() == pytest.approx([response(frame["u"], 0.5, 0.9, t) for t in frame["time"]], abs=1e-8)


@pytest.mark.parametrize("given_from", [None, 4])
def test_a_table_goes_through_its_dead_time(given_from):
    m = first_order(lambda m, t: m.u[t] - m.x[t], x0=0.0)
    m.profile = pyo.Suffix()
    m.profile[m.u] = {0: 0.0, 0.3: 1.0, 1.8: 0.0}
    plant = nmpc.Simulator(nmpc.System(m, disturbances=[m.u], delays={"u": 0.85}), sample_time=0.5)
    for k in range(8):
        values = plant.step(disturbances={"u": 0.0} if k == given_from else None)
        assert values["x"] == pytest.approx(response([1, 0], 1.5, 1.15, 0.5 * (k + 1)), abs=1e-8)


@pytest.mark.parametrize(
    ("delays", "message"),
    [
        ({"u": -1}, "'u' must not be negative"),
        ({"u": np.nan}, "'u'"),
        ({"dx": 1}, "'dx' is a derivative"),
        ({"v": 1}, "no variable named 'v'"),
    ],
)
def test_wrong_dead_times(delays, message):
    with pytest.raises(nmpc.NmpcError, match=f"In delays: .*{message}"):
        lag(**delays)


def test_an_absurd_dead_time_is_refused_at_once():
    with pytest.raises(nmpc.DataError, match="at most 100,000"):
        nmpc.Simulator(lag(u=3600), sample_time=1e-3)
