"""Explicit SIMD for kernels: real and complex vectors as wide as the CPU's registers.

The auto-vectorizer leaves a recursion scalar and handles interleaved complex numbers badly. With these
types a kernel puts one problem, or one sample, in each lane, and still reads like the formula.
"""

from typing import Any, TypeAlias

from fastchan.kernels.simd.arithmetic import (
    abs2,
    absolute,
    conj,
    imag,
    make_complex,
    maximum,
    minimum,
    mul_add,
    mul_sub,
    ramp,
    real,
    splat,
    sqrt,
    total,
    width,
)
from fastchan.kernels.simd.memory import (
    as_complex_vectors,
    as_floats,
    as_vectors,
    load,
    load_part,
    pointer,
    store,
    store_part,
    transpose,
)
from fastchan.kernels.simd.subnormals import flush_subnormals, restore_subnormals

# For annotations: these values exist in compiled code only.
Vector: TypeAlias = Any
Pointer: TypeAlias = Any

__all__ = [
    "Pointer", "Vector", "abs2", "absolute", "as_complex_vectors", "as_floats", "as_vectors", "conj",
    "flush_subnormals", "imag", "load", "load_part", "make_complex", "maximum", "minimum", "mul_add",
    "mul_sub", "pointer", "ramp", "real", "restore_subnormals", "splat", "sqrt", "store", "store_part",
    "total", "transpose", "width",
]  # fmt: skip
