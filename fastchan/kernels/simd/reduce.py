"""Summing many vectors over their lanes at once."""

from typing import Any

from numba.core import cgutils

from fastchan.kernels.simd.memory import _access
from fastchan.kernels.simd.model import INT32, constant_indices, intrinsic


@intrinsic
def totals(_: Any, source: Any) -> Any:
    """Lane i is total(source[i]), for `width` real vectors: three instructions each, not eight."""
    vector = source.item

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _access(context, builder, source, args[0], cgutils.intp_t(0), vector.width)
        rows = [builder.load(builder.gep(start, [INT32(i)])) for i in range(vector.width)]
        evens, odds = (constant_indices(range(first, 2 * vector.width, 2)) for first in (0, 1))
        while len(rows) > 1:
            rows = [
                builder.fadd(builder.shuffle_vector(a, b, evens), builder.shuffle_vector(a, b, odds))
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return vector(source), build
