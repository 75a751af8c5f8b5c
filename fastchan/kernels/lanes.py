"""One problem a lane: moving problems into lanes and out, and multiplying them all by one matrix.

A group is up to `width` problems. Item i of all of them is one vector, so the same instructions serve
every problem, and a problem's result doesn't depend on which lane it is in or on its neighbours.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastchan.kernels.jit import kernel
from fastchan.kernels.simd import (
    Pointer,
    as_floats,
    as_vectors,
    load_part,
    mul_add,
    splat,
    store_part,
    transpose,
    width,
)
from fastchan.kernels.simd.loops import keep_rolled
from fastchan.kernels.target import VECTOR_BYTES

#: `to_lanes` and `from_lanes` work in whole squares: leave this many complex vectors after their items.
SLACK = 8


def lane_count(dtype: np.dtype[Any]) -> int:
    """For a complex `dtype`, on this CPU."""
    return 2 * VECTOR_BYTES // dtype.itemsize


def new_scratch(n_vectors: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Room for n_vectors complex vectors, as an array of the complex `dtype`."""
    return np.empty(n_vectors * lane_count(dtype), dtype)


@kernel(inner=True)
def check_runs(starts: NDArray[Any], stride: int, n_items: int, size: int) -> None:
    """Raise unless the run of n_items from each starts[i] * stride lies within an array of `size` items."""
    for start in starts:
        if start < 0 or start > size or start * stride + n_items > size:
            raise ValueError("a job lies outside its array")


@kernel(inner=True)
def to_lanes(
    source: Pointer, starts: Pointer, n_lanes: int, stride: int, n_floats: int, scale: float, target: Pointer
) -> None:
    """Lane i of `target` gets `scale` times the n_floats from float starts[i] * stride of `source` on.

    Complex scalars become complex vectors. The lanes from n_lanes on get zeros.
    """
    floats, square = as_floats(source), as_vectors(target)
    lanes, gain = width(square), splat(square, scale)
    for first in range(0, n_floats, lanes):
        for lane in range(n_lanes):
            square[lane] = gain * load_part(floats, starts[lane] * stride + first, n_floats - first)
        for lane in range(n_lanes, lanes):
            square[lane] = splat(square, 0)
        transpose(square, square)
        square += lanes


@kernel(inner=True)
def from_lanes(
    source: Pointer, n_floats: int, target: Pointer, starts: Pointer, n_lanes: int, stride: int
) -> None:
    """The inverse of `to_lanes`. It overwrites `source`."""
    square, floats = as_vectors(source), as_floats(target)
    lanes = width(square)
    for first in range(0, n_floats, lanes):
        transpose(square, square)
        for lane in range(n_lanes):
            store_part(floats, starts[lane] * stride + first, square[lane], n_floats - first)
        square += lanes


@kernel(inner=True)
def multiply(matrix: Pointer, n_rows: int, n_inner: int, x: Pointer, n_columns: int, out: Pointer) -> None:
    """out = matrix @ x, all by rows. `matrix` is real or complex scalars; x and out are complex vectors."""
    for i0 in range(0, n_rows, 4):
        # Four rows make eight independent sums, which keep both multipliers busy. A last, short tile
        # repeats its last row.
        i1, i2, i3 = min(i0 + 1, n_rows - 1), min(i0 + 2, n_rows - 1), min(i0 + 3, n_rows - 1)
        a0, a1, a2, a3 = (
            matrix + i0 * n_inner,
            matrix + i1 * n_inner,
            matrix + i2 * n_inner,
            matrix + i3 * n_inner,
        )
        for column in range(n_columns):
            s0 = s1 = s2 = s3 = splat(x, 0j)
            for k in range(n_inner):
                keep_rolled()
                value = x[k * n_columns + column]
                s0, s1 = mul_add(a0[k], value, s0), mul_add(a1[k], value, s1)
                s2, s3 = mul_add(a2[k], value, s2), mul_add(a3[k], value, s3)
            out[i0 * n_columns + column], out[i1 * n_columns + column] = s0, s1
            out[i2 * n_columns + column], out[i3 * n_columns + column] = s2, s3
