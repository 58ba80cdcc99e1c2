"""A fit is only as good as its validation, wherever that is told."""

import json

import numpy as np
import pytest
import typer

import pyomo_nmpc as nmpc
from mhe.fitting.results.fit import headline_of
from tests.case_studies.test_tclab import TAGS, run  # noqa: F401
from tests.mhe.fitting.test_estimates import lag_response, noisy
from tests.mhe.fitting.test_trust import TIMES, lag_data, lag_fit

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_nmpc.errors.FitWarning")


def settled(shift):
    """A large step, after which the plant rests, and from 90 on is off by `shift`."""
    u = np.full(TIMES.size, 10.0)
    return lag_data().assign(u=u, x=noisy(lag_response(TIMES, u, 2, 5), 0.05) + shift * (TIMES >= 90))


def test_the_latest_validation_decides():
    with pytest.warns(UserWarning, match="not ok: on the data that were held out, the model does not follow"):
        fit = lag_fit(validate=lag_data(gain=0.4))
    assert not fit.ok and "held out" in repr(fit)
    assert [card.words for card in headline_of(fit).cards if card.bad] == ["held-out R² of x"]
    fit.validate(lag_data(seed=1))
    assert fit.ok and headline_of(fit).verdict == "ok"


@pytest.mark.parametrize("stated", [0.05, 0.1])
def test_a_wide_range_of_the_fitted_readings_excuses_no_miss_of_the_held_out_ones(stated):
    """Also if the noise is overstated."""
    fit = lag_fit(settled(0.2), validate=0.25, measurements={"x": stated})
    assert -25 < fit.validation.sensors.loc["x", "r_squared"] < -10
    assert not fit.ok


@pytest.mark.parametrize("stated", [0.01, 0.05])
def test_held_out_readings_that_are_only_noise_fail_no_model(stated):
    fit = lag_fit(settled(0.02), validate=0.25, measurements={"x": stated})
    assert fit.validation.sensors.loc["x", "r_squared"] < 0
    assert fit.ok


def test_a_validation_with_no_reading_or_no_result_is_none(monkeypatch):
    data = lag_data()
    data.loc[90:, "x"] = np.nan
    assert lag_fit(data, validate=0.2).status == "on the data that were held out, there is no reading"

    def diverge(*_):
        raise nmpc.SolveError("It diverges.")

    monkeypatch.setattr("mhe.fitting.fitting.on_the_rest", diverge)
    assert "held out, the model cannot be simulated: It diverges" in lag_fit(validate=0.2).status


def test_the_command_exits_with_1_and_gives_units(run, tmp_path):  # noqa: F811
    (tmp_path / "c.csv").write_text((tmp_path / "b.csv").read_text().replace(",180.0,", ",600.0,"))
    done = run(TAGS, "fit", "lag.py", "a.csv", "--validate", "c.csv")
    assert done.exit_code == 1
    assert "Status: on the data that were held out" in done.output and " m held out (R² -" in done.output
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert "held out" in summary["status"] and summary["units"] == {"x": "m"}


@pytest.mark.slow
def test_the_command_saves_before_it_prints(run, tmp_path, monkeypatch):  # noqa: F811
    def echo(text, **_):
        if "Status" in text:
            raise BrokenPipeError

    monkeypatch.setattr(typer, "echo", echo)
    assert run(TAGS, "fit", "lag.py", "a.csv").exit_code == 1
    assert (tmp_path / "out" / "report.html").exists()
