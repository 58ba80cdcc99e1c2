"""The report in Chromium."""

import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.browser import NARROW, WIDE, browser, complaints, each, fits, resize  # noqa: F401
from tests.plants import first_order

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
