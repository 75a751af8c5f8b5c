"""The counter that the tests of `out=` rely on sees what it should, and nothing else."""

import numba
import numpy as np
import pytest

from fastchan.kernels.jit import _FLAGS
from tests.allocations import count_allocations


@numba.njit(**_FLAGS)
def add_through_temporaries(x, n_temporaries, out):
    for _ in range(n_temporaries):
        temporary = np.empty(x.size)
        for i in range(x.size):
            temporary[i] = x[i]
        for i in range(x.size):
            out[i] += temporary[x.size - 1 - i]


def test_numpy_arrays_are_counted_though_freed_at_once():
    x, out = np.ones(100), np.empty(100)
    with count_allocations() as allocations:
        np.add(x, x + 1, out=out)
        np.zeros(3)
    assert [line.partition(" at ")[0] for line in allocations] == ["800 bytes", "24 bytes"]
    assert all(__file__ in line for line in allocations)


@pytest.mark.parametrize("n_temporaries", [0, 1, 5])
def test_arrays_in_a_kernel_are_counted_but_not_its_arguments(n_temporaries):
    x, out = np.ones(2), np.zeros(2)
    add_through_temporaries(x, 0, out)
    with count_allocations() as allocations:
        add_through_temporaries(x, n_temporaries, out)
    assert allocations == ["an array in a kernel"] * n_temporaries
    assert out[0] == n_temporaries


def test_views_and_scalars_are_not_counted_and_arrays_outlive_the_block():
    x = np.ones(100, complex)
    with count_allocations() as allocations:
        np.multiply(x[::2], 2j, out=x[::2])
        kept = np.full(10, 7.0)
    np.ones(1000)
    assert len(allocations) == 1
    assert kept.sum() == 70
