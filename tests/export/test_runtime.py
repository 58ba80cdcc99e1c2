"""The runtime's numerics by themselves, against NumPy, CasADi and the conditions of optimality."""

import ctypes
import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from pyomo_nmpc.arrays import indices
from pyomo_nmpc.export.interface.files import runtime_files
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.stages import OPERATIONS, write_stage, write_tape
from pyomo_nmpc.solvers.staged import Stage
from pyomo_nmpc.solvers.symbolic import lookups
from tests.export.compiled import STRICT, run

LENGTH, SIZE, ORDER = 11, 8, 4  # as in numerics.h; and the unknowns of a stage
OK, NOT_A_NUMBER, SINGULAR = 0, 1, 3
X = ca.SX.sym("x", 2)


def operations(a, b):
    unary = "fabs sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil sign logic_not"
    binary = "fmin fmax lt le eq ne logic_and logic_or power"
    place = lookups.locate(np.array([-1.0, 0.0, 0.5]), a)
    return ca.vertcat(
        *(getattr(ca, name)(a) for name in unary.split()),
        *(getattr(ca, name)(a, b) for name in binary.split()),
        *(a + b, a - b, a * b, a / b, ca.if_else(a < b, b, 3), lookups.entry(np.array([4.0, 7, 1, 2]), place)),
    )


def linear_stage():
    """A w = s + 1, where A is the parameters; and the function s + sum w."""
    s, w, matrix = ca.SX.sym("s"), ca.SX.sym("w", ORDER), ca.SX.sym("A", ORDER, ORDER)
    equations, none = ca.mtimes(matrix.T, w) - s - 1, ca.SX(0, 1)
    return Stage(
        ca.vertcat(s, w), ca.vec(matrix), slice(1, 1), indices([1]), indices([]), equations, none, s + ca.sum1(w)
    )


