"""Estimates and standard errors, against SciPy's least squares on closed forms and against parmest."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import mhe
import pyomo_nmpc as nmpc
from tests import plants
from tests.mhe.fitting.plants import DECAY, LAG, SERIES, Plant, steps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_like_scipy(fit, residuals, start=None, rtol=2e-6, **options):
    start = 1.05 * fit.parameters.to_numpy() if start is None else start
    found = least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14, **options)
    covariance = np.linalg.inv(found.jac.T @ found.jac)
    assert fit.ok
    assert np.abs((fit.parameters - found.x) / fit.std).max() < 1e-3
    np.testing.assert_allclose(fit.parameters, found.x, rtol=10 * rtol)
    np.testing.assert_allclose(fit.std, np.sqrt(covariance.diagonal()), rtol=10 * rtol)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(fit.std, fit.std), atol=100 * rtol)
    assert fit.cost == pytest.approx(2 * found.cost, rel=1e-5)


def noisy(values, size, seed=0):
    return values + size * np.random.default_rng(seed).standard_normal(np.shape(values))


def lag_response(times, inputs, gain, tau, delay=0.0, before=0.0, at=None):
    """From rest, by adding up steps."""
    since = np.maximum((times if at is None else at)[:, None] - times - delay, 0)
    return gain * (before + (1 - np.exp(-since / tau)) @ np.diff(inputs, prepend=before))


def series(times, k1, k2, a0=1.0):
    return a0 * np.exp(-k1 * times), a0 * k1 / (k2 - k1) * (np.exp(-k1 * times) - np.exp(-k2 * times))


def test_uneven_times_gaps_and_two_sensors():
    times = np.append(0, np.sort(np.random.default_rng(1).uniform(0, 12, 60)))
    a, b = series(times, 0.9, 0.3)
    data = pd.DataFrame({"a": noisy(a, 0.03, 1), "b": noisy(b, 0.01, 2)}, times)
    data.iloc[10:25, 0] = data.iloc[::3, 1] = np.nan
    shuffled = data.sample(frac=1, random_state=0)
    fit = mhe.fit(SERIES.system(k1=20, k2=0.01), shuffled, estimate=["k1", "k2"], measurements={"a": 0.03, "b": 0.01})
    assert_like_scipy(fit, lambda p: np.nan_to_num((np.transpose(series(times, *p)) - data) / [0.03, 0.01]).ravel())
    np.testing.assert_allclose(fit.frame["b"], series(times, *fit.parameters)[1], atol=2e-3)
    np.testing.assert_allclose(fit.frame["b.residual"], data["b"] - series(times, *fit.parameters)[1], atol=1e-7)


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-1.5, 1.5))
def test_the_units_do_not_matter(time_decades, size_decades, guess_decades):
    unit, size, times = 10**time_decades, 10**size_decades, np.linspace(0, 6, 25)
    values = noisy(2 * np.exp(-0.5 * times), 0.02)
    system = DECAY.system(x=size, k=0.5 * 10**guess_decades / unit)
    data = pd.DataFrame({"x": size * values}, unit * times)
    fit = mhe.fit(system, data, estimate=["k", "x"], measurements={"x": 0.02 * size})
    reference = least_squares(lambda p: p[1] * np.exp(-p[0] * times) - values, [1, 1], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(fit.parameters * [unit, 1 / size], reference, rtol=1e-5)


def test_the_standard_errors_follow_from_the_stated_noise_and_not_from_the_residuals():
    data = pd.DataFrame({"x": 2 * np.exp(-0.5 * (times := np.linspace(0, 5, 11)))}, times)
    for noise in (1e-7, 0.01):
        fit = mhe.fit(DECAY.system(k=3), data, estimate=["k"], measurements={"x": noise})
        assert fit.parameters["k"] == pytest.approx(0.5, abs=min(1e-6, 0.1 * fit.std["k"]))
        assert fit.std["k"] == pytest.approx(noise / np.linalg.norm(times * data["x"]), rel=1e-5)


def test_a_gain_may_have_the_wrong_sign_and_inputs_hold_through_gaps():
    times, u = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.5, 150)), steps(150, 15, -1, 1)
    times -= times[0]
    data = pd.DataFrame({"u": u, "x": noisy(lag_response(times, u, -2, 5), 0.05)}, times)
    data.loc[data["u"].diff() == 0, "u"] = np.nan
    fit = mhe.fit(LAG.system(gain=1, tau=1), data, estimate=["gain", "tau"], measurements={"x": 0.05})
    assert_like_scipy(fit, lambda p: (lag_response(times, u, *p) - data["x"]) / 0.05)


def test_experiments_share_parameters_and_have_their_own_initial_states():
    grids, sizes = [np.linspace(0, 8, 20), np.linspace(0, 3, 7), np.linspace(0, 15, 12)], [1.0, 2.0, 0.5]
    data = [
        pd.DataFrame({"b": noisy(series(t, 0.9, 0.3, a0)[1], 0.01, t.size)}, t)
        for t, a0 in zip(grids, sizes, strict=True)
    ]

    def residuals(k1, k2, *first):
        return np.hstack([(series(d.index, k1, k2, a0)[1] - d["b"]) / 0.01 for d, a0 in zip(data, first, strict=True)])

    system, options = SERIES.system(k1=2, k2=0.1), {"measurements": {"b": 0.01}}
    fit = mhe.fit(system, data, estimate=["k1", "k2", "a"], **options)
    assert list(fit.parameters.index) == ["k1", "k2", "a#0", "a#1", "a#2"]
    assert_like_scipy(fit, lambda p: residuals(*p))
    known = mhe.fit(system, data, estimate=["k1", "k2"], initial=[{"a": a0} for a0 in sizes], **options)
    assert_like_scipy(known, lambda p: residuals(*p, *sizes))


def heated(ambient=20.0):
    m = plants.skeleton(x0=20.0)
    m.ambient, m.tau = pyo.Var(m.t, initialize=ambient), pyo.Var(initialize=1.0, bounds=(0.01, 100))
    m.tau.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.dx[t] == m.ambient[t] - m.x[t] + 2 * m.u[t])
    return m, nmpc.System(m, inputs=[m.u], disturbances=[m.ambient], parameters=[m.tau])


def test_a_steady_start_follows_a_disturbance_that_each_experiment_has_of_its_own():
    times, u = np.arange(40.0), 1 + (np.arange(40) >= 10)

    def response(tau, ambient):
        return ambient + lag_response(times, u, 2, tau, before=1)

    data = [pd.DataFrame({"u": u, "x": noisy(response(5, own), 0.05, own)}, times) for own in (15, 30)]
    m, system = heated()
    fit = mhe.fit(
        system, data, estimate=[m.tau, m.ambient], separate=[m.ambient], initial="steady", measurements={m.x: 0.05}
    )
    assert_like_scipy(fit, lambda p: np.hstack([response(p[0], p[1 + i]) - data[i]["x"] for i in (0, 1)]) / 0.05)
    assert fit.system.nominal[["tau", "ambient"]].tolist() == [fit.parameters["tau"], 20]
    fit.write_to(m, experiment=1)
    assert [m.tau.value, m.ambient[1].value] == fit.parameters[["tau", "ambient#1"]].tolist()


def test_an_initial_condition_follows_its_parameter_whether_that_is_fitted_or_a_column():
    m = plants.first_order(lambda m, t: m.u[t])
    m.del_component(m.ode)
    m.charge, m.k = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.u.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.first = pyo.Constraint(expr=m.x[0] == m.charge**2)
    system, times = nmpc.System(m, parameters=[m.charge, m.k]), np.linspace(0, 5, 30)
    data = pd.DataFrame({"x": noisy(9 * np.exp(-0.5 * times), 0.1)}, times)
    fit = mhe.fit(system, data, estimate=["charge", "k"], measurements={"x": 0.1})
    assert_like_scipy(fit, lambda p: (p[0] ** 2 * np.exp(-p[1] * times) - data["x"]) / 0.1)
    assert fit.system.nominal["x"] == pytest.approx(fit.parameters["charge"] ** 2)
    fit = mhe.fit(system, data.assign(charge=3.0), estimate=["k"], measurements={"x": 0.1})
    assert_like_scipy(fit, lambda p: (9 * np.exp(-p[0] * times) - data["x"]) / 0.1)


def test_bounds_and_priors():
    data = pd.DataFrame({"b": noisy(series(times := np.linspace(0, 10, 30), 0.9, 0.3)[1], 0.02)}, times)
    system, options = SERIES.system(k1=0.5, k2=0.1), {"estimate": ["k1", "k2"], "measurements": {"b": 0.02}}

    def residuals(p):
        return (series(times, *p)[1] - data["b"]).to_numpy() / 0.02

    fit = mhe.fit(system, data, priors={"k1": (0.8, 0.03)}, **options)
    assert_like_scipy(fit, lambda p: np.append(residuals(p), (p[0] - 0.8) / 0.03))
    with pytest.warns(UserWarning, match="k1 is at its upper bound, 0.85"):
        fit = mhe.fit(system, data, bounds={"k1": (None, 0.85)}, **options)
    assert_like_scipy(fit, residuals, [0.8, 0.3], bounds=(0, [0.85, 9]))
    assert fit.parameters["k1"] == fit.intervals().loc["k1", "upper"] == 0.85


@pytest.mark.parametrize("loss", [mhe.Huber(), mhe.Hampel()])
def test_robust_losses(loss):
    clean = pd.DataFrame({"x": noisy(2 * np.exp(-0.5 * (times := np.linspace(0, 6, 80))), 0.02)}, times)
    data = clean.copy()
    data.iloc[[5, 20, 21, 60], 0] = [-9999, 5, 4, 1e6]
    options = {"estimate": ["k", "x"], "measurements": {"x": 0.02}, "loss": loss}
    fit = mhe.fit(DECAY.system(k=5, x=1), data, **options)
    assert fit.ok and fit.sensors.loc["x", "outliers"] >= 4
    if isinstance(loss, mhe.Huber):
        options = {"loss": "huber", "f_scale": loss.threshold, "xtol": 1e-15, "ftol": None, "gtol": None}
        found = least_squares(
            lambda p: (p[1] * np.exp(-p[0] * times) - data["x"]) / 0.02, [0.5, 2], "3-point", **options
        )
        assert np.abs((fit.parameters - found.x) / fit.std).max() < 0.01
        assert fit.cost == pytest.approx(2 * found.cost)
    else:  # a gross outlier has no pull at all
        without = mhe.fit(DECAY.system(), clean.drop(times[[5, 20, 21, 60]]), **options)
        np.testing.assert_allclose(fit.parameters, without.parameters, rtol=1e-5)
        assert fit.cost - without.cost == pytest.approx(4 * 2 * (8 + 4 - 2), rel=1e-4)


@pytest.mark.parametrize(("name", "guess"), [("u", None), ("u", 2.0), ("u", 9.3), ("x", None), ("x", 6.0)])
def test_a_dead_time_is_fitted(name, guess):
    times, u = np.arange(200.0), steps(200, 20, -1, 1)
    data = pd.DataFrame({"u": u, "x": noisy(lag_response(times, u, 2, 5, 3.4), 0.02)}, times)
    system = LAG.system(delays=guess and {name: guess}, gain=1, tau=10)
    fit = mhe.fit(system, data, estimate=["gain", "tau", f"{name}.delay"], measurements={"x": 0.02})
    assert_like_scipy(fit, lambda p: (lag_response(times, u, *p) - data["x"]) / 0.02)
    plant = nmpc.Simulator(fit.system, sample_time=1)
    assert fit.system.delays == {name: fit.parameters[f"{name}.delay"]}
    np.testing.assert_allclose([plant.step([own])["x"] for own in u[:40]], fit.frame["x"][1:41], atol=1e-7)


def test_a_known_dead_time_starts_with_the_inputs_that_are_stated():
    times, u = np.arange(60.0), steps(60, 20, -1, 1)
    data = pd.DataFrame({"u": u, "x": noisy(lag_response(times, u, 2, 5, 4.5, before=3), 0.02)}, times)
    system = LAG.system(delays={"u": 4.5}, tau=1)
    fit = mhe.fit(system, data, estimate=["tau"], measurements={"x": 0.02}, initial={"u": 3, "x": 6})
    assert_like_scipy(fit, lambda p: (lag_response(times, u, 2, p[0], 4.5, before=3) - data["x"]) / 0.02)


def test_a_reading_comes_before_the_inputs_of_its_row():
    plant = Plant(
        LAG.rates, LAG.states, LAG.truth | {"direct": 0.7}, LAG.inputs, {"y": lambda v, lib: v.x + v.direct * v.u}
    )
    times, u = np.arange(80.0), steps(80, 4, -1, 1)

    def response(gain, tau, direct):
        return lag_response(times, u, gain, tau) + direct * np.append(0, u[:-1])

    data = pd.DataFrame({"u": u, "y": noisy(response(2, 5, 0.7), 0.02)}, times)
    system, options = (
        plant.system(gain=1, tau=1, direct=0.1),
        {"estimate": list(plant.truth), "measurements": {"y": 0.02}},
    )
    assert_like_scipy(mhe.fit(system, data, initial={"u": 0}, **options), lambda p: (response(*p) - data["y"]) / 0.02)
    with pytest.warns(UserWarning, match="The first reading of y in data is left out"):
        fit = mhe.fit(system, data, **options)
    assert_like_scipy(fit, lambda p: (response(*p) - data["y"]).iloc[1:] / 0.02)


def test_equations_that_depend_on_time_switch_between_rows():
    plant = Plant(
        lambda v, lib: [v.a * lib.cos(v.time) + (v.b if v.time >= 0.55 else 0)], {"x": 0.0}, {"a": 1.0, "b": 1.0}
    )
    times = np.linspace(0, 6, 13)

    def response(a, b):
        return a * np.sin(times) + b * np.maximum(times - 0.55, 0)

    data = pd.DataFrame({"x": noisy(response(2, -0.5), 0.02)}, times)
    fit = mhe.fit(plant.system(), data, estimate=["a", "b"], measurements={"x": 0.02})
    assert_like_scipy(fit, lambda p: (response(*p) - data["x"]) / 0.02)


def test_a_sensor_of_an_implicit_algebraic_in_a_model_of_index_two():
    """Two tanks with one level h: (1 + area) dh/dt = -h. The sensor y solves y + exp(y) = h."""
    m = pyo.ConcreteModel()
    m.t, m.area = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=0.2, mutable=True)
    m.h1, m.h2, m.link, m.y = (pyo.Var(m.t, initialize=3.0) for _ in range(4))
    m.dh1, m.dh2 = DerivativeVar(m.h1), DerivativeVar(m.h2)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dh1[t] == -m.link[t] - m.h1[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.area * m.dh2[t] == m.link[t])
    m.level = pyo.Constraint(m.t, rule=lambda m, t: m.h1[t] == m.h2[t])
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] + pyo.exp(m.y[t]) == m.h1[t])
    times = np.linspace(0, 9, 19)

    def response(area):
        from scipy.special import lambertw

        return (level := 3 * np.exp(-times / (1 + area))) - lambertw(np.exp(level)).real

    data = pd.DataFrame({"y": noisy(response(2.0), 0.01)}, times)
    fit = mhe.fit(nmpc.System(m, parameters=[m.area]), data, estimate=["area"], measurements={"y": 0.01})
    assert_like_scipy(fit, lambda p: (response(p[0]) - data["y"]) / 0.01)


@pytest.mark.parametrize(("first", "start", "taken"), [(0.5, None, 0), (300, None, 300), (0.5, 0.5, 0.5), (9, 8, 8)])
def test_the_time_of_the_initial_states(first, start, taken, recwarn):
    times = first + np.linspace(0, 4, 9)
    data = pd.DataFrame({"x": 2 * np.exp(-0.5 * (times - taken))}, times)
    fit = mhe.fit(DECAY.system(k=1), data, estimate=["k"], measurements={"x": 0.01}, start=start)
    assert fit.parameters["k"] == pytest.approx(0.5)
    assert [f"those at {taken:g};" in str(w.message) for w in recwarn] == [True] * (start is None)


def test_dates_durations_and_a_column_of_times():
    minutes = np.arange(12.0)
    values, spans = {"x": 2 * np.exp(-0.5 * minutes)}, pd.to_timedelta(minutes, unit="min")
    in_seconds = pd.DataFrame(values, 60 * minutes)
    in_seconds.attrs["time_unit"] = "s"
    dated = pd.DataFrame(values, pd.Timestamp("2024-03-31 01:55", tz="Europe/Berlin") + spans)
    for data in (in_seconds, dated, pd.DataFrame(values, spans), pd.DataFrame(values | {"time": minutes})):
        fit = mhe.fit(DECAY.system(k=1), data, estimate=["k"], measurements={"x": 0.01}, time_unit="min", validate=0.3)
        assert fit.parameters["k"] == pytest.approx(0.5)
        assert fit.validation.frame["time"].tolist() == [8, 9, 10, 11]


@pytest.mark.slow
def test_it_agrees_with_parmest_on_its_semibatch_reactor():
    """Pyomo's wheel lacks the example's data, so SciPy makes some.

    Its collocation takes the new inputs at the node on the switch, so a row just before keeps that element short.
    """
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.examples.semibatch import semibatch

    times, noise = np.union1d(np.arange(0, 21601, 540.0), [10799.99]), {"Ca": 0.02, "Cb": 0.02, "Cc": 0.02, "Tr": 0.2}
    names, settings = (
        ["k1", "k2", "E1", "E2"],
        [(0.003, 0.001, 320, 350), (0.002, 0.0, 340, 310)],
    )

    def rates(t, x, feed, coil):
        a, b, _, temperature, volume = x
        first, second = np.array([15.01 * a, 85.01 * b]) * np.exp(-np.array([30000, 40000]) / (8.314 * temperature))
        heat = feed * 195 / volume * (300 - temperature) + 4e4 * first + 5e4 * second + 6.1 * (coil - temperature)
        return [feed / volume - first, first - second, second, heat / 3900, feed * 0.05]

    tables, experiments = [], []
    for number, (feed1, feed2, coil1, coil2) in enumerate(settings):
        options = {"rtol": 1e-10, "atol": 1e-12, "method": "LSODA"}
        early = solve_ivp(rates, (0, 10800), [0, 0, 0, 300, 1], t_eval=times[:22], args=(feed1, coil1), **options).y
        late = solve_ivp(rates, (10800, 21600), early[:, -1], t_eval=times[22:], args=(feed2, coil2), **options).y
        table = pd.DataFrame(
            noisy(np.hstack([early, late])[:4].T, np.array([*noise.values()]), number), times, list(noise)
        )
        given = {f"{name}_meas": {f"{t}": v for t, v in table[name].items()} for name in noise}
        given |= {"Ca0": 0, "Cb0": 0, "Cc0": 0, "Fa1": feed1, "Fa2": feed2, "Tc1": coil1, "Tc2": coil2, "experiment": 1}
        tables.append(table.assign(Fa=np.where(times < 10800, feed1, feed2), Tc=np.where(times < 10800, coil1, coil2)))
        experiments.append(given)

    class Weighted(semibatch.SemiBatchExperiment):
        def label_model(self):
            super().label_model()
            m = self.model
            for name in ("Total_Cost_Objective", "FirstStageCost", "SecondStageCost"):  # parmest writes its own
                m.del_component(name)
            for name, t in itertools.product(noise, m.time):  # IPOPT needs a start, and no states on their bounds
                m.component(name)[t].setlb(None)
                m.component(name)[t] = np.interp(t, times, [*self.data[f"{name}_meas"].values()])
            for t in m.time:
                m.Tj[t], m.Vr[t] = m.Tc[t], 1 + 0.05 * (m.Fa[0] * min(t, 10800) + m.Fa[21600] * max(t - 10800, 0))
            m.measurement_error = pyo.Suffix(direction=pyo.Suffix.LOCAL)
            m.measurement_error.update((v, noise[v.parent_component().name]) for v in m.experiment_outputs)

    m = semibatch.generate_model(experiments[0])
    with pytest.warns(UserWarning, match="The immutable Param"):
        system = nmpc.System(m, inputs=[m.Fa, m.Tc], parameters=[m.k1, m.k2, m.E1, m.E2])
    fit = mhe.fit(system, tables, estimate=names, measurements=noise)
    with nmpc.in_process_ipopt():
        estimator = parmest.Estimator([Weighted(own) for own in experiments], obj_function="SSE_weighted")
        theta = pd.Series(estimator.theta_est()[1])
        covariance = estimator.cov_est(method="finite_difference")
    assert fit.ok
    assert np.abs((fit.parameters - theta[names]) / fit.std).max() < 0.02
    np.testing.assert_allclose(fit.std, np.sqrt(np.diag(covariance.loc[names, names])), rtol=0.01)
