"""The channel of a demodulated OFDM grid, from its pilots alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastchan import _checks, _workers
from fastchan.estimate.separable.bases import Spectrum
from fastchan.estimate.separable.patch import Findings
from fastchan.estimate.separable.pilots import Array, Pilots
from fastchan.estimate.separable.rows import fit_grid

#: A float for one grid; for a batch, an array with its leading axes.
PerGrid = Any

#: The share of the power, at each end of a spectrum, that is left out of its reported edges and width.
_TAIL = 0.005
#: A pilot this far below the strongest one carries nothing, and its square could underflow.
_FAINTEST = 1e-30


@dataclass(frozen=True, eq=False, kw_only=True)
class GridFit:
    """The result of `estimate_grid`.

    Beside `response`, each field is a float or, for a batch, an array with the batch's shape.
    """

    #: The channel's gain in every cell, with the shape and the precision of `received`.
    response: NDArray[Any] = field(repr=False)
    #: The variance, in a cell of `received`, of what the channel does not explain: noise and interference.
    noise_var: PerGrid
    #: The maximum shift around `carrier_offset`, in hertz: that of a Jakes spectrum of the RMS width found.
    doppler: PerGrid
    #: The mean shift, in hertz. A positive one turns the response as exp(2j pi carrier_offset t).
    carrier_offset: PerGrid
    #: The delays, in seconds, between which 99% of the power lies. They include the timing offset.
    min_delay: PerGrid
    max_delay: PerGrid
    #: The RMS spread of those delays, in seconds.
    delay_spread: PerGrid


def estimate_grid(
    received: ArrayLike,
    sent: ArrayLike,
    pilot_mask: ArrayLike,
    *,
    times: ArrayLike,
    frequencies: ArrayLike,
    workers: int | None = None,
) -> GridFit:
    """Estimate H in `received = H * sent + noise`, in every cell of a grid, from the pilots.

    The model is a sum of paths, H(t, f) = sum(gain * exp(2j pi (shift t - delay f))), whose shifts and
    delays have independent spectra. The noise and both spectra are learnt from the pilots by maximum
    likelihood, and the result is their two-dimensional Wiener filter.
    A phase, a gain and a timing offset of each symbol's own are modelled where the pilots call for them.

    Args:
        received: (..., n_symbols, n_subcarriers), after the FFT, at any scale. Only the pilots affect the
            fit. Single precision gives complex64, and all else complex128. Grids are fitted apart.
        sent: The transmitted values, read only on `pilot_mask`. A pilot of zero is passed over.
        pilot_mask: True on the pilots, in any pattern. It and `sent` broadcast to the shape of `received`.
        times: (n_symbols,), in seconds, from any origin.
        frequencies: (n_subcarriers,), in hertz. Both may be uneven and in any order, but cannot repeat.
        workers: The threads that share a batch, as in `scipy.fft`.

    Along an axis with a single line of pilots the response is constant, and its spectrum is reported as
    a line at zero. Silence gives zeros. NaN or Inf in `received`, or in a pilot, is a ValueError.

    >>> import numpy as np
    >>> times, frequencies = np.arange(14) / 14e3, np.arange(72) * 15e3
    >>> channel = np.exp(2j * np.pi * (200 * times[:, None] - 1e-6 * frequencies))
    >>> pilot_mask = np.zeros((14, 72), bool)
    >>> pilot_mask[::4, ::6] = True
    >>> fit = estimate_grid(channel, 1, pilot_mask, times=times, frequencies=frequencies)
    >>> print(f"{fit.carrier_offset:.0f} Hz, {fit.max_delay:.1e} s", np.allclose(fit.response, channel))
    200 Hz, 1.0e-06 s True
    """
    n_threads = _workers.count(workers)
    grids = _checks.complex_array("received", received, min_ndim=2)
    shape, batch = grids.shape, grids.shape[:-2]
    mask = broadcast_to_grid("pilot_mask", _checks.mask("pilot_mask", pilot_mask), shape)
    known = broadcast_to_grid("sent", _checks.numeric("sent", sent), shape)
    axes = (
        _Coordinates("times", times, shape[-2], "symbols (rows)"),
        _Coordinates("frequencies", frequencies, shape[-1], "subcarriers (columns)"),
    )
    _check_pilots(known, mask)

    response = np.empty(shape, grids.dtype)
    summaries = np.empty((*batch, 6))
    indices = list(np.ndindex(batch))

    def work(start: int, stop: int) -> None:
        for index in indices[start:stop]:
            summaries[index] = _fit(grids[index], known[index], mask[index], axes, response[index])

    _workers.share(work, len(indices), n_threads)
    names = ("noise_var", "doppler", "carrier_offset", "min_delay", "max_delay", "delay_spread")
    columns = [np.array(column) for column in np.moveaxis(summaries, -1, 0)] if batch else summaries.tolist()
    return GridFit(response=response, **dict(zip(names, columns, strict=True)))


class _Coordinates:
    """The times or the frequencies, checked, sorted, and scaled to run from 0 to 1."""

    def __init__(self, name: str, values: ArrayLike, length: int, what: str) -> None:
        array = _checks.real_array(name, values, min_ndim=0)
        if array.shape != (length,):
            raise ValueError(
                f"{name} must have shape ({length},), as received has {length} {what}, not {array.shape}"
            )
        self.order = np.argsort(array, kind="stable")
        self.is_sorted = bool((self.order == np.arange(length)).all())
        halves = array[self.order] / 2  # whose differences cannot overflow
        half_range = float(halves[-1] - halves[0]) if length else 0.0
        self.unit = 2 * half_range or 1.0
        self.scaled = (halves - halves[:1]) / (half_range or 1.0)
        if (repeats := np.diff(self.scaled) < 1e-15).any():
            first, second = sorted(self.order[repeats.argmax() :][:2])
            raise ValueError(
                f"{name} must all differ, but has {array[first]:g} at index {first} and at index {second}"
            )


def broadcast_to_grid(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit received's {shape}") from None


def _check_pilots(sent: Array, mask: Array) -> None:
    pilots = sent[mask]
    if not np.isfinite(pilots).all():
        raise ValueError(
            f"sent is NaN or Inf at index {_checks.first_index(mask & ~np.isfinite(sent))}, a pilot"
        )
    usable = mask if pilots.all() else mask & (sent != 0)
    if (empty := np.asarray(~usable.any(axis=(-2, -1)))).any():
        where = f" in grid {_checks.first_index(empty)}" if empty.ndim else ""
        if mask[empty].any():
            raise ValueError(f"no pilots{where}: sent is zero on all of pilot_mask")
        raise ValueError(f"no pilots{where}: pilot_mask has no true cell")


def _normalized(values: Array) -> tuple[Array, int]:
    """Complex doubles whose largest part is near 1, and the power of two that was taken out."""
    parts = values.astype(np.complex128).view(np.float64)
    exponent = int(np.frexp(abs(parts).max())[1])
    return np.ldexp(parts, -exponent).view(np.complex128), exponent


def _fit(
    received: Array, sent: Array, mask: Array, axes: tuple[_Coordinates, _Coordinates], out: Array
) -> list[float]:
    """Write one grid's response to `out`, and return the other fields of its GridFit."""
    time, frequency = axes
    rows, columns = np.divmod(np.flatnonzero(mask), mask.shape[1])
    known, sent_exponent = _normalized(sent[rows, columns])
    sizes = abs(known)
    usable = sizes > _FAINTEST
    rows, columns, known, sizes = rows[usable], columns[usable], known[usable], sizes[usable]
    heard, received_exponent = _normalized(received[rows, columns])

    ranks = np.argsort(time.order), np.argsort(frequency.order)
    (row_lines, rows), (column_lines, columns) = _compact(ranks[0][rows]), _compact(ranks[1][columns])
    amplitudes = np.zeros((len(row_lines), len(column_lines)))
    values = np.zeros(amplitudes.shape, np.complex128)
    amplitudes[rows, columns], values[rows, columns] = sizes, heard * known.conj() / sizes
    findings = fit_grid(
        Pilots(values, amplitudes, (time.scaled, frequency.scaled), (row_lines, column_lines)), out
    )

    for axis in (0, 1):
        if not axes[axis].is_sorted:
            out[:] = out.take(ranks[axis], axis)
    parts = out.view(_checks.real_dtype(out.dtype))
    noise_var, doppler, carrier_offset, *delays = _summary(findings)
    with np.errstate(over="raise", under="ignore"):
        try:
            np.ldexp(parts, received_exponent - sent_exponent, out=parts)
        except FloatingPointError:
            raise ValueError(f"received / sent is too large for {out.dtype}; scale one of them") from None
    with np.errstate(over="ignore", under="ignore"):
        noise_var = float(np.ldexp(noise_var, 2 * received_exponent))
    return [
        noise_var,
        doppler / time.unit,
        carrier_offset / time.unit,
        *(delay / frequency.unit for delay in delays),
    ]


