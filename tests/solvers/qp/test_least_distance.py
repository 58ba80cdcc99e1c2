import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_nmpc.solvers.qp.least_distance import LeastDistance


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6))
def test_soft_rows_meet_the_conditions_for_an_optimum_from_a_warm_start(seed):
    random = np.random.default_rng(seed)
    size, rows = random.integers(1, 12), random.integers(1, 25)
    normals = random.normal(size=(size, rows)) * 10 ** random.uniform(-3, 0)
    table = 0.01 * random.random((3, rows)) * [[0], [-1], [1]]
    penalty, centre = 10 ** random.uniform(-3, 3) * random.uniform(0.2, 1, rows), random.normal(0, 0.02, rows)
    qp = LeastDistance(normals, table, penalty)
    for _ in range(6):
        table[0] = centre + random.normal(size=rows) * 10 ** random.uniform(-5, -2)
        assert qp.solve()
        values, share = qp.values(), qp.duals / penalty
        np.testing.assert_allclose(qp.free, -normals @ qp.duals, atol=1e-9 * penalty.max())
        # The multiplier is a slope of the penalty: all of it beyond a limit, and none within.
        assert (share <= (values > table[2] - 1e-6) + 1e-6).all() and (
            share >= (values > table[2] + 1e-6) - 1e-6 - (values < table[1] + 1e-6)
        ).all()
        assert (share[values < table[1] - 1e-6] <= -1 + 1e-6).all()
