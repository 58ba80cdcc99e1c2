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
        lambda a, b: (a - b) / 2,
        lambda a, b: ca.sin(a) / (2 + b),
    )
    for _ in range(size):
        a, b = random.integers(len(values), size=2)
        values.append(operations[random.integers(4)](values[a], values[b]))
    results = ca.vertcat(*(values[i] for i in random.integers(len(values), size=1 + size // 3)))
    assert_equals_casadi(x, results, random.uniform(-1, 1, (count, 4)))
