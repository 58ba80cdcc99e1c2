import datetime
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from asyncua import ua

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.online import conftest
from tests.online.conftest import Serving, study, until
from tests.test_cli import command  # noqa: F401

NODE = "nsu=urn:pyomo-nmpc:plant;s="


def bumpless(frame):
    return ((frame["u.move"] - frame["u.readback"]).abs() <= 0.25 + 1e-6).all()


def test_it_only_advises_until_told_to_write(rig):
    rig["x.setpoint"] = 2.5
    frame = rig.serve(5)
    assert (rig["u"], rig["NMPC.heartbeat"], rig["NMPC.status"]) == (0, 0, "")
    assert set(frame["mode"]) == {"advising"}
    np.testing.assert_allclose(frame["u.move"], 0.25)  # advice that is not followed does not wind up


def test_it_controls_and_gives_way_to_the_operator(rig):
    with Serving(rig, write=True) as serving:
        until(lambda: abs(rig["x.true"] - 1) < 0.02 and abs(rig["u"] - 1) < 0.05)
        rig["NMPC.enable"] = False
        rig.wait_for("manual")
        rig["u"], beats = -2.0, rig["NMPC.heartbeat"]
        rig.wait_for("manual", 4)
        assert (rig["u"], rig["NMPC.status"]) == (-2, "manual")
        assert rig["NMPC.heartbeat"] > beats
        rig["NMPC.enable"] = True
        rig.wait_for("writing", 2)
    assert rig["u"] > -2
    assert bumpless(serving.frame)
    assert rig["NMPC.status"] == "stopped"
    assert len(rig.samples()) == len(serving.frame)


def test_bad_and_stale_values_are_missing_and_blindness_stops_the_heartbeat(rig):
    def sensor(value, code=ua.StatusCodes.Good, age=0):
        stamp = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=age)
        data = ua.DataValue(ua.Variant.from_python(value), ua.StatusCode(code), stamp, stamp)
        rig.server._run(rig.server._server.write_attribute_value(rig.server._nodes["x.setpoint"], data))

    rig.edit(f'[setpoints]\nx = "{NODE}x.setpoint"', "")  # that node stands in for a sensor that the test can set
    rig.edit(f'x = "{NODE}x"', f'x = {{ tag = "{NODE}x.setpoint", scale = 0.1, upper = 5 }}')
    rig.edit("[server]", "[server]\nblind_samples = 2\nstale_after = 100")
    with Serving(rig, write=True) as serving:
        for fault in ((9.0, ua.StatusCodes.BadSensorFailure), (9.0, ua.StatusCodes.Uncertain), (9.0, 0, 200), (99.0,)):
            sensor(2.0)
            rig.wait_for("writing", 2)
            sensor(*fault)
            rig.wait_for("holding: no value of x")
            held = rig["u"], rig["NMPC.heartbeat"]
            rig.wait_for("holding: no value of x", 2)
            assert (rig["u"], rig["NMPC.heartbeat"]) == held
    assert serving.frame["x.measured"].max() == pytest.approx(0.2)
    said = " ".join(serving.frame["sensor_status"])
    assert all(f"x: {word}" in said for word in ("BadSensorFailure", "Uncertain", "stale", "out of range"))


def test_the_server_stops_and_starts_again(rig, caplog):
    with Serving(rig, write=True) as serving:
        rig.wait_for("writing", 2)
        rig.server.stop()
        rig.wait_for("holding: no connection", 3)
        rig.server.start()
        rig.wait_for("writing", 2)
        until(lambda: abs(rig["x.true"] - 1) < 0.02)
    frame = serving.frame
    assert frame["x.measured"][frame["mode"] == "holding: no connection"].isna().all()
    assert frame["x.estimate"].notna().all()
    assert bumpless(frame.dropna(subset="u.readback"))
    assert "No connection" in caplog.text


