"""How ranks give way when several must, and how a rank shares its violation, in cases that are solved by hand."""

import pytest

import pyomo_nmpc as nmpc
from tests.control.running.adjusting.test_ranks import SLOW, controller, fan
from tests.plants import linear

SQP = nmpc.SQP()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rank_that_cannot_be_kept_yields_nothing_more_to_a_lower_one(sign):
    """The input stops at 1, short of the highest rank's 2. The two lower ranks pull it back, in vain."""
    toward, back = ("lower", "upper")[::sign]
    limits = [
        nmpc.Bound("u[0]", lower=-1, upper=1),
        nmpc.Bound("x[0]", rank=3, **{toward: 2 * sign}),
        nmpc.Bound("x[1]", rank=2, **{back: 0}),
        nmpc.Bound("x[2]", rank=2, **{back: 0}),
        nmpc.Bound("x[3]", rank=1, **{back: 0}),
    ]
    move = controller(fan([[1]] * 4), limits, strategy=SQP).step([sign] * 4)
    assert move.ok
    assert move.u[0] == pytest.approx(sign, abs=1e-3)


@pytest.mark.parametrize(("chances", "expected"), [([0.8, 0.2], 1.0), ([0.2, 0.8], 0.5)])
def test_a_rank_is_kept_in_the_likelier_scenario(chances, expected):
    system = linear([[-1e4]], [[1e4]], E=[[1e4]])
    tree = nmpc.ScenarioTree({"d[0]": [0, 0.5]}, probabilities=chances)
    move = controller(system, [nmpc.Bound("x[0]", lower=1, upper=1, rank=1)], robust=tree, strategy=SQP).step([1.0])
    assert move.u[0] == pytest.approx(expected, abs=2e-3)


def test_a_rank_is_kept_for_the_longer_time():
    """One input for all: two short intervals want 0, and a long one wants 1."""
    wanted = {0: 0, 2: 1}
    limits = [nmpc.Bound("x[0]", lower=wanted, upper=wanted, rank=1)]
    ranked = nmpc.Controller(
        fan([[1]]), sample_time=1, horizon=[1, 1, 4], blocks=[3], cost=SLOW, constraints=limits, strategy=SQP
    )
    assert ranked.step([0.0]).u[0] == pytest.approx(1, abs=2e-3)
