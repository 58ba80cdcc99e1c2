"""A twin does what its original does, though the original has been used in between."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mhe
import pyomo_nmpc as nmpc


def pickled(item):
    return pickle.loads(pickle.dumps(item))


@pytest.fixture(params=[copy.deepcopy, pickled])
def twin_of(request):
    return request.param


def tanks():
    """Its rules are lambdas, so the model itself cannot be pickled."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.h = pyo.Var(m.t, [1, 2], initialize=1.0, bounds=(0.01, 4))
    m.u, m.q = pyo.Var(m.t, initialize=1.0, bounds=(0, 1.6)), pyo.Var(m.t, initialize=1.0)
    m.d = pyo.Var(m.t, initialize=0.0)
    m.dh = DerivativeVar(m.h, wrt=m.t)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] + m.q[t] ** 3 == 2 * m.h[t, 1])
    m.upper = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t, 1] == m.u[t] + m.d[t] - m.q[t])
    m.lower = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t, 2] == m.q[t] - pyo.sqrt(m.h[t, 2]))
    m.volume = pyo.Expression(m.t, rule=lambda m, t: m.h[t, 1] + m.h[t, 2])
    return m


M = tanks()
SYSTEM = nmpc.System(M, inputs=[M.u], disturbances=[M.d])
COST = nmpc.Tracking(setpoints={"h[2]": 1.3}, move_weights={M.u: 0.05})
STATES = [[1.0, 1.0], [1.2, 1.05], [1.45, 1.1], [1.3, 1.25], [1.1, 1.4]]
RTI = nmpc.RealTimeIteration()


def ramp(t):
    return 1 + 0.1 * t


def controller(**options):
    return nmpc.Controller(SYSTEM, **({"sample_time": 0.5, "horizon": 9, "cost": COST} | options))


def go_on(control, states=STATES[2:]):
    moves = [control.feedback(state) for state in states]
    return [(*move.u, move.time, move.objective, move.ok) for move in moves]


def check(control, twin_of):
    """When it is new, prepared, and just after a move. Each twin runs after its original has moved on."""
    twins, expected = [], []
    for state in STATES[1:3]:
        twins.append((twin_of(control), len(expected), True))
        control.prepare()
        twins.append((twin_of(control), len(expected), False))
        expected += go_on(control, [state])
    for twin, done, unprepared in twins:
        found = []
        for state in STATES[1 + done : 3]:
            if unprepared or found:
                twin.prepare()
            found += go_on(twin, [state])
        np.testing.assert_allclose(found, expected[done:], rtol=1e-7, atol=1e-9)
    assert all(move[-1] for move in expected)


def test_every_strategy(strategy, twin_of):
    limits = [nmpc.PathConstraint(M.q[0] * M.h[0, 1] <= 1.8, soft=1e3), nmpc.RateLimit(M.u, max_move=0.3)]
    check(controller(strategy=strategy, constraints=limits, horizon=5), twin_of)


