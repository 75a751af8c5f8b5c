"""A little scratch that needs no allocation."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastchan.kernels.simd.model import intrinsic
from fastchan.kernels.target import CHECK_BOUNDS, VECTOR_BYTES


@intrinsic
def on_stack(_: Any, like: Any, n_vectors: Any) -> Any:
    """A pointer of `like`'s type to a literal number of complex vectors, until the caller returns."""
    if not isinstance(n_vectors, types.IntegerLiteral):
        return None
    n_bytes = 2 * VECTOR_BYTES * n_vectors.literal_value

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.IntType(8), n_bytes))
        room.align = VECTOR_BYTES
        fields = [builder.bitcast(room, cgutils.voidptr_t)]
        if CHECK_BOUNDS:
            begin = builder.ptrtoint(room, cgutils.intp_t)
            fields += [begin, builder.add(begin, cgutils.intp_t(n_bytes))]
        return cgutils.make_anonymous_struct(builder, fields)

    return like(like, n_vectors), build
