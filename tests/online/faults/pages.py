"""What the tests of the live page share: `serve` with its page, a large plant, and ways to look at the page."""

import contextlib
import http.client
import json
import logging
import re

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from tests.browser import each
from tests.online.conftest import until
from tests.online.faults.conftest import RATE, Bench
from tests.online.servers import node

MARKUP = "<img/src=x/onerror=alert(1)><b>bold</b>"
ZONES = range(14)
MOST_HEAT = 1.0
HEAT = MOST_HEAT - 1.5 * RATE  # as the oven's server has it


@contextlib.contextmanager
def serving(bench, caplog, *loop, port=0, **options):
    """Gives the page's port."""
    caplog.set_level(logging.INFO, "pyomo_nmpc")
    caplog.clear()
    with bench.beside(*loop, page=True, page_port=port, resume=False, **options):
        yield int(until(lambda: re.search(r"page is at http://127.0.0.1:(\d+)/", caplog.text))[1])


@pytest.fixture
def served(python_bench, caplog):
    return lambda *loop, **options: serving(python_bench, caplog, *loop, **options)


def oven():
    """14 zones, each with a heater. They are cold, so each heater is to climb to its bound at its rate limit."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time, s")
    m.T = pyo.Var(m.t, ZONES, initialize=0, doc="zone, °C")
    m.heat = pyo.Var(m.t, ZONES, initialize=0, doc="heater, kW")
    m.dT = DerivativeVar(m.T, wrt=m.t)
    m.ode = pyo.Constraint(m.t, ZONES, rule=lambda m, t, i: 20 * m.dT[t, i] == m.heat[t, i] - m.T[t, i])
    m.loss = pyo.Expression(m.t, ZONES, rule=lambda m, t, i: (i + 1) * m.T[t, i], doc="loss to the hall, W")
    cost = nmpc.Tracking(setpoints={f"T[{i}]": 5.0 for i in ZONES})
    limits = [nmpc.Bound("heat", lower=-1, upper=MOST_HEAT), nmpc.RateLimit("heat", max_move=RATE)]
    system = nmpc.System(m, inputs=[m.heat])
    return nmpc.Controller(system, sample_time=1, horizon=[1, 1, 8, 170], cost=cost, constraints=limits)


def oven_nodes():
    return [node(f"{name}{i}", value) for i in ZONES for name, value in (("T", i / 8), ("heat", HEAT))]


class OvenBench(Bench):
    def write_tags(self, speed=2):
        tags = "".join(f'"{name}[{i}]" = "ns=2;s={name}{i}"\n' for name in ("T", "heat") for i in ZONES)
        self.tags.write_text(f'[server]\nurl = "{self.plant.url}"\nspeed = {speed}\n[tags]\n{tags}')


def ask(port, path="/", method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def state_when(port, condition, query=""):
    def look():
        state = json.loads(ask(port, f"/state?{query}")[1])
        return state if state["rows"] and condition(state["latest"]) else None

    return until(look)


def visit(browser, port, mode):
    browser.get(f"http://127.0.0.1:{port}/")
    wait_for_mode(browser, mode)


def wait_for(browser, selector, expected, expression="e.textContent"):
    """On a busy machine the page may rightly withdraw its numbers for a moment, so one look is not enough."""
    until(lambda: each(browser, selector, expression) == expected)


def wait_for_mode(browser, mode):
    wait_for(browser, "#mode", [mode])


def visible_text(browser):
    return each(browser, "body", "e.innerText")[0]


def curve(browser, name, plot=0):
    """The times and the values that a plot holds under this name; or None."""
    found = f"e.data?.filter((trace) => trace.name === {name!r}).map((trace) => [trace.x, trace.y])[0]"
    curves = each(browser, ".plot", found)
    return curves[plot] if plot < len(curves) else None
