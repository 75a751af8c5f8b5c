"""What a receiver remembers between calls. Both records are immutable, so a failed call changes nothing."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from fastchan import _checks

#: A level is far off if it is 10 dB from the stated one, and fading makes that less likely than this.
_UNLIKELY = 1e-6


class Backlog(NamedTuple):
    """The place in a stream, and the samples that wait for the rest of their symbol."""

    next_symbol: int
    to_skip: int
    held: NDArray[Any] | None = None  # None until the first sample, which fixes the batch axes

    def joined(self, chunk: NDArray[Any]) -> NDArray[Any]:
        """The samples from the next symbol's prefix on, contiguous and read-only like `chunk`."""
        if self.held is not None and chunk.shape[:-1] != self.held.shape[:-1]:
            raise ValueError(
                f"samples has batch axes {chunk.shape[:-1]}, but the stream has {self.held.shape[:-1]}; "
                "reset() starts another stream"
            )
        if self.to_skip:
            return _checks.read_only(np.ascontiguousarray(chunk[..., self.to_skip :]))
        if self.held is not None and self.held.shape[-1]:
            return _checks.read_only(np.concatenate([self.held, chunk], axis=-1))
        return chunk

    def advanced(self, chunk: NDArray[Any], n_symbols: int, rest: NDArray[Any]) -> "Backlog":
        if chunk.shape[-1] == 0:
            return self
        return Backlog(self.next_symbol + n_symbols, max(self.to_skip - chunk.shape[-1], 0), rest.copy())


class Level(NamedTuple):
    """The energy that a stream has had, beside what its stated levels imply."""

    seen: float = 0.0
    expected: float = 0.0
    diversity: float = 0.0  # about how many independent fading gains lie behind `seen`
    has_warned: bool = False

    def added(self, seen: float, expected: float, paths: float, fades: float) -> "Level":
        """Count more signal, which took `fades` coherence times on so many equal paths. May warn, once."""
        if self.has_warned or seen == 0:  # silence has no level
            return self
        seen, expected, diversity = self.seen + seen, self.expected + expected, self.diversity + paths * fades
        ratio, is_off = seen / expected, False
        if not 0.1 < ratio < 10:
            shape = max(diversity, paths)
            tail = scipy.special.gammainc if ratio < 1 else scipy.special.gammaincc
            is_off = tail(shape, shape * ratio) < _UNLIKELY
        if is_off:
            _checks.warn(
                f"the stream has {ratio:.3g} times the power that signal_power and noise_var imply "
                f"({10 * np.log10(ratio):+.0f} dB); state both at the scale of the samples"
            )
        return Level(seen, expected, diversity, is_off)
