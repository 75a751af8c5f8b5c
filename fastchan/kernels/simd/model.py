"""The compiler's view of vectors and pointers: their Numba types and their LLVM layout."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from fastchan.kernels.target import CHECK_BOUNDS, VECTOR_BYTES

if TYPE_CHECKING:

    def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]: ...
else:
    from numba.extending import intrinsic

__all__ = ["INT32", "PointerType", "VectorType", "constant_indices", "intrinsic", "precision_of"]

INT32 = ir.IntType(32)


class VectorType(types.Type):
    """One register of floats or, if complex, one of real parts and one of imaginary parts."""

    def __init__(self, element: Any, is_complex: bool = False) -> None:
        self.element = element
        self.is_complex = is_complex
        self.width = 8 * VECTOR_BYTES // element.bitwidth
        super().__init__(f"{'Complex' if is_complex else ''}Vector({element} x {self.width})")

    @property
    def register(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.element.bitwidth == 32 else ir.DoubleType(), self.width)

    def split(self, builder: Any, value: Any) -> list[Any]:
        """The registers of a value: [real] or [real, imaginary]."""
        return [builder.extract_value(value, i) for i in range(2)] if self.is_complex else [value]

    def join(self, builder: Any, parts: list[Any]) -> Any:
        if not self.is_complex:
            return parts[0]
        pair = ir.LiteralStructType([self.register] * 2)(ir.Undefined)
        return builder.insert_value(builder.insert_value(pair, parts[0], 0), parts[1], 1)


class PointerType(types.Type):
    """An address of scalars or vectors. It holds no reference: the array must outlive it."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Pointer({item})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        layout = ir.LiteralStructType([vector.register] * 2) if vector.is_complex else vector.register
        super().__init__(manager, vector, layout)


@register_model(PointerType)
class _PointerModel(models.StructModel):
    def __init__(self, manager: Any, pointer: PointerType) -> None:
        bounds = [("begin", types.uintp), ("end", types.uintp)] if CHECK_BOUNDS else []
        super().__init__(manager, pointer, [("address", types.voidptr), *bounds])


def precision_of(kind: Any) -> Any:
    """The float type inside an array, pointer, vector or scalar."""
    if isinstance(kind, types.Array):
        return precision_of(kind.dtype)
    if isinstance(kind, PointerType):
        return precision_of(kind.item)
    if isinstance(kind, VectorType):
        return kind.element
    return getattr(kind, "underlying_float", kind)


def constant_indices(indices: Any) -> Any:
    """A constant vector of integers, as shuffles take."""
    values = list(indices)
    return ir.VectorType(INT32, len(values))(values)
