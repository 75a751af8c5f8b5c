"""The Fourier transform from an axis's positions, which may be uneven, to its bins."""

import numpy as np
import scipy

from fastchan.estimate.separable.bases import phasors, product
from fastchan.estimate.separable.pilots import MIN_FFT, Array, Axis

#: Positions are on one lattice if their fractions agree to about one part in this many.
_FINENESS = 3 * 5 * 2**10
_MAX_LATTICES = 3


class Transform:
    """sum(values * exp(-2j pi rate position)) for `rates`, one bin apart, in single precision.

    Pilots mostly lie on a few shifted lattices, such as those on either side of DC. Each then takes one FFT.
    """

    def __init__(self, axis: Axis, rates: Array) -> None:
        self._n_bins, x = len(rates), axis.positions
        self._lattices: list[tuple[Array, Array, Array]] = []
        if len(rates) >= MIN_FFT:
            origin = x.min()
            places, fractions = np.divmod(np.round((x - origin) * _FINENESS).astype(int), _FINENESS)
            if len(kinds := np.unique(fractions)) <= _MAX_LATTICES and abs(np.diff(x)).min() > 1e-3:
                turns = phasors(rates[0] - rates, origin + kinds / _FINENESS).T.astype(
                    np.complex64, order="C"
                )
                for kind, turn in zip(kinds, turns, strict=True):
                    members = np.flatnonzero(fractions == kind)
                    self._lattices.append((members, places[members], turn))
                self._carrier = np.exp(-2j * np.pi * rates[0] * x).astype(np.complex64)
                return
        self._table = phasors(-x, rates, np.complex64)

    def __call__(self, values: Array) -> Array:
        """(n, n_positions) to (n, n_bins)."""
        if not self._lattices:
            return product(values, self._table, np.complex64)
        turned = np.multiply(values, self._carrier, dtype=np.complex64, casting="same_kind")
        spread = np.zeros((len(self._lattices), len(values), self._n_bins), np.complex64)
        for layer, (members, places, _) in zip(spread, self._lattices, strict=True):
            layer[:, places] = turned[:, members]
        layers: Array = scipy.fft.fft(spread, overwrite_x=True)
        total = layers[0] * self._lattices[0][2]
        for layer, (_, _, turn) in zip(layers[1:], self._lattices[1:], strict=True):
            layer *= turn
            total += layer
        return total

    def down(self, values: Array) -> Array:
        """(n_positions, n) to (n_bins, n)."""
        return self(values.T).T if self._lattices else product(self._table.T, values, np.complex64)