def _compact(indices: Array) -> tuple[Array, Array]:
    """As np.unique with its inverse, without a sort."""
    used = np.bincount(indices) > 0
    return np.flatnonzero(used), np.cumsum(used)[indices] - 1


def _summary(findings: list[Findings]) -> list[float]:
    weights = [patch.n_pilots for patch in findings]
    noise_var = float(np.average([patch.noise_var for patch in findings], weights=weights))
    _, _, carrier_offset, shift_spread = _describe([patch.shifts for patch in findings], weights)
    min_delay, max_delay, _, delay_spread = _describe([patch.delays for patch in findings], weights)
    return [noise_var, 2**0.5 * shift_spread, carrier_offset, min_delay, max_delay, delay_spread]


def _describe(spectra: list[Spectrum], weights: list[int]) -> tuple[float, float, float, float]:
    """The edges, the mean and the RMS width of the patches' spectra together, without their tails."""
    rates = np.concatenate([spectrum.rates for spectrum in spectra])
    powers = np.concatenate(
        [spectrum.powers * weight for spectrum, weight in zip(spectra, weights, strict=True)]
    )
    if not powers.any():
        return 0.0, 0.0, 0.0, 0.0
    order = np.argsort(rates)
    shares = np.diff(np.clip(np.cumsum(powers[order]) / powers.sum(), _TAIL, 1 - _TAIL), prepend=_TAIL)
    rates, shares = rates[order][shares > 0], shares[shares > 0] / shares.sum()
    mean = rates[0] + shares @ (rates - rates[0])
    return float(rates[0]), float(rates[-1]), float(mean), float(np.sqrt(shares @ (rates - mean) ** 2))
