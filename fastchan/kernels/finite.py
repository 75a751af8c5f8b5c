"""The kernels' test for NaN and Inf."""

from fastchan.kernels.jit import kernel
from fastchan.kernels.simd import Pointer, as_floats, load, load_part, mul_add, splat, total, width


@kernel(inner=True)
def is_finite(values: Pointer, count: int) -> bool:
    """Of `count` complex scalars."""
    floats, lanes = as_floats(values), width(values)
    zeros = splat(floats, 0.0)  # zero times NaN or Inf is NaN
    whole = count - count % lanes
    for i in range(0, 2 * whole, 2 * lanes):
        zeros += mul_add(load(floats, i), 0.0, load(floats, i + lanes) * 0.0)
    return total(mul_add(load_part(values, whole, count - whole), 0.0, zeros)) == 0
