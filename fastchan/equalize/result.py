"""What every equalizer returns."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class EqualizerResult:
    """The data cells of the symbols that were equalized.

    Attributes:
        symbols: (..., n_cells), unbiased, in the order of the data given to `modulate`.
        error_var: The same shape: the variance of each symbol's noise and leftover interference.
    """

    symbols: NDArray[Any]
    error_var: NDArray[Any]
