"""Every kind of file of an earlier version opens, and content that its schema does not allow is named.

Beside the files stands what the release that wrote them did next.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest

import mhe
import pyomo_nmpc as nmpc
from pyomo_nmpc.io.checkpoints.codec import Codec, record
from tests.plants import cart

HERE = Path(__file__).parent


def files_in(folder):
    following = json.loads((HERE / folder / "next.json").read_text(encoding="utf-8"))
    return [
        pytest.param(HERE / folder / f"{name}.nmpc", then, id=f"{folder}/{name}") for name, then in following.items()
    ]


def opened(path, resaved, folder):
    if resaved:
        nmpc.load(path).save(path := folder / "resaved.nmpc")
    return nmpc.load(path)


@pytest.mark.parametrize("resaved", [False, True])
@pytest.mark.parametrize(("path", "then"), files_in("version-1-controllers") + files_in("version-2-controllers"))
def test_a_controller_makes_the_move_of_the_release_that_saved_it(path, then, resaved, tmp_path):
    move = opened(path, resaved, tmp_path).feedback(then["state"])
    assert (move.time, move.status) == (then["time"], then["status"])
    assert move.u == pytest.approx(then["inputs"], rel=1e-6)


@pytest.mark.parametrize("resaved", [False, True])
@pytest.mark.parametrize(("path", "then"), files_in("version-1-estimators"))
def test_an_estimator_gives_the_estimate_of_the_release_that_saved_it(path, then, resaved, tmp_path):
    estimator = opened(path, resaved, tmp_path)
    estimator.add_late({"cB": 1.08}, time=100)
    estimate = estimator.feedback(then["measured"])
    assert estimator.time == then["time"]
    assert estimate.state.to_dict() == pytest.approx(then["state"], rel=1e-6)
    assert estimate.std.to_dict() == pytest.approx(then["std"], rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"count"', '"number"', "content lacks 'count'"),
        ('"stale": 0', '"stale": "no"', "content.stale is a str"),
        ('"start_time"', '"first_time"', "content.dae has the unknown entry 'first_time'"),
    ],
)
def test_an_edited_entry_is_named(old, new, message, tmp_path):
    estimator = mhe.EKF(cart(), sample_time=1, measurements={"x[0]": 1.0}, initial_std={"x[0]": 1.0})
    estimator.save(tmp_path / "whole")
    with zipfile.ZipFile(tmp_path / "whole") as whole, zipfile.ZipFile(tmp_path / "edited", "w") as edited:
        for name in whole.namelist():
            data = whole.read(name)
            edited.writestr(name, data.replace(old.encode(), new.encode()) if name.endswith("json") else data)
    with pytest.raises(nmpc.DataError, match=message):
        nmpc.load(tmp_path / "edited")


@dataclass
class Renamed:
    size: int
    added: str = "default"


def test_a_class_and_its_fields_can_be_renamed_without_changing_the_format():
    codec = Codec([record("Original", Renamed, "added", count="size")])
    assert codec.decode({"@": "Original", "data": {"count": 3}}) == Renamed(3)
    assert codec.encode(Renamed(3)) == {"@": "Original", "data": {"added": "default", "count": 3}}


def test_a_field_that_the_schema_forgets_is_an_error():
    with pytest.raises(TypeError, match="differ in added"):
        record("Original", Renamed, count="size")


def test_a_subclass_is_not_saved_as_its_base(tmp_path):
    class Mine(mhe.EKF):
        pass

    with pytest.raises(nmpc.DataError, match="A Mine cannot be saved"):
        Mine(cart(), sample_time=1, measurements={"x[0]": 1.0}, initial_std={"x[0]": 1.0}).save(tmp_path / "file")
