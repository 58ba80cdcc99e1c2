"""From poor guesses on hard plants, and from many starts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import mhe
import pyomo_nmpc as nmpc
from pyomo_nmpc.solvers.kernels.estimation import smoothing
from tests.mhe.fitting.plants import HARD, LAG, PREDATORS, UPRIGHT, Plant, steps
from tests.mhe.fitting.test_estimates import lag_response, noisy


def test_it_finds_the_predators_where_single_shooting_does_not():
    times, noise, guess = np.linspace(0, 20, 101), {"x": 0.1, "y": 0.1}, {"a": 0.7, "b": 0.7, "c": 1.0, "d": 0.4}
    data = PREDATORS.data(times, noise)

    def residuals(p):
        def rates(_, v):
            return [p[0] * v[0] - p[1] * v[0] * v[1], p[3] * v[0] * v[1] - p[2] * v[1]]

        return (
            solve_ivp(rates, (0, 20), [1, 1], "LSODA", times, rtol=1e-9, atol=1e-12).y.T - data
        ).to_numpy().ravel() / 0.1

    shot = least_squares(residuals, list(guess.values()), bounds=(0, 20), diff_step=1e-5, max_nfev=30)
    fit = mhe.fit(PREDATORS.system(**guess), data, estimate=list(guess), measurements=noise)
    assert 2 * shot.cost > 50 * fit.cost
    assert fit.ok and fit.cost == pytest.approx((residuals(fit.parameters.to_numpy()) ** 2).sum(), rel=1e-5)
    assert (np.abs(fit.parameters - pd.Series(PREDATORS.truth)) < 3 * fit.std).all()


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 4, 5))])
@pytest.mark.parametrize("name", HARD)
def test_hard_plants_from_poor_guesses(name, seed):
    plant, options, factor = HARD[name]
    truth = pd.Series(plant.truth)
    guess = truth * factor ** np.random.default_rng(seed).uniform(-1, 1, truth.size)
    fit = mhe.fit(
        plant.system(**guess), plant.data(**options), estimate=list(truth.index), measurements=options["noise"]
    )
    assert fit.ok and not fit.notes
    assert (np.abs(fit.parameters - truth) < 3 * fit.std).all() and (fit.std < 0.2 * truth).all()


def test_an_unstable_plant_is_validated_only_with_its_initial_states_free():
    """It would grow by 1e24 over the test, so that no simulation of it can follow the data."""
    _, options, _ = HARD["unstable"]
    first, second = UPRIGHT.data(**options), UPRIGHT.data(**options, seed=1, angle=-0.05)
    fit = mhe.fit(UPRIGHT.system(), first, estimate=[*UPRIGHT.truth, "angle", "w"], measurements=options["noise"])
    assert fit.validate(second).ok and fit.validation.sensors.loc["angle", "rms"] < 0.006
    fit = mhe.fit(UPRIGHT.system(), first, estimate=list(UPRIGHT.truth), measurements=options["noise"])
    assert "unstable" in fit.validate(second).status


@pytest.mark.parametrize("guess", [0, 3, 14, 25])
def test_a_long_dead_time_between_quick_steps(guess):
    times, u = np.arange(300.0), np.sign(steps(300, 6, -1, 1))
    data = pd.DataFrame({"u": u, "x": noisy(lag_response(times, u, 2, 5, 17.3), 0.05)}, times)
    system = LAG.system(delays={"u": guess}, gain=1, tau=10)
    fit = mhe.fit(system, data, estimate=["gain", "tau", "u.delay"], measurements={"x": 0.05})
    assert fit.ok and (np.abs(fit.parameters - [2, 5, 17.3]) < 3 * fit.std).all()


WAVE = Plant(lambda v, lib: [v.w * lib.cos(v.w * v.time)], {"x": 0.0}, {"w": 7.0})


def wave_fit(**options):
    data = pd.DataFrame({"x": noisy(np.sin(7 * (times := np.linspace(0, 4, 41))), 0.05)}, times)
    return mhe.fit(WAVE.system(w=1.5), data, estimate=["w"], measurements={"x": 0.05}, bounds={"w": (1, 10)}, **options)


@pytest.mark.filterwarnings("ignore:Only one of")
def test_more_starts_leave_a_false_minimum_alike_on_any_executor():
    with pytest.warns(UserWarning) as caught:
        assert not wave_fit().ok
    assert "does not follow the readings of x" in str(caught[0].message)
    fit = wave_fit(starts=10, seed=1)
    assert fit.ok and fit.parameters["w"] == pytest.approx(7, abs=0.01)
    assert fit.starts["cost"].min() == pytest.approx(fit.cost) and fit.starts["cost"][0] > 100 * fit.cost
    with ThreadPoolExecutor(3) as pool:
        pd.testing.assert_frame_equal(wave_fit(starts=10, seed=1, executor=pool).starts, fit.starts)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only one of")
def test_starts_on_processes_and_on_a_cluster():
    from distributed import LocalCluster

    here = wave_fit(starts=8, seed=1).starts
    pd.testing.assert_frame_equal(wave_fit(starts=8, seed=1, workers=2).starts, here)
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        pd.testing.assert_frame_equal(wave_fit(starts=8, seed=1, executor=cluster.scheduler_address).starts, here)
    assert not wave_fit(starts=8, seed=2).starts.equals(here)


def test_a_model_with_no_solution_says_where():
    plant = Plant(lambda v, lib: [v.k * lib.log(v.u) - v.x], {"x": 0.0}, {"k": 1.0}, {"u": 1.0})
    data = pd.DataFrame({"u": [1, 2, 2, -1, 2, 2.0], "x": 0.1})
    with pytest.raises(nmpc.SolveError, match=r"The fit has failed.*time 3.*'ode_x'"):
        mhe.fit(plant.system(), data, estimate=["k"], measurements={"x": 0.05})


@pytest.mark.parametrize("seed", range(5))
def test_the_smoothers_kernels_solve_the_dense_problem(seed):
    random = np.random.default_rng(seed)
    count, states, sensors, unknowns = 6, *random.integers(1, 4, 3)
    width = states + unknowns + 1
    slopes, noise = random.normal(size=(count, states + sensors, width)), random.uniform(0, 1, (count, states))
    weights = random.uniform(0, 2, (count, sensors)) * (random.random((count, sensors)) < 0.7)
    noise[2] = 0.0
    own = np.append(random.normal(size=width - 1), 1)  # the first state, the unknowns, and 1
    # Everything as a matrix times (all e, 1).
    size = count * states
    now, rows = np.column_stack([np.zeros((width, size)), own]), [np.eye(size, size + 1)]
    for k in range(count):
        rows.append(weights[k, :, None] * slopes[k, states:] @ now)
        now[:states] = slopes[k, :states] @ now + noise[k, :, None] * np.eye(states, size + 1, k * states)
    matrix = np.vstack(rows)
    best = np.append(np.linalg.lstsq(matrix[:, :-1], -matrix[:, -1])[0], 1)
    gains, root = np.empty((count, states, states + width)), np.zeros((width, width))
    smoothing.eliminate(slopes, weights, noise, gains, root, np.zeros((states, states + width)))
    shown, entering = np.empty((count, sensors)), np.empty((count, width - 1))
    jumps = smoothing.substitute(slopes, noise, gains, np.append(np.zeros(states), own), entering, shown)
    assert ((root @ own) ** 2).sum() == pytest.approx(((matrix @ best) ** 2).sum())
    assert jumps == pytest.approx(best[:-1] @ best[:-1])
    np.testing.assert_allclose((weights * shown).ravel(), (matrix @ best)[size:], atol=1e-9)