@pytest.fixture(scope="module", params=["vectors", "plain C"])
def runtime(request, tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("runtime"), Source()
    write_tape(source, "tested_tape", X, operations(X[0], X[1]))
    diagonal = (10 * np.eye(ORDER) + 0.01).reshape(1, -1)
    write_stage(source, "tested_stage", "TESTED", linear_stage(), np.zeros((1, ORDER + 1)), diagonal)
    texts = {"tested.h": "", "tested.c": source.text("tested", "runtime_newton.h", "numerics.h")}
    for name, text in (runtime_files() | texts).items():
        (folder / name).write_text(text)
    flags = ["-I", Path(__file__).parent, "-I.", *["-DPLAIN_C"] * (request.param == "plain C")]
    run("gcc", *STRICT, *flags, "-shared", "-fPIC", "tested.c", "-lm", "-o", "tested.so", cwd=folder)
    library = ctypes.CDLL(str(folder / "tested.so"))
    library.eliminated.restype = ctypes.c_double
    return library


def test_the_tables_number_the_operations_as_the_runtime_does():
    assert re.findall(r"OP_(\w+)", re.search(r"enum {.*?}", runtime_files()["runtime_tape.h"], re.S)[0]) == [
        *OPERATIONS
    ]


def test_a_tape_has_all_of_casadis_operations(runtime):
    points = np.array([[0.3, 0.7], [0.0, 0.0], [-2.0, 3.0], [1.5, 1.5], [0.5, -1.0]])
    expected = ca.Function("f", [X], [operations(X[0], X[1])]).map(len(points))(points.T).full()
    results = np.zeros((len(expected), 8))
    runtime.tape_at(points.ctypes, len(points), results.ctypes)
    np.testing.assert_allclose(results[:, : len(points)], expected, rtol=1e-14)


def linearized(runtime, matrices):
    nodes, in_block, is_repivoted = np.zeros((LENGTH, ORDER + 3)), np.zeros((LENGTH, ORDER + 3)), np.zeros(LENGTH)
    plan = np.zeros((LENGTH, ORDER + 1))
    return (
        runtime.linearized(*(a.ctypes for a in (plan, matrices, nodes, in_block, is_repivoted))),
        nodes,
        in_block,
        is_repivoted,
    )


def test_a_stage_whose_pivots_have_gone_bad_gets_its_own(runtime):
    matrices = np.random.default_rng(0).normal(size=(LENGTH, ORDER, ORDER)) + 10 * np.eye(ORDER)
    matrices[2], matrices[9] = np.roll(np.eye(ORDER), 1, axis=0), np.fliplr(np.eye(ORDER)) + 1e-13
    status, nodes, in_block, is_repivoted = linearized(runtime, matrices)
    solutions = np.linalg.solve(matrices, np.full((LENGTH, ORDER, 1), 2.0))[:, :, 0]
    assert status == OK and np.flatnonzero(is_repivoted).tolist() == [2, 9]
    for found in (nodes, in_block):
        np.testing.assert_allclose(found[:, 1:-1], np.column_stack([solutions, 1 + solutions.sum(axis=1)]), rtol=1e-12)


@pytest.mark.parametrize(("entry", "status"), [(0.0, SINGULAR), (np.nan, NOT_A_NUMBER), (np.inf, NOT_A_NUMBER)])
def test_a_stage_with_no_pivot_gives_a_status(runtime, entry, status):
    matrices = np.tile(np.eye(ORDER), (LENGTH, 1, 1))
    matrices[10, 2, 2] = entry
    assert linearized(runtime, matrices)[0] == status


def test_elimination_is_choleskys(runtime):
    random, size = np.random.default_rng(1), 37
    root, right = random.normal(size=(size, 2 * size)), random.normal(size=(size, 8))
    system, lower = np.zeros((40, 88)), np.linalg.cholesky(root @ root.T)
    system[:size, :8], system[:size, 8 : 8 + size] = right, np.triu(root @ root.T)
    assert runtime.eliminated(system.ctypes, 88, size, 8) == pytest.approx(
        (np.diag(lower) ** 2 / (root**2).sum(1)).min()
    )
    np.testing.assert_allclose(system[:size, :8], np.linalg.solve(lower, right), atol=1e-13)
    np.testing.assert_allclose(system[:size, 48 : 48 + size], np.linalg.inv(lower), atol=1e-13)


def test_a_root_becomes_triangular_and_keeps_its_covariance(runtime):
    root = np.random.default_rng(2).normal(size=(11, 32)) * np.logspace(-8, 8, 11)[:, None]
    root[4], before = 0.0, root.copy()
    before[4], sizes = 0.0, np.logspace(-8, 8, 11)
    runtime.triangular(root.ctypes, 11, 32)
    assert not np.triu(root, 1).any()
    np.testing.assert_allclose((root @ root.T - before @ before.T) / np.outer(sizes, sizes), 0, atol=1e-12)


def is_optimal(e, normals, table):
    """Whether multipliers exist that each row's place allows, and that make the gradient zero."""
    value, lower, upper, penalty, give = table
    rows = value + normals @ e
    side, excess = np.where(rows > (lower + upper) / 2, 1, -1), np.maximum(rows - upper, lower - rows)
    beyond, at = excess > 1e-7, np.abs(excess) <= 1e-7
    if (beyond & (give == 0)).any():
        return False
    gradient = e + (side * (penalty + excess / np.where(give > 0, give, 1)))[beyond] @ normals[beyond]
    if at.any():
        most = np.where(give > 0, penalty + 1e-7, np.inf)[at]
        gradient = lsq_linear((side[at, None] * normals[at]).T, -gradient, (0, most), method="bvls").fun
    return np.abs(gradient).max() < 1e-6 * (1 + np.abs(e).max())


def test_the_active_set_method_solves_hard_soft_and_dependent_rows_from_cold_and_warm(runtime):
    random, e, conflicts, warm_starts = np.random.default_rng(3), np.zeros(SIZE), 0, 0
    for _ in range(40):
        rows = int(random.integers(2, 41))
        normals, soft = random.normal(size=(rows, SIZE)), random.random(rows) < 0.5
        normals[-1] = normals[0] * random.choice([1, -2, 0])
        penalty, give = soft * random.choice([0, 0.3, 5], rows), soft * random.choice([0.1, 100], rows)
        table = np.array([random.normal(size=rows), -random.random(rows), random.random(rows), penalty, give])
        for is_warm in (0, 1, 1):
            held = runtime.least_distance(rows, normals.ctypes, table.ctypes, is_warm, e.ctypes)
            sides = np.append((table[2] - table[0])[~soft], (table[0] - table[1])[~soft])
            matrix = np.vstack([normals[~soft], -normals[~soft]])
            feasible = soft.all() or linprog(np.zeros(SIZE), matrix, sides, bounds=(None, None)).status == 0
            assert (held >= 0) == feasible and (held < 0 or is_optimal(e, normals, table))
            conflicts, warm_starts = conflicts + (held < 0), warm_starts + (held > 0)
            table[0] += 0.2 * random.normal(size=rows)
    assert conflicts > 10 and warm_starts > 20
