"""asv: the single-carrier receiver, and the link that its tests and comparisons share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastchan as fc
from fastchan.equalize.padded import KspEqualizer
from fastchan.estimate.padded.estimator import KspEstimator
from fastchan.modem.ksp import KspFrame
from fastchan.receivers.padded import KspReceiver

SAMPLE_RATE = 1e7


class PaddedLink:
    """Independent bursts of Rousseaux et al. (2006): 100 blocks of 64 + 16 at 5.5 GHz, each of unit power.

    `pads` is "random" (the paper's fresh QPSK), "frank" (one repeated pad) or "default".
    """

    def __init__(
        self,
        n_bursts: int,
        *,
        speed: float = 400,
        n_taps: int = 9,
        pads: str = "random",
        constellation: str = "qpsk",
        seed: int = 0,
    ) -> None:
        self.rng, self.n_taps = np.random.default_rng(seed), n_taps
        self.doppler, self.constellation = speed / 3.6 * 5.5e9 / 3e8, fc.Constellation(constellation)
        self.frame = KspFrame.with_default_pads(sample_rate=SAMPLE_RATE, repeated=pads == "frank")
        if pads == "random":
            symbols = fc.Constellation("qpsk").map(self.rng.integers(2, size=(100, 32)))
            self.frame = KspFrame(symbols, n_data=64, sample_rate=SAMPLE_RATE)
        self._n_samples = 8000 + n_taps - 1
        self._channel = fc.ClusterChannel(
            n_taps,
            doppler=self.doppler,
            sample_rate=SAMPLE_RATE,
            batch_shape=n_bursts,
            normalize_over=self._n_samples,
            dtype=np.complex64,
            rng=self.rng,
        )
        self.taps = self._channel.taps(self._n_samples)
        self.send(
            self.rng.integers(2, size=(n_bursts, 6400 * self.constellation.bits_per_symbol), dtype=np.uint8)
        )

    def send(self, bits: NDArray[np.uint8]) -> None:
        self.bits, self.data = bits, self.constellation.map(bits, dtype=np.complex64)
        self._channel.reset()
        self._faded = np.hstack([self._channel(self.frame.modulate(self.data)), self._channel.flush()])

    def received(self, snr_db: float) -> NDArray[Any]:
        return fc.add_noise(self._faded, 10 ** (-snr_db / 10), rng=self.rng)

    def _options(self, snr_db: float | None, options: dict[str, Any]) -> dict[str, Any]:
        noise_var = None if snr_db is None else 10 ** (-snr_db / 10)
        return {"n_taps": self.n_taps, "noise_var": noise_var, "dtype": np.complex64} | options

    def estimator(self, snr_db: float | None, **options: Any) -> KspEstimator:
        return KspEstimator(self.frame, doppler=self.doppler, **self._options(snr_db, options))

    def equalizer(self, snr_db: float, **options: Any) -> KspEqualizer:
        return KspEqualizer(self.frame, **self._options(snr_db, options))

    def receiver(self, snr_db: float | None, **options: Any) -> KspReceiver:
        options = self._options(snr_db, options)
        return KspReceiver(self.frame, doppler=self.doppler, constellation=self.constellation, **options)

    def nmse_db(self, taps: NDArray[Any]) -> float:
        taps = taps.reshape(len(self.taps), -1, self.n_taps)
        errors = (taps - self.taps[:, : taps.shape[1]]).view(taps.real.dtype)
        return float(10 * np.log10(np.mean(np.einsum("ijk,ijk->i", errors, errors)) / taps.shape[1]))

    def ber(self, symbols: NDArray[Any]) -> float:
        return float(np.mean(self.constellation.decide(symbols) != self.bits))


class PaddedReceiver:
    params = ([1, 10], ["wls", "adaptive"], ["complex64", "complex128"])
    param_names = ("n_bursts", "estimator", "dtype")
    timeout = 300

    def setup(self, n_bursts: int, estimator: str, dtype: str) -> None:
        link = PaddedLink(n_bursts)
        self.samples = link.received(12)[:, :8000].astype(dtype).ravel()
        self.receiver = link.receiver(12, estimator=estimator, dtype=dtype)
        self.receiver(self.samples)

    def time_bursts(self, n_bursts: int, estimator: str, dtype: str) -> None:
        self.receiver(self.samples)

    def peakmem_bursts(self, n_bursts: int, estimator: str, dtype: str) -> None:
        self.receiver(self.samples)
