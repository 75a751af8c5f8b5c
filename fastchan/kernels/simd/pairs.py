"""Real vectors that hold complex numbers as memory does: a real part, then its imaginary part.

A short run of complex numbers fills these better than it fills a complex vector, and loads with no shuffle.
"""

from typing import Any

from fastchan.kernels.simd.model import INT32, constant_indices, intrinsic


@intrinsic
def times_j(_: Any, a: Any) -> Any:
    """Each pair (re, im) becomes (-im, re)."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = builder.shuffle_vector(args[0], args[0], constant_indices(i ^ 1 for i in range(a.width)))
        return builder.fmul(swapped, a.register([-1.0, 1.0] * (a.width // 2)), flags=("contract",))

    return a(a), build


@intrinsic
def first_lane(_: Any, a: Any) -> Any:
    """Lane 0 of a real vector, as a scalar."""
    return a.element(a), lambda context, builder, signature, args: builder.extract_element(args[0], INT32(0))
