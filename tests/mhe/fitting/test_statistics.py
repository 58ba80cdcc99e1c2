"""A fit's intervals, losses, validation and figures, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import chi2, norm

import mhe
from tests.mhe.fitting.plants import DECAY
from tests.mhe.fitting.test_estimates import noisy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = np.linspace(0, 6, 40)
NOISE = 0.02


def decay(k=0.5, start=2.0):
    return start * np.exp(-k * TIMES)


def fitted(readings, **options):
    data = pd.DataFrame({"x": readings}, TIMES)
    return mhe.fit(DECAY.system(), data, estimate=["k", "x"], measurements={"x": NOISE}, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(noisy(decay(), NOISE))


@pytest.mark.parametrize("probability", [0.5, 0.99])
def test_an_interval_has_its_probability_under_the_normal_distribution(fit, probability):
    expected = np.transpose(norm.interval(probability, fit.parameters, fit.std))
    np.testing.assert_allclose(fit.intervals(probability=probability), expected)


def test_a_profile_ends_at_a_bound_that_comes_first(fit):
    upper = fit.parameters["k"] + fit.std["k"]
    bounded = fitted(noisy(decay(), NOISE), bounds={"k": (0, upper)})
    assert bounded.intervals(["k"], profile=True).loc["k", "upper"] == upper


def test_the_figures_of_a_sensor_are_those_of_its_residuals(fit):
    readings = noisy(decay(), NOISE)
    residuals = readings - decay(*fit.parameters)
    lags = np.arange(1, TIMES.size // 4 + 1)
    correlations = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags]) / (residuals @ residuals)
    ljung_box = TIMES.size * (TIMES.size + 2) * (correlations**2 / (TIMES.size - lags)).sum()
    row = fit.sensors.loc["x"]
    assert row["mean"] == pytest.approx(residuals.mean(), abs=1e-7)
    assert 1 - row["r_squared"] == pytest.approx((residuals**2).mean() / readings.var(), rel=1e-4)
    assert row["autocorrelation"] == pytest.approx(correlations[0], abs=1e-4)
    assert row["p_value"] == pytest.approx(chi2.sf(ljung_box, lags.size), abs=1e-4)


def test_a_validation_fits_the_new_start_and_nothing_else(fit):
    readings = decay(k=0.55, start=3.0)
    shape = decay(fit.parameters["k"], 1.0)
    validation = fit.validate(pd.DataFrame({"x": readings}, TIMES))
    np.testing.assert_allclose(validation.frame["x"], shape * (shape @ readings) / (shape @ shape), atol=1e-5)


def test_under_hampels_loss_the_pulls_balance_and_the_cost_is_their_integral():
    """With outliers where the pull is constant, where it fades, and where there is none."""

    def pull(size):
        return np.interp(size, [0, 2, 4, 8], [0, 2, 2, 0])

    readings = noisy(decay(), 0.3 * NOISE)
    readings[[4, 9, 15, 22]] += NOISE * np.array([3, 5.5, -7, 30])
    robust = fitted(readings, loss=mhe.Hampel())
    model = decay(*robust.parameters)
    residuals = (readings - model) / NOISE
    slopes = np.array([TIMES * model, model])
    balance = slopes @ (np.sign(residuals) * pull(np.abs(residuals))) / np.linalg.norm(slopes, axis=1)
    assert balance == pytest.approx([0, 0], abs=5e-3)
    losses = [quad(pull, 0, size, points=[2, 4, 8])[0] for size in np.abs(residuals)]
    assert robust.cost == pytest.approx(2 * sum(losses), rel=1e-4)
