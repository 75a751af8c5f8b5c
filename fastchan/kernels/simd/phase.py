"""Exact phases. An int64 holds one in units of 2**-64 turn, so that overflow is the wrap at a whole turn."""

from typing import Any

from llvmlite import ir
from numba import types

from fastchan.kernels.simd.memory import _access
from fastchan.kernels.simd.model import INT32, VectorType, constant_indices, intrinsic, precision_of

_INT64 = ir.IntType(64)


def _spread(builder: Any, value: Any, count: int) -> Any:
    empty = ir.VectorType(_INT64, count)(ir.Undefined)
    first = builder.insert_element(empty, value, INT32(0))
    return builder.shuffle_vector(first, empty, constant_indices([0] * count))


def _to_turns(builder: Any, phases: Any, result: VectorType) -> Any:
    bits = result.element.bitwidth
    if bits == 32:  # every instruction set converts 32-bit integers quickly
        upper = builder.lshr(phases, phases.type([32] * result.width))
        phases = builder.trunc(upper, ir.VectorType(INT32, result.width))
    return builder.fmul(builder.sitofp(phases, result.register), result.register([2.0**-bits] * result.width))


@intrinsic
def load_turns(_: Any, like: Any, steps: Any, time: Any, phases: Any) -> Any:
    """steps[lane] * time + phases[lane] in turns, from -1/2 to 1/2. `phases` may be None."""
    result = VectorType(precision_of(like))
    integers = ir.VectorType(_INT64, result.width)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def load(kind: Any, value: Any) -> Any:
            address = _access(context, builder, kind, value, _INT64(0), result.width)
            return builder.load(builder.bitcast(address, integers.as_pointer()), align=8)

        total = builder.mul(load(steps, args[1]), _spread(builder, args[2], result.width))
        if phases != types.none:
            total = builder.add(total, load(phases, args[3]))
        return _to_turns(builder, total, result)

    return result(like, steps, types.int64, phases), build


@intrinsic
def ramp_turns(_: Any, like: Any, step: Any, time: Any, stride: Any, phase: Any) -> Any:
    """step * (time + lane * stride) + phase in turns, from -1/2 to 1/2."""
    result = VectorType(precision_of(like))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.add(builder.mul(args[1], args[2]), args[4])
        lanes = ir.VectorType(_INT64, result.width)(list(range(result.width)))
        offsets = builder.mul(lanes, _spread(builder, builder.mul(args[1], args[3]), result.width))
        return _to_turns(builder, builder.add(offsets, _spread(builder, first, result.width)), result)

    return result(like, *[types.int64] * 4), build
