import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyomo_nmpc.io import part_files
from pyomo_nmpc.io.files import write_atomically

# The file alone, without the seconds that importing the package takes.
WRITER = """
import pathlib, runpy, sys
module = runpy.run_path(sys.argv[1])
part = module["part_for"](pathlib.Path(sys.argv[2]))
with part.open("wb"), module["in_use"](part):
    print(part, flush=True)
    sys.stdin.read()
"""


def test_a_part_stays_while_its_process_lives_and_goes_when_that_is_killed(tmp_path):
    target = tmp_path / "a [1].nmpc"
    command = [sys.executable, "-c", WRITER, part_files.__file__, str(target)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        part = writer.stdout.readline().strip()
        os.utime(part, (0, 0))
        write_atomically(target, b"one")
        assert os.path.exists(part)
        os.utime(part)
        writer.kill()
    write_atomically(target, b"two")
    assert list(tmp_path.iterdir()) == [target] and target.read_bytes() == b"two"


def test_other_files_parts_go_when_they_are_old_and_the_users_files_never(tmp_path):
    old, young = (part_files.part_for(tmp_path / name) for name in ("old", "young"))
    own = tmp_path / ".new.download.part"
    for path in (old, young, own):
        path.touch()
    for path in (old, own):
        os.utime(path, (0, 0))
    write_atomically(tmp_path / "new", b"")
    assert set(tmp_path.iterdir()) == {young, own, tmp_path / "new"}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows deletes no open file")
def test_a_save_survives_the_loss_of_its_part(tmp_path, monkeypatch):
    def lose_once(_descriptor):
        monkeypatch.undo()
        next(tmp_path.iterdir()).unlink()

    monkeypatch.setattr(os, "fsync", lose_once)
    write_atomically(tmp_path / "file", b"whole")
    assert (tmp_path / "file").read_bytes() == b"whole"


def test_saves_at_the_same_time_all_succeed(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: write_atomically(tmp_path / "file", bytes([i]) * 1000), range(40)))
    assert [len(set(path.read_bytes())) for path in tmp_path.iterdir()] == [1]
