"""Files that another program holds, and folders that cannot be written."""

import contextlib
import datetime
import errno
import io
import itertools
import sys
from unittest import mock

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import pyomo_nmpc as nmpc
from pyomo_nmpc.io.files import directory_for_results, write_atomically, write_results
from pyomo_nmpc.io.growing_table import GrowingTable
from pyomo_nmpc.io.held_files import waiting_at_most
from tests.platforms.holding import held, held_for_a_moment
from tests.platforms.study import study

START = datetime.datetime(2027, 1, 1, 23, 59, 59, 998000, datetime.UTC)


@pytest.fixture(scope="module")
def loop():
    (loop := study().loop).run(3)
    return loop


def test_a_save_and_a_load_wait_for_a_virus_scanner(loop, folder):
    write_atomically(path := folder / "controller.nmpc", b"old")
    with held_for_a_moment(path):
        loop.controller.save(path)
    with held_for_a_moment(path, readable=False):
        assert nmpc.load(path).time == loop.controller.time
    assert list(folder.iterdir()) == [path]


def test_a_checkpoint_that_stays_held_is_an_error_and_leaves_the_old_one(loop, folder):
    write_atomically(path := folder / "controller.nmpc", b"old")
    with held(path), waiting_at_most(0.05), pytest.raises(nmpc.DataError, match="open in another program"):
        loop.controller.save(path)
    assert [(file, file.read_bytes()) for file in folder.iterdir()] == [(path, b"old")]


@pytest.mark.parametrize("name", ["table.csv", "figure.png"])
def test_a_result_that_stays_held_goes_beside_it(folder, name, caplog):
    path = folder / name
    users = path.with_stem(f"{path.stem} (2)")
    for file in (path, users):
        file.write_bytes(b"old")
    with held(path), waiting_at_most(0):
        paths = write_results({"table": pd.DataFrame({"θ": [1]}), "figure": Figure()}, folder)
    assert path.with_stem(f"{path.stem} (3)") in paths
    assert paths[0].read_bytes() == "θ\n1\n".encode()
    assert paths[1].read_bytes().startswith(b"\x89PNG")
    assert path.read_bytes() == users.read_bytes() == b"old"
    assert f"{name}' is still the old file" in caplog.text


def test_a_run_is_saved_whole_while_excel_shows_its_table(loop, folder):
    (folder / "run.csv").write_bytes(b"old")
    with held(folder / "run.csv"), waiting_at_most(0):
        paths = loop.record.save(folder)
    assert set(paths) == set(folder.iterdir()) - {folder / "run.csv"}
    assert folder / "report.html" in paths
    assert pd.read_csv(folder / "run (2).csv")["time"].tolist() == [0, 1, 2]


def test_an_export_that_is_held_up_says_that_it_is_incomplete(loop, folder):
    nmpc.export_c(loop.controller, folder)
    with held(folder / "nmpc.c"), waiting_at_most(0), pytest.raises(nmpc.DataError, match="nmpc.c.*export again"):
        nmpc.export_c(loop.controller, folder)


@pytest.mark.skipif(sys.platform != "win32", reason="Only Windows has such names")
def test_an_export_takes_no_name_of_a_device(loop, folder):
    with pytest.raises(nmpc.DataError, match="device"):
        nmpc.export_c(loop.controller, folder, name="aux")


class FullDisk(io.FileIO):
    """It takes a few bytes of a write."""

    def write(self, data):
        super().write(data[:3])
        raise OSError(errno.ENOSPC, "No space left on device")


def numbers_in(folder):
    files = [path for path in sorted(folder.glob("samples-*.csv")) if path.stat().st_size]
    return [number for path in files for number in pd.read_csv(path)["number"]]


@given(st.lists(st.sampled_from(["nothing", "open", "saved", "full"]), max_size=12), st.sampled_from([0, 300, 1000]))
def test_a_growing_table_has_every_row_once_and_in_order(tmp_path_factory, events, microseconds):
    folder = tmp_path_factory.mktemp("table")
    table = GrowingTable(folder)
    for number, event in enumerate(["nothing", *events, "nothing"]):
        row = {"number": number, "timestamp": START + datetime.timedelta(microseconds=number * microseconds)}
        last = max(folder.iterdir(), default=None)
        if event == "full":
            with (
                mock.patch("io.open", lambda path, mode, *_: FullDisk(path, mode)),
                pytest.raises(OSError, match="No space"),
            ):
                table.append(row)
            continue
        if event == "saved":  # by an editor that leaves out the last line's end
            last.write_bytes(last.read_bytes().rstrip())
        with held(last) if event == "open" else contextlib.nullcontext():
            table.append(row)
        assert numbers_in(folder) == list(range(number + 1))


def test_a_folder_that_cannot_be_written_is_asked_once(folder):
    tries = itertools.count(1)

    def refuse(*_arguments, **_options):
        assert next(tries) == 1
        raise PermissionError(errno.EACCES, "Permission denied")

    with (
        mock.patch("io.open", refuse),
        mock.patch("os.open", refuse),
        pytest.raises(nmpc.DataError, match="Results cannot be written to .*Permission denied"),
    ):
        directory_for_results(folder)