OPTIONS = {
    "threads": lambda: {"transcription": nmpc.MultipleShooting(threads=2)},
    "bdf": lambda: {"transcription": nmpc.MultipleShooting(integrator=nmpc.BDF(), threads=2), "horizon": 3},
    "single": lambda: {"transcription": nmpc.SingleShooting(), "horizon": 3},
    "taylor": lambda: {"transcription": nmpc.MultipleShooting(integrator=nmpc.Taylor()), "horizon": 3},
    "time_limit": lambda: {"time_limit": 60},
    "region": lambda: {"terminal": nmpc.QuasiInfinite(), "horizon": 14},
    "equality": lambda: {"terminal": nmpc.TerminalEquality(), "horizon": 14},
    "penalty": lambda: {"terminal": (M.volume[0] - 2.5) ** 2},
    "shrinking": lambda: {"shrinking": True},
    "polynomial": lambda: {"input_degree": 1, "horizon": [1, 1, 2]},
    "function": lambda: {"cost": nmpc.Tracking(setpoints={"h[2]": ramp}, move_weights={"u": 0.05})},
    "optimizer": lambda: {
        "cost": nmpc.Tracking(
            setpoints=nmpc.SteadyStateOptimizer(SYSTEM, cost=nmpc.Economic((M.q[0] - 1.1) ** 2)),
            weights={"h[2]": 1},
            move_weights={"u": 0.05},
        )
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", [RTI, nmpc.FullSolve()], ids=["rti", "ipopt"])
@pytest.mark.parametrize("case", OPTIONS)
def test_every_formulation(case, solver):
    original = controller(strategy=solver, **OPTIONS[case]())
    original.step(STATES[0])
    original.prepare()
    twin = pickled(copy.deepcopy(original))  # it has the faults of both ways
    expected = go_on(original, STATES[1:3])
    np.testing.assert_allclose(go_on(twin, STATES[1:3]), expected, rtol=1e-7, atol=1e-9)
    assert all(move[-1] for move in expected)


def test_a_twin_is_independent_and_can_be_changed_and_saved(twin_of, tmp_path):
    original, untouched = (
        controller(strategy=RTI, constraints=[nmpc.PathConstraint(M.q[0] ** 2 <= 4, name="flow")]) for _ in range(2)
    )
    change = {"setpoints": {"h[2]": 0.8}, "constraints": [nmpc.PathConstraint(M.q[0] ** 2 <= 3, name="flow")]}
    twin = twin_of(original)
    twin.update(**change)
    twin.save(tmp_path / "twin")
    changed = go_on(twin)
    np.testing.assert_allclose(go_on(original), go_on(untouched))
    np.testing.assert_allclose(go_on(nmpc.load(tmp_path / "twin")), changed, atol=1e-8)
    assert changed[0][0] < 1


def test_a_system_serves_new_objects(twin_of):
    SYSTEM.linearize()
    twin = twin_of(SYSTEM)
    assert twin.steady_state({"u": 1.2})["h[2]"] == pytest.approx(1.44)
    assert twin.report() == SYSTEM.report()
    built = nmpc.Controller(twin, sample_time=0.5, horizon=9, cost=COST, strategy=RTI)
    np.testing.assert_allclose(go_on(built), go_on(controller(strategy=RTI)), rtol=1e-9)


def test_objects_that_are_copied_together_share_their_system(twin_of):
    control = controller(strategy=RTI)
    system, twins = twin_of((SYSTEM, {"a": control, "b": nmpc.Simulator(SYSTEM, sample_time=1), "c": control}))
    assert twins["a"].system is twins["b"].system is system is not SYSTEM
    assert twins["a"] is twins["c"]
    nmpc.Recipe(system, sample_time=0.5, phases=[nmpc.Phase("only", controller=twins["a"])])


class Operator:
    """Holds a controller, which holds one of its methods."""

    def __init__(self):
        self.level, self.controller = 1.0, controller(strategy=RTI)
        self.controller.update(setpoints={"h[2]": self.setpoint})

    def setpoint(self, _time):
        return self.level


def test_the_users_own_objects_are_copied_as_anywhere(twin_of):
    original = Operator()
    for twin in (twin_of(original), twin_of((original.controller, original))[1]):
        twin.level = 2.0
        assert (twin.controller.setpoints["h[2]"], original.controller.setpoints["h[2]"]) == (2, 1)
    original.controller.update(setpoints={"h[2]": lambda t: 1.5})
    assert copy.deepcopy(original.controller).setpoints["h[2]"] == 1.5
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(original.controller)


def test_a_move_keeps_its_plan(twin_of):
    control = controller(strategy=nmpc.AdvancedStep())
    move = control.step(STATES[1])
    twin = twin_of(move)
    go_on(control)
    pd.testing.assert_frame_equal(twin.prediction, move.prediction)
    pd.testing.assert_frame_equal(twin.gain, move.gain)


NOISE = {"sample_time": 0.5, "measurements": {M.q: 0.01, "h[2]": 0.01}, "estimate": [M.d]}
NOISE |= {"process_noise": {"h": 0.01, "d": 0.02}, "initial_std": {"h": 0.1, "d": 0.1}}
ESTIMATORS = {
    "ekf": lambda: mhe.EKF(SYSTEM, **NOISE),
    "ukf": lambda: mhe.UKF(SYSTEM, **NOISE),
    "mhe": lambda: mhe.MHE(SYSTEM, horizon=2, constraints=[nmpc.PathConstraint(M.q[0] * M.d[0] <= 1)], **NOISE),
    "mhe_rti": lambda: mhe.MHE(SYSTEM, horizon=2, strategy=RTI, loss=mhe.Huber(), **NOISE),
    "reconciled": lambda: mhe.Reconciled(
        mhe.EKF(SYSTEM, **NOISE), mhe.Reconciler(SYSTEM, measurements={"q": 0.01, "h[1]": 0.01}, steady=False)
    ),
}


@pytest.mark.parametrize("case", ESTIMATORS)
def test_estimators(case, twin_of):
    original = ESTIMATORS[case]()

    def readings(k):
        return {name: 1 + (0.01 if name == "h[2]" else 0.02) * k for name in original.measurements}

    def finish(estimator):
        return [estimator.feedback(readings(4)), estimator.step(readings(5), {"u": 1.1})]

    for k in range(4):
        original.step(readings(k), {"u": 1.1} if k else None)
    original.prepare({M.u: 1.2})
    twin = twin_of(original)
    for own, copied in zip(finish(original), map(twin_of, finish(twin)), strict=True):
        assert copied.status == own.status
        pd.testing.assert_series_equal(copied.values, own.values, rtol=1e-7)
        pd.testing.assert_frame_equal(copied.covariance, own.covariance, rtol=1e-6)
        pd.testing.assert_frame_equal(copied.sensors, own.sensors, rtol=1e-6)


def batch():
    pi = nmpc.PI(
        SYSTEM, sample_time=0.5, pairings=[nmpc.Pairing(variable=M.q, input=M.u, setpoint=1, gain=1, integral_time=2)]
    )
    control = controller(strategy=RTI)
    phases = [
        nmpc.Phase("fill", hold={M.u: 1.5}, until=M.h[0, 1] >= 1.4),
        nmpc.Phase("pi", controller=pi, setpoints={M.q: 1.1}, duration=1),
        nmpc.Phase("first", controller=control, setpoints=pyo.ComponentMap([(M.h[0, 2], 1.2)]), duration=0.5),
        nmpc.Phase("second", controller=control, setpoints={M.h[:, 2]: ramp}),
    ]
    scenario = nmpc.Scenario(disturbances={M.d: {1: 0.05}}, measurement_noise={M.q: 0.01}, seed=3)
    recipe = nmpc.Recipe(SYSTEM, sample_time=0.5, phases=phases)
    loop = nmpc.ClosedLoop(nmpc.Simulator(SYSTEM, sample_time=0.5), recipe, ESTIMATORS["ekf"](), scenario=scenario)
    loop.run(1)
    return loop


def without_times(run):
    return run.frame.drop(columns=[name for name in run.frame if name.endswith("_s")])


def test_a_closed_loop_with_a_recipe(twin_of, tmp_path):
    original = batch()
    twin = twin_of(original)
    own, copied = original.run(8), twin_of(twin_of(twin).run(8))
    assert own.frame["phase"].iloc[-1] == "second"
    pd.testing.assert_frame_equal(without_times(copied), without_times(own), rtol=1e-7)


@pytest.mark.slow
def test_in_another_process():
    loop, control = batch(), controller(transcription=nmpc.MultipleShooting(threads=2), time_limit=60)
    control.step(STATES[1])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run, move = pool.submit(loop.run, 8).result(), pool.submit(control.step, STATES[2]).result()
    pd.testing.assert_frame_equal(without_times(run), without_times(loop.run(8)), rtol=1e-7)
    pd.testing.assert_frame_equal(move.prediction, control.step(STATES[2]).prediction, rtol=1e-7)
