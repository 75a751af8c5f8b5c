"""A fading channel, in plain NumPy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan import _checks
from fastchan.channel.profile import Profile, delays_in_samples, resolve_doppler


class FadingChannel:
    """Rayleigh paths with the Jakes spectrum, applied to a stream."""

    def __init__(
        self,
        profile: Profile,
        *,
        sample_rate: float,
        doppler: float | None = None,
        n_sinusoids: int = 32,
        dtype: DTypeLike = np.complex128,
        rng: Any = None,
    ) -> None:
        self.profile, self.sample_rate, self.dtype = profile, sample_rate, _checks.precision(dtype)
        self.doppler = resolve_doppler(profile, doppler, sample_rate)
        delays = delays_in_samples(profile, sample_rate)
        self.latency = 7 if (delays % 1).any() else 0
        self.n_taps = int(delays.max()) + 2 * self.latency + 1
        lags = np.arange(self.n_taps) - self.latency - delays[:, None]
        self._filters = np.sinc(lags) * np.cos(np.pi * lags / 16) ** 2 * (abs(lags) < 8)
        self._shape = (delays.size, n_sinusoids)
        self.reset(rng=_checks.generator(rng))

    def reset(self, *, rng: Any = None) -> None:
        if rng is not None:
            angles, self._phases = _checks.generator(rng).random((2, *self._shape))
            angles = np.pi * (np.arange(self._shape[1]) + angles) / self._shape[1]
            self._shifts = self.doppler / self.sample_rate * np.cos(angles)
        self._position, self._history = 0, np.zeros(self.n_taps - 1, self.dtype)

    def path_gains(self, n: int, start: int = 0) -> NDArray[Any]:
        blocks = np.arange(start, start + n, 256)[:, None, None]
        coarse = np.exp(2j * np.pi * (blocks * self._shifts + self._phases)).transpose(1, 0, 2)
        fine = np.exp(2j * np.pi * self._shifts[..., None] * np.arange(256))
        gains = (coarse @ fine).reshape(self._shape[0], -1)[:, :n].T
        return (gains * np.sqrt(self.profile.powers / self._shape[1])).astype(self.dtype)

    def taps(self, n: int, start: int = 0) -> NDArray[Any]:
        return (self.path_gains(n, start) @ self._filters).astype(self.dtype)

    def __call__(self, samples: ArrayLike) -> NDArray[Any]:
        x = _checks.complex_array("samples", samples, self.dtype)
        both, y = np.concatenate([self._history, x]), np.zeros_like(x)
        for lag, tap in enumerate(self.taps(x.size, self._position).T):
            y += tap * both[self.n_taps - 1 - lag :][: x.size]
        self._position, self._history = self._position + x.size, both[x.size :]
        return y

    def flush(self) -> NDArray[Any]:
        return self(np.zeros(self.n_taps - 1))
