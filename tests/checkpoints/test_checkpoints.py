"""What is saved goes on exactly like what was not, also in another process and from an earlier release's file."""

import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mhe
import pyomo_nmpc as nmpc
from flowsheets import cstr
from tests.control.test_optimality import cart_controller, cart_optimum
from tests.plants import cart, first_order

VERSION_1 = Path(__file__).parent / "version-1"
every_version = pytest.mark.parametrize("folder", [VERSION_1.with_name(f"version-{n}") for n in "123"], ids=list("123"))
M = cstr.build()
TRACKING = {"setpoints": {"cB": {0: 1.0, 100: 0.95}}, "move_weights": {"flow": 1e-2, "QK": 1e-7}}
LIMITS = [
    nmpc.Bound(M.T, upper=114.5, soft=10),
    nmpc.RateLimit(M.flow, max_move=(1, 0.5)),
    nmpc.PathConstraint(M.flow[0] * M.cA[0] <= 45, name="waste"),
    nmpc.Bound("TK", upper=114, at_end=True),
]
CONTROLLERS = {
    "ipopt": lambda system: {},
    "rti": lambda system: {"strategy": nmpc.RealTimeIteration(), "blocks": [1, 2, 2], "time_limit": 100},
    "bfgs": lambda system: {"strategy": nmpc.SQP(hessian="bfgs", tolerance=1e-4), "horizon": [1, 2, 4]},
    "advanced": lambda system: {
        "strategy": nmpc.AdvancedStep(),
        "transcription": nmpc.MultipleShooting(),
        "terminal": {"cB": 5},
    },
    "quasi-infinite": lambda system: {
        "strategy": nmpc.RealTimeIteration(),
        "terminal": nmpc.QuasiInfinite(),
        "constraints": LIMITS[:3],
    },
    "batch": lambda system: {
        "strategy": nmpc.RealTimeIteration(),
        "shrinking": True,
        "horizon": 9,
        "input_degree": 1,
        "terminal": -M.cB[0],
        "cost": [nmpc.Economic(1e-4 * M.flow[0]), nmpc.Tracking(**TRACKING)],
    },
    "two layers": lambda system: {
        "cost": nmpc.Tracking(
            setpoints=nmpc.SteadyStateOptimizer(system, cost=nmpc.Economic(-M.cB[0] - 1e-6 * M.QK[0])),
            weights={"cB": 1, "flow": 1e-3, "QK": 1e-8},
        )
    },
}


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_controller_goes_on_alike(reactor, kind, prepared, tmp_path):
    options = {"sample_time": 20, "horizon": 6, "cost": nmpc.Tracking(**TRACKING), "constraints": LIMITS}
    original = nmpc.Controller(reactor, **(options | CONTROLLERS[kind](reactor)))
    plant = nmpc.Simulator(reactor, sample_time=20)
    original.update(
        disturbances={"T0": {120: 106.0}}, parameters={"k10": 1.3e12}, constraints=[nmpc.Bound("QK", lower=-4000)]
    )
    for _ in range(3):
        plant.step(original.step(plant.state))
    if prepared:
        original.prepare()
    original.save(tmp_path / "controller")
    loaded = nmpc.load(tmp_path / "controller")
    assert loaded.system.states == reactor.states
    for sample in range(5):
        state = plant.state * (np.nan if sample == 1 else 1)  # the plan to fall back on is kept too
        for controller in (original, loaded):
            if sample == 2:
                controller.update(constraints=[nmpc.PathConstraint(M.flow[0] * M.cA[0] <= 44, name="waste")])
        move, again = original.feedback(state), loaded.feedback(state)
        assert (again.time, again.status) == (move.time, move.status)
        assert again.u == pytest.approx(move.u, rel=1e-6 if kind == "advanced" else 1e-9, abs=1e-6)
        plant.step(move)


