"""The live page, as a program asks for it and as Chromium shows it."""

# ruff: noqa: F811  (fixtures are imported)

import contextlib
import re
import signal
import socket

import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.online.page import live_page
from tests.browser import NARROW, browser, complaints, each, fits, resize  # noqa: F401
from tests.online.conftest import until
from tests.online.faults.conftest import RATE, ekf, two_inputs
from tests.online.faults.pages import MARKUP, ask, served, state_when  # noqa: F401


def test_it_shows_what_the_server_and_the_table_have(served, python_bench):
    plant, controller = python_bench.plant, two_inputs(upper=0.35)
    with served(controller, ekf(controller)) as port:
        until(lambda: plant.find("a")["value"] > 0.349)
        state = state_when(port, lambda latest: {own["limit"] for own in latest["binding"]} == {"upper bound"})
        plant.set("x", quality="BadSensorFailure")
        latest = state_when(port, lambda latest: latest["cause"] == "no value of x")["latest"]
    assert (latest["mode"], latest["period"]) == ("holding", 1 / 25)
    assert ["x", "BadSensorFailure"] in latest["alarms"]
    assert [(own["name"], own["after"]) for own in state["latest"]["binding"]] == [("a", 0), ("b", 0)]
    assert [trend["name"] for group in latest["groups"] for trend in group["trends"]] == ["x", "a", "b"]
    x, a, _ = zip(*(row["trends"] for row in state["rows"]), strict=True)
    written = [point["value"] for point, row in zip(a, state["rows"], strict=True) if row["mode"] == "writing"]
    assert written == plant.values("a")[: len(written)]
    assert (written[0], a[-1]["upper"], x[-1]["setpoint"]) == (pytest.approx(RATE), 0.35, 150)
    assert [point["std"] for point in x] == python_bench.frame["x.std"][: len(x)].tolist()
    assert state["latest"]["plan"][1]["values"] == pytest.approx([0.35] * 3, abs=1e-6)


def test_it_is_read_only_for_this_computer_and_shows_no_secret(served, python_bench, monkeypatch):
    monkeypatch.setenv("PLANT_PASSWORD", "pass-4711-word")
    python_bench.write_tags('user = "operator-7"\npassword_env = "PLANT_PASSWORD"\nallow_unencrypted_password = true')
    with served() as port:
        state_when(port, lambda latest: latest["mode"] == "writing")
        pages = [ask(port, path, Host=f"localhost:{port}") for path in ("/", "/page.js", "/state?run=x&count=-1")]
        assert [status for status, _ in pages] == [200] * 3
        assert not re.search(f"4711|operator-7|PLANT_PASSWORD|{python_bench.plant.url}", "".join(t for _, t in pages))
        for host in (f"plant.example:{port}", f"127.0.0.1.example:{port}", "127.0.0.1:1", ""):
            assert ask(port, "/state", Host=host)[0] == 403
        assert {ask(port, "/state", method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
        assert {ask(port, path)[0] for path in ("/../web_server.py", "/tags.toml", "/static/")} == {404}
    with pytest.raises(ConnectionRefusedError):
        ask(port)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="It needs to freeze a process.")
def test_no_sample_waits_for_a_browser_or_for_the_page(served, python_bench, monkeypatch, caplog):
    pages, start = [], live_page.LivePage.__init__
    monkeypatch.setattr(live_page.LivePage, "__init__", lambda page, port: (start(page, port), pages.append(page))[0])
    monkeypatch.setattr(live_page, "_MOST_WAITING", 2)
    python_bench.write_tags(speed=200)
    with served() as port, contextlib.ExitStack() as stack:
        for request in (b"", b"GET / HT", f"GET /plotly.js HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n\r\n".encode()):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)  # and never reads
        state_when(port, bool)
        (page,) = pages
        page._process.send_signal(signal.SIGSTOP)
        until(page._waiting.full)  # and so is the pipe behind it
        python_bench.wait_for("", 5)
        page._process.kill()
        python_bench.wait_for("", 5)
        until(lambda: "The page cannot be updated, but control goes on" in caplog.text)


def test_it_is_off_by_default_and_a_port_in_use_is_an_error(python_bench, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(nmpc.DataError, match="cannot use the port"):
        python_bench.serve(1, page=True, page_port=taken.getsockname()[1])
    with pytest.raises(nmpc.DataError, match="the page is off"):
        python_bench.serve(1, page_port=0)
    assert python_bench.plant.writes() == []
    monkeypatch.setattr(live_page.LivePage, "__init__", lambda *_: pytest.fail("The page has been started."))
    assert len(python_bench.serve(1)) == 1


@pytest.mark.slow
def test_in_a_browser(served, python_bench, browser):
    def with_markup(m):
        m.add_component(MARKUP, pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t], doc=f"{MARKUP} label"))
        m.t.doc = f"{MARKUP} time, s"
        return [nmpc.Bound(m.component(MARKUP), upper=-1, soft=1e-3)]

    def samples_drawn():
        return each(browser, ".plot", "e.data?.find((trace) => trace.name === 'value')?.x.at(-1) ?? 0")[0]

    plant, controller = python_bench.plant, two_inputs(more=with_markup)
    python_bench.write_tags(speed=5)
    with served(controller, ekf(controller)) as port:
        browser.get(address := f"http://127.0.0.1:{port}/")
        until(lambda: each(browser, "#mode") == ["writing"] and samples_drawn() > 2)
        curves = each(
            browser, ".plot", "[...e.querySelectorAll('.js-line')].filter((p) => p.getTotalLength() > 5).length"
        )
        assert len(curves) == 5
        assert min(curves) >= 2
        drawn = each(browser, ".plot", "e.data.map((trace) => trace.name)")
        assert {"value", "estimate", "band", "prediction", "setpoint"} <= set(drawn[0])
        assert {"upper", "prediction"} <= set(drawn[1])
        assert "sample time" in drawn[-1]
        assert "a upward rate limit, now" in each(browser, "#binding li")
        for place in ("figcaption b", "figcaption span", "#binding li", "#age"):
            assert any(MARKUP in text for text in each(browser, place)), place
        assert each(browser, "img, b b, span b, p b") == []

        before = samples_drawn()
        plant.set("x", quality="BadSensorFailure")
        until(lambda: each(browser, "#mode, #cause") == ["holding", "no value of x"])
        assert "x BadSensorFailure" in each(browser, "#alarms li")
        assert samples_drawn() > before
        assert fits(browser)
        resize(browser, NARROW)
        until(lambda: fits(browser))
        fetched = browser.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
        assert all(name.startswith(address) for name in fetched)
        assert complaints(browser) == []
    until(lambda: each(browser, "#mode") == ["no contact"])
    plant.set("x", quality="Good")
    with served(port=port):  # another model, and the page is not loaded again
        until(lambda: each(browser, "figcaption b") == ["x", "a", "b", "Seconds"])
