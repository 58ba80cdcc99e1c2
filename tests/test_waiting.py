import threading
import time

import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc import waiting
from pyomo_nmpc.solvers.ipopt.embedded import Embedded
from tests.plants import cart


def wait_for(condition):
    for _ in range(2000):
        if condition():
            return
        time.sleep(0.005)
    pytest.fail("It has not happened.")


def is_watching():
    return any(thread.name == "pyomo-nmpc progress" for thread in threading.enumerate())


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.02)
    monkeypatch.setattr(waiting, "_TICK", 0.005)


def test_a_long_solve_says_what_it_is_and_leaves_no_thread(impatient, monkeypatch, capsys):
    controller = nmpc.Controller(cart(), sample_time=1, horizon=3, cost=nmpc.Tracking(setpoints={"x[0]": 1, "u": 0}))
    said, solve = [], Embedded.solve

    def slowly(*arguments):
        wait_for(lambda: said.append(capsys.readouterr().err) or "pyomo-nmpc: IPOPT is solving (" in "".join(said))
        return solve(*arguments)

    monkeypatch.setattr(Embedded, "solve", slowly)
    monkeypatch.delenv(waiting.VARIABLE)
    assert controller.step([0.0, 0.0]).ok
    wait_for(lambda: not is_watching())


def test_steps_within_steps_and_an_error(impatient, monkeypatch, capsys):
    @waiting.shown_as("inner")
    def inner(said):
        waiting.now_at("inner, at 7")
        wait_for(lambda: said.append(capsys.readouterr().err) or "pyomo-nmpc: outer, inner, at 7 (" in "".join(said))
        raise KeyError

    monkeypatch.delenv(waiting.VARIABLE)
    with pytest.raises(KeyError):
        waiting.shown_as("outer")(inner)([])
    wait_for(lambda: not is_watching())


def test_it_can_be_turned_off(impatient, capsys):
    wait_for(lambda: not is_watching())
    waiting.shown_as("sleeping")(time.sleep)(0.1)
    assert capsys.readouterr().err == ""
