"""What every receiver returns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastchan.modem.constellation import Constellation


class ReceiverResult:
    """The symbols that one call completed. `llrs`, `bits` and `channel` are computed when read.

    Attributes:
        symbols: (..., n_cells), unbiased, in the order of the data given to `modulate`.
        error_var: The same shape: the variance of each one's noise, interference and channel error.
        first_symbol: The number in the stream of the first OFDM symbol, or single-carrier block, here.
        n_symbols: How many of those there are.
    """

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

    @cached_property
    def llrs(self) -> NDArray[Any] | None:
        """(..., n_bits) max-log LLRs, positive for bit 0. None without a constellation."""
        return None if self._constellation is None else self._constellation.llrs(self.symbols, self.error_var)

    @cached_property
    def bits(self) -> NDArray[np.uint8] | None:
        """(..., n_bits) hard decisions. None without a constellation."""
        return None if self._constellation is None else self._constellation.decide(self.symbols)

    @cached_property
    def channel(self) -> NDArray[Any]:
        """The estimated channel.

        From a receiver, its taps; for OFDM, (..., n_symbols, n_fft, n_taps), at each sample after the prefix.
        From `equalize_grid`, the fit's response: one gain for each cell of `received`.
        """
        return self._make_channel()

    def __repr__(self) -> str:
        return (
            f"<ReceiverResult: {self.n_symbols} from symbol {self.first_symbol}, data {self.symbols.shape}>"
        )
