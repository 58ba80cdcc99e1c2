"""Offset-free control, and what sensors can tell."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from pyomo_nmpc import with_offsets
from tests.mhe.gaussian import RTI, build, label
from tests.plants import cart, first_order, linear


def final_error(plant, model, kind, setpoints, moves, sensors, scenario=None, sample_time=1, steps=60, **options):
    cost = nmpc.Tracking(setpoints=setpoints, move_weights=moves)
    controller = nmpc.Controller(model, sample_time=sample_time, horizon=15, cost=cost, strategy=RTI)
    estimator = build(kind, model, sample_time=sample_time, measurements=sensors, **options)
    loop = nmpc.ClosedLoop(nmpc.Simulator(plant, sample_time=sample_time), controller, estimator, scenario=scenario)
    run = loop.run(steps)
    assert run.summary["failed_moves"] == run.summary["failed_estimates"] == 0
    return max(abs(error["final"]) for error in run.summary["tracking_error"].values())


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI, nmpc.SQP()], ids=label)
@pytest.mark.parametrize("offsets", [{"cB": 0.01, "T": 0.2}, {"flow": 0.5, "QK": 200}, {}], ids=str)
def test_a_reactor_that_differs_from_its_model_has_an_offset_only_without_them(reactor, kind, offsets):
    model = with_offsets(reactor, offsets) if offsets else reactor
    mismatch = nmpc.Scenario(parameters={"k10": 1.2e12}, disturbances={"T0": 103.5})
    goals = ({"cB": 0.8, "T": 108}, {"flow": 1e-3, "QK": 1e-7}, {"cB": 0.005, "T": 0.1})
    error = final_error(reactor, model, kind, *goals, mismatch, sample_time=60, initial_std={"cA": 0.1})
    # The UKF controls the mean of its distribution, which curvature moves away from the plant's one value.
    assert error < (1e-3 if kind == "ukf" else 1e-5) if offsets else error > 0.1


@pytest.mark.parametrize("tracked", ["x", "z", "y"])
def test_an_offset_may_be_on_a_state_an_algebraic_or_an_output(tracked):
    def system(gain):
        m = first_order(lambda m, t: gain * m.u[t] - m.x[t])
        m.z = pyo.Var(m.t, initialize=1.0)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == gain * m.x[t] ** 3 + m.x[t])
        m.y = pyo.Expression(m.t, rule=lambda m, t: m.z[t] + m.x[t] / gain)
        return nmpc.System(m, inputs=[m.u])

    model = with_offsets(system(1.0), {tracked: 0.1})
    assert model.disturbances == (f"{tracked}.offset",)
    assert final_error(system(1.2), model, "ekf", {tracked: 1.5}, {"u": 1.0}, {tracked: 0.01}, steps=40) < 1e-6


def test_an_offset_shifts_its_variable_and_leaves_the_original_system_alone():
    plain = linear([[-1]], [[2]])
    shifted = with_offsets(plain, {"x": 1, "u": 1})
    assert shifted.steady_state({"u": 1, "u[0].offset": 0.5, "x[0].offset": 0.25})["x[0]"] == pytest.approx(3.25)
    assert plain.disturbances == ()
    with pytest.raises(nmpc.ModelError, match="no variable named"):
        plain.steady_state({"u[0].offset": 1})
    with pytest.raises(nmpc.DataError, match=r"already has 'x\[0\].offset'"):
        with_offsets(shifted, {"x": 1})
    with pytest.raises(nmpc.ModelError, match="Build both on the System that with_offsets returns"):
        nmpc.ClosedLoop(
            nmpc.Simulator(plain, sample_time=1),
            nmpc.Controller(plain, sample_time=1, horizon=2, cost=nmpc.Tracking(setpoints={"x": 1})),
            EKF(with_offsets(plain, {"x": 1}), sample_time=1, measurements={"x": 1}),
        )


def test_more_offsets_than_sensors_are_warned_of_by_name(reactor):
    with pytest.warns(UserWarning, match="cannot estimate .*cB.offset, flow.offset"):
        EKF(with_offsets(reactor, {"cB": 0.1, "flow": 0.1}), sample_time=20, measurements={"cB": 0.1})


@pytest.mark.parametrize(
    ("system", "sensor", "estimate", "unobservable", "undetectable"),
    [
        (cart, "x[0]", ["d"], (), ()),
        (cart, "x[1]", ["d"], ("x[0]",), ("x[0]",)),
        (cart, "d[0]", ["d"], ("x[0]", "x[1]"), ("x[0]", "x[1]")),
        (lambda: linear([[-1, 0], [1, -2]], [[1], [0]]), "x[0]", [], ("x[1]",), ()),
        (lambda: linear([[-1]], [[1]], E=[[1, 2]]), "x[0]", ["d"], ("d[0]", "d[1]"), ("d[0]", "d[1]")),
    ],
)
def test_the_observability_check_names_what_is_hidden(system, sensor, estimate, unobservable, undetectable):
    noise = dict.fromkeys(["x", *estimate], 1.0)
    found = EKF(system(), sample_time=1, measurements={sensor: 1}, estimate=estimate, initial_std=noise).observability()
    assert (found.unobservable, found.undetectable, found.ok) == (unobservable, undetectable, not undetectable)
    assert all(name in str(found) for name in unobservable)


def test_one_thermometer_cannot_tell_the_columns_two_upsets_apart(tower):
    options = {"sample_time": 20, "estimate": ["feed", "xF"], "process_noise": {"feed": 1e-4, "xF": 1e-3}}
    assert {"feed", "xF"} <= set(EKF(tower, measurements={"T[14]": 0.1}, **options).observability().undetectable)
    assert EKF(tower, measurements={"T[14]": 0.1, "T[28]": 0.1}, **options).observability().ok


def watch_spring(kind, readings, *, phases=False, offsets=True, **options):
    """The estimates of a mass on a spring whose model swings at 0.5 radians a sample."""
    system = linear([[0, 1], [-0.25, 0]], [[0], [1]])
    position = system.states[0]
    estimator = build(
        kind,
        with_offsets(system, {position: 0.01}) if offsets else system,
        sample_time=1,
        measurements={position: 0.01},
        process_noise=dict.fromkeys(system.states, 0.005),
        initial_std=dict.fromkeys(system.states, 1.0),
        **options,
    )
    estimates = []
    for reading in readings + 0.01 * np.random.default_rng(0).normal(size=len(readings)):
        if phases:
            estimator.prepare()
        estimate = (estimator.feedback if phases else estimator.step)({position: reading})
        estimates.append((estimate.code, estimate.status))
    return estimates


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI], ids=label)
def test_an_estimate_is_in_doubt_for_as_long_as_its_offsets_fail_to_mend_the_model(kind):
    speeds = np.repeat([0.6, 0.5], [50, 50])  # from then on the model is right
    codes, statuses = zip(*watch_spring(kind, 0.5 * np.sin(np.cumsum(speeds))), strict=True)
    assert set(codes[:15]) == set(codes[70:]) == {nmpc.Status.OK}
    assert set(codes[30:50]) == {nmpc.Status.UNRELIABLE}
    assert "stays wrong in spite of the offsets" in statuses[40]


def test_that_doubt_is_known_as_soon_as_the_estimate_is_given_out():
    readings = 0.5 * np.sin(0.6 * np.arange(40))
    assert watch_spring("ekf", readings, phases=True) == watch_spring("ekf", readings)


@pytest.mark.parametrize(
    ("speed", "jump", "options"),
    [(0.5, 0, {}), (0.5, 0.2, {}), (0.6, 0, {"screening": False}), (0.6, 0, {"offsets": False})],
    ids=["a right model", "an upset that the offset takes up", "no screening", "no offsets"],
)
def test_what_raises_no_such_doubt(speed, jump, options):
    samples = np.arange(200)
    estimates = watch_spring("ekf", 0.5 * np.sin(speed * samples) + jump * (samples > 60), **options)
    assert {code for code, _ in estimates} == {nmpc.Status.OK}
