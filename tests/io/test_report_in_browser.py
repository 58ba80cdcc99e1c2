"""The report in Chromium."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from case_studies import column_rti, tclab
from mhe import EKF
from tests.browser import NARROW, WIDE, browser, complaints, each, fits, resize  # noqa: F401
from tests.loop.test_recorder import WEAK, controller_of, loop_of, tank
from tests.mhe.fitting.test_trust import lag_data, lag_fit
from tests.plants import first_order
from tests.reports import Report

MARKUP = "<img/src=x/onerror=alert(1)><b>bold</b>"
# The share of a picture's pixels that have a colour, as only its curves do.
COLOURED = """{
    const pen = new OffscreenCanvas(600, 400).getContext("2d");
    pen.drawImage(e, 0, 0, 600, 400);
    const data = pen.getImageData(0, 0, 600, 400).data;
    return data.filter((red, i) => i % 4 === 0 && Math.abs(red - data[i + 2]) > 40).length / (600 * 400);
}"""


@pytest.mark.slow
def test_it_draws_and_keeps_names_as_text(browser, tmp_path):  # noqa: F811
    m = first_order()
    m.add_component(MARKUP, pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t], doc="</title><script>alert(2)</script>"))
    system = nmpc.System(m, inputs=[m.u])
    cost = nmpc.Tracking(setpoints={m.component(MARKUP): 3.0})
    controller = nmpc.Controller(system, sample_time=1, horizon=3, cost=cost, strategy=nmpc.RealTimeIteration())
    estimator = EKF(system, sample_time=1, measurements={"x": 0.01}, process_noise={"x": 0.01})
    nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller, estimator).run(20).save(tmp_path)

    browser.get((tmp_path / "report.html").as_uri())
    pictures = each(browser, "img", COLOURED)
    assert len(pictures) == 3
    assert min(pictures) > 0.001
    assert any(MARKUP in cell for cell in each(browser, "td"))
    assert each(browser, "script, td *") == []
    for width in (WIDE, NARROW):
        resize(browser, width)
        assert fits(browser)
        assert min(each(browser, "img", "e.width")) > 700  # or their labels could not be read
    assert complaints(browser) == []


@pytest.mark.slow
def test_a_variable_past_a_fixed_bound_heads_the_report_and_is_drawn(browser, tmp_path):  # noqa: F811
    m, system = tank()
    limits = [nmpc.Bound("power", upper=3), nmpc.Bound("x", upper=2.5, soft=WEAK)]
    run = loop_of(system, controller_of(system, nmpc.Economic(-m.margin[0]), constraints=limits)).run(5)
    report = Report(browser, run, tmp_path)
    assert (report.verdict, report.bad_cards) == ("not ok", {"variables past a bound": "1"})
    assert report.remarks == "x was past its upper bound of 2.5 m in 2 samples, by up to 1.5 m"
    assert report.panels("trajectories")[:3] == ["profit.rate", "x", "power"]
    assert report.column("Past a bound", "unit") == {"x": "m"}
    assert report.cards["profit"] == f"{10 * 5**2 / 2 - 2 * 5:g} $"


@pytest.mark.slow
def test_a_replay_shows_its_estimates_and_counts_a_lasting_alarm_once(browser, tmp_path):  # noqa: F811
    system = tclab.model()
    plant = nmpc.Simulator(system, sample_time=3)
    rows = []
    for k in range(80):
        powers = {"Q1": 80.0 * (k % 20 < 10), "Q2": 40.0}
        rows.append(plant.values[["T1", "T2"]].to_dict() | powers)
        plant.step(powers)
    data = pd.DataFrame(rows, 3.0 * np.arange(80))
    data[["T1", "T2"]] += np.random.default_rng(0).normal(0, 0.05, (80, 2))
    data.loc[120:147, "T2"] = -9999
    noise = dict.fromkeys(tclab.ROOMS, 0.1)
    estimator = EKF(system, sample_time=3, measurements=tclab.SENSORS, estimate=tclab.ROOMS, process_noise=noise)
    report = Report(browser, nmpc.replay(estimator, data), tmp_path)
    assert report.panels("estimates") == ["T1", "T2", "room1", "room2", "H1", "H2", "board"]
    assert report.panels("inputs") == ["Q1", "Q2"]
    assert [caption for caption, rows in report.tables.items() if any("Q1" in row for row in rows)] == ["Inputs"]
    assert report.column("Estimates", "unit")["room1"] == "°C"
    assert report.bad_cards["sensor alarms"] == "1"
    assert ["120", "147", "10", "sensors", "T2: implausible"] in report.tables["Events"]


@pytest.mark.slow
def test_the_columns_report_has_what_the_study_tracks_measures_and_estimates_and_no_trays(browser, tmp_path):  # noqa: F811
    report = Report(browser, column_rti.study().loop.run(4), tmp_path)
    units = {"T[14]": "K", "T[28]": "K", "T[7]": "K", "T[21]": "K", "feed": "mol/s", "xF": ""}
    assert list(report.column("Estimation error", "unit").items()) == list(units.items())
    assert report.panels("estimates")[:6] == list(units)
    browser.find_element("tag name", "summary").click()
    assert sum(each(browser, "details tr", "e.checkVisibility()")) == 1 + 82


@pytest.mark.slow
def test_a_fit_whose_validation_fails_is_headed_not_ok(browser, tmp_path):  # noqa: F811
    with pytest.warns(UserWarning, match="not ok"):
        fit = lag_fit(validate=lag_data(gain=0.4))
    report = Report(browser, fit, tmp_path)
    assert (report.verdict, browser.title) == ("not ok", f"{tmp_path.name}: not ok")
    assert "held out, the model does not follow the readings of x" in report.remarks
    assert float(report.bad_cards["held-out R² of x"]) < -10
