"""`serve` on a plant whose input and sensor are late."""

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.plants import first_order


def loop():
    """The dead times are five time constants in all, and the controller is deadbeat: without them it is unstable."""
    m = first_order(lambda m, t: m.u[t] - m.x[t], x0=0.0)
    m.t.doc = "time, s"
    system = nmpc.System(m, inputs=[m.u], delays={"u": 3, "x": 2})
    cost, limit = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.1}), nmpc.Bound("u", lower=-3, upper=3)
    controller = nmpc.Controller(system, sample_time=1, horizon=6, cost=cost, constraints=[limit], strategy=nmpc.SQP())
    estimator = EKF(system, sample_time=1, measurements={"x": 0.01}, process_noise={"x": 0.01}, initial_std={"x": 0.1})
    return nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller, estimator)


def test_it_settles_through_the_dead_times_and_goes_on_from_its_checkpoint(tmp_path):
    loop().run(2)  # compiling would hold up the first samples
    with nmpc.PlantServer(loop(), port=0, speed=10) as server:
        server.write_tag_map(tags := tmp_path / "tags.toml")
        first, second = (
            nmpc.serve(own.controller, own.estimator, tags=tags, directory=tmp_path, steps=steps, write=True).frame
            for own, steps in ((loop(), 40), (loop(), 5))
        )
        with pytest.raises(nmpc.DataError, match="needs an estimator"):
            nmpc.serve(loop().controller, tags=tags, steps=1)
    assert first["x.measured"][first.index < first.index[0] + 4].abs().max() < 1e-9
    for values in (first["x.measured"].iloc[-5:], first["u.move"].iloc[-5:], second["u.move"]):
        np.testing.assert_allclose(values, 1, atol=0.05)
