import copy
import pickle

import numba
import numpy as np
import pytest

from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, integer, opened


class Table(Record):
    values = array(float, 2)
    row = integer()


class Job(Record):
    table = inner(Table)
    out = array(float)


@numba.njit
def copy_row(address):
    job = opened(Job, address)
    for i in range(job.out.size):
        job.out[i] = job.table.values[job.table.row, i]


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_has_memory_of_its_own(twin_of):
    job = Job(table=Table(values=np.arange(6.0).reshape(2, 3), row=1), out=np.zeros(3))
    twin = twin_of(job)
    twin.table.row = 0
    copy_row(twin.address)
    assert (twin.out.tolist(), job.out.tolist()) == ([0, 1, 2], [0, 0, 0])
    copy_row(job.address)
    assert job.out.tolist() == [3, 4, 5]


@pytest.mark.parametrize("wrong", [np.zeros((2, 3), int), np.zeros(6), np.zeros((3, 2)).T])
def test_an_array_that_a_kernel_would_misread_is_refused_and_nothing_changes(wrong):
    job = Job(table=Table(values=np.arange(6.0).reshape(2, 3), row=1), out=np.zeros(3))
    with pytest.raises(TypeError, match="values must be a contiguous array"):
        job.table.replace(row=0, values=wrong)
    copy_row(job.address)
    assert job.out.tolist() == [3, 4, 5]
