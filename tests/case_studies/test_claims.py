"""Short versions of the studies, against what the papers claim."""

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from case_studies import _sensitivities, batch_reactor, column, column_rti, cstr, evaporator
from case_studies import pet_grade_change as pet
from flowsheets import column as plants
from flowsheets import cstr as reactor


def frame_of(study, steps=None):
    frame = study.loop.run(steps or study.steps).frame
    assert (frame["status"] == "ok").all()
    return frame


@pytest.mark.parametrize("inputs", ["multi", "single"])
@pytest.mark.slow
def test_chen_every_phase_ends_in_tolerance_with_wrong_parameters(inputs):
    study = cstr.study("rti", inputs=inputs, scenario="robustness")
    phases = cstr.phases(frame_of(study), "robustness")
    assert len(phases) == 6
    assert phases["offset"].abs().max() < 0.02
    assert phases["offset"].abs().max() > 0.002  # the plant does differ from the model


@pytest.mark.slow
def test_chen_the_cold_feed_leaves_the_papers_offset_and_defeats_pi_control():
    options = {"inputs": "single", "scenario": "disturbance"}
    predictive, conventional = (frame_of(cstr.study(control=c, **options)) for c in ("nmpc", "pi"))
    assert predictive["cB"].iloc[-1] - 1.09 == pytest.approx(-0.008, abs=0.002)
    assert conventional["cB"].iloc[-1] < 0.9 and conventional["flow"].iloc[-1] == 3


def test_chen_the_gain_changes_its_sign_at_the_optimal_yield():
    best = cstr.optimal_yield()
    assert best.loc["flow", "cB"] == pytest.approx(1.09, abs=0.001)
    assert best["cB"].is_monotonic_increasing and best["cB"].max() < 1.09 + 0.02
    system = nmpc.System(reactor.build(), inputs=["flow"])
    lines = [system.linearize(system.steady_state({"flow": best.loc["flow", "flow"] + d})) for d in (-0.1, 0.1)]
    below, above = (-np.linalg.solve(line.A, line.B)[system.states.index("cB"), 0] for line in lines)
    assert below > 0 > above


def test_cao_the_outputs_follow_and_all_methods_find_the_same_moves():
    frame = frame_of(evaporator.study())
    late = frame[75:]
    assert late[["L2", "X2", "P2"]].mean().tolist() == pytest.approx([1, 15, 70], rel=0.05)
    for name, upper in {"F2": 4, "P100": 400, "F200": 400}.items():
        assert frame[name].between(0, upper).all()
    assert frame["F2"].max() == pytest.approx(4) and frame["F1"].std() > 0.5
    for name in _sensitivities.METHODS:
        method = _sensitivities.Method(name, evaporator.WEIGHTS, horizon=5, moves=2)
        for _, row in frame[18:22].iterrows():
            assert method.move(row) == pytest.approx(row[evaporator.INPUTS].to_numpy(float), rel=0.005, abs=1e-3)


@pytest.mark.slow
def test_nagy_the_full_model_is_best_and_all_keep_the_products_pure():
    results = {order: column.outcome(frame_of(column.study(order), 30)) for order in column.ORDERS}
    errors = [result[["error of x[14]", "error of x[28]"]].max() for result in results.values()]
    assert 0.01 > errors[0] > errors[1] > errors[2]
    for result in results.values():
        assert result["highest xB"] < 0.001 and result["lowest xD"] > 0.988


def test_nagy_a_zero_terminal_constraint_needs_a_longer_horizon():
    status = column.shortest_zero_terminal(5, [5, 20])["status"]
    assert status[5, 5].startswith("infeasible: the terminal equality") and status[5, 20] == "ok"


@pytest.fixture(scope="module")
def pilot():
    return nmpc.System(plants.build(204), inputs=["reflux", "heat"], disturbances=["feed", "xF"])


@pytest.mark.slow
def test_diehl_gauss_newton_needs_far_fewer_iterations_than_bfgs(pilot):
    embedded = column_rti.after_upset(pilot, "moderate", "embedding", "gauss-newton")
    updated = column_rti.after_upset(pilot, "moderate", "conventional", "bfgs")
    assert embedded.objective == pytest.approx(updated.objective, rel=1e-5)
    assert 3 * embedded.iterations < updated.iterations
    assert np.ptp(embedded.iterates[0]["T[28]"]) < 1e-6 < np.ptp(updated.iterates[0]["T[28]"])


@pytest.mark.slow
def test_diehl_the_real_time_iterates_stay_near_the_exact_solutions(pilot):
    largest = column_rti.distances(pilot, frame_of(column_rti.study(), 20)).max()
    assert 0 < largest["from the exact solution"] < 0.05 * largest["from the move before"]


@pytest.mark.parametrize("control", ["nmpc", "pi"])
def test_manenti_the_grade_changes_and_the_failed_meter_is_left_out(control):
    frame = frame_of(pet.study(control), 60)
    assert 15 < pet.outcome(frame)["off-spec, min"] < 45
    assert frame["IV[HP]"][40:].to_numpy() == pytest.approx(0.66, abs=pet.TOLERANCE)
    assert frame["P[HP]"].diff().abs().max() <= 20 + 1e-6
    assert (frame["sensor_status"][48:] == "outflow[IP]: gross error").all()
    assert frame["feed.estimate"][48:].to_numpy() == pytest.approx(100, abs=2)


def test_manenti_the_batch_rides_its_safety_limit_and_beats_the_fixed_recipe():
    frames = [frame_of(batch_reactor.study(control)) for control in ("nmpc", "conventional")]
    for frame in frames:
        assert frame["phase"].unique().tolist() == ["heat", "feed", "react", "cool", "finished"]
        assert (frame.loc[frame["phase"] != "feed", "feed"] == 0).all()
        assert frame["dosed"].iloc[-1] == pytest.approx(9.5, rel=1e-3)
        assert frame["nB"].iloc[-1] <= batch_reactor.SPECIFICATION
    predictive, fixed = map(batch_reactor.outcome, frames)
    assert fixed["highest T_failure"] < predictive["highest T_failure"] == pytest.approx(100, abs=0.05)
    assert predictive["profit"] > 1.05 * fixed["profit"]
