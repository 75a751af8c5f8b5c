"""Pointers, and the loads, stores and transposes that move data between arrays and vectors.

A pointer supports `p[i]`, `p[i] = value`, `p + k` and `p - k`. Unlike an array it costs nothing to pass
or offset, and a negative index points backwards. Only NUMBA_BOUNDSCHECK=1 checks its accesses.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from fastchan.kernels.simd.model import (
    INT32,
    PointerType,
    VectorType,
    constant_indices,
    intrinsic,
    precision_of,
)
from fastchan.kernels.target import CHECK_BOUNDS, VECTOR_BYTES


def _offset(context: Any, builder: Any, kind: PointerType, value: Any, index: Any) -> Any:
    """The typed LLVM address of item `index`."""
    layout = context.get_data_type(kind.item)
    base = builder.bitcast(builder.extract_value(value, 0), layout.as_pointer())
    return builder.gep(base, [index], inbounds=True)


def _access(context: Any, builder: Any, kind: PointerType, value: Any, index: Any, count: Any = 1) -> Any:
    """The same, for `count` items that are about to be read or written."""
    address = _offset(context, builder, kind, value, index)
    if CHECK_BOUNDS:
        count = cgutils.intp_t(count) if isinstance(count, int) else count
        first, last = (builder.ptrtoint(a, cgutils.intp_t) for a in (address, builder.gep(address, [count])))
        outside = builder.or_(
            builder.icmp_unsigned("<", first, builder.extract_value(value, 1)),
            builder.icmp_unsigned(">", last, builder.extract_value(value, 2)),
        )
        with cgutils.if_unlikely(
            builder, builder.and_(outside, builder.icmp_signed(">", count, count.type(0)))
        ):
            context.call_conv.return_user_exc(builder, IndexError, ("pointer is out of bounds",))
    return address


def _moved(builder: Any, value: Any, address: Any) -> Any:
    return builder.insert_value(value, builder.bitcast(address, cgutils.voidptr_t), 0)


def _is_indexing(p: Any, index: Any) -> bool:
    return isinstance(p, PointerType) and isinstance(index, types.Integer)


def _index(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.cast(builder, args[1], signature.args[1], types.intp)


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    return lambda p, index: p.item if _is_indexing(p, index) else None


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _getitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index = signature.args[0], _index(context, builder, signature, args)
    return context.unpack_value(builder, kind.item, _access(context, builder, kind, args[0], index))


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    return lambda p, index, value: types.none(p, types.intp, p.item) if _is_indexing(p, index) else None


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    context.pack_value(builder, kind.item, args[2], _access(context, builder, kind, args[0], args[1]))
    return context.get_dummy_value()


def _define_step(function: Any, sign: int) -> None:
    type_callable(function)(lambda _: lambda p, index: p if _is_indexing(p, index) else None)

    @lower_builtin(function, PointerType, types.Integer)
    def step(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.mul(_index(context, builder, signature, args), cgutils.intp_t(sign))
        return _moved(builder, args[0], _offset(context, builder, signature.args[0], args[0], index))


for _function, _sign in {operator.add: 1, operator.iadd: 1, operator.sub: -1, operator.isub: -1}.items():
    _define_step(_function, _sign)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """A pointer to the first scalar of a C-contiguous array, which the kernel's caller must own."""
    if not isinstance(array, types.Array) or array.layout != "C":
        return None
    result = PointerType(array.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        fields = [builder.bitcast(source.data, cgutils.voidptr_t)]
        if CHECK_BOUNDS:
            begin = builder.ptrtoint(source.data, cgutils.intp_t)
            fields += [begin, builder.add(begin, builder.mul(source.nitems, source.itemsize))]
        return cgutils.make_anonymous_struct(builder, fields)

    return result(array), build


def _recast(p: Any, item: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(item, VectorType):
            return args[0]
        address = builder.extract_value(args[0], 0)
        slack = builder.neg(builder.ptrtoint(address, cgutils.intp_t))
        return _moved(
            builder, args[0], builder.gep(address, [builder.and_(slack, slack.type(VECTOR_BYTES - 1))])
        )

    return PointerType(item)(p), build


@intrinsic
def as_floats(_: Any, p: Any) -> Any:
    """The same memory as real scalars."""
    return _recast(p, precision_of(p))


@intrinsic
def as_vectors(_: Any, p: Any) -> Any:
    """The same memory as real vectors, from the next aligned address: allow one vector of slack."""
    return _recast(p, VectorType(precision_of(p)))


@intrinsic
def as_complex_vectors(_: Any, p: Any) -> Any:
    """Likewise as complex vectors, each a vector of real parts and then one of imaginary parts."""
    return _recast(p, VectorType(precision_of(p), is_complex=True))


def _vector_at(p: Any) -> VectorType:
    return VectorType(precision_of(p), isinstance(p.item, types.Complex))


def _registers(context: Any, builder: Any, p: Any, args: Any, count: Any) -> list[tuple[Any, Any]]:
    """The address and the mask (None for all lanes) of each register that a run of scalars fills."""
    vector = _vector_at(p)
    n_parts = 1 + vector.is_complex
    if count is not None:
        limit = count.type(vector.width)
        count = builder.select(builder.icmp_signed("<", count, limit), count, limit)
    address = _access(context, builder, p, args[0], args[1], vector.width if count is None else count)
    address = builder.bitcast(address, vector.register.as_pointer())
    registers = []
    for part in range(n_parts):
        mask = None
        if count is not None:
            owners = constant_indices((part * vector.width + i) // n_parts for i in range(vector.width))
            first = builder.insert_element(owners, builder.trunc(count, INT32), INT32(0))
            counts = builder.shuffle_vector(first, first, constant_indices([0] * vector.width))
            mask = builder.icmp_signed("<", owners, counts)
        registers.append((builder.gep(address, [INT32(part)]), mask))
    return registers


def _masked(builder: Any, name: str, register: Any, result: Any, args: list[Any]) -> Any:
    suffix = f"v{register.count}{register.element.intrinsic_name}.p0"
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"{name}.{suffix}"), args)


def _build_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector, parts = signature.return_type, []
    register = vector.register
    for address, mask in _registers(context, builder, signature.args[0], args, args[2] if args[2:] else None):
        if mask is None:
            parts.append(builder.load(address, align=4))
        else:
            operands = [address, INT32(4), mask, register(None)]
            parts.append(_masked(builder, "llvm.masked.load", register, register, operands))
    if vector.is_complex:
        parts = [
            builder.shuffle_vector(*parts, constant_indices(range(i, 2 * vector.width, 2))) for i in (0, 1)
        ]
    return vector.join(builder, parts)


def _zip(builder: Any, a: Any, b: Any) -> list[Any]:
    """a0 b0 a1 b1 ..., in two registers."""
    count = a.type.count
    order = [i // 2 + count * (i % 2) for i in range(2 * count)]
    return [builder.shuffle_vector(a, b, constant_indices(order[i : i + count])) for i in (0, count)]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """A square of registers, transposed by rounds of perfect shuffles."""
    count = len(rows)
    half = count // 2
    if VECTOR_BYTES != 32:
        for _ in range(half.bit_length()):
            rows = [row for i in range(half) for row in _zip(builder, rows[i], rows[i + half])]
        return rows

    # AVX has one instruction for a shuffle within each half of a register, or for one of whole halves.
    def mixed(a: Any, b: Any, lanes: list[int], step: int) -> list[Any]:
        return [builder.shuffle_vector(a, b, constant_indices(i + skip for i in lanes)) for skip in (0, step)]

    quarter = half // 2
    within = [start + i // 2 + count * (i % 2) for start in (0, half) for i in range(half)]
    for _ in range(quarter.bit_length()):
        pairs = [(rows[top + i], rows[top + i + quarter]) for top in (0, half) for i in range(quarter)]
        rows = [row for pair in pairs for row in mixed(*pair, within, quarter)]
    halves = [
        mixed(rows[i], rows[i + half], [*range(half), *range(count, count + half)], half) for i in range(half)
    ]
    return [pair[which] for which in (0, 1) for pair in halves]


def _build_store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = signature.args[2]
    parts = vector.split(builder, args[2])
    parts = _zip(builder, *parts) if vector.is_complex else parts

    def write(count: Any) -> None:
        registers = _registers(context, builder, signature.args[0], args, count)
        for part, (address, mask) in zip(parts, registers, strict=True):
            if mask is None:
                builder.store(part, address, align=4)
            else:
                _masked(
                    builder, "llvm.masked.store", part.type, ir.VoidType(), [part, address, INT32(4), mask]
                )

    count = args[3] if args[3:] else None
    if count is None or VECTOR_BYTES == 64:
        write(count)
    else:  # a masked store takes some twenty cycles on AMD's AVX2 cores, and SSE and NEON have none
        is_whole = builder.icmp_signed(">=", count, count.type(vector.width))
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                write(None)
            with partial:
                write(count)
    return context.get_dummy_value()


@intrinsic
def load(_: Any, p: Any, index: Any) -> Any:
    """The scalars from p[index] on, one a lane, at any alignment. Complex scalars give a complex vector."""
    return _vector_at(p)(p, types.intp), _build_load


@intrinsic
def load_part(_: Any, p: Any, index: Any, count: Any) -> Any:
    """Like `load`, but reads at most `count` scalars; the other lanes are zero."""
    return _vector_at(p)(p, types.intp, types.intp), _build_load


@intrinsic
def store(_: Any, p: Any, index: Any, value: Any) -> Any:
    """The inverse of `load`."""
    return types.none(p, types.intp, _vector_at(p)), _build_store


@intrinsic
def store_part(_: Any, p: Any, index: Any, value: Any, count: Any) -> Any:
    """Like `store`, but writes at most `count` scalars."""
    return types.none(p, types.intp, _vector_at(p), types.intp), _build_store


@intrinsic
def transpose(_: Any, source: Any, target: Any) -> Any:
    """Transpose a square of `width` real vectors. The two pointers may be equal."""
    count = source.item.width

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, end = (_access(context, builder, source, arg, cgutils.intp_t(0), count) for arg in args)
        rows = [builder.load(builder.gep(start, [INT32(i)])) for i in range(count)]
        for i, row in enumerate(_transposed(builder, rows)):
            builder.store(row, builder.gep(end, [INT32(i)]))
        return context.get_dummy_value()

    return types.none(source, source), build
