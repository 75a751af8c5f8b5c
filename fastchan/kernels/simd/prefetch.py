"""Asking for memory before it is needed."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastchan.kernels.simd.model import INT32, intrinsic

_LINE = 64  # bytes


@intrinsic
def prefetch(_: Any, p: Any, count: Any) -> Any:
    """Start to bring `count` items into the second cache. Only a hint: any address is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(p.item)))
        span = (cgutils.intp_t(0), builder.mul(args[1], size), cgutils.intp_t(_LINE))
        with cgutils.for_range_slice(builder, *span) as (offset, _):
            address = builder.gep(builder.extract_value(args[0], 0), [offset])
            builder.call(hint, [address, INT32(0), INT32(2), INT32(1)])  # to read, kept, data
        return context.get_dummy_value()

    return types.none(p, types.intp), build
