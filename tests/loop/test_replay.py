import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from case_studies import cstr
from mhe import EKF
from tests.plants import first_order
from tests.test_cli import command  # noqa: F401

TAG_MAP = """
[tags]
cB = "AI 101"
T = { tag = "TI-102", offset = -273.15 }
flow = "FI-103"
QK = { tag = "QI-104", scale = 3600 }
"""


@pytest.fixture
def estimator():
    m = first_order(lambda m, t: m.u[t], x0=0.0)
    options = {"measurements": {"x": 1.0}, "process_noise": {"x": 0.0}, "initial_std": {"x": 1.0}}
    return EKF(nmpc.System(m, inputs=[m.u]), sample_time=1, **options)


def test_irregular_data_against_a_closed_form(estimator):
    """x is the integral of u, plus a constant whose estimate is the mean of the prior and the readings' errors."""
    inputs = pd.Series({10: 1.0, 10.25: 5.0, 12.5: -2.0})
    readings = pd.Series({10.1: 0.3, 11.4: 99.0, 10.9: 4.6, 13.2: 10.4})
    data = pd.DataFrame({"u": inputs, "x": readings}).iloc[::-1]
    for _ in range(2):
        frame = nmpc.replay(estimator, data).frame
        assert frame["time"].tolist() == [10, 11, 12, 13]
        np.testing.assert_array_equal(frame["x.measured"], [0.3, 4.6, np.nan, 10.4])
        expected = np.array([0, 4, 9, 10.5]) + np.array([0.3 / 2, 0.9 / 3, 0.9 / 3, 0.8 / 4])
        np.testing.assert_allclose(frame["x.estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("code", [-9999.0, 32767.0, 1e30])
def test_a_fault_code_is_not_blended_into_an_inputs_mean(estimator, code):
    data = pd.DataFrame({"u": 1.0, "x": np.nan}, np.arange(401) / 100)
    data.loc[0, "x"], data.loc[1.5, "u"] = 0.0, code
    frame = nmpc.replay(estimator, data).frame
    np.testing.assert_allclose(frame["x.estimate"], range(5), atol=1e-6)
    assert ["implausible" in status for status in frame["estimator_status"]] == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"x": [1.0, 2.0]}), "no values of the input u"),
        (pd.DataFrame({"u": [1.0, 2.0], "x": np.nan}), "no values of any measurement"),
        (pd.DataFrame({"u": 1.0, "x": ["1", "Bad"]}), "not numbers"),
        (pd.DataFrame({"u": 1.0, "x": 1.0}, [0, 0]), "repeated time"),
        (pd.DataFrame({"u": 1.0, "x": 1.0}, [0, 1, 1e7]), "a gap of 9,999,999 samples"),
        (pd.DataFrame({"u": 1.0, "x": 1.0}, 6e4 * np.arange(1000)), "59,940,001 samples .* at most 5,000,000"),
        (pd.DataFrame({"u": 1.0, "x": 1.0}, [0, 0.01]), "Check the unit of time"),
        (pd.DataFrame({"u": 1.0, "x": 1.0}, pd.date_range("2024", periods=2)), "unit of time is needed"),
        (pd.DataFrame({"u": 1.0, "X": [1.0]}), "Did you mean 'x'"),
    ],
)
def test_unusable_data(estimator, data, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        nmpc.replay(estimator, data)


def test_the_command_finds_what_the_loop_found(command, tmp_path):  # noqa: F811
    live = cstr.study(strategy="rti").loop.run(25).frame
    export = pd.DataFrame({"ai101": live["cB"], "TI-102": live["T"] + 273.15, "FI-103": live["flow"]})
    export["QI-104 (kW)"] = live["QK"] / 3600
    export.index = pd.Timestamp("2024-02-13 23:58") + pd.to_timedelta(live["time"], unit="s")
    export[::-1].to_csv("export.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S", encoding="utf-16")
    (tmp_path / "tags.toml").write_text(TAG_MAP)
    live.to_csv("own.csv", index=False)
    for arguments in (["own.csv"], ["export.csv", "--tags", "tags.toml"]):
        code, text = command("replay", "cstr", *arguments, "--strategy", "rti")
        assert (code, "25 samples, 0 failed estimates" in text) == (0, True), text
        found = pd.read_csv(tmp_path / "out" / "cstr-replay" / "run.csv")
        columns = ["time", "cA.estimate", "T0.estimate", "T0.std"]
        np.testing.assert_allclose(found[columns], live[columns], rtol=1e-6)
    assert found["timestamp"].iloc[-1] == "2024-02-14 00:06:00"
    assert nmpc.load(tmp_path / "out" / "cstr-replay").frame["timestamp"][0] == export.index[0]
    assert {"report.html", "run.png"} <= {path.name for path in (tmp_path / "out" / "cstr-replay").iterdir()}
    assert "has no estimator" in command("replay", "mine.py", "own.csv")[1]
    assert "would overwrite" in command("replay", "cstr", "out/cstr-replay/run.csv")[1]
