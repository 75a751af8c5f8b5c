"""asv: Hermitian band systems, alone and in a batch."""

import numpy as np

from fastchan.linalg import BandedFactor, solveh_banded

from .cases._case import gaussian
from .cases.band_systems import definite_bands

#: Columns and half-widths, as equalizers of OFDM symbols have them.
SIZES = [(256, 18), (256, 5), (1024, 4)]


class BandedSolve:
    params = (SIZES, ["complex64", "complex128"])
    param_names = ("size", "dtype")
    timeout = 300

    def setup(self, size: tuple[int, int], dtype: str) -> None:
        rng, (n, half_width) = np.random.default_rng(0), size
        self.ab, self.b = (
            definite_bands(rng, (64, half_width + 1, n), dtype),
            gaussian(rng, (64, n, 1), dtype),
        )
        self.factor = BandedFactor(self.ab[0])
        self.factor.solve(solveh_banded(self.ab, self.b)[0])

    def time_64_systems(self, size: tuple[int, int], dtype: str) -> None:
        solveh_banded(self.ab, self.b)

    def time_one_system(self, size: tuple[int, int], dtype: str) -> None:
        solveh_banded(self.ab[0], self.b[0])

    def time_factored(self, size: tuple[int, int], dtype: str) -> None:
        self.factor.solve(self.b[0])
