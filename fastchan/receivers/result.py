"""What every receiver returns."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastchan import _checks
from fastchan._buffers import Buffers
from fastchan.modem.constellation import Constellation

#: Of the samples in a call, over all links, that a reusable result may be made for.
MAX_CAPACITY = 2**30


class Room(NamedTuple):
    """What a reusable result was made for, and its memory."""

    capacity: int
    axes: tuple[int, ...]  # of the samples, without the last
    dtype: np.dtype[Any]
    buffers: Buffers


def new_room(capacity: int, batch: Any, antenna_axis: tuple[int, ...], dtype: np.dtype[Any]) -> Room:
    """For the arguments of a receiver's `new_result`."""
    lengths = batch if isinstance(batch, tuple | list) else (batch,)
    axes = (*(_checks.integer("batch", length) for length in lengths), *antenna_axis)
    capacity = _checks.integer("capacity", capacity, at_least=1, at_most=MAX_CAPACITY)
    if capacity * math.prod(axes) > MAX_CAPACITY:
        raise ValueError(f"capacity times batch is {capacity * math.prod(axes)}; the limit is {MAX_CAPACITY}")
    return Room(capacity, axes, dtype, Buffers())


class ReceiverResult:
    """The symbols that one call completed. `llrs`, `bits` and `channel` are computed when read.

    Attributes:
        symbols: (..., n_cells), unbiased, in the order of the data given to `modulate`.
        error_var: The same shape: the variance of each one's noise, interference and channel error.
        first_symbol: The number in the stream of the first OFDM symbol, or single-carrier block, here.
        n_symbols: How many of those there are.

    One from a receiver's `new_result` is reusable: each call with `out=` overwrites its arrays.
    """

    _room: Room | None = None

    def __init__(
        self,
        symbols: NDArray[Any],
        error_var: NDArray[Any],
        first_symbol: int,
        n_symbols: int,
        constellation: Constellation | None,
        make_channel: Callable[[], NDArray[Any]],
    ) -> None:
        self.symbols, self.error_var = symbols, error_var
        self.first_symbol, self.n_symbols = first_symbol, n_symbols
        self._constellation, self._make_channel = constellation, make_channel

    def _make_reusable(self, room: Room, n_cells: int) -> Self:
        """Give it memory for `n_cells`, over all links, in the buffers "symbols" and "error_var"."""
        room.buffers.take("symbols", (n_cells,), room.dtype)
        room.buffers.take("error_var", (n_cells,), _checks.real_dtype(room.dtype))
        if self._constellation is not None:
            self._constellation._reserve(n_cells, room.dtype, room.buffers)
        self._room = room
        return self

    @classmethod
    def _memory(cls, out: Any, chunk: NDArray[Any], ends: bool = False) -> Buffers:
        """Where a call on `chunk` puts its arrays: in `out`, if that fits, or in new memory for None."""
        if out is None:
            return Buffers()
        if type(out) is not cls or out._room is None:
            raise TypeError(
                f"out must come from this receiver's new_result(), which this {type(out).__name__} doesn't"
            )
        capacity, axes, dtype, buffers = out._room
        if chunk.dtype != dtype:
            raise ValueError(f"out was made for {dtype}, but this receiver works in {chunk.dtype}")
        if chunk.shape[-1] > capacity or (chunk.shape[:-1] != axes and not ends):
            raise ValueError(f"out was made for samples up to {(*axes, capacity)}, not {chunk.shape}")
        if buffers.overlaps(chunk):
            raise ValueError("samples lie in out's memory; copy them first")
        return buffers

    def _into(self, out: Self | None) -> Self:
        """Itself, or `out` with its fields in place of the last call's."""
        if out is None:
            return self
        self._room = out._room
        out.__dict__ = self.__dict__
        return out

    def _buffers(self) -> Buffers:
        return Buffers() if self._room is None else self._room.buffers

    @cached_property
    def llrs(self) -> NDArray[Any] | None:
        """(..., n_bits) max-log LLRs, positive for bit 0. None without a constellation."""
        if self._constellation is None:
            return None
        return self._constellation._llrs(self.symbols, self.error_var, self._buffers(), "llrs")

    @cached_property
    def bits(self) -> NDArray[np.uint8] | None:
        """(..., n_bits) hard decisions. None without a constellation."""
        return (
            None
            if self._constellation is None
            else self._constellation._decide(self.symbols, self._buffers())
        )

    @cached_property
    def channel(self) -> NDArray[Any]:
        """The estimated channel.

        From a receiver, its taps; for OFDM, (..., n_symbols, n_fft, n_taps), at each sample after the prefix.
        From `equalize_grid`, the fit's response: one gain for each cell of `received`.
        """
        return self._make_channel()

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # a reusable result must not share its memory

    def __repr__(self) -> str:
        return (
            f"<ReceiverResult: {self.n_symbols} from symbol {self.first_symbol}, data {self.symbols.shape}>"
        )
