"""Flush subnormal numbers to zero for the length of a kernel.

A recursion that decays, such as the fill of a cyclic factorization, passes through them, and many x86
cores take a hundred cycles or more over each. The mode belongs to the thread, so a kernel must restore
it, and must not raise in between.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastchan.kernels.simd.model import INT32, intrinsic
from fastchan.kernels.target import IS_X86

_FLUSH_TO_ZERO = 0x8000  # the FTZ bit of MXCSR


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Turn flushing on, and return the mode to give to `restore_subnormals`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not IS_X86:
            return INT32(0)
        slot = cgutils.alloca_once(builder, INT32)
        _control_register(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, INT32(_FLUSH_TO_ZERO)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), build


@intrinsic
def restore_subnormals(_: Any, mode: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))
        return context.get_dummy_value()

    return types.none(types.int32), build
