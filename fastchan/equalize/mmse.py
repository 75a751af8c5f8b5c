"""Undoing a known channel that moves during each OFDM symbol, inter-carrier interference included."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan import _checks, _workers
from fastchan.kernels.mmse import equalize_mmse, mmse_scratch, mmse_tables
from fastchan.modem.ofdm import OfdmFrame
from fastchan.modem.schedule import Jobs, Runner, Schedule

#: Of n_fft x n_taps x the pattern's different symbols. At the limit, scratch and tables take 400 MB.
MAX_SIZE = 2**20

_N_PROBES = 16
#: At about so many instants, a call measures the taps that lie past the prefix.
_N_LOOKS = 1000


@dataclass(frozen=True, eq=False)
class EqualizerResult:
    """The data cells of the symbols that were equalized.

    Attributes:
        symbols: (..., n_cells), unbiased, in the order of the data given to `modulate`.
        error_var: The same shape: the variance of each symbol's noise and leftover interference.
    """

    symbols: NDArray[Any]
    error_var: NDArray[Any]


class MmseEqualizer:
    """The MMSE equalizer in the time domain, where the channel matrix H is a narrow cyclic band:

        z = F (H^H H + noise_var I)^-1 H^H (r - H x_pilots),

    by banded L D L^H in O(n_fft n_taps^2). The data cells of z are then scaled to unit gain. The equalizer
    holds no state. A dead channel gives symbols of 0 with an `error_var` of 1e12. Taps with more power past
    the prefix than there is noise get a warning.

    Args:
        frame: It needs no pilots.
        n_taps: The length of the channels to come, at most n_fft.
        noise_var: Per complex sample; may be 0. With estimated taps, add their error's power.
        signal_power: The channel's mean power gain. It only keeps far-off scales from overflowing.
        dtype: complex128 or complex64.

    >>> frame = OfdmFrame(np.zeros(4), np.ones(4, bool), n_cp=1, sample_rate=1.0)
    >>> taps = np.exp(0.5j * np.arange(5))[:, None]  # one tap, turning fast
    >>> y = taps[:, 0] * frame.modulate([1, -1, 1j, 1])
    >>> result = MmseEqualizer(frame, n_taps=1, noise_var=0.01)(y, taps)
    >>> np.allclose(result.symbols, [1, -1, 1j, 1]), np.allclose(result.error_var, 0.01)
    (True, True)
    """

    def __init__(
        self,
        frame: OfdmFrame,
        *,
        n_taps: int,
        noise_var: float,
        signal_power: float = 1.0,
        dtype: DTypeLike = np.complex128,
    ) -> None:
        _checks.instance("frame", frame, OfdmFrame)
        self._frame, self._dtype, self._schedule = frame, _checks.precision(dtype), Schedule(frame)
        self._n_taps = _checks.integer("n_taps", n_taps, at_least=1, at_most=frame.n_fft)
        self._noise_var, self._scale = _checks.levels(noise_var, signal_power)
        if (size := frame.n_fft * self._n_taps * len(self._schedule.rows)) > MAX_SIZE:
            raise ValueError(
                f"n_fft x n_taps x the frame's different symbols is {size}; the limit is {MAX_SIZE}"
            )
        self._tables = [
            mmse_tables(
                frame.pilots[row], frame.data_mask[row], self._n_taps, _N_PROBES, self._noise_var, self._dtype
            )
            for row in self._schedule.rows
        ]
        self._runner = Runner(mmse_scratch(self._tables[0]), self._dtype)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    def __call__(
        self, samples: ArrayLike, taps: ArrayLike, *, start_symbol: int = 0, workers: int | None = None
    ) -> EqualizerResult:
        """Equalize each whole symbol of `samples` (..., n_samples), which start with a prefix.

        `taps` is (..., n_samples, n_taps), as a channel gives them, or (..., n_symbols, n_fft, n_taps), as
        an estimator does. Tap 0 has no delay: where a fit's `first_tap` is not 0, cut the samples that much
        later (earlier, if it is negative) than the estimator's `timing_offset`.
        """
        values = _checks.complex_array("samples", samples, self._dtype)
        gains = _checks.complex_array("taps", taps, self._dtype)
        plan, n_fft = self._schedule.plan(values.shape, start_symbol), self._frame.n_fft
        by_sample = (*values.shape, self._n_taps)
        by_symbol = (*values.shape[:-1], plan.n_symbols, n_fft, self._n_taps)
        if gains.shape not in (by_sample, by_symbol):
            raise ValueError(f"taps must have shape {by_sample} or {by_symbol}, not {gains.shape}")
        symbols = np.empty((*values.shape[:-1], plan.n_data), self._dtype)
        error_var = np.empty(symbols.shape, _checks.real_dtype(self._dtype))

        def work(jobs: Jobs, scratch: NDArray[Any]) -> None:
            equalize_mmse(
                values.reshape(-1),
                gains.reshape(-1, self._n_taps),
                self._scale,
                jobs.starts,
                jobs.starts if gains.shape == by_sample else jobs.numbers * n_fft,
                jobs.places,
                self._tables[jobs.kind],
                scratch,
                symbols.reshape(-1),
                error_var.reshape(-1),
            )

        self._runner(work, plan, _workers.count(workers))
        if not (np.isfinite(symbols).all() and np.isfinite(error_var).all()):
            raise ValueError(
                f"samples or taps are too large for {self._dtype}; set signal_power to their scale"
            )
        self._warn_if_prefix_is_short(gains)
        return EqualizerResult(symbols, error_var)

    def _warn_if_prefix_is_short(self, gains: NDArray[Any]) -> None:
        prefix = int(self._frame.n_cp.min())
        late = gains.reshape(-1, self._n_taps)[:, prefix + 1 :]
        if late.size == 0:
            return
        late = self._scale * late[:: -(-len(late) // _N_LOOKS)].astype(np.complex128)
        powers = np.mean(np.abs(late) ** 2, axis=0)
        if powers.sum() > self._noise_var:
            _checks.warn(
                f"the prefix of {prefix} samples is shorter than the channel, which needs "
                f"n_cp={prefix + 1 + np.flatnonzero(powers)[-1]}: {powers.sum():.2g} of the signal's power "
                f"falls outside it, where the noise is {self._noise_var:.2g}"
            )
