"""Work across lanes: one lane of a vector in memory, shuffles, and a comparison of all lanes as bits."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastchan.kernels.simd.memory import _access, _recast, _vector_at
from fastchan.kernels.simd.model import PointerType, VectorType, constant_indices, intrinsic, precision_of
from fastchan.kernels.target import CHECK_BOUNDS


@intrinsic
def as_own_vectors(_: Any, p: Any) -> Any:
    """`as_vectors` for a pointer to real scalars, and `as_complex_vectors` for one to complex scalars."""
    return _recast(p, _vector_at(p))


def _scalar_type(vector: Any) -> Any:
    return getattr(types, f"complex{2 * vector.element.bitwidth}") if vector.is_complex else vector.element


@intrinsic
def as_scalars(_: Any, p: Any) -> Any:
    """The memory of real or complex vectors, as room for scalars of the same kind."""
    return _recast(p, _scalar_type(p.item))


def _addresses(context: Any, builder: Any, p: Any, value: Any, index: Any) -> list[Any]:
    """Of the real part and, if there is one, of the imaginary part."""
    lanes = cgutils.intp_t(p.item.width)
    vector = _access(context, builder, p, value, builder.udiv(index, lanes))
    floats = builder.bitcast(vector, p.item.register.element.as_pointer())
    first = builder.gep(floats, [builder.urem(index, lanes)])
    return [first, builder.gep(first, [lanes])] if p.item.is_complex else [first]


@intrinsic
def get_item(_: Any, p: Any, index: Any) -> Any:
    """Scalar number `index` of the vectors from p[0] on: lane index % width of p[index // width]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.load(address) for address in _addresses(context, builder, p, *args)]
        return cgutils.make_anonymous_struct(builder, parts) if p.item.is_complex else parts[0]

    return _scalar_type(p.item)(p, types.intp), build


@intrinsic
def set_item(_: Any, p: Any, index: Any, value: Any) -> Any:
    """The inverse of `get_item`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for part, address in enumerate(_addresses(context, builder, p, *args[:2])):
            builder.store(builder.extract_value(args[2], part) if p.item.is_complex else args[2], address)
        return context.get_dummy_value()

    return types.none(p, types.intp, _scalar_type(p.item)), build


@intrinsic
def less_bits(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether a < b in lane i, for real vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(a.width))
        return builder.zext(bits, cgutils.intp_t)

    return types.intp(a, a), build


@intrinsic
def unzip(_: Any, a: Any, b: Any) -> Any:
    """The even and the odd items of the real vector a followed by b."""
    result = types.UniTuple(a, 2)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        orders = (constant_indices(range(first, 2 * a.width, 2)) for first in (0, 1))
        return context.make_tuple(builder, result, [builder.shuffle_vector(*args, order) for order in orders])

    return result(a, a), build


@intrinsic
def store_woven(_: Any, p: Any, vectors: Any) -> Any:
    """Write a tuple of n complex vectors to complex scalars: lane i of vector j goes to p[i * n + j]."""
    vector, n = vectors.dtype, vectors.count

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            part for item in cgutils.unpack_tuple(builder, args[1]) for part in vector.split(builder, item)
        ]
        parts += parts[: 2 ** (2 * n - 1).bit_length() - 2 * n]  # a shuffle joins two vectors of one length
        while len(parts) > 1:
            both = constant_indices(range(2 * parts[0].type.count))
            parts = [builder.shuffle_vector(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        order = constant_indices(j * vector.width + i for i in range(vector.width) for j in range(2 * n))
        woven = builder.shuffle_vector(parts[0], parts[0], order)
        address = _access(context, builder, p, args[0], cgutils.intp_t(0), n * vector.width)
        builder.store(woven, builder.bitcast(address, woven.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(p, vectors), build


@intrinsic
def local_vectors(_: Any, like: Any) -> Any:
    """A pointer to real vectors that hold 64 scalars, on the caller's stack.

    Where all indices are constants, LLVM keeps them in registers, which it cannot do for an array.
    """
    vector = VectorType(precision_of(like))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slot = cgutils.alloca_once(builder, ir.ArrayType(vector.register, 64 // vector.width))
        fields = [builder.bitcast(slot, cgutils.voidptr_t)]
        if CHECK_BOUNDS:
            fields += [
                builder.ptrtoint(builder.gep(slot, [cgutils.intp_t(i)]), cgutils.intp_t) for i in (0, 1)
            ]
        return cgutils.make_anonymous_struct(builder, fields)

    return PointerType(vector)(like), build


@intrinsic
def least(_: Any, a: Any) -> Any:
    """The smallest lane of a real vector, in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for bit in range(a.width.bit_length() - 1):
            other = builder.shuffle_vector(
                value, value, constant_indices(i ^ 1 << bit for i in range(a.width))
            )
            value = builder.select(builder.fcmp_ordered("<", other, value), other, value)
        return value

    return a(a), build


def _shuffled(a: Any, order: list[int]) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(a.split(builder, args[0]), a.split(builder, args[-1]), strict=True)
        return a.join(builder, [builder.shuffle_vector(*pair, constant_indices(order)) for pair in pairs])

    return build


@intrinsic
def lower_halves(_: Any, a: Any, b: Any) -> Any:
    """The first half of a's lanes, and then the first half of b's."""
    return a(a, a), _shuffled(a, [*range(a.width // 2), *range(a.width, a.width * 3 // 2)])


@intrinsic
def upper_half(_: Any, a: Any) -> Any:
    """The second half of a's lanes, twice."""
    return a(a), _shuffled(a, 2 * [*range(a.width // 2, a.width)])
