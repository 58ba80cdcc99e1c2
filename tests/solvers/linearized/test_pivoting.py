import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_nmpc.solvers.linearized.pivoting import Singular, markowitz


def pivots_of(matrix):
    rows, columns = (np.ascontiguousarray(own) for own in np.nonzero(matrix))
    return markowitz(rows, columns, matrix[rows, columns], np.ones(len(matrix), bool), 0.1)


def test_an_arrow_gets_no_fill_whichever_way_it_points():
    matrix = 4 * np.eye(300)
    matrix[0], matrix[:, 0] = 1.0, 1.0
    assert pivots_of(matrix).pattern[0].size == np.count_nonzero(matrix)


@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 7, 64, 150]))
def test_dense_elimination_in_that_order_stays_within_the_pattern_and_the_threshold(seed, size):
    random = np.random.default_rng(seed)
    matrix = (random.random((size, size)) < 4 / size) * random.normal(size=(size, size))
    matrix[np.arange(size), random.permutation(size)] = random.normal(size=size)
    found = pivots_of(matrix)
    factors, inside = matrix[np.ix_(found.rows, found.columns)], np.zeros((size, size), bool)
    inside[found.pattern] = True
    for p in range(size):
        assert abs(factors[p, p]) >= 0.0999 * np.abs(factors[p, p:]).max()
        factors[p + 1 :, p + 1 :] -= np.outer(factors[p + 1 :, p], factors[p, p + 1 :] / factors[p, p])
    assert not factors[~inside].any()


def test_the_row_without_a_pivot_is_named():
    with pytest.raises(Singular) as error:
        pivots_of(np.array([[1.0, 0, 0], [0, 1, 1], [0, 0, 0]]))
    assert error.value.row == 2
