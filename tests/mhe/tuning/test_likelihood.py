"""Tuned noise and its standard errors, against the joint normal distribution of all readings."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mhe
from tests.mhe.fitting.plants import LAG

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COUNT = 120
PRIOR = 1.0  # the standard deviation of the first state
DECAY = np.exp(-0.2) ** np.arange(COUNT)
RESPONSE = np.tril(np.exp(-0.2) ** np.abs(np.subtract.outer(*[np.arange(COUNT)] * 2)))[:, 1:]  # to each sample's noise


def covariance(logs):
    sensor, process = np.exp(logs)
    return PRIOR**2 * np.outer(DECAY, DECAY) + process**2 * RESPONSE @ RESPONSE.T + sensor**2 * np.eye(COUNT)


def test_the_noise_is_the_most_likely_and_its_errors_are_those_of_fishers_information():
    random = np.random.default_rng(0)
    readings = 0.5 * DECAY + RESPONSE @ random.normal(0, 0.1, COUNT - 1) + random.normal(0, 0.1, COUNT)

    def cost(logs):
        return np.linalg.slogdet(covariance(logs))[1] + readings @ np.linalg.solve(covariance(logs), readings)

    best = minimize(cost, np.log([0.1, 0.1])).x
    slopes = [
        np.linalg.solve(covariance(best), covariance(best + step) - covariance(best)) / 1e-6
        for step in 1e-6 * np.eye(2)
    ]
    information = np.einsum("aij,bji->ab", slopes, slopes) / 2

    rough = mhe.EKF(
        LAG.system(), sample_time=1, measurements={"x": 1}, process_noise={"x": 1}, initial_std={"x": PRIOR}
    )
    tuning = mhe.tune_noise(rough, pd.DataFrame({"u": 0.0, "x": readings})).tuning
    np.testing.assert_allclose(tuning.noise["after"], np.exp(best), rtol=0.01)
    errors = np.exp(best) * np.sqrt(np.linalg.inv(information).diagonal())
    np.testing.assert_allclose(tuning.noise["std"], errors, rtol=0.08)
    # Before the tuning, the innovations are the readings whitened by the Cholesky factor.
    whitened = np.linalg.solve(np.linalg.cholesky(covariance([0, 0])), readings)
    assert tuning.innovations.loc["x", "before"]["mean"] == pytest.approx(whitened.mean(), abs=1e-4)
