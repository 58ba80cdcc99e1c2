"""The C code steps over no pulse, and its offsets reach as far as Python's."""

import math

import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.export.compiled import Library
from tests.export.twins import Twins, column
from tests.model.pulses.doses import gaussian
from tests.model.test_offsets import tank
from tests.plants import first_order

pytestmark = pytest.mark.slow


def dosed(rate):
    m = first_order(lambda m, t: m.u[t] + rate(t), x0=0)
    system = nmpc.System(m, inputs=[m.u])
    cost = nmpc.Tracking(setpoints={"u": 0})
    return nmpc.Controller(system, sample_time=1, horizon=2, cost=cost, strategy=nmpc.RealTimeIteration())


def test_the_exported_plant_and_filter_get_each_dose(tmp_path):
    controller = dosed(lambda t: gaussian(t - 1.3, 1e-3) + (500 if (t - 2.5) ** 2 < 1e-6 else 0))
    estimator = EKF(controller.system, sample_time=1, measurements={"x": 1e-3}, initial_std={"x": 1e-3})
    twins = Twins(Library(controller, tmp_path, estimator), controller, estimator)
    assert column(twins.agree(4), "x") == pytest.approx([0, 1, 2, 2], abs=1e-6)


def test_pulses_that_outlast_the_table_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="may step over a pulse .* after the time 4096"):
        nmpc.export_c(dosed(lambda t: 1 if math.sin(t / 4) > 0.9999 else 0), tmp_path)


def test_a_limit_on_what_follows_an_offset_holds_in_c(tmp_path):
    m = tank()
    model = nmpc.with_offsets(nmpc.System(m, inputs=[m.u]), {"x": 1e-3})
    cost = nmpc.Tracking(setpoints={"u": 2}, move_weights={"u": 1})
    limit = nmpc.Bound("outflow", upper=0.0864, soft=1e5)
    strategy = nmpc.RealTimeIteration()
    controller = nmpc.Controller(model, sample_time=1, horizon=5, cost=cost, constraints=[limit], strategy=strategy)
    twins = Twins(Library(controller, tmp_path), controller)
    twins.known["x.offset"] = 0.02
    assert column(twins.agree(12), "percent")[-1] == pytest.approx(8, abs=1e-2)
