from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyomo_nmpc as nmpc
from case_studies import cstr_uncertain
from pyomo_nmpc.campaign.cases import cases
from tests.campaign import studies
from tests.campaign.studies import study
from tests.test_cli import command  # noqa: F401

NOISY = {"runs": 3, "grid": {"setpoint": [1.0, 2.0]}, "options": {"noise": 0.1}, "names": ["x"], "seed": 5}


class Counting(Executor):
    """Runs at once, and is interrupted after so many."""

    def __init__(self, most=100):
        self.count, self.most = 0, most

    def submit(self, function, *arguments):
        future = Future()
        if self.count < self.most:
            self.count += 1
            future.set_result(function(*arguments))
        else:
            future.result = self.interrupt
            future.set_result(None)
        return future

    def interrupt(self):
        raise KeyboardInterrupt


@pytest.fixture(scope="module")
def serial():
    return nmpc.sweep(study, **NOISY, executor=Counting())


def same(one, other):
    pd.testing.assert_frame_equal(one.table, other.table, check_exact=True)
    pd.testing.assert_frame_equal(one.trajectories("x"), other.trajectories("x"), check_exact=True)


def test_table_and_envelopes_against_the_closed_form():
    campaign = nmpc.sweep(study, runs=2, corners=True, grid={"setpoint": [1, 2]}, names="x", executor=Counting())
    table = campaign.table
    assert table["leak"][:4].tolist() == [-0.5, -0.5, 0.5, 0.5]
    np.testing.assert_allclose(table["end"], 3 * (table["setpoint"] + table["leak"]), atol=1e-6)
    np.testing.assert_allclose(campaign.envelope("x").loc[2, ["min", "max"]], [1, 5], atol=1e-6)
    np.testing.assert_allclose(campaign.envelope("x", point=1).loc[2, ["min", "max"]], [3, 5], atol=1e-6)


def test_each_draw_has_its_own_noise_and_each_point_the_same(serial):
    table = serial.table
    noise = (table["end"] - 3 * (table["setpoint"] + table["leak"])).to_numpy().reshape(3, 2)
    np.testing.assert_allclose(noise[:, 0], noise[:, 1], atol=1e-6)
    assert np.abs(np.diff(noise[:, 0])).min() > 1e-3


def test_draws_follow_their_distributions():
    drawn = pd.DataFrame(c.parameters for c in cases([{}], {"a": (2, 5), "b": stats.norm(1, 3)}, 500, False, 0))
    assert stats.kstest(drawn["a"], stats.uniform(2, 3).cdf).pvalue > 0.01
    assert stats.kstest(drawn["b"], stats.norm(1, 3).cdf).pvalue > 0.01
    assert abs(drawn["a"].corr(drawn["b"])) < 0.15


@pytest.mark.slow
def test_processes_and_threads_give_the_same_digits(serial):
    same(nmpc.sweep(study, **NOISY, workers=2), serial)
    with ThreadPoolExecutor(3) as threads:
        same(nmpc.sweep(study, **NOISY, executor=threads), serial)


@pytest.mark.slow
def test_a_dask_cluster_by_its_address(serial):
    from distributed import LocalCluster

    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **private) as cluster:
        same(nmpc.sweep(studies.__file__, **NOISY, executor=cluster.scheduler_address), serial)


def test_failed_runs_are_recorded_even_if_their_process_dies(tmp_path):
    troubles = ["error", "runaway", "", "crash"]
    campaign = nmpc.sweep(study, grid={"trouble": troubles}, workers=1, directory=tmp_path)
    for status, expected in zip(campaign.table["status"], ["no such", "simulation stopped", "ok", "died"], strict=True):
        assert expected in status
    assert 0 < campaign.trajectories("u")[1].count() < 4
    assert pd.read_csv(tmp_path / "campaign.csv")["steps"][2] == 4
    assert len(list((tmp_path / "runs").iterdir())) == 3  # the machine may have been at fault, so that is tried again


def test_an_interrupted_campaign_resumes(serial, tmp_path):
    nmpc.sweep(study, **NOISY | {"runs": 1}, executor=Counting(), directory=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        nmpc.sweep(study, **NOISY, executor=Counting(most=3), directory=tmp_path)
    saved = sorted((tmp_path / "runs").iterdir())
    assert len(saved) == 5
    saved[0].write_bytes(saved[0].read_bytes()[:100])
    same(nmpc.sweep(study, **NOISY, executor=(rest := Counting()), directory=tmp_path), serial)
    assert rest.count == 2
    with pytest.raises(nmpc.DataError, match="differs in: options, seed"):
        nmpc.sweep(study, **NOISY | {"seed": 6, "options": {}}, directory=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"x": (0, 1)}}, "must be in parameters= of the plant's System"),
        ({"parameters": {"leak": (1, 0)}}, "1 is above 0"),
        ({"parameters": {"leak": 3}}, "or a distribution"),
        ({"parameters": {"leak": stats.norm()}, "corners": True}, "Corners need"),
        ({"grid": {"horizon": [1]}}, "Its arguments are: setpoint"),
        ({"grid": {"noise": 1}}, "needs a list"),
        ({"run_timeout": 0}, "run_timeout must be"),
        ({"runs": 10**7}, "the limit is"),
        ({"workers": 2, "executor": Counting()}, "cannot be given with"),
    ],
)
def test_mistakes_are_found_before_any_run(arguments, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        nmpc.sweep(study, **arguments)


def test_a_study_that_cannot_travel():
    with pytest.raises(nmpc.DataError, match="cannot be sent to other processes"):
        nmpc.sweep(lambda: study(), workers=1)


def test_the_command(command, tmp_path):  # noqa: F811
    arguments = ["--grid", "setpoint=1,2", "--vary", "leak=2:2", "--keep", "x", "--workers", "1", "--out", "box"]
    code, text = command("sweep", studies.__file__, *arguments)
    assert (code, "2 runs, 0 failed" in text) == (0, True), text
    np.testing.assert_allclose(pd.read_csv(tmp_path / "box" / "campaign.csv")["end"], [9, 12], atol=1e-6)
    assert (tmp_path / "box" / "envelopes.png").read_bytes().startswith(b"\x89PNG")
    assert "differs in: options" in command("sweep", studies.__file__, *arguments, "--noise", "1")[1]
    assert "LOW:HIGH" in command("sweep", studies.__file__, "--vary", "leak=1,2")[1]


def test_the_reactors_box_has_chens_extreme_cases_as_corners():
    """Table 2 lies on the ends of Table 1, and the paper's run starts with case 1, within 0.02 mol/l."""
    box = cstr_uncertain.study().uncertainty
    first = {"k10": 1.327e12, "k20": 1.327e12, "k30": 8.773e9, "dH_AB": 6.56, "dH_BC": -9.08, "dH_AD": -40.44}
    second = {"k10": 1.247e12, "k20": 1.247e12, "k30": 9.313e9, "dH_AB": 1.84, "dH_BC": -12.92, "dH_AD": -43.26}
    assert all(box[name] == pytest.approx(sorted([first[name], second[name]])) for name in first)
    plant = {name: (value, value) for name, value in first.items()}
    table = nmpc.sweep(cstr_uncertain.study, parameters=plant, executor=Counting()).table
    assert 1e-4 < table["worst_offset"][0] < 0.02
    nominal = cstr_uncertain.highest_steady_cB(cstr_uncertain.study().loop.plant.system, {})
    assert nominal == pytest.approx(1.088, abs=1e-3)  # from a separate implementation
