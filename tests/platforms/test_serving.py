"""`serve` writes no move once it is told to stop, loses no row, and keeps its session."""

import signal
import threading
import time

import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.commands.stopping import stopping_by
from pyomo_nmpc.online.cycle import Cycle
from tests.online.conftest import Rig, Serving, until
from tests.online.conftest import study as quick_study
from tests.platforms.console import CLOSE, CTRL_C, OTHER_KEY, STUDY, Command
from tests.platforms.holding import held
from tests.platforms.study import study

LONG = 3600  # seconds of a sample that no test would wait out


@pytest.fixture(scope="module")
def slow_plant():
    with nmpc.PlantServer(study(LONG).loop, port=0) as server:
        yield server


@pytest.fixture
def rig(slow_plant, folder):
    rig = Rig(slow_plant, folder)
    rig["u"] = 0.0
    rig["NMPC.status"] = ""
    return rig


def serve(rig, **options):
    loop = study(LONG).loop
    return nmpc.serve(loop.controller, loop.estimator, tags=rig.tags, write=True, directory=rig.folder, **options)


def test_a_signal_that_does_not_wake_the_main_thread_ends_the_wait_for_the_next_sample(rig):
    def press():
        until(lambda: len(rig.samples()))
        time.sleep(0.5)
        signal.raise_signal(signal.SIGINT)  # in this thread, as Windows does it

    stop = threading.Event()
    with stopping_by(stop.set, ctrl_c=True):
        threading.Thread(target=press, daemon=True).start()
        assert serve(rig, stop=stop).frame["mode"].tolist() == ["writing"]


def test_a_move_is_not_written_if_the_stop_comes_during_its_solve(rig, monkeypatch):
    stop = threading.Event()
    decide = Cycle.decide
    monkeypatch.setattr(Cycle, "decide", lambda *arguments: stop.set() or decide(*arguments))
    frame = serve(rig, stop=stop).frame
    assert frame["mode"].tolist() == ["holding: it was told to stop"]
    assert frame["u.move"].item() > 0.5
    assert (rig["u"], rig["NMPC.status"]) == (0, "stopped")


@pytest.mark.slow
@pytest.mark.parametrize("way", [CTRL_C, OTHER_KEY, CLOSE])
def test_the_command_signs_off_and_saves_however_it_is_ended(rig, way):
    with Command(rig.folder, "serve", STUDY, "--sample-time", LONG, "--write", "--out", rig.folder) as command:
        command.wait_until(lambda: len(rig.samples()))
        move = rig["u"]
        assert command.end(way) == 0, command.output
    assert (rig["u"], rig["NMPC.status"]) == (move, "stopped")
    assert pd.read_csv(rig.folder / "run.csv")["u"].tolist() == pytest.approx([move])
    assert (rig.folder / "checkpoint.json").exists()


def test_no_row_is_lost_while_the_table_is_open(folder):
    with nmpc.PlantServer(quick_study().loop, port=0, speed=10) as server:
        rig = Rig(server, folder)
        with Serving(rig) as serving:
            rig.wait_for("advising", 2)
            with held(next(folder.glob("samples-*.csv"))):
                rig.wait_for("advising", 3)
            rig.wait_for("advising")
    assert rig.samples()["time"].tolist() == serving.frame["time"].tolist()


def test_one_session_lasts_though_the_server_grants_less_than_a_sample(folder, caplog):
    class Strict(nmpc.PlantServer):
        async def _configure(self, server):
            await super()._configure(server)
            server.iserver.min_session_timeout_ms = 0
            server.iserver.max_session_timeout_ms = 2000

    loop = study(3.5).loop
    loop.run(2)  # compiling would hold up the server, which shares this process
    with Strict(study(3.5).loop, port=0) as server, caplog.at_level("INFO", "pyomo_nmpc"):
        server.write_tag_map(folder / "tags.toml")
        nmpc.serve(loop.controller, loop.estimator, tags=folder / "tags.toml", steps=2)
    assert caplog.text.count("Connected to") == 1
    assert "No connection" not in caplog.text
