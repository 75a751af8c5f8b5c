"""Turning a user's arrays into the one type that entry kernels are compiled for, in Python or in Numba."""

from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.core.imputils import impl_ret_borrowed
from numba.extending import overload
from numpy.typing import NDArray

from fastchan.kernels.simd.model import intrinsic

_SINGLE = (types.float32, types.complex64)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view."""
    view = array.view()
    view.setflags(write=False)
    return view


@intrinsic
def _as_read_only(_: Any, array: Any) -> Any:
    result = array.copy(readonly=True)
    return result(array), lambda context, builder, _, args: impl_ret_borrowed(
        context, builder, result, args[0]
    )


@overload(frozen)
def _frozen(array):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return lambda array: _as_read_only(array)


def as_input(name: str, array: Any, ndim: int, other: Any) -> NDArray[Any]:
    """`array` as read-only, contiguous complex128, or complex64 if both it and `other` are single."""
    if not isinstance(array, np.ndarray) or array.ndim != ndim or array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a {ndim}-dimensional NumPy array of numbers")
    is_single = all(isinstance(a, np.ndarray) and a.dtype.char in "fF" for a in (array, other))
    return frozen(np.require(array, np.complex64 if is_single else np.complex128, ["C", "A", "E"]))


@overload(as_input, prefer_literal=True)
def _as_input(name, array, ndim, other):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if not isinstance(name, types.Literal) or not isinstance(ndim, types.Literal):
        return None
    is_array = isinstance(array, types.Array) and array.ndim == ndim.literal_value
    if not is_array or not isinstance(array.dtype, types.Number | types.Boolean):
        raise TypingError(
            f"{name.literal_value} must be a {ndim.literal_value}-dimensional NumPy array of numbers"
        )
    is_single = all(isinstance(a, types.Array) and a.dtype in _SINGLE for a in (array, other))
    dtype = types.complex64 if is_single else types.complex128
    if array.dtype == dtype and array.layout == "C" and array.aligned:
        return lambda name, array, ndim, other: _as_read_only(array)

    def converted(name, array, ndim, other):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        result = np.empty(array.shape, dtype)
        for index in np.ndindex(array.shape):
            result[index] = array[index]
        return _as_read_only(result)

    return converted


_WRITTEN = "{} is written in place, so it must be a writable, contiguous, 1-dimensional array of complex128"


def check_state(name: str, array: Any) -> None:
    is_vector = isinstance(array, np.ndarray) and array.ndim == 1
    if not is_vector or array.dtype != np.complex128 or not array.flags.carray:
        raise TypeError(_WRITTEN.format(name))


@overload(check_state, prefer_literal=True)
def _check_state(name, array):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if not isinstance(name, types.Literal):
        return None
    if array != types.Array(types.complex128, 1, "C"):
        raise TypingError(_WRITTEN.format(name.literal_value))
    return lambda name, array: None
