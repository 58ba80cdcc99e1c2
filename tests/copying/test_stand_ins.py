import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.solvers.kernels.compilation.simd import aligned
from pyomo_nmpc.status import Status

COPIERS = [copy.deepcopy, *(lambda item, p=p: pickle.loads(pickle.dumps(item, p)) for p in (0, 5))]


class Holder(Copyable):
    def __init__(self, **parts):
        vars(self).update(parts)


@pytest.mark.parametrize("twin_of", COPIERS)
def test_views_share_their_memory_in_a_copy_and_not_with_the_original(twin_of):
    whole, turned = aligned(24).reshape(4, 6), np.arange(24.0).reshape(2, 3, 4).transpose(1, 0, 2).copy(order="K")
    original = Holder(whole=whole, parts=[whole[::-1, 2], whole.T], turned=turned, row=turned[1], flat=np.ones(1))
    original.spread = np.broadcast_to(original.flat, (3,))
    twin = twin_of(twin_of(original))
    np.testing.assert_array_equal(twin.turned, turned)
    twin.whole[0, 2] = twin.turned[1, 1, 3] = 7
    assert twin.parts[0][3] == twin.parts[1][2, 0] == twin.row[1, 3] == 7
    assert not whole.any() and twin.whole.ctypes.data % 64 == 0
    assert twin.spread.tolist() == [1, 1, 1] and not twin.spread.flags.writeable


@pytest.mark.parametrize("twin_of", COPIERS)
def test_symbols_keep_their_identity_across_objects(twin_of):
    x, namesake = ca.SX.sym("x"), ca.SX.sym("x")
    a, b = twin_of([Holder(symbols=ca.vertcat(x, namesake)), Holder(terms={"f": x**2 - namesake, "none": ca.SX(0, 3)})])
    assert float(ca.Function("f", [a.symbols], [b.terms["f"]])([3, 2])) == 7
    assert b.terms["none"].shape == (0, 3)


@pytest.mark.parametrize("twin_of", COPIERS)
def test_cycles_and_constants(twin_of):
    original = Holder(failure=Status.OUT_OF_TIME, ring=[])
    original.ring += [original, original.ring]
    twin = twin_of(original)
    assert twin.failure is Status.OUT_OF_TIME
    assert twin.ring[0] is twin and twin.ring[1] is twin.ring is not original.ring
    assert copy.copy(original).ring is original.ring


def test_a_later_copy_sees_later_values():
    original = Holder(values=np.zeros(2))
    with ThreadPoolExecutor(1) as pool:
        first = copy.deepcopy(original, memo := {})
        original.values += 1
        later = [copy.deepcopy(original), pool.submit(copy.deepcopy, original).result()]
    assert memo and [twin.values[0] for twin in (first, *later)] == [0, 1, 1]
