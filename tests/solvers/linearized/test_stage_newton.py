"""The Newton loop, on scalar equations whose iterates are known."""

import numpy as np
import pytest

from pyomo_nmpc.solvers.linearized.stage_newton import NewtonOptions, solve_stages
from pyomo_nmpc.solvers.staged import Failure

OPTIONS = NewtonOptions(tolerance=1e-10, max_iterations=30)
OUTSIDE = Failure("outside of the domain")


def for_log(x):
    """log x = 0. From 5, the full step ends below zero."""
    return -x * np.log(x) if x[0] > 0 else OUTSIDE


def contracting(rate):
    return lambda x: (rate - 1) * x


def test_a_step_out_of_the_domain_is_halved_only_if_asked():
    result = solve_stages(for_log, guess := np.array([5.0]), OPTIONS)
    assert (result.failure, result.point[0], guess[0]) == (None, pytest.approx(1, abs=1e-14), 5)
    assert solve_stages(for_log, guess, OPTIONS._replace(backtracks=False)).failure is OUTSIDE


def test_it_fails_at_once_at_a_bad_guess_or_a_step_that_is_no_number():
    result = solve_stages(for_log, np.array([-1.0]), OPTIONS)
    assert (result.failure, result.steps) == (OUTSIDE, 0)
    result = solve_stages(lambda x: x * np.nan, np.ones(1), OPTIONS)
    assert (result.failure.reason, result.steps) == ("not a number", 1)


def test_it_gives_up_at_a_slow_rate():
    result = solve_stages(contracting(0.6), np.ones(1), OPTIONS._replace(max_rate=0.5))
    assert (result.failure.reason, result.steps) == ("Newton's method does not converge", 2)


def test_the_rate_spares_the_step_that_would_only_confirm():
    plain, early = (
        solve_stages(contracting(1e-3), np.ones(1), OPTIONS._replace(safety=safety)) for safety in (np.inf, 2)
    )
    assert (plain.steps, early.steps) == (5, 4)
    assert abs(early.point[0]) < OPTIONS.tolerance


def test_with_an_earlier_rate_one_step_can_be_enough():
    options = OPTIONS._replace(safety=2, relative_tolerance=1e-2)
    assert solve_stages(contracting(1e-3), np.array([1e-4]), options).steps == 2
    assert solve_stages(contracting(1e-3), np.array([1e-4]), options, rate=1e-3).steps == 1


def test_a_step_is_cut_to_a_share_of_each_size():
    result = solve_stages(lambda x: -x, np.array([10.0, 0.05]), OPTIONS._replace(max_step=0.1, max_iterations=1))
    assert result.point == pytest.approx([9, 0])