ESTIMATORS = {
    "ekf": lambda system, options: mhe.EKF(system, loss=mhe.Huber(), **options),
    "ukf": lambda system, options: mhe.UKF(system, spread=0.8, process_intensity={"cA": 1e-3}, **options),
    "mhe": lambda system, options: mhe.MHE(
        system, horizon=3, constraints=[nmpc.Bound(M.T0, upper=106), LIMITS[2]], **options
    ),
    "rti": lambda system, options: mhe.MHE(
        system, horizon=3, strategy=nmpc.RealTimeIteration(hessian="exact"), **options
    ),
    "offsets": lambda system, options: mhe.EKF(nmpc.with_offsets(system, {"cB": 0.01}), **options),
    "reconciled": lambda system, options: mhe.Reconciled(
        mhe.EKF(system, **options), mhe.Reconciler(system, measurements={"cB": 0.01, "T": 0.1, "r2": 0.2}, steady=False)
    ),
}


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_goes_on_alike(reactor, kind, prepared, tmp_path):
    options = {"sample_time": 20, "measurements": {M.cB: 0.01, "T": 0.1}, "estimate": [M.T0], "max_delay": 100}
    options |= {"process_noise": {"T0": 0.3}, "initial": {"cA": 2.3}, "initial_std": {"cA": 0.2}}
    original, random, inputs = ESTIMATORS[kind](reactor, options), np.random.default_rng(0), {"flow": 15.0}
    plant = nmpc.Simulator(reactor, sample_time=20, state={"T0": 107})

    def readings():
        return plant.step(inputs)[list(original.measurements)] * (1 + 5e-4 * random.standard_normal())

    for sample in range(6):
        original.step(readings().drop(["cB"] if sample == 4 else []), inputs)
    if prepared:
        original.prepare({"flow": 16.0})
    original.save(tmp_path / "estimator")
    loaded = nmpc.load(tmp_path / "estimator")
    for estimator in (original, loaded):
        estimator.add_late({"cB": 1.08}, time=100)
    for _ in range(3):
        measured = readings()
        estimate, again = original.feedback(measured), loaded.feedback(measured)
        np.testing.assert_allclose(again.state, estimate.state, rtol=1e-8)
        np.testing.assert_allclose(again.covariance, estimate.covariance, rtol=1e-6, atol=1e-12)
        pd.testing.assert_frame_equal(again.sensors, estimate.sensors, atol=1e-5)
    assert loaded.time == original.time


def test_a_model_with_explicit_time_keeps_its_clock(tmp_path):
    m = first_order(lambda m, t: m.u[t] + pyo.sin(t))
    original = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]), sample_time=0.5, horizon=3, cost=nmpc.Tracking(setpoints={"x": 1})
    )
    original.step([1.0]), original.step([1.1])
    original.save(tmp_path / "file")
    assert nmpc.load(tmp_path / "file").step([1.0]).u == pytest.approx(original.step([1.0]).u)


def test_a_new_process_gives_the_same_next_move(reactor, tmp_path):
    controller = nmpc.Controller(
        reactor, sample_time=20, horizon=6, cost=nmpc.Tracking(**TRACKING), strategy=nmpc.RealTimeIteration()
    )
    controller.step(reactor.nominal)
    controller.save(tmp_path / "file")
    program = "import sys, pyomo_nmpc as n; print(n.load(sys.argv[1]).step([2.2, 1.05, 114.0, 113.0]).u.tolist())"
    result = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "file"], capture_output=True, check=True, cwd=tmp_path
    )
    assert json.loads(result.stdout) == pytest.approx(controller.step([2.2, 1.05, 114.0, 113.0]).u, rel=1e-10)


