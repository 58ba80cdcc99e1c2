"""A damaged checkpoint raises DataError, or is read exactly as it was saved."""

import io
import json
import zipfile

import numpy as np
import pytest

import mhe
import pyomo_nmpc as nmpc
from pyomo_nmpc.io.checkpoints.archive import read_archive
from tests.plants import linear


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "filter.nmpc"
    mhe.EKF(linear(-1, 1), sample_time=1, measurements={"x[0]": 0.1}, process_noise={"x[0]": 0.1}).save(path)
    return path


def flipped(data, place, mask):
    return data[:place] + bytes([data[place] ^ mask]) + data[place + 1 :]


def refused(data, path, original):
    path.write_bytes(data)
    try:
        content = read_archive(path)
    except nmpc.DataError:
        return True
    np.testing.assert_equal(content, original)
    return False


def test_flipped_bits_and_truncations(saved, tmp_path):
    data, original, random = saved.read_bytes(), read_archive(saved), np.random.default_rng(0)
    directory = data.index(b"PK\x01\x02")
    places = [(place, 4) for place in range(directory, directory + 58)]
    places += [(place, 1 << random.integers(8)) for place in random.integers(len(data), size=100)]
    assert sum(refused(flipped(data, *place), tmp_path / "file", original) for place in places) > 70
    assert all(refused(data[:size], tmp_path / "file", original) for size in [0, *random.integers(len(data), size=40)])


def rewritten(saved, path, name, change):
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, change(source.read(member)) if member == name else source.read(member))
    return path


@pytest.mark.parametrize("size", [10**9, 10**15])
def test_a_claimed_size_is_not_allocated(saved, tmp_path, size, monkeypatch):
    np.lib.format.write_array_header_1_0(
        head := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (size,)}
    )
    monkeypatch.setattr(np, "load", lambda *_, **__: pytest.fail("NumPy would allocate it"))
    with pytest.raises(nmpc.DataError, match="damaged"):
        nmpc.load(rewritten(saved, tmp_path / "file", "0.npy", lambda _: head.getvalue() + bytes(8)))


@pytest.mark.parametrize("change", [{"kind": ["a"]}, {"kind": None}, {"content": 3}, {"content": {}}, {"version": "2"}])
def test_a_document_that_makes_no_sense(saved, tmp_path, change):
    with pytest.raises(nmpc.DataError):
        nmpc.load(
            rewritten(saved, tmp_path / "file", "content.json", lambda text: json.dumps(json.loads(text) | change))
        )
