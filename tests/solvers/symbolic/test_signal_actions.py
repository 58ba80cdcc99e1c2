"""What compiled code has installed for a signal is in force during and after each call."""

import contextlib
import ctypes
import faulthandler
import signal
import sys
import tempfile

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mhe
import pyomo_nmpc as nmpc
from pyomo_nmpc.solvers.symbolic import signal_actions
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible
from tests.backends import BACKENDS
from tests.plants import first_order

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no faulthandler.register or sigaction")


@pytest.fixture(params=["SIGINT", "SIGTERM", "SIGALRM"])
def number(request):
    """A signal whose Python handler raises KeyboardInterrupt."""
    number = getattr(signal, request.param)
    before = signal.signal(number, signal.default_int_handler)
    yield number
    signal.signal(number, before)


@contextlib.contextmanager
def registered(number, chain):
    """Gives a function that tells whether faulthandler has run since it was last asked."""
    with tempfile.TemporaryFile(buffering=0) as file:

        def has_run():
            written = file.tell()
            file.seek(0)
            return written > 0

        faulthandler.register(number, file=file, all_threads=False, chain=chain)
        try:
            yield has_run
        finally:
            faulthandler.unregister(number)


def test_a_handler_that_keeps_the_signal_to_itself(number):
    with registered(number, chain=False) as has_run:
        with Interruptible():
            signal.raise_signal(number)
        assert has_run()
        signal.raise_signal(number)
        assert has_run()
    assert signal.getsignal(number) is signal.default_int_handler


def test_a_handler_that_passes_it_on_still_interrupts(number):
    with registered(number, chain=True) as has_run:
        with pytest.raises(KeyboardInterrupt), Interruptible(), contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(number)
        assert has_run()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(number)
        assert has_run()


def test_a_handler_that_is_installed_during_a_call(number):
    with contextlib.ExitStack() as stack:
        with Interruptible():
            has_run = stack.enter_context(registered(number, chain=False))
        signal.raise_signal(number)
        assert has_run()


def test_the_way_of_windows_keeps_the_handler_too(number):
    def other(*_):
        raise KeyboardInterrupt

    with registered(number, chain=False) as has_run:
        signal_actions.WindowsSignal(number).swap(other)
        signal.raise_signal(number)
        assert has_run()
        assert signal.getsignal(number) is other


@pytest.mark.parametrize("blocked", [False, True])
def test_the_threads_mask_stays(number, blocked):
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [number] * blocked)
    try:
        with registered(number, chain=False), Interruptible():
            pass
    finally:
        after = signal.pthread_sigmask(signal.SIG_SETMASK, before)
    assert (number in after) == blocked


def test_no_instant_of_an_interrupt_loses_the_handler():
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with registered(signal.SIGALRM, chain=True) as has_run:
            for delay in np.random.default_rng(0).uniform(1e-5, 2e-4, 300).tolist():
                with pytest.raises(KeyboardInterrupt):
                    signal.setitimer(signal.ITIMER_REAL, delay)
                    for _ in range(1_000_000):
                        with Interruptible():
                            pass
                assert signal.SIGALRM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
            has_run()
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGALRM)
            assert has_run()
    finally:
        signal.signal(signal.SIGALRM, before)


class LinuxAction(ctypes.Structure):
    _fields_ = (
        ("handler", ctypes.c_size_t),
        ("mask", ctypes.c_uint32 * 32),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_size_t),
    )


def action_of(number):
    action = LinuxAction()
    ctypes.CDLL(None).sigaction(number, None, ctypes.byref(action))
    return action


def summary_of(number):
    action = action_of(number)
    return action.handler, action.mask[:2], action.flags


def add_to_mask(number):
    action = action_of(number)
    action.mask[0] |= 1 << (signal.SIGUSR1 - 1)
    ctypes.CDLL(None).sigaction(number, ctypes.byref(action), None)


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's struct sigaction")


@linux_only
@pytest.mark.parametrize("change", [add_to_mask, lambda number: signal.siginterrupt(number, False)])
def test_the_flags_and_the_mask_of_pythons_handler_stay(number, change):
    with Interruptible():
        usual = summary_of(number)
    change(number)
    changed = summary_of(number)
    with Interruptible():
        assert summary_of(number) == changed != usual
    assert summary_of(number) == changed


@linux_only
@pytest.mark.parametrize("backend", BACKENDS)
def test_no_call_of_the_package_changes_an_action(number, backend):
    with registered(number, chain=False):
        add_to_mask(number)
        before = summary_of(number)
        m = first_order()
        system = nmpc.System(m, inputs=[m.u])
        cost = nmpc.Tracking(setpoints={"x": 0.5}, move_weights={"u": 0.1})
        strategy = nmpc.FullSolve(backend=backend)
        controller = nmpc.Controller(system, sample_time=0.2, horizon=3, cost=cost, strategy=strategy)
        estimator = mhe.MHE(system, sample_time=0.2, horizon=2, measurements={"x": 0.1}, initial_std={"x": 1})
        nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.2), controller, estimator).run(3)
        data = pd.DataFrame({"u": 0.0, "x": np.exp(-np.arange(4.0))}, index=np.arange(4.0))
        mhe.fit(system, data, estimate=["x"], measurements={"x": 0.1})
        m.cost = pyo.Objective(expr=m.x[1] ** 2 + m.u[1] ** 2)
        nmpc.optimize(m, elements=3, inputs=[m.u], backend=backend)
        assert summary_of(number) == before
