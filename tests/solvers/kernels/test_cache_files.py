"""Where compiled kernels are kept, and for how long."""

import os
import sys
import time

import numba
import pytest

from pyomo_nmpc.solvers.kernels.compilation.cache_files import CacheFile, cache_directory

KEYS = [digit * 32 for digit in "abcd"]


def age(path, days):
    os.utime(path, (time.time() - days * 86400,) * 2)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other usual places")
def test_the_projects_variable_comes_before_numbas_and_that_before_the_usual_place(tmp_path, monkeypatch):
    monkeypatch.setenv("PYOMO_NMPC_CACHE", "~/chosen")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_directory() == tmp_path / "chosen"
    monkeypatch.setenv("PYOMO_NMPC_CACHE", "")
    assert cache_directory() == tmp_path / "numba" / "pyomo-nmpc"
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert cache_directory() == tmp_path / "xdg" / "pyomo-nmpc"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache_directory() == tmp_path / ".cache" / "pyomo-nmpc"


def test_no_truncated_lengthened_or_changed_file_is_read(tmp_path):
    file = CacheFile(tmp_path, KEYS[0], "kernel")
    file.write(b"machine code")
    (path,) = tmp_path.glob("*/*")
    whole = path.read_bytes()
    truncated = [whole[:size] for size in range(len(whole))]
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    for damaged in [*truncated, *flipped, whole + b"\0"]:
        path.write_bytes(damaged)
        assert file.read() is None
    file.write(b"machine code")
    assert file.read() == b"machine code"


def test_a_whole_file_in_the_place_of_another_is_not_read(tmp_path):
    CacheFile(tmp_path, KEYS[0], "forward").write(b"machine code")
    (path,) = tmp_path.glob("*/*")
    path.rename(path.with_stem("reverse"))
    assert CacheFile(tmp_path, KEYS[0], "reverse").read() is None


def test_only_folders_that_have_not_been_used_for_a_month_are_removed(tmp_path):
    unused, in_use, recent, new = (CacheFile(tmp_path, key, "kernel") for key in KEYS)
    for file in (unused, in_use, recent):
        file.write(b"machine code")
    (tmp_path / "kernels-of-the-user").mkdir()
    for folder in tmp_path.iterdir():
        age(folder, days=29 if KEYS[2] in folder.name else 31)
    in_use.read()
    new.write(b"machine code")
    assert [file.read() is not None for file in (unused, in_use, recent, new)] == [False, True, True, True]
    assert (tmp_path / "kernels-of-the-user").is_dir()


def test_what_a_killed_process_left_is_removed_but_not_what_another_is_writing(tmp_path):
    file = CacheFile(tmp_path, KEYS[0], "kernel")
    file.write(b"machine code")
    (folder,) = tmp_path.iterdir()
    for name, days in [("killed.part", 2), ("writing.part", 0)]:
        (folder / name).touch()
        age(folder / name, days)
    file.write(b"machine code")
    assert [path.name for path in folder.glob("*.part")] == ["writing.part"]
