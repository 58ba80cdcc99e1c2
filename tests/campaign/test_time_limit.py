"""A run that hangs is ended, on any executor, and the others are none the worse."""

import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.campaign.watchdog import Watched
from tests.campaign import studies
from tests.campaign.studies import study
from tests.test_cli import command  # noqa: F401

LIMIT = 8  # seconds; a sound run takes a fraction of one
pytestmark = pytest.mark.slow


def ends_as_the_closed_form(table):
    np.testing.assert_allclose(table["end"], 3 * (1 + table["leak"]), atol=1e-6)


def test_hung_runs_are_recorded_and_tried_again_on_resuming(command, tmp_path):  # noqa: F811
    troubles = "trouble=hang in building,hang in C,sleep unseen,crash,none"
    arguments = ["--grid", troubles, "--workers", "3", "--run-timeout", str(LIMIT), "--out", "box"]
    before = set(multiprocessing.active_children())
    code, text = command("sweep", studies.__file__, *arguments)
    assert (code, "5 runs, 4 failed" in text) == (0, True), text
    table = pd.read_csv(tmp_path / "box" / "campaign.csv")
    assert table["status"].str.match(r"It was ended at its time limit of 8 s, in metrics at line \d+ of studies.py")[1]
    assert "time limit of 8 s, in study at line" in table["status"][0]
    assert table["status"][2] == "It was ended at its time limit of 8 s."
    assert "died" in table["status"][3]
    ends_as_the_closed_form(table[4:])
    assert [path.name for path in (tmp_path / "box" / "runs").iterdir()] == ["4-random-0.npz"]
    assert set(multiprocessing.active_children()) <= before


def test_on_a_dask_cluster():
    from distributed import LocalCluster

    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **private) as cluster:
        grid = {"trouble": ["sleep", ""]}
        table = nmpc.sweep(study, grid=grid, executor=cluster.scheduler_address, run_timeout=LIMIT).table
    assert "time limit" in table["status"][0]
    ends_as_the_closed_form(table[1:])


def test_a_limit_changes_no_digit_and_no_directory(tmp_path):
    with ThreadPoolExecutor(1) as threads:
        options = {"options": {"noise": 0.1}, "executor": threads}
        free = nmpc.sweep(study, runs=3, **options)
        nmpc.sweep(study, runs=1, directory=tmp_path, **options)
        limited = nmpc.sweep(study, runs=3, directory=tmp_path, run_timeout=600, **options)
    pd.testing.assert_frame_equal(limited.table, free.table, check_exact=True)


def compile_for(seconds):
    from numba.core import event

    with event.trigger_event("numba:compile", data={"dispatcher": None}):
        time.sleep(seconds)
    return "done"


def test_compiling_does_not_count():
    watched = Watched(compile_for, 2)
    try:
        assert watched(3) == "done"
    finally:
        watched.close()