def write_the_files_of_this_version(folder):
    """Run once for each new format version. The files of earlier versions stay as they are."""
    for name, strategy in {"ipopt": nmpc.FullSolve(), "rti": nmpc.RealTimeIteration()}.items():
        controller = cart_controller(strategy, constraints=[nmpc.Bound("u", lower=-0.9, upper=0.9)])
        controller.step([0.0, 0.0], {"x[0]": {1.5: 2.0}}, [0.3])
        controller.applied([0.25])
        controller.save(folder / f"controller-{name}.nmpc")
    options = {"sample_time": 1, "measurements": {"x[0]": 1.0}, "initial_std": {"x[0]": 1.0}}
    for estimator in (mhe.EKF(cart(), **options), mhe.UKF(cart(), **options), mhe.MHE(cart(), horizon=2, **options)):
        for value in (1.0, 2.0, 3.0, 4.0):
            estimator.step([value])
        estimator.save(folder / f"{type(estimator).__name__.lower()}.nmpc")
    scenario = nmpc.Scenario(disturbances={"d": 0.3}, measured=["d"])
    loop = nmpc.ClosedLoop(
        nmpc.Simulator(cart(), sample_time=0.5), cart_controller(nmpc.FullSolve()), scenario=scenario
    )
    for path in loop.run(3).save(folder):
        if path.name != "run.nmpc":
            path.unlink()


@pytest.mark.parametrize("name", ["ipopt", "rti"])
@every_version
def test_a_controller_of_version_1_and_later(name, folder):
    move = nmpc.load(folder / f"controller-{name}.nmpc").step([0.1, 0.2])
    inputs, cost = cart_optimum([0.1, 0.2], 1.0 + (np.arange(8) >= 2), 0.3, limit=0.9, previous=0.25)
    assert [move.time, *move.u, move.objective] == pytest.approx([0.5, inputs[0], cost], rel=1e-5)


@pytest.mark.parametrize("name", ["ekf", "ukf", "mhe"])
@every_version
def test_an_estimator_of_version_1_and_later(name, folder):
    """The cart rests, so the estimate is the mean of the prior 0 and the measurements 1 to 5."""
    estimate = nmpc.load(folder / f"{name}.nmpc").step([5.0])
    assert [estimate.state["x[0]"], estimate.std["x[0]"]] == pytest.approx([15 / 6, 6**-0.5], rel=1e-6)


@every_version
def test_a_run_of_version_1_and_later(folder):
    run = nmpc.load(folder)
    assert run.frame["u[0]"][0] == pytest.approx(cart_optimum([0.0, 0.0], 1.0, 0.3)[0][0], abs=1e-6)
    assert run.summary["steps"] == 3
    assert len(run.plot().axes) == 2


def test_bad_files_get_a_clear_error(tmp_path):
    whole, path = (VERSION_1 / "controller-ipopt.nmpc").read_bytes(), tmp_path / "file"

    def refused(data, message):
        path.write_bytes(data)
        with pytest.raises(nmpc.DataError, match=message):
            nmpc.load(path)

    def with_document(change):
        with zipfile.ZipFile(VERSION_1 / "controller-ipopt.nmpc") as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                new.writestr(name, change(old.read(name).decode()) if name.endswith("json") else old.read(name))
        return path.read_bytes()

    for length in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        refused(whole[:length], "cut short or damaged")
    refused(whole[:200] + bytes([whole[200] ^ 1]) + whole[201:], "cut short or damaged")
    refused(pickle.dumps({"a": 1}), "is not a checkpoint of pyomo-nmpc")
    refused(b"time,x\n0,1\n", "is not a checkpoint of pyomo-nmpc")
    refused(with_document(lambda text: "[]"), "is not a checkpoint of pyomo-nmpc")
    refused(with_document(lambda text: text.replace('"version": 1', '"version": 7')), "format version 7.*Upgrade")
    refused(with_document(lambda text: text.replace('"FullSolve"', '"Popen"')), "not a whole controller")
    with pytest.raises(nmpc.DataError, match="cannot be read"):
        nmpc.load(tmp_path / "missing")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    controller, path = cart_controller(nmpc.FullSolve()), tmp_path / "file"
    controller.save(path)
    before = path.read_bytes()
    controller.step([1.0, 0.0])

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(nmpc.DataError, match="No space left"):
        controller.save(path)
    controller.update(setpoints={"x[0]": np.sin})
    with pytest.raises(nmpc.DataError, match=r"'x\[0\]' follows a function"):
        controller.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
