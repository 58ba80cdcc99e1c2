"""In Chromium: the advice, the limits, the zoom and the choice of variables."""

# ruff: noqa: F811  (fixtures are imported)

import pyomo.environ as pyo
import pytest
from selenium.webdriver import ActionChains, Keys

import pyomo_nmpc as nmpc
from tests.browser import NARROW, browser, complaints, each, fits, resize  # noqa: F401
from tests.online.conftest import until
from tests.online.faults.conftest import two_inputs
from tests.online.faults.pages import (
    MARKUP,
    ZONES,
    OvenBench,
    curve,
    oven,
    oven_nodes,
    served,  # noqa: F401
    serving,
    visible_text,
    visit,
    wait_for,
)

pytestmark = pytest.mark.slow

# Whether an element is what one would touch at its place on the screen.
IS_IN_SIGHT = """{
    const { left, top, bottom } = e.getBoundingClientRect();
    return [top + 2, bottom - 2].every((y) => e.contains(document.elementFromPoint(left + 20, y)));
}"""

ON_SCROLLING_THERE = """{
    e.scrollIntoView();
    dispatchEvent(new Event("scroll"));
    return [e.data.at(-1).x.at(-1), document.getElementById("age").textContent];
}"""


def ranges(browser, axis="xaxis"):
    return each(browser, ".plot", f"e.layout?.{axis}.range")


def past_share(browser):
    """Of the first plot's width."""
    now = "e.data.find((trace) => trace.name === 'value')?.x.at(-1)"
    (start, end), now = each(browser, ".plot", f"e.data && [e.layout.xaxis.range, {now}]")[0]
    return (now - start) / (end - start)


def test_a_plant_with_14_inputs_and_a_long_horizon(new_plant, tmp_path, caplog, browser):
    with (
        new_plant("asyncua", oven_nodes()) as plant,
        serving(OvenBench(plant, tmp_path), caplog, oven(), write=False) as port,
    ):
        visit(browser, port, "advising")
        wait_for(browser, "#moves th", ["input", "read", "advised", "change"])
        wait_for(browser, "#moves td", [c for i in ZONES for c in (f"heat[{i}]", "0.85 kW", "0.95 kW", "+0.1")])
        limits = ("upward rate limit, now", "upper bound, in 1 s")
        wait_for(browser, "#binding li", [f"heat[{i}] {limit}" for limit in limits for i in ZONES])
        wait_for(browser, "#binding li, #moves tr", [True] * (28 + 15), IS_IN_SIGHT)
        assert len(each(browser, ".plot")) == 28 + 1

        until(lambda: curve(browser, "prediction"))
        until(lambda: 0.66 < past_share(browser) < 0.67)
        browser.find_element("id", "whole").click()
        until(lambda: past_share(browser) < 0.26)
        browser.find_element("id", "whole").click()

        browser.find_element("id", "search").send_keys("hall [12")
        until(lambda: each(browser, "#matches b") == ["loss[12]"])
        browser.find_element("css selector", "#matches button").click()
        until(lambda: each(browser, "figcaption b")[0] == "loss[12]")
        until(lambda: each(browser, ".now")[0] == "model 19.5 W")
        times, values = until(lambda: curve(browser, "estimate"))
        assert values == pytest.approx([13 * 12 / 8] * len(times))
        assert times[0] <= ranges(browser)[0][0] or times[0] == 0  # from before it was chosen

        # A plot that has been out of sight is of the present when it comes into sight.
        drawn, age = each(browser, "section:last-child figure:last-child .plot", ON_SCROLLING_THERE)[0]
        assert age.startswith(f"time, s = {drawn} ")

        resize(browser, NARROW)
        until(lambda: fits(browser))
        assert each(browser, "#cards, #cards :is(ul, div)", "e.scrollHeight - e.clientHeight") == [0] * 4
        assert complaints(browser) == []


def test_a_zoom_lasts_until_the_operator_goes_back(served, python_bench, browser):
    def wait_for_samples():
        start = len(python_bench.modes())
        until(lambda: float(each(browser, "#age")[0].split()[2]) > start + 3)

    def is_live():
        wait_for_samples()
        return "Zoomed" not in visible_text(browser) and ranges(browser)[0][1] > len(python_bench.modes()) - 10

    python_bench.write_tags(speed=5)
    with served() as port:
        visit(browser, port, "writing")
        until(lambda: all(ranges(browser)))
        plot = browser.find_element("css selector", ".plot")
        drag = ActionChains(browser).move_to_element_with_offset(plot, -100, -50).click_and_hold()
        drag.move_by_offset(100, 30).perform()
        before = ranges(browser)[0]
        wait_for_samples()  # in the middle of the drag
        ActionChains(browser).move_by_offset(100, 30).release().perform()
        until(lambda: "Zoomed" in visible_text(browser))
        times = ranges(browser)[0]
        heights = ranges(browser, "yaxis")[0]
        assert before[0] < times[0] < times[1] < before[1]
        assert (times[1] - times[0]) / (before[1] - before[0]) == pytest.approx(200 / plot.size["width"], rel=0.1)
        assert heights[1] - heights[0] < 100
        wait_for_samples()
        until(lambda: ranges(browser) == [times] * 4)
        assert ranges(browser, "yaxis")[0] == heights
        browser.find_element("id", "live").click()
        assert is_live()
        assert ranges(browser, "yaxis")[0][1] > 150

        for way_back in (ActionChains(browser).send_keys(Keys.ESCAPE), ActionChains(browser).double_click(plot)):
            browser.find_element("id", "zoom-in").click()
            assert "Zoomed" in visible_text(browser)
            way_back.perform()
            assert is_live()
        assert complaints(browser) == []


def test_advice_is_given_in_the_tags_unit_too_and_names_stay_text(served, python_bench, browser):
    def labelled(m):
        m.a.doc = "jacket, K"
        m.add_component(f"{MARKUP}&show=x#ü", pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t], doc=f"{MARKUP}, <b>/h"))
        return [nmpc.Bound("x", upper=-1, soft=1e-3)]

    python_bench.write_tags(speed=4, a='{ tag = "ns=2;s=a", unit = "degC" }')
    python_bench.plant.set("a", value=-263.15)
    controller = two_inputs(more=labelled)
    (name,) = controller.system.outputs
    assert MARKUP in name
    with served(controller, write=False) as port:
        visit(browser, port, "advising")
        wait_for(browser, "#moves tr:first-child td", ["a", "10 K", "10.1 K on the tag -263.05 degC", "+0.1"])
        until(lambda: each(browser, ".now")[1].startswith("10 K · advised 10.1 K"))
        wait_for(browser, "#broken-count", ["1 limit broken in the plan"])

        browser.find_element("id", "search").send_keys("bold")
        until(lambda: each(browser, "#matches b") == [name])
        assert each(browser, "img, b b, span b") == []
        browser.find_element("id", "search").send_keys(Keys.ENTER)
        until(lambda: each(browser, "figcaption b")[0] == name)
        browser.refresh()
        until(lambda: each(browser, "figcaption b") == [name, "x", "a", "b", "Seconds"])
        until(lambda: each(browser, ".now")[0] == "model 0 <b>/h")
        assert each(browser, "img, b b, span b") == []
        browser.find_element("css selector", ".remove").click()
        until(lambda: each(browser, "figcaption b") == ["x", "a", "b", "Seconds"])
        assert complaints(browser) == []