@pytest.mark.slow
def test_a_controller_that_is_killed_goes_on_from_its_checkpoint(rig, command):  # noqa: F811
    rig.edit("[server]", "[server]\ncheckpoint_samples = 1")
    arguments = ["serve", conftest.__file__, "--out", str(rig.folder), "--write"]
    process = subprocess.Popen(
        [sys.executable, "-m", "pyomo_nmpc", *arguments, "--steps", "600"], cwd=Path(__file__).parents[2]
    )
    try:
        rig.wait_for("writing", 6)
        assert "Another controller is serving" in command(*arguments, "--steps", "1")[1]
    finally:
        process.kill()
        process.wait()
    before = rig.samples()
    code, text = command(*arguments, "--steps", "3", "--page", "--page-port", "0")
    assert "The page is at http://127.0.0.1:" in text
    assert (code, "Going on from the checkpoint" in text) == (0, True), text
    after = rig.samples()[len(before) :]
    assert after["time"].iloc[0] > before["time"].iloc[-2]
    assert after["x.std"].iloc[0] < 0.99 * before["x.std"].iloc[0]  # it has not gone back to its vague prior
    assert bumpless(after)
    assert (rig.folder / "report.html").exists()

    with pytest.raises(nmpc.DataError, match="of another study.*--fresh"):
        rig.serve(1)
    assert rig.serve(1, resume=False)["time"].tolist() == [0]
    (rig.folder / "checkpoint.json").write_text("{")
    with pytest.raises(nmpc.DataError, match="damaged"):
        rig.serve(1)


def test_a_move_that_is_refused_is_not_taken_as_applied(rig):
    rig.edit(f'[moves]\nu = "{NODE}u"', f'[moves]\nu = "{NODE}x.true"')
    frame = rig.serve(3, write=True)
    assert frame["mode"].str.contains("holding: .*x.true: Bad").any()
    assert bumpless(frame)
    assert rig["NMPC.heartbeat"] == 0


def test_without_an_estimator_or_a_directory(rig):
    run = nmpc.serve(study().loop.controller, tags=rig.tags, steps=2)
    assert run.frame["status"].tolist() == ["ok", "ok"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('s=x"', 's=y"', "has no variable .*s=y"),
        ("pyomo-nmpc:plant;s=x", "other;s=x", "no namespace 'urn:other'"),
        (f"{NODE}x", "TI-101", "no OPC UA node id"),
        ("[tags]\nx", "[tags]\nX", "Did you mean 'x'"),
        ("[tags]\nx", "[tags]\n#", r"lacks x in \[tags\]"),
        ("[moves]\nu", "[moves]\n#", r"lacks u in \[moves\]"),
        ("s=NMPC.heartbeat", "s=u", "also used for something else"),
        (f'[moves]\nu = "{NODE}u"', f'[moves]\nu = {{ tag = "{NODE}u", scale = 2 }}', "another scale"),
        ("speed", "sped", "Did you mean 'speed'"),
        ("opc.tcp", "http", "must be like opc.tcp"),
    ],
)
def test_a_wrong_tag_map_is_refused_before_anything_is_written(rig, old, new, message):
    rig.edit(old, new)
    with pytest.raises(nmpc.NmpcError, match=message):
        rig.serve(2, write=True)
    assert rig["u"] == 0


def test_the_plant_command_listens_on_loopback_only(rig, command, tmp_path):  # noqa: F811
    assert [socket.getsockname()[0] for socket in rig.server._server.bserver._server.sockets] == ["127.0.0.1"]
    code, text = command("plant", conftest.__file__, "--port", "0", "--seconds", "0", "--out", "own")
    assert (code, "opc.tcp://127.0.0.1:" in text) == (0, True), text
    assert "[moves]" in (tmp_path / "own" / "tags.toml").read_text()
    code, text = command("serve", conftest.__file__, "--out", "empty", "--steps", "1")
    assert (code, "--tags" in text) == (1, True)


def test_a_faster_estimator_reads_between_the_moves(rig):
    loop = study().loop
    fast = EKF(loop.controller.system, sample_time=0.5, measurements={"x": 0.01}, process_noise={"x": 0.01})
    frame = nmpc.serve(loop.controller, fast, tags=rig.tags, write=True, steps=70).frame
    moved = frame[frame["feedback_s"].notna()]
    assert frame["time"].diff().min() == 0.5
    assert (moved["time"] // 1).is_unique
    assert len(moved) < 0.8 * frame["x.estimate"].count()
    assert (frame["u.move"].diff()[frame["feedback_s"].isna()] == 0).all()
    assert frame["x.estimate"].iloc[-1] == pytest.approx(1, abs=0.05)
