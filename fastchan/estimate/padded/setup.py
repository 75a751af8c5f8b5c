"""What all estimators from pads are designed from. Internal."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastchan import _checks
from fastchan.kernels.blocks import Layout, new_layout
from fastchan.modem.ksp import KspFrame

#: What a design assumes where the noise is left to be measured.
NOMINAL_NOISE = 1e-3


class Setup(NamedTuple):
    """Checked arguments, in samples and at unit signal power."""

    pads: NDArray[np.complex128]
    n_data: int
    n_taps: int
    doppler: float
    noise_var: float | None
    exact: bool
    dtype: np.dtype[Any]

    @property
    def n_blocks(self) -> int:
        return len(self.pads)

    @property
    def block_size(self) -> int:
        return self.n_data + self.pads.shape[1]

    @property
    def design_noise(self) -> float:
        return NOMINAL_NOISE if self.noise_var is None else self.noise_var

    def layout(self, lag: int) -> Layout:
        return new_layout(self.pads, self.n_data, self.n_taps, lag, self.dtype)

    def regressors(self) -> NDArray[np.complex128]:
        """Each pad's Toeplitz matrix T: (n_blocks, n_pad + n_taps - 1, n_taps), a view."""
        padded = np.pad(self.pads, [(0, 0), (self.n_taps - 1,) * 2])
        return np.lib.stride_tricks.sliding_window_view(padded, self.n_taps, axis=1)[..., ::-1]

    def pad_error(self) -> float:
        """About the squared error of taps from one pad, if they share the power equally."""
        order, n_pad = self.n_taps - 1, self.pads.shape[1]
        rows = np.arange(n_pad + order)
        from_data = np.maximum(np.maximum(order - rows, rows - n_pad + 1), 0) / self.n_taps
        t = self.regressors()[:256] / np.sqrt(from_data + max(self.design_noise, 1e-9))[:, None]
        t = t.reshape(-1, self.n_taps)
        return float(np.sum(1 / (1 + np.linalg.eigvalsh(t.conj().T @ t * (len(rows) / len(t))))))


def new_setup(
    frame: KspFrame,
    n_taps: int,
    doppler: float,
    noise_var: float | None,
    signal_power: float,
    exact: bool,
    start_symbol: int,
    dtype: DTypeLike,
) -> tuple[Setup, float]:
    """The setup, its pads starting at `start_symbol`, and the factor that brings samples to unit power."""
    _checks.instance("frame", frame, KspFrame)
    n_taps = frame._checked_taps(n_taps)
    if frame.n_data < n_taps - 1:
        raise ValueError(
            f"n_taps={n_taps} needs at least {n_taps - 1} symbols between pads, but n_data is {frame.n_data}"
        )
    if not frame.pads.any():
        raise ValueError("the frame's pads are all zeros, which tell nothing of the channel")
    if not isinstance(exact, bool | np.bool_):
        raise TypeError(f"exact must be True or False, not {type(exact).__name__}")
    shift = _checks.doppler(doppler, frame.sample_rate) / frame.sample_rate
    noise, scale = _checks.levels(0.0 if noise_var is None else noise_var, signal_power)
    pads = np.roll(frame.pads, -(_checks.integer("start_symbol", start_symbol) % frame.n_blocks), axis=0)
    stated = None if noise_var is None else noise
    return Setup(pads, frame.n_data, n_taps, shift, stated, bool(exact), _checks.precision(dtype)), scale


def checked_energy(samples: NDArray[Any]) -> float:
    """The energy of samples that are at their working scale, where their squares must stay in range."""
    with np.errstate(over="ignore", invalid="ignore"):
        energy = float(np.vdot(samples, samples).real)
    if not energy < 1e-8 * float(np.finfo(samples.dtype).max):
        raise ValueError(f"samples are too large for {samples.dtype}; set signal_power to their scale")
    return energy


def scaled(samples: NDArray[Any], scale: float) -> NDArray[Any]:
    """Read-only, so that kernels see one type."""
    if scale == 1:
        return _checks.read_only(samples)
    with np.errstate(over="ignore", invalid="ignore"):
        return _checks.read_only(samples * scale)
