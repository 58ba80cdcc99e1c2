"""In Chromium: the page shows nothing old, and nothing of another process, as the present."""

# ruff: noqa: F811  (fixtures are imported)

import contextlib
import multiprocessing
import signal
import socket
import threading

import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.page.live_page import LivePage
from tests.browser import browser, each  # noqa: F401
from tests.online.conftest import until
from tests.online.faults.conftest import ekf, two_inputs
from tests.online.faults.pages import (
    OvenBench,
    ask,
    curve,
    oven,
    oven_nodes,
    served,  # noqa: F401
    serving,
    visible_text,
    visit,
    wait_for,
    wait_for_mode,
)

pytestmark = pytest.mark.slow

READING = 7.125
# The banner, and whether any number of the last sample can be read.
LOOK = f"[document.getElementById('mode').textContent, document.body.innerText.includes('{READING}')]"


def control(tags, port):
    controller = two_inputs()
    nmpc.serve(controller, ekf(controller), tags=tags, directory=tags.parent, page=True, page_port=port)


def is_listening(port):
    with contextlib.suppress(OSError):
        return ask(port)


@contextlib.contextmanager
def killed_after(tags, port):
    process = multiprocessing.get_context("spawn").Process(target=control, args=(tags, port))
    process.start()
    try:
        until(lambda: is_listening(port) or not process.is_alive(), 200)
        yield
    finally:
        process.kill()
        process.join()


def wait_for_look(browser, mode, has_reading):
    until(lambda: browser.execute_script(f"return {LOOK}") == [mode, has_reading])


def wait_until_nothing_is_current(browser, mode):
    wait_for_look(browser, mode, False)
    assert each(browser, "#alarm-count, #moves, #binding") == ["alarms not known", "Not known", "Not known"]
    assert set(each(browser, ".now")) == {""}
    assert browser.title.startswith(mode)


def test_serve_is_killed_and_started_again_with_an_input_unreadable(python_bench, browser):
    plant = python_bench.plant
    python_bench.write_tags("checkpoint_samples = 2", speed=4)
    plant.set("x", value=READING)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with killed_after(python_bench.tags, port):
        visit(browser, port, "advising")
        until(lambda: curve(browser, "prediction") and (python_bench.folder / "checkpoint.json").exists())
        until(lambda: curve(browser, "read to move", -1))
        wait_for_look(browser, "advising", True)
    wait_until_nothing_is_current(browser, "no contact")
    until(lambda: not curve(browser, "prediction"))
    assert READING in curve(browser, "value")[1]  # the past stays, to be looked at

    plant.set("x", value=3.5)
    plant.set("a", quality="BadSensorFailure")
    with killed_after(python_bench.tags, port):
        wait_for_mode(browser, "holding")
        assert str(READING) not in each(browser, "body")[0]  # not even hidden
        assert each(browser, ".plot", "e.data ?? e.childElementCount") == [0] * 4
        wait_for(browser, ".now span:first-child", ["3.5", "no reading (BadSensorFailure)", "0"])
        wait_for(browser, "#moves td", ["a", "no reading", "\N{EN DASH}", "", "b", "0", "\N{EN DASH}", ""])
        wait_for(browser, "#alarm-count, #cause", ["1 alarm", "no value of a"])
        until(lambda: "serve was started again" in visible_text(browser))

        plant.set("a", quality="Good")
        assert set(until(lambda: curve(browser, "value"))[1]) == {3.5}


def test_another_study_takes_the_port(served, python_bench, new_plant, caplog, browser):
    python_bench.write_tags(speed=4)
    python_bench.plant.set("x", value=READING)
    controller = two_inputs()
    with served(controller, ekf(controller)) as port:
        browser.get(f"http://127.0.0.1:{port}/?show=b")
        until(lambda: each(browser, "figcaption b") == ["b", "x", "a", "b", "Seconds"] and curve(browser, "value"))
        browser.find_element("id", "earlier").click()
        assert "Zoomed" in visible_text(browser)
    with (
        new_plant("asyncua", oven_nodes()) as plant,
        serving(OvenBench(plant, python_bench.folder), caplog, oven(), port=port, write=False),
    ):
        wait_for_mode(browser, "advising")
        assert set(until(lambda: curve(browser, "value", 1))[1]) == {1 / 8}
        assert each(browser, "figcaption b")[:2] == ["T[0]", "T[1]"]
        assert not any(words in visible_text(browser) for words in (str(READING), "Zoomed", "Estimates", "Chosen"))


