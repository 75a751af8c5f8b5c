"""Where a signal starts, once its symbols' places are known: at the first sample, or after a gap."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fastchan.estimate.sync.pattern import Lock, Pattern

_SPAN = 4  # the symbols on each side of a step, and the longest training field that a frame may leave out
_MAX_STEPS = 12

Stretch = Callable[[int, int], NDArray[Any]]


def first_symbol(
    pattern: Pattern, stretch: Stretch, lock: Lock, seen: tuple[int, int], memory: int
) -> tuple[int, int]:
    """The sample and the row of the first symbol of a signal that was `seen` between two samples.

    `stretch(start, length)` gives samples. A gap ends where the power steps up, and the `memory` samples
    before show nothing of the signal. A fade may do either, but hardly both.
    """
    rows, bodies = pattern.symbols(lock.origin, -1, seen[1])  # one that lacks a sample is as good as whole
    starts = np.maximum(bodies - pattern.n_cp[rows], 0)

    def shows_before(stop: int) -> bool:
        lengths = {min(n, stop) for n in (memory, int(16 * pattern.symbol_length))}
        return any(pattern.shows(stretch(stop - n, n), lock.shifted(n - stop)) for n in lengths if n)

    windows = sliding_window_view(stretch(0, seen[1]), pattern.n_fft, axis=-1)
    power = windows[:, (starts + bodies) // 2].var(axis=-1).sum(axis=0).astype(np.float64)
    steps = _steps(pattern, power + 1e-9 * power.max() + 1e-60, rows)
    first = next((int(i) for i in steps[::-1][:_MAX_STEPS] if not shows_before(int(starts[i]))), 0)
    reach = _SPAN
    if not first and seen[0] and not shows_before(seen[0]):  # too weak for a step
        first, reach = int(starts.searchsorted(seen[0])), len(rows)
    # A packet may open with a training field that its frame leaves out, as 802.11's does.
    ahead = np.flatnonzero(rows[first : first + reach] == 0)
    if len(ahead) and ahead[0] and pattern.period > _SPAN:
        is_packet = first or _lacks_pilots(pattern, stretch(0, seen[1]), lock, int(starts[ahead[0]]))
        first += int(ahead[0]) if is_packet else 0
    return int(starts[first]), int(rows[first])


def _steps(pattern: Pattern, power: NDArray[Any], rows: NDArray[np.int64]) -> NDArray[np.intp]:
    """The symbols at which the power jumps from a steady floor to about that of the next few."""
    loads = pattern.loads.mean(axis=1)[rows]
    # The signal may start within the symbol before, so that one counts for neither side.
    before = sliding_window_view(np.pad(power, (_SPAN + 1, 0), "edge"), _SPAN)[:-2]
    after, loaded = (sliding_window_view(np.pad(v, (0, _SPAN - 1), "edge"), _SPAN) for v in (power, loads))
    floor = np.median(before, axis=1)
    gain = (after.mean(axis=1) - floor) / (loaded.mean(axis=1) + 1e-30)
    scatter = math.sqrt(2 / pattern.n_fft)  # of a symbol's power, with noise in half of the band
    is_step = after.mean(axis=1) > floor * (1 + 3.5 * scatter + 0.1)
    is_step &= power - floor > 0.7 * gain * loads
    is_step &= np.ptp(before, axis=1) < 5 * scatter * floor + 0.02 * gain * loaded.mean(axis=1)
    # A few symbols cannot show a weak signal, so only a tall step, or a packet's start, ends them.
    few = slice(4 * _SPAN)
    opens = (-rows[few] % pattern.period <= 2) & (pattern.period > 2 * _SPAN)
    is_step[few] &= opens | (after[few].min(axis=1) > 3 * floor[few])
    is_step[0] = False
    return np.flatnonzero(is_step & ~np.roll(is_step, 1))


def _lacks_pilots(pattern: Pattern, samples: NDArray[Any], lock: Lock, stop: int) -> bool:
    """Whether the symbols before sample `stop` have next to nothing where the few after it have pilots."""
    cells, rows, bodies = pattern.grid(samples[:, : stop + int(2 * _SPAN * pattern.symbol_length)], lock)
    power, is_pilot = (np.abs(cells) ** 2).sum(axis=0), pattern.pilots[rows] != 0
    shares = power / (power.mean(axis=1, keepdims=True) + 1e-30)
    early, late = (shares[is_pilot & side[:, None]] for side in (bodies < stop, bodies >= stop))
    return bool(len(early) >= 4 and len(late) and early.mean() < 0.15 * late.mean())
