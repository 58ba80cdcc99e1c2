"""Parts of the gauntlet itself. Every strategy must pass, against the other three."""

import pytest

from benchmarks.gauntlet.loop import STRATEGIES
from benchmarks.gauntlet.runs import cross
from benchmarks.gauntlet.tables import describe
from benchmarks.gauntlet.verdict import judge

QUICK = [
    ("robertson", "unreachable", "ekf"),
    ("exothermic", "broken", "ukf"),
    ("gene", "unreachable", "mhe"),
    ("motorway", "steps", "none"),
]
WIDER = [
    ("enzyme", "unreachable", "mhe"),
    ("furnace", "steps", "ukf"),
    ("levitation", "broken", "ekf"),
    ("compressor", "unreachable", "ukf"),
    ("swing_up", "steps", "ekf"),
    ("chemostat", "steps", "mhe"),
    ("toggle_switch", "broken", "ukf"),
    ("sphere", "broken", "mhe"),
    ("steam_drum", "steps", "ekf"),
    ("water_turbine", "unreachable", "mhe"),
    ("fermenter", "steps", "ekf"),
    ("crystallizer", "unreachable", "ukf"),
    ("anaesthesia", "unreachable", "mhe"),
    ("buffered", "broken", "ekf"),
    ("cascade", "unreachable", "ukf"),
    ("sump", "steps", "mhe"),
    ("reversing_flow", "unreachable", "ekf"),
    ("split_range", "steps", "ukf"),
    ("battery", "broken", "mhe"),
    ("crane", "unreachable", "ekf"),
    ("equilibrium", "steps", "ukf"),
    ("solar_panel", "steps", "mhe"),
    ("heating_coil", "broken", "ekf"),
    ("lorenz", "broken", "ukf"),
    ("drone", "unreachable", "ekf"),
    ("boost_converter", "broken", "mhe"),
    ("reservoir", "steps", "ukf"),
    ("nuclear_core", "steps", "ekf"),
]


@pytest.mark.parametrize(
    ("plant", "task", "estimator"), [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in WIDER)]
)
def test_all_strategies_pass(plant, task, estimator):
    verdicts = judge(cross(plant, [task], [estimator], STRATEGIES))
    misses = [describe(verdict) for verdict in verdicts if verdict.cause]
    assert not misses, "\n".join(misses)
