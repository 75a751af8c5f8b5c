"""Estimating, from one OFDM symbol's pilots, taps that move during that symbol."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan import _checks, _workers
from fastchan.basis import karhunen_loeve
from fastchan.channel.profile import Profile, delays_in_samples, resolve_doppler
from fastchan.estimate.lmmse import Prior, lmmse_weights
from fastchan.kernels.bem import bem_scratch, estimate_bem
from fastchan.modem.ofdm import OfdmFrame
from fastchan.modem.schedule import Jobs, Runner, Schedule

MAX_FFT = 4096
MAX_TAPS = 256
MAX_BASIS = 64
#: Of n_fft x n_basis x n_taps, and of n_fft^3, each summed over the pattern's different symbols.
MAX_WEIGHTS = 2**24
MAX_DESIGN_COST = 4 * MAX_FFT**3

#: Trailing basis functions are dropped if they lower noise plus estimation error by less than this share.
_NEGLIGIBLE = 0.01
#: The pilots are too sparse if the NMSE is above both this and three times the noise.
_POOR_NMSE = 0.05


class BemFit:
    """A channel as a basis expansion over each OFDM symbol. The costly fields are computed when read.

    Attributes:
        coefficients: (..., n_symbols, n_basis, n_taps).
        basis: (n_fft, n_basis), real and orthonormal.
    """

    def __init__(self, coefficients: NDArray[Any], basis: NDArray[Any]) -> None:
        self.coefficients, self.basis = coefficients, _checks.read_only(basis)

    @cached_property
    def taps(self) -> NDArray[Any]:
        """(..., n_symbols, n_fft, n_taps): the taps at each sample after the prefix, basis @ coefficients."""
        return (self.basis @ self.coefficients.view(self.basis.dtype)).view(self.coefficients.dtype)

    @cached_property
    def response(self) -> NDArray[Any]:
        """(..., n_symbols, n_fft): each subcarrier's gain on itself, the DFT of the symbol's mean taps."""
        return np.fft.fft(self.basis.mean(axis=0) @ self.coefficients, len(self.basis))


class BemEstimator:
    """The LMMSE estimator of Tang et al. (2007), on all subcarriers and with no window.

    Each tap is a sum of the leading Karhunen-Loeve functions of its Doppler spectrum, and their weights are

        h = R_h P^H (P R_h P^H + R_d + noise_var I)^-1 y,

    where P holds the pilots and R_d is the interference from unknown data of unit power. Every tap is given
    the profile's mean spectrum, mirrored so that the sign of a shift doesn't matter. The estimator holds
    no state, and silence gives zeros.

    Args:
        frame: Every symbol of its pattern needs pilots.
        profile: Its delays must be whole samples.
        noise_var: Per complex sample; may be 0.
        doppler: In hertz; by default the profile's own. Too high costs less than too low.
        signal_power: The channel's mean power gain.
        n_basis: By default, as many functions as the Doppler and the noise make worthwhile. There are
            never more than the spectrum has: one, without Doppler.
        dtype: complex128 or complex64.

    >>> frame = OfdmFrame.guarded_clusters(n_cp=8, sample_rate=256.0)
    >>> profile = Profile.named("Tang", sample_rate=256.0)
    >>> estimator = BemEstimator(frame, profile, doppler=1.0, noise_var=0.01)
    >>> estimator.n_basis, round(estimator.nmse_db, 1)
    (4, -21.3)
    >>> estimator(frame.modulate(np.ones(3 * 202))).taps.shape
    (3, 256, 6)
    """

    def __init__(
        self,
        frame: OfdmFrame,
        profile: Profile,
        *,
        noise_var: float,
        doppler: float | None = None,
        signal_power: float = 1.0,
        n_basis: int | None = None,
        dtype: DTypeLike = np.complex128,
    ) -> None:
        _checks.instance("frame", frame, OfdmFrame)
        _checks.instance("profile", profile, Profile)
        self._dtype = _checks.precision(dtype)
        self._doppler = resolve_doppler(profile, doppler, frame.sample_rate)
        noise_var, self._scale = _checks.levels(noise_var, signal_power)
        if n_basis is not None:
            n_basis = _checks.integer("n_basis", n_basis, at_least=1, at_most=MAX_BASIS)
        self._schedule = Schedule(frame)
        rows = self._schedule.rows
        self._tap_powers = _tap_powers(profile, frame)
        _check_frame(frame, len(rows))
        # In the design, round-off in the samples is noise too.
        self._noise_var = noise_var + float(np.finfo(self._dtype).eps) ** 2
        prior = self._prior(frame, profile, n_basis)
        if (size := len(rows) * prior.basis.size * self.n_taps) > MAX_WEIGHTS:
            raise ValueError(
                f"{self.n_taps} taps at this doppler need {size:.3g} weights, and the "
                f"limit is {MAX_WEIGHTS}; give a smaller n_basis than {prior.basis.shape[1]}"
            )
        self._noise_var += _overhang(frame, self._tap_powers, noise_var)

        designs = [lmmse_weights(frame.pilots[r], frame.data_mask[r], prior, self._noise_var) for r in rows]
        # errors[kind, q] is the NMSE with the first q + 1 functions.
        errors = np.maximum(1 - np.cumsum([explained for _, explained in designs], axis=1), 0)
        enough = errors - errors[:, -1:] <= _NEGLIGIBLE * (self._noise_var + errors[:, -1:])
        n_basis = 1 + int(np.argmax(enough.all(axis=0))) if n_basis is None else errors.shape[1]
        self._errors: list[float] = errors[:, n_basis - 1].tolist()
        self._basis = prior.basis[:, :n_basis].astype(_checks.real_dtype(self._dtype), order="C")
        self._weights = [w[:n_basis].reshape(-1, frame.n_fft).astype(self._dtype) for w, _ in designs]
        self._runner = Runner(bem_scratch(self._weights[0]), self._dtype)
        self._warn_if_sparse(frame)

    def _prior(self, frame: OfdmFrame, profile: Profile, n_basis: int | None) -> Prior:
        lags = np.arange(frame.n_fft)
        correlation = profile.correlation(lags / frame.sample_rate, self._doppler).real
        basis, eigenvalues = karhunen_loeve(
            lambda j: correlation[abs(lags - j)], len(lags), max_size=2 * MAX_BASIS
        )
        if n_basis is None:  # all that could matter; the design then shows how many do
            left_out = np.cumsum(eigenvalues[::-1])[::-1] / frame.n_fft
            n_basis = min(1 + int(np.sum(left_out[1:] > 0.1 * _NEGLIGIBLE * self._noise_var)), MAX_BASIS)
        # An eigenvector's sign is arbitrary: fix it, so that coefficients mean the same on any machine.
        basis = basis * np.where(basis[0] < 0, -1, 1)
        return Prior(correlation, basis[:, :n_basis], eigenvalues[:n_basis], self._tap_powers)

    def _warn_if_sparse(self, frame: OfdmFrame) -> None:
        kind = int(np.argmax(self._errors))
        if self._errors[kind] > max(_POOR_NMSE, 3 * self._noise_var):
            row = self._schedule.rows[kind]
            _checks.warn(
                f"the pilots are too sparse for this channel: symbol {row} has "
                f"{np.count_nonzero(frame.pilots[row])} for {np.count_nonzero(self._tap_powers)} paths at a "
                f"Doppler of {self._doppler * frame.n_fft / frame.sample_rate:.3g} subcarrier spacings, "
                f"so the estimate's error is {self._errors[kind]:.2g} of the signal's power, where the "
                f"noise is {self._noise_var:.2g}"
            )

    @property
    def n_basis(self) -> int:
        return self._basis.shape[1]

    @property
    def n_taps(self) -> int:
        """The longest delay in samples, plus one."""
        return len(self._tap_powers)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    @property
    def nmse_db(self) -> float:
        """The expected squared error of the taps over their power, for the pattern's worst symbol."""
        return float(10 * np.log10(max(*self._errors, np.finfo(float).eps)))

    def __call__(self, samples: ArrayLike, *, start_symbol: int = 0, workers: int | None = None) -> BemFit:
        """Fit each whole symbol of `samples` (..., n_samples), which start with a prefix."""
        values = _checks.complex_array("samples", samples, self._dtype)
        plan, flat = self._schedule.plan(values.shape, start_symbol), values.reshape(-1)
        out = np.empty((*values.shape[:-1], plan.n_symbols, self.n_basis, self.n_taps), self._dtype)
        runs = out.reshape(-1, self.n_basis, self.n_taps)

        def work(jobs: Jobs, scratch: NDArray[Any]) -> None:
            estimate_bem(flat, jobs.starts, jobs.numbers, self._weights[jobs.kind], scratch, runs)

        self._runner(work, plan, _workers.count(workers))
        if not np.isfinite(out).all():
            raise ValueError(f"samples are too large to estimate from in {self._dtype}")
        return BemFit(out, self._basis)


