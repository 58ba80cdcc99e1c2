"""What a signal handler raises comes out, wherever the signal arrives."""

import contextlib
import gc
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.solvers.ipopt import Ipopt, Limits, Nlp
from pyomo_nmpc.solvers.symbolic.functions import Buffered, Callback
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible, deferred, is_interrupted, raise_if_interrupted
from tests.backends import BACKENDS
from tests.plants import first_order


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    # Python drops what is raised in a callback of the collector, and Hypothesis installs one.
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_that_was_swallowed_is_raised_once_at_the_next_exit():
    reached = []
    with pytest.raises(KeyboardInterrupt), Interruptible():
        with Interruptible(), contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
        reached.append(True)
    assert not reached and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with Interruptible():
        pass


def test_the_users_handler_is_called_and_may_install_another():
    def first(number, _frame):
        signal.signal(number, signal.SIG_IGN)

    signal.signal(signal.SIGINT, first)
    with Interruptible():
        signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN


def test_an_interrupt_behind_a_system_error():
    raise_if_interrupted(error := SystemError("returned a result with an exception set"))
    error.__cause__ = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        raise_if_interrupted(error)


def test_a_deferred_interrupt_waits_for_the_end():
    seen = []

    @deferred
    def work():
        with Interruptible():
            signal.raise_signal(signal.SIGINT)
        seen.append(is_interrupted())

    with pytest.raises(KeyboardInterrupt):
        work()
    assert seen == [True] and not is_interrupted()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no interval timer")
def test_no_instant_of_entering_or_leaving_spoils_later_blocks():
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(1e-5, 1e-4, 300).tolist():
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(1_000_000):
                    with Interruptible():
                        pass
            with pytest.raises(KeyboardInterrupt), Interruptible(), contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGALRM, before)


def test_other_threads_leave_the_signals_alone():
    def inside():
        with Interruptible():
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside).result() is signal.default_int_handler


@pytest.mark.parametrize("backend", BACKENDS)
def test_in_a_callback_of_ipopt(backend):
    x = ca.SX.sym("x")
    exact, pending = Nlp.from_expressions(x, ca.SX(0, 1), (x - 2) ** 4, x), [3]

    def gradient(*point):
        pending[0] -= 1
        if not pending[0]:
            signal.raise_signal(signal.SIGINT)
        return Buffered(exact.gradient)(*point)

    callback = Callback(gradient, [1, 0], [ca.Sparsity.scalar()] * 2)
    solver, one = Ipopt(Nlp(exact.values, callback, exact.jacobian, exact.hessian), backend), np.ones(1)
    arguments = (0 * one, one[:0], Limits(-9 * one, 9 * one, -9 * one, one))
    with pytest.raises(KeyboardInterrupt):
        solver.solve(*arguments)
    assert solver.solve(*arguments).x == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no interval timer")
@pytest.mark.parametrize(
    "options",
    [{}, {"time_limit": 600}, {"transcription": nmpc.MultipleShooting(integrator=nmpc.BDF()), "strategy": nmpc.SQP()}],
    ids=["ipopt", "callback", "idas"],
)
def test_a_controller_is_interrupted_and_goes_on(options):
    m = first_order(lambda m, t: m.u[t] - m.x[t] ** 3)
    cost = nmpc.Tracking(setpoints={"x": 0.5}, move_weights={"u": 0.1})
    controller = nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=0.2, horizon=20, cost=cost, **options)
    expected, fired = controller.step([1.0]).u, []

    def ctrl_c(*_):
        fired.append(True)
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, ctrl_c)
    try:
        for delay in np.linspace(0.002, 0.03, 8):
            fired.clear()
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                while not fired:
                    assert controller.step([1.0]).ok and controller.step([0.0]).ok
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    controller.reset()
    assert controller.step([1.0]).u == pytest.approx(expected, abs=1e-5)
