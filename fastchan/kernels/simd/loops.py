"""Control over what LLVM does to a loop."""

from typing import Any

from llvmlite import ir
from numba import types

from fastchan.kernels.simd.model import intrinsic


@intrinsic
def keep_rolled(_: Any) -> Any:
    """Put this in a loop of a few turns, to stop LLVM from unrolling it.

    Unrolling a loop of unknown length adds a remainder loop and address arithmetic, which can cost more
    than five turns do. This is an empty line of assembly: no instruction, but the unroller leaves it be.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), build