def _tap_powers(profile: Profile, frame: OfdmFrame) -> NDArray[np.float64]:
    delays = delays_in_samples(profile, frame.sample_rate)
    if (fractional := delays[delays % 1 != 0]).size:
        raise ValueError(
            f"profile has a delay of {fractional[0]:.6g} samples, but BEM estimation needs whole-sample "
            "delays; for fractional ones, use estimate_grid"
        )
    if delays.max() >= (limit := min(frame.n_fft, MAX_TAPS)):
        raise ValueError(
            f"profile has a delay of {delays.max():.0f} samples, but delays must be under {limit} samples "
            f"(under n_fft, and under {MAX_TAPS}); delays and delay_spread are in seconds"
        )
    return np.bincount(delays.astype(int), profile.powers).astype(np.float64)


def _check_frame(frame: OfdmFrame, n_kinds: int) -> None:
    if not (has_pilots := frame.pilot_mask.any(axis=1)).all():
        where = f" in symbol {np.argmin(has_pilots)} of its pattern" if has_pilots.any() else ""
        raise ValueError(f"frame has no pilots{where}; BEM estimation needs some in every symbol")
    if frame.n_fft > MAX_FFT:
        raise ValueError(f"frame has n_fft={frame.n_fft}, and the limit for BEM estimation is {MAX_FFT}")
    if n_kinds > (limit := min(MAX_DESIGN_COST // frame.n_fft**3, 1024)):
        raise ValueError(f"frame has {n_kinds} different symbols, and the limit at its n_fft is {limit}")
    if (largest := np.abs(frame.pilots).max()) > 1e6:
        raise ValueError(f"frame has a pilot of size {largest:g}; data have unit power, and the limit is 1e6")


def _overhang(frame: OfdmFrame, tap_powers: NDArray[np.float64], noise_var: float) -> float:
    """The power of the interference from paths that outlast the prefix. Warns if they matter."""
    prefix, longest = int(frame.n_cp.min()), len(tap_powers) - 1
    late = tap_powers[prefix + 1 :]
    if late.sum() > noise_var:
        _checks.warn(
            f"the prefix of {prefix} samples is shorter than the channel, which needs n_cp={longest}: "
            f"{late.sum():.2g} of the signal's power falls outside it, where the noise is {noise_var:.2g}"
        )
    # Each late sample both misses its own symbol and brings in the previous one.
    return float(2 * late @ np.arange(1, len(late) + 1) / frame.n_fft)
