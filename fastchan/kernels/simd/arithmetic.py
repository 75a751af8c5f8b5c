"""Arithmetic on real and complex vectors. A scalar operand goes to every lane, at the vector's precision."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from fastchan.kernels.simd.model import INT32, VectorType, constant_indices, intrinsic, precision_of

Parts = list[Any]  # the registers of one value: [real] or [real, imaginary]

_CONTRACT = ("contract",)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, VectorType) else isinstance(kind, types.Complex)


def _common_type(*kinds: Any) -> VectorType | None:
    """The type of a result, or None unless the operands are scalars and vectors of one precision."""
    elements = {kind.element for kind in kinds if isinstance(kind, VectorType)}
    if len(elements) != 1 or not all(isinstance(kind, VectorType | types.Number) for kind in kinds):
        return None
    return VectorType(elements.pop(), any(map(_is_complex, kinds)))


def _parts(context: Any, builder: Any, value: Any, kind: Any, like: VectorType) -> Parts:
    if isinstance(kind, VectorType):
        return kind.split(builder, value)
    scalars = [builder.extract_value(value, i) for i in range(2)] if _is_complex(kind) else [value]
    empty, parts = like.register(ir.Undefined), []
    for scalar in scalars:
        rounded = context.cast(builder, scalar, precision_of(kind), like.element)
        first = builder.insert_element(empty, rounded, INT32(0))
        parts.append(builder.shuffle_vector(first, empty, constant_indices([0] * like.width)))
    return parts


def _llvm(builder: Any, name: str, *args: Any) -> Any:
    register = args[0].type
    suffix = f"v{register.count}{register.element.intrinsic_name}"
    signature = ir.FunctionType(register, [register] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _negate(builder: Any, a: Parts) -> Parts:
    return [builder.fneg(part) for part in a]


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    sums = [builder.fadd(x, y, flags=_CONTRACT) for x, y in zip(a, b, strict=False)]
    return sums + a[len(sums) :] + b[len(sums) :]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, _negate(builder, b))


def _multiply(builder: Any, a: Parts, b: Parts, addend: Parts | None = None) -> Parts:
    """a * b + addend, with one fused operation for each real product."""
    sums = dict(enumerate(addend or []))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            factor, part = builder.fneg(x) if i + j == 2 else x, (i + j) % 2
            if part in sums:
                sums[part] = _llvm(builder, "fmuladd", factor, y, sums[part])
            else:
                sums[part] = builder.fmul(factor, y, flags=_CONTRACT)
    return [sums[part] for part in sorted(sums)]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    if len(b) > 1:
        raise TypeError("a vector can only be divided by a real value")
    return [builder.fdiv(part, b[0]) for part in a]


def _lowering(formula: Callable[..., Parts]) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = signature.return_type
        operands = [
            _parts(context, builder, *pair, result) for pair in zip(args, signature.args, strict=True)
        ]
        return result.join(builder, formula(builder, *operands))

    return build


def _apply(formula: Callable[..., Parts], *kinds: Any, is_complex: bool | None = None) -> Any:
    """What an intrinsic returns to apply `formula` to the registers of its operands."""
    result = _common_type(*kinds)
    if result is None:
        return None
    if is_complex is not None:
        result = VectorType(result.element, is_complex)
    return result(*kinds), _lowering(formula)


for _name, _formula in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    for _operator in (getattr(operator, _name), getattr(operator, "i" + _name)):
        type_callable(_operator)(lambda _: lambda a, b: _common_type(a, b))
        for _kinds in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
            lower_builtin(_operator, *_kinds)(_lowering(_formula))

type_callable(operator.neg)(lambda _: lambda a: _common_type(a))
lower_builtin(operator.neg, VectorType)(_lowering(_negate))


@intrinsic
def splat(_: Any, like: Any, scalar: Any) -> Any:
    """`scalar`, real or complex, in every lane, at the precision of an array, pointer or vector."""
    result = VectorType(precision_of(like), _is_complex(scalar))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return result.join(builder, _parts(context, builder, args[1], scalar, result))

    return result(like, scalar), build


@intrinsic
def width(_: Any, like: Any) -> Any:
    """The number of lanes at the precision of an array, pointer or vector. A compile-time constant."""
    count = VectorType(precision_of(like)).width
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def ramp(_: Any, like: Any) -> Any:
    """The lane numbers 0, 1, 2, ... as a real vector."""
    result = VectorType(precision_of(like))
    return result(like), lambda *_: result.register([float(i) for i in range(result.width)])


@intrinsic
def mul_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c + a * b. For complex operands this takes four instructions, where the operators take six."""
    return _apply(_multiply, a, b, c)


@intrinsic
def mul_sub(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c - a * b."""
    return _apply(lambda builder, x, y, z: _multiply(builder, _negate(builder, x), y, z), a, b, c)


@intrinsic
def conj(_: Any, a: Any) -> Any:
    """The conjugate. Free inside a product."""
    return _apply(lambda builder, x: x[:1] + _negate(builder, x[1:]), a)


@intrinsic
def real(_: Any, a: Any) -> Any:
    return _apply(lambda _, x: x[:1], a, is_complex=False)


@intrinsic
def imag(_: Any, a: Any) -> Any:
    return _apply(lambda _, x: [x[1]], a, is_complex=False)


@intrinsic
def make_complex(_: Any, re: Any, im: Any) -> Any:
    return _apply(lambda _, x, y: [x[0], y[0]], re, im, is_complex=True)


@intrinsic
def abs2(_: Any, a: Any) -> Any:
    """The squared magnitude of a complex vector."""

    def formula(builder: Any, x: Parts) -> Parts:
        return _multiply(builder, [x[0]], [x[0]], _multiply(builder, [x[1]], [x[1]]))

    return _apply(formula, a, is_complex=False)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """The square root of each real number in `a`."""
    return _apply(lambda builder, x: [_llvm(builder, "sqrt", part) for part in x], a)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    """The size of each real number in `a`: real and imaginary parts are taken apart."""
    return _apply(lambda builder, x: [_llvm(builder, "fabs", part) for part in x], a)


def _choose(comparison: str) -> Callable[..., Parts]:
    return lambda builder, a, b: [builder.select(builder.fcmp_ordered(comparison, a[0], b[0]), a[0], b[0])]


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Of real operands; `b` where either is NaN."""
    return _apply(_choose("<"), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Of real operands; `b` where either is NaN."""
    return _apply(_choose(">"), a, b)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum over the lanes, as a scalar."""
    result = getattr(types, f"complex{2 * a.element.bitwidth}") if a.is_complex else a.element

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = []
        for part in a.split(builder, args[0]):
            while (half := part.type.count // 2) > 0:
                halves = (constant_indices(range(start, start + half)) for start in (0, half))
                part = builder.fadd(*(builder.shuffle_vector(part, part, lanes) for lanes in halves))
            sums.append(builder.extract_element(part, INT32(0)))
        return cgutils.make_anonymous_struct(builder, sums) if a.is_complex else sums[0]

    return result(a), build
