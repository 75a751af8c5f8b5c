"""An OFDM receiver for channels that move within a symbol."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan import _checks, _workers
from fastchan.channel.profile import Profile
from fastchan.estimate.bem import BemEstimator, BemFit
from fastchan.kernels.bem import bem_scratch, receive_bem
from fastchan.kernels.mmse import mmse_scratch, mmse_tables
from fastchan.modem.constellation import Constellation
from fastchan.modem.ofdm import OfdmFrame
from fastchan.modem.schedule import Jobs, Runner
from fastchan.receivers.result import ReceiverResult
from fastchan.receivers.stream import Backlog, Level


class BemReceiver:
    """Samples in, symbols out: `BemEstimator` and then `MmseEqualizer`, fused into one kernel.

    The equalizer counts the estimate's expected error as noise. The receiver is a stream: chunks of any
    size give what one call on the whole gives, and each OFDM symbol comes out with its last sample.
    Leading axes are independent links. Silence gives symbols and LLRs of 0.

    Args:
        frame: Every symbol of its pattern needs pilots.
        profile: Its delays must be whole samples.
        noise_var: Per complex sample; may be 0.
        doppler: In hertz; by default the profile's own. Too high costs less than too low.
        signal_power: The channel's mean power gain. A stream that is far from it gets a warning.
        constellation: A name or a `Constellation`. With None, results have no `llrs` or `bits`.
        n_passes: Must be 1: the channel is estimated from the pilots alone.
        n_basis: The basis functions for each tap; by default chosen from the Doppler and the noise.
        timing_offset: The sample at which the first prefix starts. After a `FadingChannel`, its `latency`.
        start_symbol: The first symbol's place in the frame's pattern.
        dtype: complex128 or complex64.

    >>> import fastchan as fc
    >>> frame = fc.OfdmFrame.guarded_clusters(n_cp=8, sample_rate=256e3)
    >>> profile = fc.Profile.named("Tang", sample_rate=256e3)
    >>> bits = np.random.default_rng(0).integers(2, size=50 * 202 * 2)
    >>> channel = fc.FadingChannel(profile, doppler=1e3, sample_rate=256e3, rng=1)  # a whole subcarrier
    >>> y = fc.add_noise(channel(frame.modulate(fc.Constellation("qpsk").map(bits))), 1e-3, rng=2)
    >>> receiver = fc.BemReceiver(frame, profile, doppler=1e3, noise_var=1e-3, constellation="qpsk")
    >>> bool(np.mean(receiver(y).bits != bits) < 0.01)
    True
    """

    _backlog: Backlog
    _level: Level

    def __init__(
        self,
        frame: OfdmFrame,
        profile: Profile,
        *,
        noise_var: float,
        doppler: float | None = None,
        signal_power: float = 1.0,
        constellation: str | Constellation | None = None,
        n_passes: int = 1,
        n_basis: int | None = None,
        timing_offset: int = 0,
        start_symbol: int = 0,
        dtype: DTypeLike = np.complex128,
    ) -> None:
        if constellation is not None and not isinstance(constellation, Constellation):
            constellation = Constellation(constellation)
        self._constellation = constellation
        _checks.integer("n_passes", n_passes, at_least=1, at_most=1)
        self._start = Backlog(
            _checks.integer("start_symbol", start_symbol), _checks.integer("timing_offset", timing_offset)
        )
        self._estimator = estimator = BemEstimator(
            frame,
            profile,
            noise_var=noise_var,
            doppler=doppler,
            signal_power=signal_power,
            n_basis=n_basis,
            dtype=dtype,
        )
        rows, noise = estimator._schedule.rows, estimator._noise_var
        self._doppler = estimator._doppler / frame.sample_rate
        # Instants at which to evaluate the bias: eight at a Doppler of one subcarrier. More gain little.
        n_probes = min(2 + math.ceil(6 * math.sqrt(self._doppler * frame.n_fft)), 32)
        self._tables = [
            mmse_tables(
                frame.pilots[row], frame.data_mask[row], self.n_taps, n_probes, noise + error, self.dtype
            )
            for row, error in zip(rows, estimator._errors, strict=True)
        ]
        self._runner = Runner(bem_scratch(estimator._weights[0]) + mmse_scratch(self._tables[0]), self.dtype)
        self._energies = np.sum(
            np.abs(frame.pilots[rows]) ** 2 + frame.data_mask[rows] + noise, axis=1
        ).tolist()
        self._n_paths = float(1 / np.sum(estimator._tap_powers**2))
        self._max_energy = 1e-8 * float(np.finfo(self.dtype).max)
        self.reset()

    @property
    def n_basis(self) -> int:
        return self._estimator.n_basis

    @property
    def n_taps(self) -> int:
        """The longest delay in samples, plus one."""
        return self._estimator.n_taps

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._estimator.dtype

    def __call__(self, samples: ArrayLike, *, workers: int | None = None) -> ReceiverResult:
        """Take the next `samples` (..., n_samples), and return the symbols that they complete."""
        estimator, backlog, dtype = self._estimator, self._backlog, self.dtype
        chunk = _checks.complex_array("samples", samples, dtype)
        values = backlog.joined(chunk)
        plan, batch = estimator._schedule.plan(values.shape, backlog.next_symbol), values.shape[:-1]
        basis, scale, per_symbol = estimator._basis, estimator._scale, (self.n_basis, self.n_taps)
        coefficients = np.empty((*batch, plan.n_symbols, *per_symbol), dtype)
        symbols = np.empty((*batch, plan.n_data), dtype)
        error_var = np.empty(symbols.shape, basis.dtype)

        def work(jobs: Jobs, scratch: NDArray[Any]) -> float:
            return receive_bem(
                values.ravel(),
                scale,
                jobs.starts,
                jobs.numbers,
                jobs.places,
                estimator._weights[jobs.kind],
                basis,
                self._tables[jobs.kind],
                scratch,
                coefficients.reshape(-1, *per_symbol),
                symbols.ravel(),
                error_var.ravel(),
            )

        energy = sum(self._runner(work, plan, _workers.count(workers)))
        if not energy < self._max_energy:
            raise ValueError(f"samples are too large for {dtype}; set signal_power to their scale")
        expected = sum(len(jobs.starts) * self._energies[jobs.kind] for jobs in plan.jobs)
        self._level = self._level.added(energy, expected, self._n_paths, self._doppler * plan.n_samples)
        self._backlog = backlog.advanced(chunk, plan.n_symbols, values[..., plan.n_samples :])
        channel = partial(_taps, coefficients, basis, scale)
        return ReceiverResult(
            symbols, error_var, backlog.next_symbol, plan.n_symbols, self._constellation, channel
        )

    def flush(self) -> ReceiverResult:
        """End the stream, and return the symbols held back. The next call starts a new stream.

        This receiver holds back no whole symbol, so the result is empty. A partial symbol is dropped.
        """
        held = self._backlog.held
        result = self(np.empty(0) if held is None else held[..., :0])
        self.reset()
        return result

    def reset(self) -> None:
        """Start again, at `timing_offset` and `start_symbol`."""
        self._backlog, self._level = self._start, Level()


def _taps(coefficients: NDArray[Any], basis: NDArray[Any], scale: float) -> NDArray[Any]:
    return BemFit(coefficients / scale, basis).taps
