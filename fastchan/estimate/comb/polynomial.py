"""Polynomial interpolation of pilots, with the delay window shifted onto the channel (Hung and Lin, 2010)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan import _checks, _workers
from fastchan.estimate.comb.stencil import (
    Array,
    Band,
    Comb,
    Stencil,
    around,
    lagrange,
    nearest,
    usual_spacing,
)
from fastchan.estimate.comb.window_shift import (
    MAX_SHIFTS,
    ErrorGains,
    ShiftSearch,
    at_unit_scale,
    checked_sizes,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class PolynomialFit:
    """The result of `PolynomialInterpolator` and of `WimaxEstimator`."""

    #: The channel's gain at each frequency. The shift has been taken out again.
    response: NDArray[Any] = field(repr=False)
    #: The window shift in seconds, for each symbol or subframe.
    shift: NDArray[np.float64]
    #: The pilots that each output weighs, likewise: the polynomial's order plus one.
    n_points: NDArray[np.int64]


def polynomial_band(
    pilots: Array, outputs: Array, sizes: Sequence[int], unit: float, dtype: np.dtype[Any]
) -> tuple[Band, ErrorGains]:
    """Lagrange stencils, and their gains over the outputs within a spacing of a pilot, but not on it."""
    nodes, places, gap = (
        (pilots - pilots[0]) / unit,
        (outputs - pilots[0]) / unit,
        usual_spacing(pilots) / unit,
    )
    distances = abs(places - nodes[nearest(nodes, places, 1)]) / gap
    counted = (distances > 1e-6) & (distances <= 1)
    shares, places = counted / max(counted.sum(), 1), np.clip(places, -gap, nodes[-1] + gap)
    stencils, noise, model = [], [], []
    for size in sizes:
        firsts = around(nodes, places, size)
        weights, errors = lagrange(nodes, places, firsts, size)
        stencils.append(Stencil(firsts, weights))
        noise.append(shares @ (weights**2).sum(axis=1))
        model.append(shares @ errors)
    gains = ErrorGains(np.array(noise), np.array(model), np.zeros(len(sizes)))
    return Band(pilots, outputs, stencils, dtype), gains


class PolynomialInterpolator:
    """Linear, quadratic or cubic interpolation along frequency that keeps working on long or late channels.

        H(f) = sum over k of c_k(f) exp(-2j pi shift (f - f_k)) gains[k],

    where c_k are the Lagrange weights of the n_points pilots around f. The shift minimizes the power of
    the turned pilots' difference of order n_points (Hung and Lin, 2010). Beyond the outer pilots, the
    polynomial runs on for one spacing and is then held. Silence gives zeros.

    Args:
        pilot_frequencies, frequencies: In hertz and in any order. For delays in samples, give k / n_fft.
        n_points: 2, 3 or 4. By default each symbol takes the one with the least predicted error.
        shifts: The shifts to try, in seconds, or a single one; 0 gives plain interpolation. They must span
            less than T = 1 / pilot spacing. The default is 128 of them from -T / 4 on.
        noise_var: Of the gains, for the choice of n_points. By default each symbol's own is estimated.
        reach: After the first symbol, try only this many shifts on each side of the last one.
        interval: Search on every so-many-th symbol, and keep the result in between. With this or `reach`,
            the object is a stream along the symbol axis.

    >>> k = np.arange(1024)
    >>> channel = np.exp(-2j * np.pi * 40 * k / 1024)
    >>> fit = PolynomialInterpolator(k[::4] / 1024, k / 1024, n_points=2)(channel[::4])
    >>> float(fit.shift), np.allclose(fit.response, channel)
    (40.0, True)
    """

    def __init__(
        self,
        pilot_frequencies: ArrayLike,
        frequencies: ArrayLike,
        *,
        n_points: int | None = None,
        shifts: ArrayLike | None = None,
        noise_var: float | None = None,
        reach: int | None = None,
        interval: int = 1,
        dtype: DTypeLike = np.complex128,
    ) -> None:
        self._comb = comb = Comb(pilot_frequencies, frequencies)
        self._dtype, sizes = _checks.precision(dtype), checked_sizes(n_points)
        if len(comb.pilots) < max(sizes):
            raise ValueError(
                f"pilot_frequencies has {len(comb.pilots)} pilots, but n_points needs {max(sizes)}"
            )
        self._noise_var = None if noise_var is None else _checks.number("noise_var", noise_var, at_least=0)
        self._reach = MAX_SHIFTS if reach is None else _checks.integer("reach", reach, at_most=MAX_SHIFTS)
        self._interval = _checks.integer("interval", interval, at_least=1, at_most=2**31)
        self._is_stream = reach is not None or self._interval > 1
        self._search = ShiftSearch(comb.pilots, sizes, shifts, self._dtype)
        if (largest := float(abs(self._search.shifts).max())) * comb.span > 2**24:
            raise ValueError(
                f"frequencies and the pilots span {comb.span:g} Hz, across which a shift of {largest:g} s "
                "makes over 2^24 turns; are both in the same unit?"
            )
        self._band, self._gains = polynomial_band(
            comb.pilots, comb.outputs, sizes, self._search.spacing, self._dtype
        )
        self.reset()

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    def reset(self) -> None:
        """Start the stream again, with a full search."""
        self._n_seen = 0
        # Of each link: the last search's places, and its choice and shift.
        self._state: tuple[Array, Array, Array] | None = None

    def flush(self) -> PolynomialFit:
        """End the stream, as `reset()` does. Nothing is ever held back, so the result has no symbols."""
        fit = self([])
        self.reset()
        return fit

    def __call__(self, gains: ArrayLike, *, workers: int | None = None) -> PolynomialFit:
        """Interpolate `gains` (..., n_symbols, n_pilots), which are received / sent at the pilots."""
        gains = _checks.numeric("gains", gains)
        if gains.shape == (0,):
            batch = () if self._state is None else self._state[0].shape[:-1]
            gains = gains.reshape(*batch, 0, len(self._comb.pilots))
        n_threads, values = _workers.count(workers), self._comb.take(gains, self._dtype)
        rows, search = values.shape[:-1], self._search
        if search.is_needed and values.size:
            choices, shifts = (part.reshape(rows) for part in self._choose(np.atleast_2d(values)))
        else:
            choices, shifts = np.zeros(rows, np.int64), np.full(rows, search.shifts[0])
        response = self._band(values, shifts, choices, n_threads)
        return PolynomialFit(response=response, shift=shifts, n_points=search.sizes[choices])

    def _choose(self, values: Array) -> tuple[Array, Array]:
        batch, n_symbols, search = values.shape[:-2], values.shape[-2], self._search
        n_links, first = math.prod(batch), -self._n_seen % self._interval
        if self._state is None:
            latest = np.full((*batch, len(search.sizes)), -1, np.int64)
            held = np.zeros((n_links, 1), np.int64), np.zeros((n_links, 1))
        else:
            latest, held = self._state[0].copy(), self._state[1:]
            if latest.shape[:-1] != batch:
                raise ValueError(
                    f"gains has the batch axes {batch}, but the stream has {latest.shape[:-1]}; "
                    "reset() starts again"
                )
        searched = values.reshape(n_links, n_symbols, -1)[:, first :: self._interval]
        sums, scales = search.lags(_checks.read_only(np.ascontiguousarray(searched)))
        found = search.minimize(sums, latest.reshape(n_links, -1), self._reach)
        choices, shifts = search.choose(*found, at_unit_scale(self._noise_var, scales), self._gains)
        if self._is_stream:
            sources = (np.arange(n_symbols) - first) // self._interval + 1
            choices, shifts = (
                np.hstack(pair)[:, sources] for pair in zip(held, (choices, shifts), strict=True)
            )
            self._state = latest, choices[:, -1:].copy(), shifts[:, -1:].copy()
            self._n_seen += n_symbols
        return choices, shifts