def test_the_loop_stalls(served, python_bench, browser, monkeypatch):
    is_free = threading.Event()
    is_free.set()
    prepare = Cycle.prepare
    monkeypatch.setattr(Cycle, "prepare", lambda cycle: is_free.wait(60) and prepare(cycle))
    python_bench.write_tags(speed=5)
    python_bench.plant.set("x", value=READING)
    with served() as port:
        visit(browser, port, "writing")
        is_free.clear()
        try:
            wait_until_nothing_is_current(browser, "late")
        finally:
            is_free.set()
        wait_for_look(browser, "writing", True)
        until(lambda: None in curve(browser, "value")[1])  # no line claims readings for the time between


def test_tags_fail_and_the_connection_is_lost(served, python_bench, browser):
    def wait_for_alarms(count, *names):
        until(lambda: each(browser, "#alarm-count, #alarms b") == [count, *names])

    plant = python_bench.plant
    python_bench.write_tags(speed=4, sections='[setpoints]\nx = "ns=2;s=target"')
    plant.set("x", value=READING)
    with served(write=False) as port:
        visit(browser, port, "advising")
        wait_for_alarms("0 alarms")
        plant.set("target", quality="UncertainLastUsableValue")
        wait_for_alarms("1 alarm", "x.setpoint")
        assert each(browser, ".now")[0] == f"{READING} · setpoint 1 (last known)"
        plant.set("x", stamps=[900, 900])
        wait_for_alarms("2 alarms", "x", "x.setpoint")
        assert each(browser, ".now")[0].startswith("no reading (stale)")
        assert browser.title.startswith("holding · 2 alarms")
        wait_for_look(browser, "holding", False)

        plant.set("x", stamps=[0, 0])
        wait_for_look(browser, "advising", True)
        plant.stop()
        try:
            wait_for_alarms("1 alarm", "Connection")
            assert all(text.startswith("no reading (no connection)") for text in each(browser, ".now"))
            assert not any(letter.isdigit() for letter in each(browser, "#moves")[0])
            assert each(browser, "#binding") == ["There is no plan"]
            until(lambda: not curve(browser, "prediction"))
        finally:
            plant.start()
        wait_for_look(browser, "advising", True)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="It needs to freeze a process.")
def test_the_browser_sleeps_its_clock_is_wrong_and_the_page_hangs(served, python_bench, browser, monkeypatch):
    pages = []
    start = LivePage.__init__
    monkeypatch.setattr(LivePage, "__init__", lambda page, port: (start(page, port), pages.append(page))[0])
    wrong_clock = "{ const now = Date.now; window.error = 5 * 3600e3; Date.now = () => now() + window.error }"
    browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": wrong_clock})
    python_bench.write_tags(speed=4)
    python_bench.plant.set("x", value=READING)
    with served() as port:
        visit(browser, port, "writing")
        assert each(browser, "#age")[0].endswith(" s ago")

        # A computer that wakes finds its wall clock ahead, before any answer can have come.
        woken = f"window.error += 3600e3; dispatchEvent(new Event('scroll')); return {LOOK}"
        assert browser.execute_script(woken) == ["no contact", False]
        wait_for_look(browser, "writing", True)

        # A clock that is set back must not make silence look short.
        pages[0]._process.send_signal(signal.SIGSTOP)
        try:
            browser.execute_script("window.error -= 24 * 3600e3")
            wait_until_nothing_is_current(browser, "no contact")
        finally:
            pages[0]._process.send_signal(signal.SIGCONT)
        wait_for_look(browser, "writing", True)

        browser.execute_script(f"document.addEventListener('resume', () => (window.onWaking = {LOOK}), true)")
        for state in ("frozen", "active"):
            browser.execute_cdp_cmd("Page.setWebLifecycleState", {"state": state})
            python_bench.wait_for("writing", 2)
        assert until(lambda: browser.execute_script("return window.onWaking")) == ["asleep", False]
        wait_for_look(browser, "writing", True)

        # An answer that this page cannot show, as of another version.
        browser.execute_script("Response.prototype.json = async () => ({ run: 'new', rows: [], latest: {} })")
        wait_for_look(browser, "page error", False)
