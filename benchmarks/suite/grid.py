"""asv: estimate_grid, self-tuning included."""

import numpy as np

import fastchan as fc

# Each is (n_symbols, n_subcarriers), with the reference signals of one LTE port.
SIZES = {"slot": (14, 72), "20 MHz, 20 ms": (280, 1200), "long": (4000, 72)}


class Grid:
    params = (list(SIZES), ["complex64", "complex128"])
    param_names = ("size", "dtype")
    timeout = 300

    def setup(self, size: str, dtype: str) -> None:
        rng = np.random.default_rng(0)
        t, f = np.ogrid[: SIZES[size][0], : SIZES[size][1]]
        shifts, delays = 0.005 * np.cos(rng.uniform(0, np.pi, 50)), rng.exponential(0.005, (50, 1))
        channel = np.exp(2j * np.pi * (t * shifts + rng.random(50))) @ np.exp(-2j * np.pi * delays * f)
        self.received = (channel + rng.normal(size=(*channel.shape, 2)) @ [0.5, 0.5j]).astype(dtype)
        self.pilot_mask = ((t % 7 == 0) & (f % 6 == 0)) | ((t % 7 == 4) & (f % 6 == 3))
        self.times, self.frequencies = t.ravel() / 14e3, f.ravel() * 15e3
        self.time_fit(size, dtype)

    def time_fit(self, size: str, dtype: str) -> None:
        fc.estimate_grid(self.received, 1, self.pilot_mask, times=self.times, frequencies=self.frequencies)

    def peakmem_fit(self, size: str, dtype: str) -> None:
        self.time_fit(size, dtype)
