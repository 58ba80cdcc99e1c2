import pytest

from case_studies import column_rti, cstr


@pytest.mark.parametrize(("strategy", "estimator"), [("ipopt", "ekf"), ("rti", "ekf"), ("rti", "ukf"), ("rti", "mhe")])
def test_the_reactor_is_in_tolerance_as_soon_as_the_reference_controller(strategy, estimator):
    study = cstr.study(strategy=strategy, estimator=estimator)
    frame = study.loop.run(study.steps).frame.set_index("time")
    assert (frame["status"] == "ok").all()
    outside = frame.index[(frame["cB"] - frame["cB.setpoint"]).abs() > 0.02]
    # A separate implementation needs 5 samples down and 4 back.
    assert outside[outside >= 100].tolist() == [400, 420, 440, 460, 480, 2300, 2320, 2340, 2360]
    assert frame["T0.estimate"][0] == 110
    assert (frame.loc[300:, "T0.estimate"] - 104.9).abs().max() < 0.01
    assert frame["flow"].between(3, 35).all()
    assert frame["QK"].between(-9000, 0).all()


@pytest.mark.parametrize("estimator", ["ekf", "mhe"])
@pytest.mark.slow
def test_the_column_holds_its_temperatures_through_the_upsets(estimator):
    study = column_rti.study(estimator=estimator)
    run = study.loop.run(study.steps)
    assert run.summary["failed_moves"] == run.summary["failed_estimates"] == 0
    late = run.frame[-30:].mean(numeric_only=True)
    for name in ("T[14]", "T[28]"):
        # Left alone, T[14] is 0.33 K off within 600 s of the first upset, and drifts on.
        assert run.summary["tracking_error"][name]["max"] < 0.2
        assert late[name] == pytest.approx(late[f"{name}.setpoint"], abs=0.01)
    for name in ("xF", "feed"):
        assert late[f"{name}.estimate"] == pytest.approx(late[name], rel=0.01)


@pytest.mark.slow
def test_the_columns_ukf_starts_as_its_ekf_does():
    unscented, extended = (column_rti.study(estimator=kind).loop.run(3).frame.iloc[-1] for kind in ("ukf", "ekf"))
    for name in ("xF", "feed", "x[14]", "n[20]"):
        std = extended[f"{name}.std"]
        assert unscented[f"{name}.std"] == pytest.approx(std, rel=0.02)
        assert unscented[f"{name}.estimate"] == pytest.approx(extended[f"{name}.estimate"], abs=0.1 * std)
