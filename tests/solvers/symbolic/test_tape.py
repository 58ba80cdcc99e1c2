import casadi as ca
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyomo_nmpc.solvers.kernels.evaluation.tape import SUPPORTED
from pyomo_nmpc.solvers.symbolic.tape import Tape, by_row

BINARY = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_POW, ca.OP_IF_ELSE_ZERO, ca.OP_FMIN, ca.OP_FMAX}
BINARY |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR}


def assert_equals_casadi(x, results, points):
    expected = ca.Function("f", [x], [results]).map(len(points))(points.T).full().T
    found = by_row(Tape(x, results, len(points))(points), slice(None), len(points))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_every_operation_and_its_derivatives():
    x = ca.SX.sym("x", 2)
    results = ca.vertcat(*(ca.SX.binary(op, x[0], x[1]) if op in BINARY else ca.SX.unary(op, x[0]) for op in SUPPORTED))
    everything = ca.vertcat(results, ca.vec(ca.densify(ca.jacobian(results, x))), 3, x[1], x[0] ** 2.5, -x[0], 1 / x[0])
    points = np.array([(a, b) for a in (-1.5, -0.5, 0.0, 0.3, 2.0, 800.0, -800.0) for b in (-2.0, 0.0, 0.3)])
    assert_equals_casadi(x, everything, points)


@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 30, 5000]), count=st.integers(1, 20))
def test_random_programs(seed, size, count):
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 4)
    values = ca.vertsplit(x)
    operations = (
        lambda a, b: (a + b) / 2,
        lambda a, b: a * b,
        lambda a, b: -0.3 * a * b + a / 7,
        lambda a, b: (a / (3 + b) - 4 * b / (3 + b)) / 8,
        lambda a, b: ca.fabs(0.7 * a - b / 4) * ca.cos(5 * b),
        lambda a, b: (a - b) / 2,
        lambda a, b: ca.sin(a) / (2 + b),
    )
    for _ in range(size):
        a, b = random.integers(len(values), size=2)
        values.append(operations[random.integers(len(operations))](values[a], values[b]))
    results = ca.vertcat(*(values[i] for i in random.integers(len(values), size=1 + size // 3)))
    assert_equals_casadi(x, results, random.uniform(-1, 1, (count, 4)))


def test_what_cancels_at_a_kink_still_does():
    x = ca.SX.sym("x", 3)
    difference = 9.81 * x[0] * x[2] / 3 - 9.81 * x[1] * x[2] / 3
    values = np.random.default_rng(0).uniform(1, 2, (40, 2))
    found = Tape(x, ca.vertcat(ca.sign(difference), ca.sqrt(difference)), 0).rows(values[:, [0, 0, 1]])
    assert not found.any()


def test_constants_of_any_size_neither_overflow_nor_vanish():
    x = ca.SX.sym("x", 2)
    tiny = 1e-50 * (1e-50 * x[0] * (1e-55 * x[1])) * (1e-50 * x[0]) * (1e-50 * x[0])
    results = ca.vertcat(tiny + 1e250 * x[1], 1e300 * x[0] - 1e-300 * x[1], tiny * 1e255, ca.inf * x[0] + x[1])
    assert_equals_casadi(x, results, np.array([[1.5, -2.0], [1e-3, 7.0]]))


def test_sines_and_cosines_are_right_to_two_units_in_the_last_place():
    x = ca.SX.sym("x")
    random = np.random.default_rng(0)
    near_zeros = np.pi / 2 * random.integers(-50, 50, 400)
    angles = np.concatenate([np.zeros(8), near_zeros, random.normal(size=800) * np.logspace(-9, 7, 800)])
    found = Tape(x, ca.vertcat(ca.sin(x), ca.cos(x)), 0).rows(angles[:, None])
    np.testing.assert_array_max_ulp(found, np.column_stack([np.sin(angles), np.cos(angles)]), 2)
    assert found[0].tolist() == [0, 1]
