"""Straight-line code for a square of complex numbers: `width` complex vectors, which stay in registers."""

import cmath
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from fastchan.kernels.simd.arithmetic import Parts, _add, _llvm, _negate, _subtract
from fastchan.kernels.simd.memory import _access, _transposed
from fastchan.kernels.simd.model import INT32, intrinsic


def _on_square(change: Callable[[Any, list[Parts]], list[Parts]], p: Any) -> Any:
    vector = p.item

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _access(context, builder, p, args[0], cgutils.intp_t(0), vector.width)
        places = [builder.gep(start, [INT32(i)]) for i in range(vector.width)]
        rows = change(builder, [vector.split(builder, builder.load(place)) for place in places])
        for place, row in zip(places, rows, strict=True):
            builder.store(vector.join(builder, row), place)
        return context.get_dummy_value()

    return types.none(p), build


def _butterfly(builder: Any, a: Parts, b: Parts, root: complex) -> tuple[Parts, Parts]:
    """a + root b and a - root b: four instructions for a root on an axis, and six for any other."""
    if abs(root.real) < 1e-9:
        b, root = [b[1], builder.fneg(b[0])], 1
    if root == 1:
        return _add(builder, a, b), _subtract(builder, a, b)

    def scaled(factor: float, x: Parts, addend: Parts) -> Parts:
        constant = x[0].type([factor] * x[0].type.count)
        return [_llvm(builder, "fmuladd", constant, *pair) for pair in zip(x, addend, strict=True)]

    turned = scaled(root.imag / root.real, [*_negate(builder, b[1:]), b[0]], b)  # root b / Re(root)
    return scaled(root.real, turned, a), scaled(-root.real, turned, a)


def _dft(builder: Any, rows: list[Parts]) -> list[Parts]:
    if len(rows) == 1:
        return rows
    halves = zip(_dft(builder, rows[::2]), _dft(builder, rows[1::2]), strict=True)
    pairs = [
        _butterfly(builder, *ab, cmath.exp(-2j * cmath.pi * k / len(rows))) for k, ab in enumerate(halves)
    ]
    return [pair[half] for half in (0, 1) for pair in pairs]


def _transposed_parts(builder: Any, rows: list[Parts]) -> list[Parts]:
    planes = [_transposed(builder, list(plane)) for plane in zip(*rows, strict=True)]
    return [list(row) for row in zip(*planes, strict=True)]


@intrinsic
def square_dft(_: Any, p: Any) -> Any:
    """The unscaled DFT of `width` complex vectors, one transform a lane. In place."""
    return _on_square(_dft, p)


@intrinsic
def square_transpose(_: Any, p: Any) -> Any:
    """`transpose` for complex vectors, in place."""
    return _on_square(_transposed_parts, p)
