"""What a fit says of itself: intervals, what is not determined, residuals, validation, refusals and the report."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq
from scipy.signal import lfilter

import mhe
import pyomo_nmpc as nmpc
from tests.mhe.fitting.plants import DECAY, LAG, SERIES, Plant, steps
from tests.mhe.fitting.test_estimates import lag_response, noisy, series

# pyparsing's deprecations, which an old Matplotlib meets, are UserWarnings too.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
TIMES, U = np.arange(120.0), steps(120, 15, -1, 1)


def lag_data(seed=0, gain=2.0, size=0.05):
    return pd.DataFrame({"u": U, "x": noisy(lag_response(TIMES, U, gain, 5), size, seed)}, TIMES)


def lag_fit(data=None, **options):
    options = {"estimate": ["gain", "tau"], "measurements": {"x": 0.05}} | options
    return mhe.fit(LAG.system(gain=1, tau=2), lag_data() if data is None else data, **options)


@pytest.mark.slow
def test_the_intervals_cover_the_truth_as_often_as_they_say():
    times, truth = np.linspace(0, 10, 25), pd.Series({"k1": 0.9, "k2": 0.3, "a": 1.0})
    system, covered, doubted = SERIES.system(k1=2, k2=0.1), [], 0
    for seed in range(200):
        data = pd.DataFrame(noisy(np.transpose(series(times, 0.9, 0.3)), 0.03, seed), times, ["a", "b"])
        with warnings.catch_warnings(action="ignore"):
            fit = mhe.fit(system, data, estimate=list(truth.index), measurements={"a": 0.03, "b": 0.03})
        covered.append(truth.between(*fit.intervals().T.to_numpy()))
        doubted += bool(fit.notes) or not fit.ok
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.04)
    assert doubted <= 8  # the test of whiteness is a little too strict on so few readings


def test_a_profile_is_that_of_the_closed_form_and_may_have_no_end():
    times = np.linspace(0, 6, 9)
    values = noisy(2 * np.exp(-0.5 * times), 0.3, 3)
    fit = mhe.fit(DECAY.system(), pd.DataFrame({"x": values}, times), estimate=["k", "x"], measurements={"x": 0.3})

    def rise(k):
        shape = np.exp(-k * times)
        return (values @ values - (shape @ values) ** 2 / (shape @ shape)) / 0.09 - fit.cost - 3.841459

    best, ends = fit.parameters["k"], fit.intervals(["k"], profile=True).loc["k"]
    np.testing.assert_allclose(ends, [brentq(rise, 0.01, best), brentq(rise, best, 10)], rtol=1e-3)
    assert ends["upper"] - best > 1.2 * (best - ends["lower"])
    # The decay is all but over by the first reading, so any faster one does as well.
    data = pd.DataFrame({"x": [2, 0.07, 0.0, 0.01]}, [0, 1, 2, 3])
    ends = mhe.fit(DECAY.system(), data, estimate=["k"], measurements={"x": 0.05}).intervals(profile=True).loc["k"]
    assert ends["upper"] == np.inf and 2 < ends["lower"] < 3


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda v: v.k1 * v.k2, r"k1 and k2 are not separable: the data determine only k1 \* k2"),
        (lambda v: v.k1 / v.k2**2, r"only k1 / k2\^\(2\)"),
        (lambda v: v.k1 + 2 * v.k2, r"only k1 \+ 2 k2"),
    ],
)
@pytest.mark.parametrize("size", [0.02, 1e-6])
def test_a_combination_is_named_and_the_rest_keeps_its_errors(rate, words, size):
    plant, times = Plant(lambda v, lib: [-rate(v) * v.x], {"x": 2.0}, {"k1": 0.3, "k2": 0.7}), np.linspace(0, 6, 30)
    data, options = pd.DataFrame({"x": noisy(2 * np.exp(-0.9 * times), size)}, times), {"measurements": {"x": size}}
    with pytest.warns(UserWarning, match=words):
        fit = mhe.fit(plant.system(), data, estimate=["k1", "x", "k2"], **options)
    plain = mhe.fit(DECAY.system(), data, estimate=["k", "x"], **options)
    assert not fit.ok and fit.undetermined == [("k1", "k2")] and np.isinf(fit.std[["k1", "k2"]]).all()
    assert rate(fit.parameters) == pytest.approx(plain.parameters["k"], rel=1e-6)
    assert fit.std["x"] == pytest.approx(plain.std["x"], rel=1e-5)
    assert mhe.fit(plant.system(), data, estimate=["k1", "k2"], priors={"k2": (0.3, 0.01)}, **options).ok


def test_a_scale_that_only_a_hidden_state_shows_and_a_parameter_with_no_effect():
    rates = lambda v, lib: [v.g1 * v.u - v.z, (v.g2 * v.z - v.x) / v.tau, -v.idle * v.other]  # noqa: E731
    plant = Plant(
        rates, {"z": 0.0, "x": 0.0, "other": 1.0}, {"g1": 2.0, "g2": 1.5, "tau": 6.0, "idle": 1.0}, {"u": 0.0}
    )
    data = plant.data(TIMES, {"x": 0.05}, u=U)
    with pytest.warns(UserWarning, match=r"only g1 \* g2; the data do not determine idle"):
        fit = mhe.fit(plant.system(g1=1, tau=3), data, estimate=list(plant.truth), measurements={"x": 0.05})
    assert fit.undetermined == [("g1", "g2"), ("idle",)] and fit.parameters["idle"] == 1


def test_residuals_that_are_not_white_or_too_large():
    coloured = lag_data(size=0)
    coloured["x"] += lfilter([0.6], [1, -0.8], noisy(0 * TIMES, 0.05))
    with pytest.warns(UserWarning, match="residuals of x are not white.*too narrow, by a factor of about [23]"):
        assert lag_fit(coloured).ok
    with pytest.warns(UserWarning, match=r"residuals of x are 2\.\d times its stated noise"):
        assert lag_fit(lag_data(size=0.15)).ok
    assert not lag_fit(lag_data(size=0)).notes


def test_validation_shows_a_plant_that_has_changed():
    fit = lag_fit(validate=lag_data(seed=1))
    residuals = lag_data(seed=1)["x"] - lag_response(TIMES, U, *fit.parameters)
    np.testing.assert_allclose(fit.validation.frame["x.residual"], residuals, atol=1e-6)
    assert fit.validation.ok and fit.validation.sensors.loc["x", "rms"] == pytest.approx(np.sqrt((residuals**2).mean()))
    assert "does not follow the readings of x" in fit.validate([lag_data(gain=0.7)]).status
    held_out = lag_fit(validate=0.25)
    np.testing.assert_allclose(held_out.parameters, lag_fit(lag_data().iloc[:90]).parameters)
    np.testing.assert_allclose(
        held_out.validation.frame["x"], lag_response(TIMES, U, *held_out.parameters)[90:], atol=1e-6
    )


def test_the_fitted_system_goes_into_a_controller_and_the_values_into_the_model():
    m = LAG.model(gain=1e-3, tau=200)
    fit = mhe.fit(
        nmpc.System(m, inputs=[m.u], parameters=[m.gain, m.tau]),
        lag_data(),
        estimate=[m.gain, m.tau, m.x],
        measurements={m.x: 0.05},
    )
    assert pyo.value(m.gain) == 1e-3
    controller = nmpc.Controller(fit.system, sample_time=1, horizon=10, cost=nmpc.Tracking(setpoints={"x": 1}))
    run = nmpc.ClosedLoop(nmpc.Simulator(LAG.system(), sample_time=1), controller).run(15)
    assert run.frame["x"].iloc[-1] == pytest.approx(1, abs=0.003)
    pickle.loads(pickle.dumps(fit)).write_to(m)
    assert [pyo.value(own) for own in (m.gain, m.tau, m.x[0], m.x[1])] == [*fit.parameters, 0]
    with pytest.raises(nmpc.ModelError, match="'gain' cannot be written"):
        fit.write_to(DECAY.model())


def test_what_is_saved(tmp_path):
    name = "<b>y"
    plant = Plant(LAG.rates, LAG.states, LAG.truth | {"idle": 1.0}, LAG.inputs, {name: lambda v, lib: v.x + 0 * v.idle})
    system, data = plant.system(), lag_data()
    sensor = system.outputs[0]
    with pytest.warns(UserWarning, match="do not determine idle"):
        fit = mhe.fit(
            system,
            [data.rename(columns={"x": sensor})] * 2,
            estimate=list(plant.truth),
            measurements={sensor: 0.05},
            validate=0.2,
            starts=2,
        )
    names = {path.name for path in fit.save(tmp_path)}
    assert names >= {"parameters.csv", "fit.csv", "validation.png", "residuals.png", "report.html"}
    np.testing.assert_allclose(pd.read_csv(tmp_path / "parameters.csv", index_col=0)["value"], fit.parameters)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["parameters"]["idle"]["std"] is None and summary["undetermined"] == [["idle"]]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert name not in page and "&lt;b&gt;y" in page and page.count("<img") == 3 and "do not determine idle" in page
    assert len(fit.plot().axes) == 4 and len(fit.plot_residuals([sensor]).axes) == 2


def changed(column, row, value):
    data = lag_data().astype({column: object if isinstance(value, str) else float})
    data.iloc[row, data.columns.get_loc(column)] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lag_data().rename(columns={"u": "valve"}), {}, "no values of the input u.*valve"),
        (lag_data().assign(x=np.nan), {}, "no values of any measurement: x"),
        (changed("x", 7, "Bad"), {}, "column 'x', row 7.0, must be a number, not 'Bad'"),
        (changed("x", 7, np.inf), {}, "column 'x', row 7.0, is inf"),
        ([lag_data(), changed("x", 9, -9999)], {}, r"data\[1\], column 'x', row 9.0, is -9999.*fault"),
        (changed("u", 9, 32767), {"loss": mhe.Huber()}, "column 'u', row 9.0, is 32767"),
        (pd.concat([lag_data(), lag_data()]), {}, "has the row 0.0 twice"),
        (lag_data().set_axis([*TIMES[:-1], np.nan]), {}, "row number 120, has no time"),
        (lag_data().set_axis([f"r{k}" for k in range(120)]), {}, "must be indexed by times"),
        (lag_data().set_axis(pd.date_range("2024", periods=120)), {}, "time_unit"),
        (lag_data().iloc[:1], {}, "1 readings of x, but at least 2"),
        (lag_data().iloc[:0], {}, "has no rows"),
        (lag_data().assign(gain=2.0), {}, "values of 'gain', which is to be estimated"),
        ("data.csv", {}, "must be a DataFrame"),
        ([], {}, "empty list"),
        (None, {"estimate": []}, "estimate is empty"),
        (None, {"estimate": {"gain": 3}}, "guess="),
        (None, {"estimate": ["u"]}, "'u.delay'"),
        (None, {"estimate": ["gian"]}, "gain"),
        (None, {"measurements": {"x": 0}}, "must be positive"),
        (None, {"measurements": {"u": 1}}, "'u' is given to the model"),
        (None, {"bounds": {"tau": (3, 3)}}, "leave nothing to fit"),
        (None, {"bounds": {"tau": 3}}, "needs a pair"),
        (None, {"bounds": {"x": (0, 1)}}, "'x' is not in estimate"),
        (None, {"guess": {"tau": 9}, "bounds": {"tau": (1, 3)}}, "outside its bounds"),
        (None, {"priors": {"tau": (1, 0)}}, "must be positive"),
        (None, {"initial": [{"x": 1}, {"x": 2}]}, "2 entries, but there are 1"),
        (None, {"initial": "rest"}, "'steady'"),
        (None, {"start": 3}, "after the first row"),
        (None, {"validate": 1}, "between 0 and 1"),
        (None, {"workers": 2, "executor": "tcp://127.0.0.1:1"}, "workers counts local processes"),
    ],
)
def test_what_cannot_serve_is_named(data, options, message):
    with pytest.raises((nmpc.DataError, nmpc.ModelError), match=message):
        lag_fit(data, **options)
